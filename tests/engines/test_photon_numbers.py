"""Sources of several identical photons on every engine, whose columns repeat in some trials."""

import numpy as np
import pytest

import gpuboson as gb

from .. import devices
from ..checker import assert_follows
from ..oracles import unitary


def test_shots_of_several_photons_from_a_source_follow_the_definition(backend):
    matrix, state, keywords = devices.arguments("pairs")
    shots = gb.sample(matrix, state, shots=400, rng=1, backend=backend, **keywords)
    assert_follows(shots.counts(), devices.exact_distribution("pairs"))


@pytest.mark.parametrize("detected", [None, (3, None)])
def test_photon_numbers_give_the_same_shots_on_every_engine(backend, detected):
    matrix, state, keywords = devices.arguments("pairs and everything")
    keywords |= {"postselect": gb.PostSelect(detected=detected), "shots": 30, "rng": 1}
    found, expected = (
        gb.sample(matrix, state, backend=name, **keywords) for name in (backend, "numpy")
    )
    assert (found.modes.tolist(), found.trials) == (expected.modes.tolist(), expected.trials)


@pytest.mark.parametrize("precision", ["double", "mixed"])
def test_a_crowded_column_goes_through_the_long_sums(fast_backend, precision):
    """The mean source has hardly any repeats, but some trials have nine photons in one column."""
    lists = [[0, 0.8] + [0] * 7 + [0.2]] + [[0, 1]] * 6
    job = {"noise": gb.Noise(photon_numbers=lists), "shots": 5, "rng": 2}
    found = gb.sample(unitary(60, 1), 7, backend=fast_backend, precision=precision, **job)
    expected = gb.sample(unitary(60, 1), 7, backend="numpy", **job)
    assert set(expected.occupations.sum(axis=1)) == {7, 15}
    np.testing.assert_array_equal(found.modes, expected.modes)
