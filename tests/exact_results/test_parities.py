"""`parities`, against the definition and against closed forms."""

import itertools

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._exact import parities as module

from ..devices import DEVICES, arguments, exact_distribution, kept_distribution
from ..oracles import device_distribution, unitary

ALL_MASKS = np.array(list(itertools.product([0, 1], repeat=4)))


def by_definition(distribution, masks):
    return sum(p * (-1.0) ** (masks @ outcome) for outcome, p in distribution.items())


@pytest.fixture(params=["sums", "table"])
def _method(request, monkeypatch):
    """Makes click detectors take each method in turn."""
    if request.param == "sums":
        monkeypatch.setattr(module, "work_of_each_table", lambda _: np.inf)
    else:
        monkeypatch.setattr(module.ParitySums, "is_accurate", lambda _: False)


@pytest.mark.usefixtures("_method")
@pytest.mark.parametrize("name", DEVICES)
def test_parities_match_the_definition(name):
    matrix, state, keywords = arguments(name)
    expected = by_definition(exact_distribution(name), ALL_MASKS)
    np.testing.assert_allclose(
        gb.parities(matrix, state, ALL_MASKS, **keywords), expected, 0, 1e-12
    )


@pytest.mark.usefixtures("_method")
def test_detectors_with_many_pixels():
    detectors = {"pixels": [50, None, 4, 1], "dark_count": [0.1, 0.2, 0, 0.05]}
    u, state = unitary(4, 5), [2, 1, 0, 0]
    found = gb.parities(u, state, ALL_MASKS, detectors=gb.Detectors(**detectors))
    expected = by_definition(device_distribution(u, state, detectors=detectors), ALL_MASKS)
    np.testing.assert_allclose(found, expected, 0, 1e-12)


@pytest.mark.parametrize("rules", [{"heralds": {0: 1}}, {"collision_free": True, "min_photons": 2}])
def test_post_selection(rules):
    matrix, state, keywords = arguments("noisy sources")
    found = gb.parities(matrix, state, ALL_MASKS, postselect=gb.PostSelect(**rules), **keywords)
    expected = by_definition(kept_distribution("noisy sources", **rules)[0], ALL_MASKS)
    np.testing.assert_allclose(found, expected, 0, 1e-12)


def test_a_large_device_gives_the_permanent_of_its_reflection():
    u = gb.haar_unitary(100, columns=10, rng=1)
    masks = np.random.default_rng(2).random((3000, 100)) < 0.05
    expected = gb.permanent(u.conj().T @ ((1 - 2 * masks[::100, :, None]) * u)).real
    np.testing.assert_allclose(gb.parities(u, 10, masks)[::100], expected, 0, 1e-13)


def test_clicks_of_a_large_device_agree_with_its_binned_distribution():
    u, clicks = gb.haar_unitary(60, columns=8, rng=1), gb.Detectors(threshold=True)
    totals = gb.binned_distribution(u, 8, [range(6)], detectors=clicks)
    found = gb.parities(u, 8, np.arange(60) < 6, detectors=clicks)
    assert found == pytest.approx(totals @ (-1) ** np.arange(7), abs=1e-10)


def test_shapes():
    stack = gb.haar_unitary(4, size=3, rng=1)
    found = gb.parities(stack, 2, ALL_MASKS.reshape(2, 8, 4))
    expected = [gb.parities(u, 2, ALL_MASKS).reshape(2, 8) for u in stack]
    np.testing.assert_allclose(found, expected, 0, 1e-14)
    assert isinstance(gb.parities(stack[0], 2, [True, False, False, True]), float)
    assert gb.parities(stack[:0], 2, ALL_MASKS).shape == (0, 16)
    assert gb.parities(stack, 2, ALL_MASKS[:0]).shape == (3, 0)
    assert gb.parities(stack[0], 0, ALL_MASKS).tolist() == [1] * 16


@pytest.mark.parametrize(
    ("masks", "message"),
    [
        ([[0, 1]], r"shape \(1, 2\), but the matrix has 4 rows.*bincount"),
        ([[0, 1, 2, 3]], r"only 0 and 1, but its entry \[0, 2\] is 2"),
        ([1, -1, 1, 1], "only 0 and 1"),
        ([0, np.nan, 0, 1], "only 0 and 1"),
        ([[0, 1, 0, 0], [1]], "must be an array of 0 and 1"),
        ("0110", "must be an array of 0 and 1"),
        ({0, 1}, "masks is a set"),
        (1, r"shape \(\)"),
    ],
)
def test_bad_masks(masks, message):
    with pytest.raises(gb.InputError, match=message):
        gb.parities(np.eye(4), 2, masks)


@pytest.mark.parametrize(
    ("photons", "size", "threshold", "message"),
    [(50, 3, False, "would take"), (10, 50, True, "would take.*doubles"), (8, 19, True, "cancel")],
)
def test_a_hopeless_job_is_refused(photons, size, threshold, message):
    u = gb.haar_unitary(100, columns=photons, rng=1)
    with pytest.raises(gb.InputError, match=message):
        gb.parities(u, photons, np.arange(100) < size, detectors=gb.Detectors(threshold=threshold))
