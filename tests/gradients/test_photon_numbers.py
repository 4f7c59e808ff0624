"""The gradients for sources of several identical photons."""

import numpy as np
import pytest

import gpuboson as gb

from ..devices import PAIRS, PHOTON_NUMBER_DEVICES, U, arguments
from .differences import check_gradient


@pytest.mark.parametrize("function", [gb.mean_occupations, gb.correlations])
@pytest.mark.parametrize("name", PHOTON_NUMBER_DEVICES)
def test_the_moments_of_counting_detectors(function, name):
    matrix, state, keywords = arguments(name)
    keywords["detectors"] = gb.Detectors(efficiency=[0.9, 0.8, 1, 0.7], dark_count=0.01)
    check_gradient(function, matrix, state, **keywords)
    check_gradient(function, [0.9 * matrix, 0.8 * np.eye(4)], state, **keywords | {"lossy": True})


@pytest.mark.parametrize(
    ("function", "more", "keywords"),
    [
        (gb.outcome_table, (), {}),
        (gb.probability, ([1, 1, 0, 0],), {}),
        (gb.parities, ([1, 1, 0, 0],), {}),
        (gb.mean_occupations, (), {"detectors": gb.Detectors(threshold=True)}),
        (gb.correlations, (), {"postselect": gb.PostSelect(detected=2)}),
    ],
)
def test_the_other_rules_refuse_them_by_name(function, more, keywords):
    with pytest.raises(gb.InputError, match=r"gradient.*does not support photon_numbers"):
        gb.vjp(function, U, 2, *more, noise=gb.Noise(photon_numbers=PAIRS), **keywords)
