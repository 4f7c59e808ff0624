"""The jobs whose results are pinned. Their matrices are formulas, so no library can change them."""

import numpy as np

import gpuboson as gb


def dense(modes, columns):
    """The first columns of a unitary without zeros or symmetries."""
    steps = np.arange(modes)
    matrix = np.eye(modes, columns, dtype=complex)
    for rate in 1, 2, 3:
        chirp = np.exp(1j * np.sqrt(rate) * steps**2)
        matrix = np.fft.fft(chirp[:, None] * matrix, axis=0, norm="ortho")
    return matrix


def mesh(modes, depth):
    """Layers of splitters between neighbouring modes, laid like bricks."""
    matrix = np.eye(modes, dtype=complex)
    for layer in range(depth):
        for top in range(layer % 2, modes - 1, 2):
            angle, phase = 0.8 + 0.5 * np.sin(top + 7 * layer), np.exp(1j * (top**2 + layer))
            cos, sin = np.cos(angle), np.sin(angle)
            splitter = np.array([[cos * phase, -sin], [sin * phase, cos]])
            matrix[top : top + 2] = splitter @ matrix[top : top + 2]
    return matrix


def job(matrix, input_state, shots, rng, **settings):
    return {"matrix": matrix, "input_state": input_state, "shots": shots, "rng": rng, **settings}


NOISE = gb.Noise(brightness=0.95, g2=0.04, indistinguishability=0.9, transmittance=0.85)
LOSSY = np.linspace(0.7, 1, 12)[:, None] * dense(12, 6) * np.linspace(1, 0.8, 6)

# Keywords of `sample`.
JOBS = {
    "ideal": job(dense(16, 16), 4, 40, 1),
    "ideal, many modes": job(dense(5000, 6), 6, 10, 2**70 + 2),
    "ideal, few collisions": job(dense(400, 19), 19, 4, 3),
    "ideal, many collisions": job(dense(18, 18), None, 10, 4),
    "bunched": job(dense(20, 4), [5, 0, 4, 6], 10, 5),
    "bunched in few modes": job(dense(3, 3), [40, 25, 0], 10, 6),
    "shallow": job(mesh(32, 4), [1, 0] * 16, 10, 7),
    "shallow and bunched": job(mesh(12, 2), [2, 1, 0] * 4, 10, 8),
    "scattershot": job(dense(20, 12), gb.Scattershot(5, [0, 2, 3, 5, 7, 8, 11]), 20, 9),
    "lossy matrix": job(LOSSY, 6, 30, 10, lossy=True),
    "lossy inputs": job(dense(30, 16), 16, 20, 11, noise=gb.Noise(transmittance=[0.9, 0.6] * 8)),
    "noisy": job(
        dense(14, 7),
        [1, 2, 0, 1, 1, 1, 1],
        30,
        12,
        noise=NOISE,
        detectors=gb.Detectors(np.linspace(0.8, 1, 14), dark_count=0.02, threshold=True),
    ),
    "post-selected": job(dense(30, 9), 9, 15, 13, postselect=gb.PostSelect(collision_free=True)),
    "everything": job(
        LOSSY,
        gb.Scattershot(4),
        20,
        14,
        lossy=True,
        noise=NOISE,
        detectors=gb.Detectors(0.9, dark_count=0.01),
        postselect=gb.PostSelect(min_photons=3, heralds={2: 1}),
    ),
}

# The jobs that are also pinned as files, pickles and run folders.
STORED = "ideal", "everything"

# One shot whose last sum is long enough for one thread to cut it into pieces.
LONG_SHOT = job(dense(100, 30), 30, 1, 5)


def perceval_shots():
    import perceval as pcvl

    backend = gb.perceval.Backend(rng=15)
    backend.set_circuit(pcvl.Unitary(pcvl.Matrix(dense(6, 6))))
    shots = []
    for state in [1, 1, 1, 0, 0, 0], [0, 2, 0, 1, 1, 0]:
        backend.set_input_state(pcvl.BasicState(state))
        shots += [list(shot) for shot in backend.samples(5)]
    return shots


def algorithm_a_shots():
    return gb.reference.sample_algorithm_a(dense(8, 4), [1, 2, 0, 1], shots=10, rng=16).modes
