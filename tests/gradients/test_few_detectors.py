"""The gradient of `outcome_table` for many photons in a few detectors."""

import math

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._exact import few_detectors, few_modes, grid
from gpuboson._exact import outcome_table as tables
from gpuboson._exact.fock_distribution import FockMethod

from ..devices import OVERLAPS, SOURCE
from ..oracles import unitary
from .differences import check_gradient

pytestmark = pytest.mark.filterwarnings("ignore:.* more columns")
CLICKS = gb.Detectors(threshold=True)
MIXED = gb.Detectors(pixels=[2, None, 1], dark_count=[0.1, 0.2, 0], efficiency=[0.9, 1, 0.7])


def gradient(matrix, state, **device):
    table, pullback = gb.vjp(gb.outcome_table, matrix, state, **device)
    rng = np.random.default_rng(0)
    return pullback(*(rng.normal(size=np.shape(part)) for part in table[1:]))


def forbid_fock_states(monkeypatch):
    monkeypatch.delattr(FockMethod, "probabilities")
    monkeypatch.setattr(few_detectors, "fock_work_or_infinity", lambda _: math.inf)


@pytest.mark.parametrize("rules", [gb.PostSelect(), gb.PostSelect(heralds={1: 1})])
@pytest.mark.parametrize("detectors", [CLICKS, MIXED, gb.Detectors(pixels=9)])
@pytest.mark.parametrize("noise", [gb.Noise(), gb.Noise(**SOURCE, overlaps=OVERLAPS)])
def test_a_grid_gives_the_same_gradient(noise, detectors, rules, monkeypatch):
    """With `lossy`, both are right in every direction, even at a matrix without loss."""
    u = unitary(3, 1)
    stack = [u, np.eye(3), 0.9 * unitary(4, 2)[:3, :3], 1e-3 * u, u * [1, 0.5, 0]]
    device = {"lossy": True, "noise": noise, "detectors": detectors, "postselect": rules}
    expected = gradient(stack, 3, **device)
    forbid_fock_states(monkeypatch)
    monkeypatch.setattr(few_detectors, "_MOST_FEW_MODES", 0)
    np.testing.assert_allclose(gradient(stack, 3, **device), expected, rtol=1e-8, atol=1e-10)


def test_a_grid_that_falls_back_takes_its_gradient_along(monkeypatch):
    job, device = (0.8 * unitary(3, 1), [2, 1, 1]), {"lossy": True, "detectors": MIXED}
    expected = gradient(*job, **device)
    with monkeypatch.context() as patch:
        patch.setattr(tables, "prefers_bins", lambda _: True)
        patch.setattr(tables, "probabilities_by_bins", lambda *_: None)
        np.testing.assert_allclose(gradient(*job, **device), expected, atol=1e-12)

    first_effort = grid.DistributionGrid._arrival_distribution

    def fails_with_lines(self, selector):
        probabilities, errors, is_accurate = first_effort(self, selector)
        return probabilities, errors, is_accurate & (not self._later_efforts)

    forbid_fock_states(monkeypatch)
    monkeypatch.setattr(few_detectors, "_MOST_FEW_MODES", 0)
    monkeypatch.setattr(grid.DistributionGrid, "_arrival_distribution", fails_with_lines)
    np.testing.assert_allclose(gradient(*job, **device), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("state", "noise"),
    [
        ([1, 1, 1, 1, 1], gb.Noise()),
        ([3, 0, 1, 2, 0], gb.Noise(brightness=0.7, transmittance=[0.9, 1, 0.5, 0.8, 1])),
        ([3, 0, 1, 0, 0], gb.Noise(**SOURCE)),
        ([1, 1, 1, 0, 0], gb.Noise(visibilities=0.8 + 0.2 * np.eye(3))),
    ],
)
@pytest.mark.parametrize(("rows", "detectors"), [(1, CLICKS), (2, gb.Detectors()), (3, MIXED)])
@pytest.mark.parametrize("other", ["by_state", "by_quadrature"])
def test_both_methods_for_a_few_modes_give_the_same_gradient(
    other, rows, detectors, state, noise, monkeypatch
):
    stack = [unitary(5, 3)[:rows], np.eye(5)[:rows]]
    device = {"lossy": True, "noise": noise, "detectors": detectors}
    expected = gradient(stack, state, **device)
    forbid_fock_states(monkeypatch)
    monkeypatch.setattr(grid.DistributionGrid, "work", math.inf)
    monkeypatch.setattr(few_modes.FewModeDistribution, other, lambda _: None)
    np.testing.assert_allclose(gradient(stack, state, **device), expected, atol=1e-11)


def test_two_modes_of_a_large_device():
    rows = 0.95 * gb.haar_unitary(200, columns=24, rng=1)[:2]
    check_gradient(gb.outcome_table, rows, lossy=True, directions=1, step=3e-4)
    rules = gb.PostSelect(heralds={0: 1})
    check_gradient(gb.outcome_table, rows, lossy=True, postselect=rules, directions=1, step=3e-4)


def test_bright_modes_whose_density_matrix_loses_its_digits(monkeypatch):
    forbid_fock_states(monkeypatch)
    monkeypatch.setattr(grid.DistributionGrid, "work", math.inf)
    rows = 0.97 * unitary(3, 1)[:1]
    check_gradient(gb.outcome_table, rows, [30, 25, 20], lossy=True, directions=1, step=1e-4)
