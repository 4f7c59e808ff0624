"""The Gaussian mean of low_rank.py, by a quadrature that is exact for its polynomial.

Each |x_a|^2 takes the nodes of a Gauss-Laguerre rule, and each relative phase takes equally spaced
angles. For z from 0 to 1 the product is a characteristic function, and so at most exp(|x|^2 / 2),
while the weights fall as exp(-|x|^2). So the moduli of the terms of F add up to 2^K at most,
however bright the modes are. The errors are therefore small, but absolute.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.types import Complexes, Floats, Indices, Mask, ProgressCallback
from .._model.stack import blocks_of
from .low_rank import (
    Array,
    DistinguishableCounts,
    LowRankSources,
    add_sources,
    log_moment_bounds,
)

_REACH = 84  # nodes with a larger |x|^2 add less than 1e-15 to a value of F
_MOST_REACH = 1400  # beyond this, exp(-|x|^2 / 2) underflows
_ROUNDING = 4e-16
_CHUNK = 2**15  # this many factors stay in cache, and their product starts no BLAS threads
# The measured work of one photon: at one node, in a column of its own or not, and in the set-up.
_NODE_WORK, _RECURRENCE_WORK, _SETUP_WORK = 2.5, 15, 400


def _laguerre_functions(x: Floats, degree: int) -> Floats:
    """Returns (degree + 1, len(x)): exp(-x / 2) L_k(x), by the recurrence of `add_sources`."""
    table, step = np.empty((degree + 1, len(x))), np.zeros(len(x))
    table[0] = np.exp(-x / 2)
    for k in range(degree):
        step = (k * step - x * table[k]) / (k + 1)
        table[k + 1] = table[k] + step
    return table


@functools.lru_cache(maxsize=128)
def _gauss_laguerre(size: int, reach: float) -> tuple[Floats, Floats]:
    """Returns the nodes x below `reach` of the rule of this `size`, and their weights times exp(x).

    The rules of NumPy and SciPy overflow at a few hundred nodes.
    """
    k = np.arange(size)
    x = np.linalg.eigvalsh(np.diag(2.0 * k + 1) + np.diag(k[1:], -1))
    x = x[x < reach]
    table = _laguerre_functions(x, size)
    x = x + table[-1] / table[:-1].sum(axis=0)  # a step of Newton's method
    return x, 1 / np.square(_laguerre_functions(x, size - 1)).sum(axis=0)


class _Rule(NamedTuple):
    """A product rule for K Gaussians. Its nodes are each of the norms with each of the phases.

    Attributes:
        places: (norms, K), the position of each |x_a|^2 in the Gauss-Laguerre rule.
        norms: (norms, K), those |x_a|^2.
        weights: (norms,), the weight of each node with those norms, times exp(|x|^2).
        phases: (phases, K), each x_a / |x_a|.
    """

    places: Indices
    norms: Floats
    weights: Floats
    phases: Complexes

    @classmethod
    def of(cls, modes: int, size: int, angles: int, reach: float) -> _Rule:
        """Returns the rule with `size` values of each norm, and all |x|^2 below `reach`."""
        x, weights = _gauss_laguerre(size, reach)
        places = np.argwhere(sum(np.ix_(*[x] * modes)) < reach)
        steps = np.array([(0, *each) for each in np.ndindex((angles,) * (modes - 1))])
        phases = np.exp(2j * np.pi / angles * steps)
        return cls(places, x[places], weights[places].prod(axis=1) / len(phases), phases)

    def nodes(self, block: slice = slice(None)) -> Complexes:
        """Returns (K, nodes): x at a block of the norms, with all phases."""
        x: Complexes = np.sqrt(self.norms[block, None]) * self.phases
        return x.reshape(-1, x.shape[2]).T


def _node_count(modes: int, size: int, angles: int, reach: float = _REACH) -> float:
    """Estimates the nodes of a `_Rule`. The i-th Gauss-Laguerre node is near (pi i)^2 / 4 size."""
    in_ball = (size * reach / math.pi) ** (modes / 2) / math.gamma(modes / 2 + 1)
    return float(min(float(size) ** modes, in_ball) * float(angles) ** (modes - 1))


def _quadratic_terms(x: Complexes) -> list[Floats]:
    """Returns the K^2 real numbers that make up x x^H, where x is the first axis."""
    products = [a * b.conj() for a, b in itertools.combinations(x, 2)]
    return [a.real**2 + a.imag**2 for a in x] + [f(p) for p in products for f in (np.real, np.imag)]


@functools.lru_cache(maxsize=32)
def rule_of_degree(modes: int, degree: int) -> tuple[Floats, Floats]:
    """Returns 1 and the `_quadratic_terms` at each node, (1 + K^2, nodes), and the weights."""
    rule = _Rule.of(modes, degree // 2 + 1, degree + 1, _REACH)
    weights = rule.weights * np.exp(-rule.norms.sum(axis=1))
    terms = _quadratic_terms(rule.nodes())
    return np.array([np.ones_like(terms[0]), *terms]), weights.repeat(len(rule.phases))


class SphericalRule(NamedTuple):
    """A rule for one or two Gaussians, whose nodes are each direction of x with each |x|^2.

    Attributes:
        directions: (K^2, directions), the `_quadratic_terms` of x / |x|.
        norms: (norms,), the values of |x|^2.
        weights: (directions, norms).
    """

    directions: Floats
    norms: Floats
    weights: Floats

    @staticmethod
    @functools.lru_cache(maxsize=32)
    def of(modes: int, degree: int) -> SphericalRule:
        """Returns the rule that is exact up to this degree."""
        norms, weights = _gauss_laguerre((degree + modes + 1) // 2, _REACH)
        weights = weights * np.exp(-norms) * norms ** (modes - 1)
        if modes == 1:
            return SphericalRule(np.ones((1, 1)), norms, weights[None])
        # The first mode's share of |x|^2 is uniform, and so is the relative phase.
        cosines, shares = np.polynomial.legendre.leggauss(degree // 2 + 1)
        phases = np.exp(2j * np.pi * np.arange(degree + 1) / (degree + 1))
        x = np.sqrt([1 + cosines, 1 - cosines])[:, :, None] * np.array([[phases**0], [phases]])
        directions = np.array(_quadratic_terms(x.reshape(2, -1))) / 2
        shares = shares.repeat(len(phases)) / (2 * len(phases))
        return SphericalRule(directions, norms, np.outer(shares, weights))

    @staticmethod
    def sizes(modes: int, degrees: Indices) -> Floats:
        """Estimates the nodes of the rules of these degrees."""
        norms = np.array([_node_count(1, degree // 2 + 1, 1) for degree in degrees.tolist()])
        sizes: Floats = norms * ((degrees // 2 + 1.0) * (degrees + 1)) ** (modes - 1)
        return sizes


def _degrees(rows: Complexes, counts: Indices, tolerances: Floats) -> Indices:
    """Returns the degree up to which each rule must be exact, for an error within its tolerance."""
    bounds = np.exp(log_moment_bounds(rows, counts).clip(None, 0))
    # A higher term is wrong by at most its true mean plus the rule's.
    tails = 2 * bounds[:, :0:-1].cumsum(axis=1)
    degrees: Indices = (tails > tolerances[:, None]).sum(axis=1)
    return degrees


def value_work(sources: LowRankSources, rows: Complexes, w: Complexes, tolerances: Floats) -> float:
    """Returns the mean work of one value of `generating_values`, which has the same arguments."""
    counts = sources.counts
    scaled = rows * np.sqrt(np.abs(w) * sources.brightness * sources.common_fraction)[:, :, None]
    sizes = zip(np.count_nonzero(w, axis=1), _degrees(scaled, counts, tolerances), strict=True)
    nodes = [_node_count(max(1, modes), degree // 2 + 1, degree + 1) for modes, degree in sizes]
    each_node = rows.any(axis=1) @ np.where(counts > 1, _RECURRENCE_WORK * counts, _NODE_WORK)
    works = nodes * each_node * np.where(_are_real(w), 1, 3) + _SETUP_WORK * (8 + counts.sum())
    return float((works * w.any(axis=1)).mean())


def _are_real(w: Complexes) -> Mask:
    """Whether each of the points, (count, K), makes the product real."""
    are_real: Mask = ((w.imag == 0) & (w.real <= 0)).all(axis=1)
    return are_real


def generating_values(
    sources: LowRankSources, rows: Complexes, w: Complexes, tolerances: Floats
) -> tuple[Complexes, Floats]:
    """Evaluates F for several sets of K modes.

    Args:
        sources: the device.
        rows: (count, K, c), the amplitudes of each set.
        w: (count, K), z - 1 in its modes. Each is from -1 to 0, or is small enough that
            |w| times the mode's mean photon number is far below 1.
        tolerances: (count,), the error that a shorter rule may cause.

    Returns:
        The values and their estimated errors, each (count,).
    """
    values, errors = np.ones(len(w), np.complex128), np.zeros(len(w))
    for members, watched, own_w in kinds_of_points(w):
        values[members], errors[members] = _values_of_one_kind(
            sources, rows[members][:, watched], own_w, tolerances[members]
        )
    return values, errors


def kinds_of_points(w: Complexes) -> Iterator[tuple[Indices, Mask, Array]]:
    """Groups points (count, K), and yields each group's indices, the modes that it needs and w.

    A mode with z = 1 needs no Gaussian, and a negative w no complex numbers. Points with z = 1 in
    all modes are left out.
    """
    kinds = np.column_stack([w != 0, _are_real(w)])
    codes = kinds @ (1 << np.arange(kinds.shape[1]))
    for code in np.unique(codes):
        (members,) = np.nonzero(codes == code)
        watched, is_real = kinds[members[0], :-1], kinds[members[0], -1]
        if watched.any():
            own_w = w[members][:, watched]
            yield members, watched, own_w.real if is_real else own_w


def quadratic_forms(rows: Complexes, w: Array) -> tuple[Array, Array, Array]:
    """Returns the `scales`, `q` and `y` of `Integrand`, which do not depend on the sources."""
    each = list(w.T)
    for first, second in itertools.combinations(np.sqrt(-w).T, 2):
        each += [-2 * first * second, 2 * first * second]
    scales = np.column_stack(each)[:, None]
    q = scales * np.stack(_quadratic_terms(rows.swapaxes(0, 1)), axis=2)
    return scales, q, q[:, :, : w.shape[1]].sum(axis=2)


class Integrand(NamedTuple):
    """The factors of the product at some points of one kind, in the symbols of low_rank.py.

    Attributes:
        y, d, a: (count, c), Y, D and A of each column.
        scales: (count, 1, K^2), the factor of each of a column's `_quadratic_terms` in Q.
        q: (count, c, K^2), the coefficients of Q in the `_quadratic_terms` of x.
        degrees: (count,), the degree up to which each point's rule must be exact.
    """

    y: Array
    d: Array
    a: Array
    scales: Array
    q: Array
    degrees: Indices

    @classmethod
    def of(
        cls, sources: LowRankSources, rows: Complexes, w: Array, tolerances: Floats
    ) -> Integrand:
        """The arguments are as for `generating_values`, for one of the `kinds_of_points`."""
        scales, q, y = quadratic_forms(rows, w)
        d, a = sources.factors(y)
        # |D| may exceed 1 only where w is small, and then the whole product of them is below 2.
        scaled = rows * np.abs(np.sqrt(-w))[:, :, None] * np.sqrt(np.abs(a))[:, None]
        degrees = _degrees(scaled, sources.counts, tolerances / (1 if np.isrealobj(w) else 2))
        return cls(y, d, a, scales, q, degrees)

    def linear(self) -> Array:
        """Returns (count, c, 1 + K^2): the coefficients of D + A Q in the terms of the nodes."""
        return np.concatenate([self.d[:, :, None], self.a[:, :, None] * self.q], axis=2)


def _values_of_one_kind(
    sources: LowRankSources, rows: Complexes, w: Array, tolerances: Floats
) -> tuple[Array, Floats]:
    counts, modes = sources.counts, rows.shape[1]
    integrand = Integrand.of(sources, rows, w, tolerances)
    linear, degrees = integrand.linear(), integrand.degrees
    singles = linear[:, counts == 1]
    is_reached = np.abs(rows[:, :, counts == 1]).max(axis=1) > 0
    if (width := is_reached.sum(axis=1).max()) < singles.shape[1]:  # the other factors are 1
        order = np.argsort(~is_reached, axis=1, kind="stable")[:, :width]
        singles = np.take_along_axis(singles, order[:, :, None], axis=1)
    bunched = [(t, linear[:, counts == t]) for t in np.unique(counts[counts > 1]).tolist()]
    width = max(1, width + np.count_nonzero(counts > 1))

    values, moduli = np.zeros(len(w), w.dtype), np.zeros(len(w))
    for degree in np.unique(degrees).tolist():
        (members,) = np.nonzero(degrees == degree)
        at_nodes, weights = rule_of_degree(modes, degree)
        at_nodes, step = at_nodes.astype(w.dtype, copy=False), max(64, _CHUNK // width)
        for block in blocks_of(len(members), 2 * width * min(step, len(weights))):
            chosen = members[block]
            own = singles[chosen]
            products = np.empty((len(chosen), len(weights)), w.dtype)
            for first in range(0, len(weights), step):
                part, target = at_nodes[:, first : first + step], products[:, first : first + step]
                np.multiply.reduce(own @ part, axis=1, out=target)
                for count, columns in bunched:
                    diagonal, exchange = columns[chosen, :, :1], columns[chosen, :, 1:] @ part[1:]
                    factors = add_sources(np.ones(1), count, diagonal.__mul__, exchange.__mul__)
                    target *= factors.prod(axis=1)
            products *= weights
            values[chosen], moduli[chosen] = products.sum(axis=1), np.abs(products).sum(axis=1)
    is_exact = degrees >= rows.any(axis=1) @ counts
    return values, rounding_error(counts) * moduli + np.where(is_exact, 0, tolerances)


def rounding_error(counts: Indices) -> float:
    """Returns the error of a sum for columns with these photons, relative to its terms' moduli."""
    return _ROUNDING * (4 + math.sqrt(counts.sum()))


def _reach_of_photons(photons: int) -> float:
    """Returns the |x|^2 beyond which the Laguerre functions of so many photons are below 1e-15."""
    return 4 * photons + 40 * math.cbrt(photons) + 70


def distribution_work(modes: int, photons: int, most_distinguishable: int) -> float:
    """Returns the work of `distribution_by_quadrature`, or infinity for too many photons."""
    if (reach := _reach_of_photons(photons)) > _MOST_REACH:
        return math.inf
    counts = math.comb(most_distinguishable + modes, modes)
    nodes = _node_count(modes, photons + 1, photons + 1, reach)
    return nodes * photons * _RECURRENCE_WORK * (1 if counts == 1 else 3 * float(counts))


def distribution_by_quadrature(
    sources: LowRankSources, rows: Complexes, most_distinguishable: int
) -> tuple[Floats, float]:
    """Computes the distribution of the photons that arrive in K modes.

    The probability of the occupations s of the common photons is the mean of their characteristic
    function times prod_a L_(s_a)(|x_a|^2).

    Args:
        sources: the device.
        rows: (K, c), the amplitudes of those modes.
        most_distinguishable: outcomes with more distinguishable photons there are left out.

    Returns:
        The probabilities, with an axis for each mode, and the estimated rounding error of each.
    """
    modes, (columns,) = len(rows), np.nonzero(rows.any(axis=0))
    photons = int(sources.counts[columns].sum())
    reach = _reach_of_photons(photons)
    rule = _Rule.of(modes, photons + 1, photons + 1, reach)
    distinguishable = DistinguishableCounts(sources, modes, most_distinguishable)
    size = len(distinguishable.counts)
    factors = [distinguishable.factors(rows[:, column]) for column in columns]

    sums, moduli = np.empty((size, len(rule.norms))), np.empty(len(rule.norms))
    for block, x, vacuum in _vacuum_at_nodes(rule, size):
        state = vacuum
        for column, (d, a) in zip(columns, factors, strict=True):
            q = -(np.abs(np.einsum("a,ap->p", rows[:, column], x)) ** 2)
            exchange = functools.partial(_scaled_product, a, q)
            state = add_sources(state, int(sources.counts[column]), d.dot, exchange)
        terms = state.reshape(size, -1, len(rule.phases)) * rule.weights[block, None]
        sums[:, block], moduli[block] = terms.sum(axis=2), np.abs(terms).sum(axis=(0, 2))

    table = _laguerre_functions(_gauss_laguerre(photons + 1, reach)[0], photons)
    probabilities = np.zeros((photons + most_distinguishable + 1,) * modes)
    for offsets, own_sums in zip(distinguishable.counts, sums, strict=True):
        common = np.zeros((table.shape[1],) * modes)
        common[tuple(rule.places.T)] = own_sums
        for _ in range(modes):
            common = np.tensordot(common, table, (0, 1))
        probabilities[tuple(slice(first, first + photons + 1) for first in offsets)] += common
    largest = np.abs(table).max(axis=0)[rule.places].prod(axis=1)
    return probabilities, rounding_error(sources.counts) * float(moduli @ largest)


def weighted_nodes(
    photons: int,
    distinguishable: DistinguishableCounts,
    cotangents: Floats,
    on_progress: ProgressCallback,
) -> Iterator[tuple[Complexes, Floats, Floats]]:
    """Transposes the sums over the nodes in `distribution_by_quadrature`, for so many photons.

    Yields:
        For each block of nodes: x, (K, nodes); the state before any source, (counts, nodes); and
        the cotangent of the state after all, given the `cotangents` of the probabilities.
    """
    reach = _reach_of_photons(photons)
    rule = _Rule.of(cotangents.ndim, photons + 1, photons + 1, reach)
    table = _laguerre_functions(_gauss_laguerre(photons + 1, reach)[0], photons)
    of_sums = np.empty((len(distinguishable.counts), len(rule.norms)))
    for offsets, own in zip(distinguishable.counts, of_sums, strict=True):
        common = cotangents[tuple(slice(first, first + photons + 1) for first in offsets)]
        for _ in offsets:
            common = np.tensordot(common, table, (0, 0))
        own[:] = common[tuple(rule.places.T)] * rule.weights
    for block, x, vacuum in _vacuum_at_nodes(rule, len(of_sums)):
        yield x, vacuum, of_sums[:, block].repeat(len(rule.phases), axis=1)
        on_progress(block.stop / len(rule.norms))


def _vacuum_at_nodes(rule: _Rule, counts: int) -> Iterator[tuple[slice, Complexes, Floats]]:
    """Yields blocks of the rule's norms, with their nodes and the state there of no photons."""
    for block in blocks_of(len(rule.norms), counts * len(rule.phases)):
        x = rule.nodes(block)
        state = np.zeros((counts, x.shape[1]))
        state[0] = np.exp(-rule.norms[block].sum(axis=1) / 2).repeat(len(rule.phases))
        yield block, x, state


def _scaled_product(matrix: Array, scales: Floats, state: Floats) -> Floats:
    product: Floats = matrix @ (scales * state)
    return product
