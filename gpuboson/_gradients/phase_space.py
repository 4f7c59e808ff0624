"""The gradient of the generating function of one or two modes, in polynomial time.

_exact/phase_space.py takes its value as the mean of a product, which has a factor for each column.
The derivative by one column's coefficients is the mean of all the other factors, times that of its
own. That is a polynomial of at most one degree more.
"""

from __future__ import annotations

import itertools

import numpy as np

from .._base.types import Complexes, Floats, Indices
from .._exact.low_rank import Array, LowRankSources
from .._exact.phase_space import Integrand, kinds_of_points, rule_of_degree
from .._model.stack import blocks_of

_CHUNK = 2**11  # this many factors of one column are taken at a time


def gradients_of_rows(
    sources: LowRankSources, rows: Complexes, w: Complexes, weights: Complexes, tolerances: Floats
) -> Complexes:
    """Returns the gradient by `rows` of the real part of `weights` times `generating_values`.

    `weights` is (count,), and the other arguments are those of that function.
    """
    gradients = np.zeros(rows.shape, np.complex128)
    for members, watched, own_w in kinds_of_points(w):
        own = rows[members][:, watched]
        modes = own.shape[1]
        integrand = Integrand.of(sources, own, own_w, tolerances[members])
        by_linear = _by_coefficients(integrand, sources.counts, modes)
        by_d, by_exchange = by_linear[:, :, 0], by_linear[:, :, 1:]
        d_slope, a_slope = sources.slopes(integrand.y)
        by_y = by_d * d_slope + (by_exchange * integrand.q).sum(axis=2) * a_slope
        by_q = by_exchange * integrand.a[:, :, None]
        by_q[:, :, :modes] += by_y[:, :, None]
        by_terms = (by_q * (integrand.scales * weights[members, None, None])).real
        found = 2 * own * by_terms[:, :, :modes].swapaxes(1, 2)
        for pair, (i, j) in enumerate(itertools.combinations(range(modes), 2)):
            by_product = (
                by_terms[:, :, modes + 2 * pair] + 1j * by_terms[:, :, modes + 2 * pair + 1]
            )
            found[:, i] += by_product * own[:, j]
            found[:, j] += by_product.conj() * own[:, i]
        gradients[members[:, None], watched] = found
    return gradients


def _by_coefficients(integrand: Integrand, counts: Indices, modes: int) -> Array:
    """Returns (count, c, 1 + K^2): the derivatives of F by `Integrand.linear`."""
    linear = integrand.linear()
    derivatives = np.zeros_like(linear)
    # A column that reaches none of the modes has the factor 1. Its coefficients are quadratic in
    # its amplitudes, so it has no gradient.
    is_reached = np.asarray(integrand.q.any(axis=2))
    groups = [(t, np.flatnonzero(counts == t)) for t in np.unique(counts).tolist()]
    for degree in np.unique(integrand.degrees).tolist():
        (members,) = np.nonzero(integrand.degrees == degree)
        nodes, weights = rule_of_degree(modes, min(degree + 1, int(counts.sum())))
        nodes = nodes.astype(linear.dtype, copy=False)
        for block in blocks_of(len(members), 32 * len(weights) + len(counts)):
            chosen = members[block]
            reached = np.asarray(is_reached[chosen].any(axis=0))
            parts = [(t, columns[reached[columns]]) for t, columns in groups]
            places = chosen[:, None], np.concatenate([columns for _, columns in parts])
            own, sizes = linear[places], [(t, len(columns)) for t, columns in parts]
            chunks = (slice(first, first + _CHUNK) for first in range(0, len(weights), _CHUNK))
            derivatives[places] = sum(
                _over_nodes(own, sizes, nodes[:, k], weights[k]) for k in chunks
            )
    return derivatives


def _over_nodes(
    linear: Array, sizes: list[tuple[int, int]], nodes: Array, weights: Floats
) -> Array:
    """Returns some nodes' share of `_by_coefficients`.

    The columns come in groups. `sizes` has the photons in each column of a group, and their number.
    """
    factors, bunched, start = linear @ nodes, [], 0
    for photons, columns in sizes:
        group, start = slice(start, start + columns), start + columns
        if photons > 1:
            exchange = linear[:, group, 1:] @ nodes[1:]
            factors[:, group], *slopes = _laguerre_factor(photons, linear[:, group, :1], exchange)
            bunched.append((group, slopes))
    # The product of the other factors needs no division, so a factor may be 0.
    others = np.empty_like(factors)
    others[:, :1] = weights
    for j in range(1, start):
        np.multiply(others[:, j - 1], factors[:, j - 1], out=others[:, j])
    for j in range(start - 1, 0, -1):
        others[:, j - 1] *= factors[:, j]
        factors[:, j - 1] *= factors[:, j]
    derivatives: Array = others @ nodes.T
    for group, (by_diagonal, by_exchange) in bunched:
        derivatives[:, group, 0] = (others[:, group] * by_diagonal).sum(axis=2)
        derivatives[:, group, 1:] = (others[:, group] * by_exchange) @ nodes[1:].T
    return derivatives


def _laguerre_factor(photons: int, d: Array, x: Array) -> tuple[Array, Array, Array]:
    """Returns D^t L_t(-X / D) as `add_sources` does, and its derivatives in D and in X."""
    value, before, step, by_x = (
        np.ones_like(x),
        np.zeros_like(x),
        np.zeros_like(x),
        np.zeros_like(x),
    )
    for k in range(photons):
        by_x = d * by_x + value
        step = (k * d * step + x * value) / (k + 1)
        before, value = value, d * value + step
    return value, photons * before, by_x
