"""The gradients of `mean_occupations`, `correlations` and `parities`, by each of their methods."""

import itertools
import math

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._exact import click_moments, parities

from ..devices import DEVICES, SOURCE, U, arguments
from ..oracles import fourier
from .differences import check_gradient, random_like

pytestmark = pytest.mark.filterwarnings("ignore:the matrices have more columns")

ALL_MASKS = np.array(list(itertools.product([0, 1], repeat=4)))
FUNCTIONS = {gb.mean_occupations: (), gb.correlations: (), gb.parities: (ALL_MASKS,)}
each_function = pytest.mark.parametrize("function", FUNCTIONS)
CLICKS = gb.Detectors(threshold=True)


@pytest.fixture
def _no_table(monkeypatch):
    monkeypatch.setattr(parities, "work_of_each_table", lambda _: math.inf)


@each_function
@pytest.mark.usefixtures("_no_table")
@pytest.mark.parametrize("name", DEVICES)
def test_each_device(function, name):
    matrix, state, keywords = arguments(name)
    check_gradient(function, matrix, state, *FUNCTIONS[function], directions=1, **keywords)
    stack = np.array([0.9 * matrix, 0.8 * np.eye(4), 0.7 * fourier(4)])
    keywords["lossy"] = True
    check_gradient(function, stack, state, *FUNCTIONS[function], directions=1, **keywords)


@each_function
@pytest.mark.usefixtures("_no_table")
@pytest.mark.parametrize("pixels", [None, 1, [3, None, 1, 9]])
def test_matrices_with_zeros_and_dim_modes(function, pixels):
    nearly = gb.nearest_isometry(np.eye(4) + 0.01 * U)
    stack, detectors = [np.eye(4), fourier(4), nearly], gb.Detectors(pixels=pixels)
    check_gradient(function, stack, [1, 2, 0, 0], *FUNCTIONS[function], detectors=detectors)


@each_function
@pytest.mark.parametrize("rules", [{"heralds": {0: 1}}, {"collision_free": True, "min_photons": 2}])
def test_post_selection(function, rules):
    matrix, state, keywords = arguments("everything")
    stack, postselect = [matrix, 0.9 * U], gb.PostSelect(**rules)
    extra = FUNCTIONS[function]
    check_gradient(function, stack, state, *extra, directions=1, postselect=postselect, **keywords)
    check_gradient(function, U, state, *extra, directions=1, postselect=postselect)


@each_function
def test_no_photons_and_no_matrices(function):
    for matrix, state in (U, 0), (np.zeros((0, 4, 4)), 2):
        for detectors, postselect in itertools.product(
            [None, gb.Detectors(threshold=True, dark_count=0.1)],
            [None, gb.PostSelect(heralds={0: 0})],
        ):
            value, pullback = gb.vjp(
                function,
                matrix,
                state,
                *FUNCTIONS[function],
                detectors=detectors,
                postselect=postselect,
            )
            np.testing.assert_array_equal(pullback(np.ones_like(value)), np.zeros(matrix.shape))


def test_parities_of_clicks_from_the_full_distribution(monkeypatch):
    monkeypatch.setattr(parities.ParitySums, "is_accurate", lambda _: False)
    check_gradient(gb.parities, [U, np.eye(4)], 3, ALL_MASKS, detectors=CLICKS)


def test_a_born_machine_too_large_for_its_distribution():
    masks = np.random.default_rng(0).random((1500, 100)) < 0.03
    check_gradient(gb.parities, gb.haar_unitary(100, columns=10, rng=1), 10, masks, directions=1)


@pytest.mark.parametrize("function", [gb.mean_occupations, gb.correlations])
@pytest.mark.parametrize("state", [[1] * 9 + [0], [3, 2, 1, 1, 0, 2, 0, 0, 0, 0]])
def test_the_quadrature_of_clicks_gives_the_gradient_of_the_permanents(
    function, state, monkeypatch
):
    rows = np.diag([1, 1, 0.8, 1e-4, 0]) @ gb.haar_unitary(10, rng=1)[:5]
    rows[:2, 0] = rows[0, 1] = 0
    device = {"noise": gb.Noise(**SOURCE), "detectors": gb.Detectors(pixels=[1, 3, None, 2, 1])}
    gradients = []
    for slow in click_moments.ByPermanents, click_moments.ByQuadrature:
        with monkeypatch.context() as patch:
            patch.setattr(slow, "work", math.inf)
            value, pullback = gb.vjp(function, 0.8 * rows[None], state, lossy=True, **device)
        gradients.append(pullback(random_like(value, np.random.default_rng(0))))
    # Even the dim row keeps its digits.
    scales = np.abs(gradients[1]).max(axis=2, keepdims=True)
    assert (np.abs(gradients[0] - gradients[1]) <= 1e-9 * scales).all()


@pytest.mark.parametrize(("function", "modes"), [(gb.mean_occupations, 80), (gb.correlations, 4)])
def test_the_clicks_of_sixty_photons(function, modes):
    rows = 0.95 * gb.haar_unitary(80, columns=60, rng=1)[None, :modes]
    check_gradient(function, rows, 60, lossy=True, detectors=CLICKS, directions=1)


def test_the_clicks_of_many_photons_from_one_source():
    matrix = gb.haar_unitary(40, columns=3, rng=1)
    check_gradient(gb.mean_occupations, matrix, [60, 30, 1], detectors=CLICKS, step=1e-4)


def test_a_pullback_keeps_its_own_copy_of_the_arguments():
    stack, masks = np.array([U, U.T]), ALL_MASKS.astype(bool)
    value, pullback = gb.vjp(gb.parities, stack, 3, masks)
    before = pullback(np.ones(value.shape))
    stack[:], masks[:], value[:] = 0, 0, 0
    np.testing.assert_array_equal(pullback(np.ones(value.shape)), before)
