"""The gradient of `outcome_table`, against finite differences and known results."""

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._exact import outcome_table as tables
from gpuboson._gradients import outcome_table as rule

from ..devices import DEVICES, OVERLAPS, SOURCE, arguments
from ..oracles import random_overlaps, unitary
from .differences import check_gradient, unitary_path

FOURIER = np.fft.fft(np.eye(4)) / 2
NOISES = {
    "none": gb.Noise(),
    "sources": gb.Noise(**SOURCE),
    "overlaps": gb.Noise(overlaps=OVERLAPS),
    "sources and overlaps": gb.Noise(**SOURCE, overlaps=OVERLAPS),
}


@pytest.mark.parametrize("name", DEVICES)
@pytest.mark.parametrize("rules", [{}, {"heralds": {0: 1}}, {"detected": 2}], ids=str)
@pytest.mark.parametrize("stack", [False, True])
def test_every_device(name, rules, stack):
    matrix, state, device = arguments(name)
    if "detected" in rules and not (device["lossy"] or "loss" in name or "pixels" in name):
        rules = {"collision_free": True}
    matrix = 0.98 * matrix if device["lossy"] else matrix
    if stack:
        matrix = [matrix, unitary(4, 1) @ matrix, unitary(4, 2) @ matrix]
    check_gradient(gb.outcome_table, matrix, state, postselect=gb.PostSelect(**rules), **device)


@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
@pytest.mark.parametrize("matrix", [np.eye(4), FOURIER], ids=["identity", "Fourier"])
def test_matrices_with_zeros_and_forbidden_outcomes(matrix, noise):
    check_gradient(gb.outcome_table, matrix, 3, noise=noise)
    unequal = gb.Detectors(efficiency=[0.9, 0.5, 1, 0])
    check_gradient(gb.outcome_table, matrix, 3, noise=noise, detectors=unequal)


@pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)
def test_loss_that_needs_no_loss_modes_has_a_gradient_in_every_direction(noise):
    u = unitary(4, 5)
    matrices = [0.8 * u, 0.9 * np.eye(4), u * [0.9, 0.5, 0.7, 1], u * [0.9, 0, 0.7, 1], 0 * u]
    for matrix in [*matrices, matrices]:
        matrix = np.array(matrix)[..., :3]
        check_gradient(gb.outcome_table, matrix, lossy=True, noise=noise)


@pytest.mark.filterwarnings("ignore:.* more columns")
@pytest.mark.parametrize("rows", [1, 2, 4, 5])
def test_rows_of_a_unitary(rows):
    """Some light then passes without loss, so only paths within the unitaries are physical."""

    def path(_, rng):
        point_at, tangent = unitary_path(unitary(5, 1), rng)
        return lambda t: point_at(t)[:rows], tangent[:rows]

    check_gradient(gb.outcome_table, unitary(5, 1)[:rows], [2, 1, 0, 1, 1], lossy=True, path=path)


@pytest.mark.filterwarnings("ignore:.* more columns")
def test_overlaps_by_internal_modes():
    noise = gb.Noise(overlaps=random_overlaps(2, 3), indistinguishability=0.9)
    check_gradient(gb.outcome_table, unitary(3, 1), [4, 0, 1], noise=noise)
    stack = [0.9 * unitary(3, seed)[:2] for seed in range(2)]
    check_gradient(gb.outcome_table, stack, [4, 0, 1], noise=noise, lossy=True)


def test_the_coincidences_of_a_beam_splitter():
    """Their probability is cos(2 theta)^2, and it is the acceptance of a herald in one mode."""
    for theta in 0, 0.3, np.pi / 4 - 1e-5:
        c, s = np.cos(theta), np.sin(theta)
        rules = gb.PostSelect(heralds={0: 1})
        _, pullback = gb.vjp(gb.outcome_table, [[c, -s], [s, c]], postselect=rules)
        found = np.vdot(pullback([5.0], acceptance=1), [[-s, -c], [c, -s]]).real
        assert found == pytest.approx(-2 * np.sin(4 * theta), rel=1e-9, abs=1e-15)


@pytest.mark.parametrize("loss", [1e-3, 1e-90])
def test_a_rare_selection_keeps_the_digits_of_its_gradient(loss):
    u, g = unitary(4, 1), np.arange(20.0)
    device = {"noise": gb.Noise(transmittance=loss), "postselect": gb.PostSelect(detected=3)}
    found = gb.vjp(gb.outcome_table, u, 3, **device)[1](g)
    expected = gb.vjp(gb.outcome_table, u, 3, postselect=gb.PostSelect(detected=3))[1](g)
    np.testing.assert_allclose(found, expected, atol=1e-12)
    device = {"lossy": True, "postselect": gb.PostSelect(detected=3)}
    found = gb.vjp(gb.outcome_table, loss**0.5 * u, 3, **device)[1](g)
    np.testing.assert_allclose(loss**0.5 * found, expected, atol=1e-12)


@pytest.mark.parametrize("device", [{}, {"lossy": True}, {"noise": NOISES["sources"]}], ids=str)
def test_no_photons_and_no_matrices(device):
    for matrix, photons in (np.eye(3), 0), (np.zeros((0, 3, 3)), 2), ([np.eye(3)] * 2, 0):
        table, pullback = gb.vjp(gb.outcome_table, matrix, photons, **device)
        found = pullback(np.ones(table.probabilities.shape))
        np.testing.assert_array_equal(found, np.zeros(np.shape(matrix), complex), strict=True)


@pytest.mark.parametrize("name", ["ideal", "unequal loss", "everything"])
def test_a_pullback_depends_neither_on_blocks_nor_on_the_callers_arrays(name, monkeypatch):
    matrix, state, device = arguments(name)
    stack = np.array([unitary(4, seed) @ matrix for seed in range(5)])
    rules = gb.PostSelect(heralds={0: 1})
    table, pullback = gb.vjp(gb.outcome_table, stack, state, postselect=rules, **device)
    g = np.random.default_rng(0).random(table.probabilities.shape)
    expected = pullback(g, np.arange(5.0))
    assert not expected[:, :, 3].any()
    stack[:] = table.probabilities[:] = table.acceptance[:] = 0
    monkeypatch.setattr(tables, "_BLOCK_ENTRIES", 1)
    np.testing.assert_allclose(pullback(g, np.arange(5.0)), expected, atol=1e-12)


@pytest.mark.parametrize("noise", [gb.Noise(), NOISES["sources"]])
def test_tiny_loss_modes_may_come_a_few_at_a_time(noise, monkeypatch):
    monkeypatch.setattr(rule, "_pass_cost", lambda one: 1 if one.rows <= 6 else 100)
    stack = [0.9 * unitary(4, 1), unitary(4, 2) * [0.5, 0.9, 0.8, 0.7]]
    check_gradient(gb.outcome_table, stack, [2, 1, 0, 1], lossy=True, noise=noise)


def test_a_gradient_that_would_not_fit_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(rule, "gradient_bytes", lambda _: 10**18)
    with pytest.raises(gb.InputError, match=r"gradient of a full distribution.*`expectation`"):
        gb.vjp(gb.outcome_table, unitary(4, 1))
