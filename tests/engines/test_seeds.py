"""Shot i depends only on the job and on i: not on the engine, the threads or the batch size."""

import pickle

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._sampling import job as jobs

from .. import devices
from ..oracles import fourier, unitary

JOBS = {
    "small": (unitary(16, 1), 4, 300),
    "many modes": (gb.haar_unitary(4100, columns=5, rng=1), 5, 10),
    "beyond the first stages": (unitary(60, 2), 15, 9),
    "collisions": (unitary(12, 3), [2] * 4 + [1] * 8, 9),
    "heavy bunching": (unitary(4, 4), [9, 0, 12, 9], 5),
    "one long shot": (unitary(200, 5), 19, 1),
}


@pytest.mark.parametrize("name", JOBS)
def test_engines_give_the_same_shots(backend, name):
    matrix, state, shots = JOBS[name]
    reference = gb.sample(matrix, state, shots=shots, rng=3, backend="numpy")
    result = gb.sample(matrix, state, shots=shots, rng=3, backend=backend)
    np.testing.assert_array_equal(result.modes, reference.modes)
    np.testing.assert_allclose(result.probabilities, reference.probabilities, rtol=1e-9)


@pytest.mark.parametrize("name", ["small", "collisions", "one long shot"])
def test_threads_change_no_bit(backend, name):
    matrix, state, shots = JOBS[name]
    one, three = (
        gb.sample(matrix, state, shots=shots, rng=3, backend=backend, threads=t) for t in (1, 3)
    )
    np.testing.assert_array_equal(one.modes, three.modes)
    np.testing.assert_array_equal(one.probabilities, three.probabilities)


@pytest.mark.parametrize("size", [1, 7])
def test_the_batch_size_changes_no_shot(backend, size, monkeypatch):
    matrix, state, shots = JOBS["collisions"]
    whole = gb.sample(matrix, state, shots=shots, rng=3, backend=backend)
    monkeypatch.setattr(jobs.BoundJob, "round_size", lambda self: size)
    batches = list(gb.Sampler(matrix, state, rng=3, backend=backend).batches(shots))
    assert [batch.first_shot for batch in batches] == list(range(0, shots, size))
    np.testing.assert_array_equal(np.concatenate([b.modes for b in batches]), whole.modes)


DEVICES = {
    "selected": {"postselect": gb.PostSelect(collision_free=True)},
    "selected and noisy": {
        "noise": gb.Noise(0.95, 0.05, 0.9, 0.95),
        "detectors": gb.Detectors(np.linspace(0.9, 1, 30), 0.01, threshold=True),
        "postselect": gb.PostSelect(min_photons=7, heralds={3: 0}),
    },
}


@pytest.mark.parametrize("name", DEVICES)
def test_imperfect_devices_give_the_same_shots_on_any_engine_and_batch(backend, name, monkeypatch):
    job = unitary(30, 1), gb.Scattershot(9, sources=12)
    found = gb.sample(*job, shots=12, rng=1, backend=backend, **DEVICES[name])
    monkeypatch.setattr(jobs.BoundJob, "round_size", lambda self: 1)
    alone = gb.sample(*job, shots=12, rng=1, backend="numpy", **DEVICES[name])
    np.testing.assert_array_equal(found.modes, alone.modes)
    np.testing.assert_array_equal(found.inputs, alone.inputs)
    assert found.trials == alone.trials > 12


def test_a_sampler_continues_its_stream(backend):
    matrix = unitary(8, 1)
    sampler = gb.Sampler(matrix, 3, rng=5, backend=backend)
    first, second = sampler.sample(100).modes, sampler.sample(100).modes
    assert not np.array_equal(first, second)
    whole = gb.sample(matrix, 3, shots=200, rng=5, backend=backend).modes
    np.testing.assert_array_equal(np.concatenate([first, second]), whole)


def test_a_used_sampler_can_be_pickled(backend):
    sampler = gb.Sampler(unitary(8, 1), 3, rng=5, backend=backend)
    sampler.sample(10)
    found, expected = pickle.loads(pickle.dumps(sampler)).sample(10), sampler.sample(10)
    assert (found.backend, found.modes.tolist()) == (backend, expected.modes.tolist())


@pytest.mark.parametrize("state", [[1], [1, 0, 1, 1], [5, 7], [1] * 12])
def test_shots_made_in_one_call_are_those_of_the_stage_loop(fast_backend, state):
    """Post-selection that rejects nothing makes the same job run stage by stage."""
    job = {"matrix": unitary(20, 1)[:, : len(state)], "input_state": state, "shots": 21}
    short = gb.sample(**job, rng=2**63 + 1, backend=fast_backend)
    long = gb.sample(
        **job, rng=2**63 + 1, backend=fast_backend, postselect=gb.PostSelect(min_photons=1)
    )
    np.testing.assert_array_equal(short.modes, long.modes)
    np.testing.assert_allclose(short.probabilities, long.probabilities, rtol=1e-10)


def test_short_calls_change_no_bit(fast_backend):
    """A call for a few shots may use narrower SIMD vectors than a call for many."""
    matrix = unitary(20, 1)
    sampler = gb.Sampler(matrix, 4, rng=5, backend=fast_backend)
    parts = [sampler.sample(shots).probabilities for shots in (1, 2, 10, 17)]
    whole = gb.sample(matrix, 4, shots=300, rng=5, backend=fast_backend)
    np.testing.assert_array_equal(np.concatenate(parts), whole.probabilities[:30])


# Stored runs rely on these streams to resume. A change here breaks the promise that a seed keeps
# its shots.
PINNED = [
    (8, [1, 1, 1], 0, [[1, 3, 7], [1, 1, 2], [1, 2, 4], [1, 5, 7]]),
    (40, [2, 0, 1, 1], 1, [[0, 16, 22, 35], [5, 7, 9, 21], [7, 10, 22, 37]]),
    (300, [1, 1, 1], 2**70 + 1, [[66, 126, 156], [72, 154, 237], [85, 91, 214]]),
    (20, [1] * 14, 2017, [[3, 4, 4, 6, 8, 8, 8, 9, 9, 13, 13, 15, 15, 16]]),
]


@pytest.mark.parametrize(("modes", "state", "seed", "shots"), PINNED)
def test_pinned_shots(backend, modes, state, seed, shots):
    chirp = np.exp(1j * np.arange(modes) ** 2)
    matrix = (fourier(modes) * chirp) @ fourier(modes)[:, : len(state)]
    result = gb.sample(matrix, state, shots=len(shots), rng=seed, backend=backend)
    assert result.modes.tolist() == shots


def test_pinned_shots_of_a_real_device(backend):
    result = gb.sample(
        (fourier(6) * np.exp(1j * np.arange(6) ** 2)) @ fourier(6),
        gb.Scattershot(3),
        shots=5,
        rng=1,
        noise=gb.Noise(0.9, 0.1, 0.8, 0.9),
        detectors=gb.Detectors([0.9, 1, 0.8, 1, 1, 1], 0.05),
        postselect=gb.PostSelect(min_photons=3),
        backend=backend,
    )
    assert [row[row >= 0].tolist() for row in result.modes] == [
        [0, 0, 5],
        [2, 4, 5, 5],
        [1, 1, 4],
        [2, 3, 4],
        [1, 2, 4, 4],
    ]
    assert result.inputs.tolist() == [[0, 3, 5], [0, 2, 3], [0, 1, 2], [1, 2, 3], [0, 1, 2]]
    assert result.trials == 5


def test_overlaps_pixels_and_coincidences_give_the_same_shots_on_every_engine(backend):
    matrix, state, keywords = devices.arguments("everything")
    keywords |= {"postselect": gb.PostSelect(detected=(3, None)), "shots": 40, "rng": 1}
    found, expected = (
        gb.sample(matrix, state, backend=name, **keywords) for name in (backend, "numpy")
    )
    assert (found.modes.tolist(), found.trials) == (expected.modes.tolist(), expected.trials)
