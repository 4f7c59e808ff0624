"""Checking measured overlaps, pixels and ``detected``."""

import numpy as np
import pytest

import gpuboson as gb

from ..checker import assert_follows
from ..devices import THREE, U


def chain(ends):
    """Two photons that both match a third, and each other by `ends`."""
    return [[1, 0.99, ends], [0.99, 1, 0.99], [ends, 0.99, 1]]


@pytest.mark.parametrize("name", ["overlaps", "visibilities"])
def test_a_slightly_indefinite_matrix_is_repaired_with_a_warning(name):
    noise = gb.Noise(**{name: chain(0.93)})
    with pytest.warns(UserWarning, match=r"changes an overlap by 0\.0\d"):
        distribution = gb.distribution(U, THREE, noise=noise)
    with pytest.warns(UserWarning, match="eigenvalue -0.0"):
        result = gb.sample(U, THREE, shots=5000, rng=1, noise=noise)
    assert min(distribution.values()) >= 0
    assert_follows(result.counts(), distribution)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gb.Noise(overlaps=chain(0.2)), "no photons can have these overlaps"),
        (lambda: gb.Noise(visibilities=chain(0.2)), "no photons can have these visibilities"),
        (lambda: gb.Noise(visibilities=0.9), "use indistinguishability"),
        (lambda: gb.Noise(visibilities=[[1, 93], [93, 1]]), "from 0 to 1"),
        (lambda: gb.Noise(visibilities=[[1, 0.9], [0, 1]]), "both triangles"),
        (lambda: gb.Noise(overlaps=[[1, 0.5j], [0.5j, 1]]), "Hermitian"),
        (lambda: gb.Noise(overlaps=[[0.9, 0], [0, 1]]), "diagonal"),
        (lambda: gb.Noise(overlaps=[[1, np.nan], [np.nan, 1]]), "overlaps"),
        (lambda: gb.Noise(overlaps=np.eye(2), visibilities=np.eye(2)), "both given"),
        (lambda: gb.sample(U, THREE, noise=gb.Noise(overlaps=np.eye(2))), "overlaps"),
        (lambda: gb.Detectors(pixels=0), "pixels"),
        (lambda: gb.Detectors(pixels=2, threshold=True), "one pixel"),
        (lambda: gb.sample(U, THREE, detectors=gb.Detectors(pixels=[2, 2])), "pixels"),
        (lambda: gb.PostSelect(detected=(3, 2)), r"\(least, most\)"),
        (lambda: gb.PostSelect(detected=1.5), "detected"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises(gb.InputError, match=message):
        make()


def test_settings_with_matrices_are_values():
    given = np.eye(2)
    noise = gb.Noise(overlaps=given)
    given[0, 1] = 1
    assert {noise} == {gb.Noise(overlaps=[[1, 0], [0, 1]])}
