"""Means and covariances of the occupations. The peer is the closed formula in NumPy."""

import numpy as np

import gpuboson as gb
from comparisons.case import Case, Side, close, ensemble
from gpuboson._base.types import Complexes, Floats


def formula(stack: Complexes, photons: int) -> tuple[Floats, Floats]:
    """Returns the means (B, m) and covariances (B, m, m) for one photon in each first input."""
    columns = np.ascontiguousarray(stack[:, :, :photons])
    weights = columns.real**2 + columns.imag**2
    means = np.einsum("bik->bi", weights)
    covariances = abs(columns @ columns.conj().swapaxes(1, 2))
    covariances *= covariances
    covariances -= (2 * weights) @ weights.swapaxes(1, 2)
    np.einsum("bii->bi", covariances)[...] += means
    return means, covariances


def stack_of_moments(photons: int, modes: int, count: int) -> Case:
    stack = ensemble(modes, count)
    return Case(
        f"`mean_occupations` and `correlations`, a stack of {count:,}, {photons}/{modes}",
        Side(lambda: (gb.mean_occupations(stack, photons), gb.correlations(stack, photons)), count),
        {"Batched NumPy": Side(lambda: formula(stack, photons), count)},
        lambda ours, theirs: all(map(close, ours, theirs)),
    )
