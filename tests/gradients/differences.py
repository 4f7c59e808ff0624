"""Checks a pullback against finite differences of the plain function."""

import numpy as np
import scipy.linalg

import gpuboson as gb


def random_like(value, rng):
    """Returns normal numbers of the shape of `value`, which are complex if it is."""
    real, imaginary = rng.normal(size=(2, *np.shape(value)))
    return real + 1j * imaginary if np.iscomplexobj(value) else real


def slope(loss, step=1e-3):
    """Returns the derivative of a function at 0, with an error of the order of step^4."""
    return (8 * (loss(step) - loss(-step)) - (loss(2 * step) - loss(-2 * step))) / (12 * step)


def unitary_path(matrix, rng):
    """Returns t -> exp(tK) A exp(tL), for random anti-Hermitian K and L, and its tangent at 0."""

    def generator(size):
        x = random_like(np.zeros((*matrix.shape[:-2], size, size), complex), rng) / (2 * size**0.5)
        return x - x.conj().swapaxes(-1, -2)

    left, right = map(generator, matrix.shape[-2:])
    tangent = left @ matrix + matrix @ right
    return lambda t: scipy.linalg.expm(t * left) @ matrix @ scipy.linalg.expm(t * right), tangent


def straight_path(matrix, rng):
    """Returns t -> A + tD, for a random complex D, and D."""
    tangent = random_like(matrix, rng) / (2 * max(1, *matrix.shape[-2:]) ** 0.5)
    return lambda t: matrix + t * tangent, tangent


def check_gradient(
    function, matrix, *arguments, path=None, directions=2, step=1e-3, tolerance=1e-7, **keywords
):
    """Asserts that `vjp` gives the function's value, and the slopes of a random linear loss.

    Args:
        path: `unitary_path` or `straight_path`. By default it is straight for `permanent` and with
            ``lossy=True``, where the matrix's singular values must then be below 0.99.
        tolerance: as a share of the slope that a random direction typically has, or of 1e-3.
    """
    rng = np.random.default_rng(0)
    matrix = np.asarray(matrix, complex)
    if path is None:
        path = straight_path if keywords.get("lossy") or function is gb.permanent else unitary_path

    def parts(value):
        return value[1:] if isinstance(value, gb.OutcomeTable) else [value]

    def parts_at(point):
        return parts(function(point, *arguments, **keywords))

    value, pullback = gb.vjp(function, matrix, *arguments, **keywords)
    for found, expected in zip(parts(value), parts_at(matrix), strict=True):
        assert type(found) is type(expected)
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-13)
        assert np.shape(found) == np.shape(expected)
    for _ in range(directions):
        cotangents = [random_like(part, rng) for part in parts(value)]
        gradient = pullback(*cotangents)
        assert (gradient.shape, gradient.dtype) == (matrix.shape, np.complex128)
        point_at, tangent = path(matrix, rng)

        def loss(t, cotangents=cotangents, point_at=point_at):
            return sum(map(np.vdot, cotangents, parts_at(point_at(t)))).real

        typical = np.linalg.norm(gradient) * np.linalg.norm(tangent) / max(1, matrix.size) ** 0.5
        np.testing.assert_allclose(
            np.vdot(gradient, tangent).real,
            slope(loss, step),
            rtol=0,
            atol=tolerance * max(typical, 1e-3),
        )
