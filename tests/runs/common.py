"""Helpers that the tests of run folders share."""

import time

import numpy as np

import gpuboson as gb

# The processes under test save often, and treat small sums as long, so that the tests are short.
HASTY = """if True:
    from gpuboson._runs import saver, schedule
    from gpuboson._cli import main
    saver.FIRST_SECONDS = saver.MOST_SECONDS = schedule.PIECE_SECONDS = 0.02
    main()
"""
REAL_DEVICE = {
    "noise": gb.Noise(0.9, 0.02, 0.9, 0.9),
    "detectors": gb.Detectors(dark_count=0.01),
    "postselect": gb.PostSelect(collision_free=True, min_photons=3),
}


def assert_plain_shots(folder, matrix, state, shots, rng=1, **settings):
    """Asserts that a folder holds the shots that `gb.sample` gives for the same job."""
    found, plain = (
        gb.load_samples(folder),
        gb.sample(matrix, state, shots=shots, rng=rng, **settings),
    )
    np.testing.assert_array_equal(found.modes, plain.modes)
    np.testing.assert_array_equal(found.inputs, plain.inputs)
    assert (found.trials, found.seed, found.settings) == (plain.trials, plain.seed, plain.settings)
    if plain.probabilities is not None:
        np.testing.assert_allclose(found.probabilities, plain.probabilities, rtol=1e-9)


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def contents(folder):
    """Returns every path in a folder with its bytes, to show that nothing has changed."""
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
