"""The jobs that were first pinned with 0.2.0, most of which use settings that 0.1.0 lacks."""

import numpy as np
import scipy.linalg

import gpuboson as gb

from .jobs import LOSSY, NOISE, dense, job, mesh

DISTANCES = abs(np.subtract.outer(range(6), range(6)))
VISIBILITIES = 0.96 - 0.02 * DISTANCES
STATES = dense(7, 6)[:3] + 0.6
OVERLAPS = STATES.conj().T @ STATES / np.outer(*[np.linalg.norm(STATES, axis=0)] * 2)
CLICKS = gb.Detectors(threshold=True)
WEAK = gb.Noise(brightness=0.5, g2=0.02, indistinguishability=0.92, transmittance=0.05)
UNEQUAL = gb.Noise(transmittance=np.linspace(0.05, 0.3, 8))


def detected(photons, **rules):
    return gb.PostSelect(detected=photons, **rules)


# Keywords of `sample`. The names are keys of the pinned files, where "listed" means enumerated.
JOBS = {
    "visibilities": job(dense(12, 6), 6, 30, 21, noise=gb.Noise(visibilities=VISIBILITIES)),
    "complex overlaps": job(
        dense(9, 6), [2, 1, 1, 1, 1, 1], 30, 22, noise=gb.Noise(overlaps=OVERLAPS)
    ),
    "overlaps, scattershot": job(
        dense(10, 6), gb.Scattershot(3), 30, 23, noise=gb.Noise(overlaps=OVERLAPS)
    ),
    "overlaps, many photons": job(
        dense(40, 16), 16, 6, 24, noise=gb.Noise(visibilities=np.full((16, 16), 0.9))
    ),
    "pixels": job(dense(4, 4), [3, 2, 0, 2], 40, 25, detectors=gb.Detectors(pixels=3)),
    "pixels, mixed": job(
        dense(4, 4), [3, 2, 0, 2], 40, 26, detectors=gb.Detectors(0.9, 0.1, pixels=[1, 2, None, 4])
    ),
    "detected": job(dense(14, 7), 7, 30, 27, noise=WEAK, postselect=detected(5)),
    "detected, a range": job(
        dense(14, 7),
        7,
        30,
        28,
        noise=WEAK,
        detectors=gb.Detectors(0.9, 0.01, True),
        postselect=detected((4, 6)),
    ),
    "detected, unequal scattershot": job(
        dense(12, 8), gb.Scattershot(5), 30, 29, noise=UNEQUAL, postselect=detected((3, None))
    ),
    "listed, ideal": job(dense(6, 3), 3, 40, 30, postselect=detected(3, heralds={1: 1})),
    "listed, clicks": job(
        dense(8, 8), 4, 40, 31, noise=UNEQUAL, detectors=CLICKS, postselect=detected(4)
    ),
    "listed, noisy": job(
        dense(4, 2), 2, 40, 32, noise=WEAK, detectors=CLICKS, postselect=detected((2, None))
    ),
    "listed, overlaps": job(
        dense(5, 3),
        3,
        40,
        33,
        noise=gb.Noise(overlaps=OVERLAPS[:3, :3]),
        postselect=detected(3, collision_free=True),
    ),
    "listed, with suppressed outcomes": job(
        scipy.linalg.dft(4, "sqrtn"), 4, 40, 34, detectors=CLICKS, postselect=detected((2, None))
    ),
    "swept": job(mesh(200, 4), [1, 0] * 100, 3, 35),
    "swept, few inputs": job(dense(30, 2), [60, 60], 3, 36),
    "swept, triangular loss": job(
        np.linspace(0.9, 1, 160)[:, None] * mesh(160, 2), [1, 0] * 80, 2, 37, lossy=True
    ),
    "every later setting": job(
        LOSSY,
        6,
        20,
        38,
        lossy=True,
        noise=gb.Noise(0.9, 0.02, 0.98, 0.4, overlaps=OVERLAPS),
        detectors=gb.Detectors(0.9, 0.001, pixels=[2, None, 1] * 4),
        postselect=detected((4, 5), heralds={2: 1}),
    ),
    "earlier settings only": job(LOSSY, gb.Scattershot(4), 20, 39, lossy=True, noise=NOISE),
}

# The jobs that are also pinned as files, pickles and run folders. The last has the older formats.
STORED = "every later setting", "visibilities", "earlier settings only"

# How many shots a stored sampler had given when it was pickled.
ALREADY_DRAWN = 7

# Single shots whose last sum is long enough for one thread to cut it into pieces.
LONG_SHOTS = {
    "look-ahead": job(dense(500, 31), 31, 1, 5),
    "row-signs": job(dense(64, 34), 34, 1, 5),
}


def stem(name):
    return name.replace(" ", "-")


def perceval_results():
    """What `gb.perceval.sample` gives for three processors: the shots and the share kept."""
    import perceval as pcvl

    ideal = pcvl.Processor("SLOS", pcvl.Unitary(pcvl.Matrix(dense(6, 6))))
    ideal.with_input(pcvl.BasicState([1, 0, 2, 0, 1, 0]))

    noise = pcvl.NoiseModel(brightness=0.8, g2=0.02, indistinguishability=0.9, transmittance=0.5)
    noisy = pcvl.Processor("SLOS", 5, noise=noise)
    noisy.add(0, pcvl.Unitary(pcvl.Matrix(dense(5, 5)))).add(2, pcvl.LC(0.2)).add((1, 2), pcvl.BS())
    for mode in range(5):
        noisy.add(mode, pcvl.Detector.ppnr(2) if mode % 2 else pcvl.Detector.threshold())
    noisy.min_detected_photons_filter(2)
    noisy.with_input(pcvl.BasicState([1, 1, 0, 1, 0]))

    heralded = pcvl.Processor("SLOS", pcvl.Unitary(pcvl.Matrix(dense(5, 5))))
    heralded.add_herald(4, 1)
    heralded.set_postselection(pcvl.PostSelect("[0,1]==1"))
    heralded.min_detected_photons_filter(2)
    heralded.with_input(pcvl.BasicState([1, 0, 1, 0]))

    found = {}
    for name, processor in {"ideal": ideal, "noisy": noisy, "heralded": heralded}.items():
        result = gb.perceval.sample(processor, 20, rng=40)
        found[name] = [[list(state) for state in result["results"]], result["global_perf"]]
    return found


def used_backend():
    """A backend for Perceval that has given `ALREADY_DRAWN` shots."""
    import perceval as pcvl

    backend = gb.perceval.Backend(rng=41)
    backend.set_circuit(pcvl.Unitary(pcvl.Matrix(dense(6, 6))))
    backend.set_input_state(pcvl.BasicState([0, 2, 0, 1, 1, 0]))
    backend.samples(ALREADY_DRAWN)
    return backend
