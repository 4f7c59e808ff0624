"""The moments of clicks, for sources of several identical photons.

The Gaussian mean of low_rank.py still holds. In its symbols, a column that has t common-state
photons and d distinguishable ones with the probability w(t, d) has the factor

    sum_td w(t, d) L_t(-Q) (1 + Y)^d.

So the time stays polynomial. The lists are too long for a rule that is exact, but the light in the
watched modes has no larger binomial moments than some thermal light has. That bounds the
probability of more photons there than a rule's degree, and so the rule's error.
"""

from __future__ import annotations

import functools
import itertools
import math

import numpy as np

from .._base.binomial import NEVER, binomial, log_factorials, thinned
from .._base.types import Complexes, Floats, Indices, Mask
from .._model.emitted import Emitted
from .._model.experiment import Experiment
from .._model.stack import blocks_of
from .click_moments import ByPermanents, ByQuadrature, ClickMoments, ClickSums
from .low_rank import Array, LowRankSources, partial_products
from .multiphoton import LEFT_OUT, Total, column_table, lists_by_column, lists_of
from .multiphoton_generating import MultiphotonTerms
from .phase_space import SphericalRule, kinds_of_points, quadratic_forms, rounding_error

# Up to this thermal mean in the watched modes, a column's factor is summed as a power series in Q.
# That takes few terms, but for a brighter column they would cancel.
_MOST_SERIES_MEAN = 0.2
# The measured work of a column: at one node by its series, of each L_t there, and in the set-up.
_SERIES_WORK, _LAGUERRE_WORK, _SETUP_WORK = 8, 20, 3000
_CHUNK = 2**17
_MOST_NODES = 2e7


class MultiphotonClickMoments(ClickMoments):
    """Does `ClickMoments` for an experiment with ``photon_numbers``."""

    def __init__(self, experiment: Experiment, with_pairs: bool) -> None:
        lists = lists_of(experiment)
        means = lists @ np.arange(lists.shape[1])
        survival = np.atleast_2d(experiment.survival)[:, experiment.photon_columns]
        # Even a mode that only the dimmest source reaches must keep its digits.
        dimmest = (survival * means).min(initial=1, where=survival * means > 0)
        self._sources = sources = MultiphotonTerms.lacking(experiment, LEFT_OUT / 10 * dimmest)
        columns = _Columns(experiment)
        intensities = np.abs(sources.isometries[:, : experiment.modes]) ** 2
        # The rules for dim modes need a bound on every binomial moment, and not the mean.
        photons = (intensities @ (sources.survival * columns.thermal_means)[:, :, None])[:, :, 0]
        self._methods = [_ByRecurrence(sources, photons, with_pairs)]
        self._low_rank = LowRankSources.of(sources, sources.features)
        if self._low_rank and sources.photons:
            self._methods.append(_ByMixture(sources, photons, with_pairs, self._low_rank, columns))
            self._methods.sort(key=lambda method: method.work)
        self.method = self._methods[0]


class _Columns:
    """Bounds the light of each occupied column, before any loss.

    Attributes:
        thermal_means: (c,), for each column a number whose k-th power is at least E[C(photons, k)].
        excess: the largest ratio of such a number to the column's mean.
    """

    def __init__(self, experiment: Experiment) -> None:
        lists, columns = lists_of(experiment), experiment.photon_columns
        orders = np.arange(1, lists.shape[1])
        moments = thinned(lists, 1, 1)[:, 1:]
        bounds = (moments ** (1 / orders)).max(axis=1, initial=0)
        self.thermal_means = np.bincount(columns, bounds)
        means = Emitted.of(experiment).means
        self.excess = float((self.thermal_means[means > 0] / means[means > 0]).max(initial=1))


class _ByRecurrence(ByPermanents):
    """Takes each value from multiphoton_generating.py, which allows any overlaps."""

    def _values(self, sums: ClickSums) -> tuple[Complexes, Floats]:
        values, _ = super()._values(sums)
        return values, rounding_error(self._sources.counts) * np.abs(values).clip(1)


class _ByMixture(ByQuadrature):
    """Takes each value from the quadrature above."""

    def __init__(
        self,
        sources: MultiphotonTerms,
        photons: Floats,
        with_pairs: bool,
        low_rank: LowRankSources,
        columns: _Columns,
    ) -> None:
        self._columns = columns
        super().__init__(sources, photons, with_pairs, low_rank)

    def _are_bright(self, excess: float = 1) -> Mask:
        return super()._are_bright(self._columns.excess)

    @functools.cached_property
    def _laguerre(self) -> list[Floats]:
        """For each column, w(t, d)."""
        sources, tables = self._sources, []
        # Equal overlaps are those of photons that each are in the common state by themselves.
        overlap = self.low_rank.overlap
        for lists in lists_by_column(sources.experiment, lists_of(sources.experiment)):
            total = Total(lists)
            cut = total.cut(NEVER * total.at_least(1))
            table = column_table(lists, sources.common_fraction, cut)
            if overlap < 1:
                table = _with_overlap(table, overlap, cut)
            tables.append(table)
        return tables

    @functools.cached_property
    def _series(self) -> Floats:
        """(c, powers, d): the coefficient of each Q^r (1 + Y)^d in each column's factor."""
        rows, columns = np.max([table.shape for table in self._laguerre], axis=0)
        tables = np.zeros((len(self._laguerre), columns, rows))
        for padded, table in zip(tables, self._laguerre, strict=True):
            padded[: table.shape[1], : len(table)] = table.T
        series: Floats = thinned(tables, 1, 1) * np.exp(-log_factorials(rows - 1))
        return series.swapaxes(1, 2)

    def _plan(self, rows: Complexes, w: Array, tolerances: Floats) -> tuple[Indices, Indices]:
        """Returns the degree of each point's rule, and the powers that each column's series needs.

        The second is (count, c). It is -1 for a column that is too bright for a series.
        """
        scaled = rows * np.sqrt(np.abs(w)[:, :, None] * self._columns.thermal_means)
        logs = np.log(tolerances.clip(1e-30))
        largest = np.linalg.eigvalsh(scaled @ scaled.conj().swapaxes(1, 2))[:, -1].clip(1e-300)
        # E[(1 + u)^N] <= (1 - u largest)^-K, so Markov's inequality at u = 0.95 / largest applies.
        degrees = (1 + 3.7 * rows.shape[1] - logs) / np.log1p(0.95 / largest)
        most = sum(len(table) - 1 for table in self._laguerre)
        degrees = np.minimum(degrees, most).astype(np.intp)
        # Few distinct degrees need few rules.
        degrees = np.minimum(degrees | (1 << np.frexp(degrees)[1].clip(4) - 4) - 1, most)

        # The power r adds at most (2 mean)^r (r + 1) 2^K, since the rest is below exp(|x|^2 / 2).
        means = (np.abs(scaled) ** 2).sum(axis=1)
        logs = logs[:, None] - math.log(100 * means.shape[1])
        powers = (logs / np.log(2 * means.clip(1e-300, _MOST_SERIES_MEAN))).astype(np.intp)
        powers = np.minimum(powers, self._series.shape[1] - 1)
        return degrees, np.where(means > _MOST_SERIES_MEAN, -1, powers)

    def _sum_work(
        self, owners: Indices, modes: list[Indices], w: Complexes, tolerances: Floats
    ) -> float:
        rows = self.low_rank.amplitudes[owners[:, None], np.column_stack(modes)]
        lengths, work = np.array([len(table) for table in self._laguerre]), 0.0
        for at in w.swapaxes(0, 1):
            for members, watched, own_w in kinds_of_points(at):
                degrees, powers = self._plan(rows[members][:, watched], own_w, tolerances[members])
                nodes = SphericalRule.sizes(own_w.shape[1], degrees)
                if nodes.max() > _MOST_NODES:
                    return math.inf
                each = _SERIES_WORK * len(lengths) + _LAGUERRE_WORK * (powers < 0) @ lengths
                work += (nodes @ each) * (1 if np.isrealobj(own_w) else 3)
                work += len(members) * _SETUP_WORK * len(lengths)
        return work / len(w)

    def _values_at(
        self, rows: Complexes, w: Complexes, tolerances: Floats
    ) -> tuple[Complexes, Floats]:
        values, errors = np.ones(len(w), np.complex128), np.zeros(len(w))
        for members, watched, own_w in kinds_of_points(w):
            own = rows[members][:, watched]
            _, q, y = quadratic_forms(own, own_w)
            degrees, powers = self._plan(own, own_w, tolerances[members])
            for degree in np.unique(degrees).tolist():
                (places,) = np.nonzero(degrees == degree)
                rule = SphericalRule.of(own.shape[1], degree)
                for block in blocks_of(len(places), rule.weights.size * y.shape[1]):
                    chosen = places[block]
                    terms = self._products(q[chosen], y[chosen], powers[chosen], rule)
                    terms *= rule.weights
                    values[members[chosen]] = terms.sum(axis=(1, 2))
                    errors[members[chosen]] = np.abs(terms).sum(axis=(1, 2))
        return values, rounding_error(self._sources.counts) * errors + tolerances

    def _products(self, q: Array, y: Array, powers: Indices, rule: SphericalRule) -> Array:
        """Returns (count, directions, norms): the product of the columns' factors at each node."""
        is_bright = (powers < 0).any(axis=0)
        others = (1 + y[:, :, None]) ** np.arange(self._series.shape[2])
        series = self._series[~is_bright, : powers.max(initial=0) + 1]
        coefficients = np.einsum("jrd,bjd->rjb", series, others[:, ~is_bright])[..., None]
        # Q is the norm times its value on the sphere, so a matrix product sums all the series.
        norm_powers = rule.norms[:, None] ** np.arange(len(coefficients))
        products = np.empty((len(rule.norms), len(q), rule.directions.shape[1]), q.dtype)
        step = max(8, _CHUNK // (y.size * len(rule.norms)))
        for first in range(0, products.shape[2], step):
            x = q.swapaxes(0, 1) @ rule.directions[:, first : first + step]
            terms, dim_x = (
                np.ones((len(coefficients), len(series), *x.shape[1:]), q.dtype),
                x[~is_bright],
            )
            for lower, higher in itertools.pairwise(terms):
                np.multiply(lower, dim_x, out=higher)
            terms *= coefficients
            factors = (norm_powers @ terms.reshape(len(terms), -1).view(np.float64)).view(q.dtype)
            target = factors.reshape(len(factors), *dim_x.shape).prod(axis=1)
            for column in np.flatnonzero(is_bright).tolist():
                table, at = self._laguerre[column], rule.norms[:, None, None] * x[column]
                weights = (table @ others[:, column, : table.shape[1]].T)[:, :, None]
                polynomials = partial_products(np.ones(1), len(table) - 1, np.asarray, at.__mul__)
                target *= sum(map(np.multiply, weights[1:], polynomials), weights[0])
            products[:, :, first : first + step] = target
        return products.transpose(1, 2, 0)


def _with_overlap(table: Floats, overlap: float, cut: int) -> Floats:
    """Returns a `column_table` after each photon has stayed common only with this probability."""
    result = np.zeros((len(table), cut + 1))
    for t, row in enumerate(table):
        row = row[: cut + 1 - t]
        for stay, chance in enumerate(binomial(t, overlap)):
            result[stay, t - stay : t - stay + len(row)] += chance * row
    return result
