"""The gradient of `outcome_table`, against finite differences and known results."""

import numpy as np
import pytest

import gpuboson as gb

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
