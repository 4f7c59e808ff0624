"""The pullbacks of `mesh` and `loops`, against finite differences."""

import numpy as np
import pytest

import gpuboson as gb

from .differences import random_like, slope

pytestmark = pytest.mark.usefixtures("_with_and_without_cpp")


def check_builder(builder, before, angles, **keywords):
    """Checks the gradient of each array of `angles`, for a full cotangent and a sparse one."""
    rng = np.random.default_rng(0)
    value, pullback = gb.vjp(builder, *before, *angles, **keywords)
    np.testing.assert_array_equal(value, builder(*before, *angles, **keywords))
    points = [array.copy() for array in angles]
    for array in *angles, value:
        array[...] = 0  # the pullback must not depend on the caller's arrays
    for columns in 1, np.arange(value.shape[-1]) % 3 == 1:
        g = random_like(value, rng) * columns
        gradients = pullback(g) if len(angles) > 1 else [pullback(g)]
        for which, gradient in enumerate(gradients):
            assert (gradient.shape, gradient.dtype) == (points[which].shape, np.float64)
            direction = random_like(gradient, rng)

            def loss(t, which=which, direction=direction, g=g):
                moved = [x + t * direction if i == which else x for i, x in enumerate(points)]
                return np.vdot(g, builder(*before, *moved, **keywords)).real

            expected = slope(loss, 1e-4)
            assert np.vdot(gradient, direction) == pytest.approx(expected, rel=1e-8, abs=1e-9)


@pytest.mark.parametrize(
    ("modes", "theta", "phi", "errors"),
    [
        (1, (0,), (0,), None),
        (2, (1,), (1,), (2,)),
        (5, (6,), (6,), None),
        (19, (171,), (171,), (171, 2)),
        (4, (3, 6), (6,), (6, 2)),
        (4, (1, 6), (3, 6), None),
        (4, (6,), (6,), (3, 6, 2)),
        (4, (0, 6), (6,), None),
        (12, (260, 66), (260, 66), (260, 66, 2)),
    ],
    ids=str,
)
def test_the_gradient_of_a_mesh(modes, theta, phi, errors):
    rng = np.random.default_rng(1)
    angles = [rng.uniform(0, 7, shape) for shape in (theta, phi)]
    errors = errors and rng.normal(0, 0.2, errors)
    check_builder(gb.circuits.mesh, [modes], angles, splitter_errors=errors)


@pytest.mark.parametrize("angle", [0.0, np.pi])
def test_the_gradient_of_a_mesh_that_only_routes(angle):
    check_builder(gb.circuits.mesh, [5], [np.full(10, angle), np.zeros(10)])


@pytest.mark.parametrize("transmittance", [1, 0.8, [0.9, 0, 1e-6]], ids=str)
@pytest.mark.parametrize(("bins", "stack"), [(1, ()), (4, (3,)), (4, (0,)), (30, ())], ids=str)
def test_the_gradient_of_loops(bins, stack, transmittance):
    lengths = [1, 3, 9]
    gates = sum(max(0, bins - length) for length in lengths)
    angles = np.random.default_rng(1).uniform(0, 7, (*stack, gates))
    check_builder(gb.circuits.loops, [bins, lengths], [angles], transmittance=transmittance)
