"""The statistical methods. None knows about photons.

Values are compared only with others of their stratum, which is an event's number of photons.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import interpolate, optimize, special, stats

from .._base.types import Floats, Indices, Mask

Values = NDArray[Any]

CONFIDENCE = 0.95
LEAST_FOR_A_MEAN = 30  # fewer values have no trustworthy standard error
_LEAST_FOR_RANKS = 25  # values that do not tie
_LEAST_A_CELL = 10  # values expected, for chi^2


class Sample(NamedTuple):
    """Some values, or rows of them, and the stratum of each."""

    values: Values
    strata: Indices

    def where(self, wanted: Mask) -> Sample:
        return Sample(self.values[wanted], self.strata[wanted])

    def centred(self) -> Floats:
        """Returns the values, less the mean of their stratum."""
        centred = self.values.astype(np.float64)
        for stratum in np.unique(self.strata):
            own = self.strata == stratum
            centred[own] -= centred[own].mean(axis=0)
        return centred

    def mean_like(self, strata: Indices) -> tuple[float, float]:
        """Returns the mean that it would have with these `strata`, and that mean's variance.

        Strata that it lacks are left out. The mean is NaN if that leaves none.
        """
        length = max(strata.max(initial=0), self.strata.max(initial=0)) + 1
        counts = np.bincount(self.strata, minlength=length)
        wanted = np.bincount(strata, minlength=length) * (counts > 0)
        if not wanted.any():
            return np.nan, np.nan
        weights = (wanted / wanted.sum() / counts.clip(1))[self.strata]
        return float(weights @ self.values), float(weights**2 @ self.centred() ** 2)


def common_strata(samples: list[Indices], least: int = 1) -> Indices:
    """Returns the strata that occur at `least` so often in each of the `samples`."""
    length = max(strata.max(initial=0) for strata in samples) + 1
    counts = np.min([np.bincount(strata, minlength=length) for strata in samples], axis=0)
    return np.flatnonzero(counts >= least)


def _pooled(observed: Sample, reference: Sample) -> Iterator[tuple[int, Values, int]]:
    """Yields each stratum of both, with their values in it, of which so many are observed."""
    for stratum in common_strata([observed.strata, reference.strata]).tolist():
        ours, theirs = (x.values[x.strata == stratum] for x in (observed, reference))
        yield stratum, np.concatenate([ours, theirs]), len(ours)


def _ranks(values: Values) -> tuple[Floats, float]:
    """Returns the mid-ranks, scaled to lie between -1/2 and 1/2, and the largest share that tie."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    shares = counts / len(values)
    return (shares.cumsum() - shares / 2 - 0.5)[places], float(shares.max())


def same_level(observed: Sample, reference: Sample) -> float:
    """The two-sided p-value that both have one law in each stratum, sensitive to a shift.

    It is van Elteren's test, on ranks, so that heavy tails cannot spoil it. Higher strata count
    for more.
    """
    total = variance = untied = 0.0
    for stratum, values, count in _pooled(observed, reference):
        ranks, tied = _ranks(values)
        weight, others = max(1, stratum), len(values) - count
        total += weight * ranks[:count].sum()
        variance += weight**2 * ranks.var() * count * others / (len(values) - 1)
        untied += (1 - tied) * min(count, others)
    if untied < _LEAST_FOR_RANKS:  # the normal approximation would be too bold
        return _same_level_exactly(observed, reference)
    return float(2 * stats.norm.sf(abs(total) / np.sqrt(variance)))


def _same_level_exactly(observed: Sample, reference: Sample) -> float:
    """Fisher's exact test, over all strata, of the values that are unusual or else high."""
    law, found = np.ones(1), 0  # of the observed ones that are marked, above the fewest possible
    for _, values, count in _pooled(observed, reference):
        median = np.median(values)
        marked = values != median if np.mean(values == median) > 0.5 else values > median
        marks = int(marked.sum())
        possible = np.arange(max(0, count + marks - len(values)), min(count, marks) + 1)
        law = np.convolve(law, np.exp(stats.hypergeom.logpmf(possible, len(values), marks, count)))
        found += int(marked[:count].sum()) - possible[0]
    return min(1.0, float(law[law <= law[found] * (1 + 1e-7)].sum()))


def same_shape(observed: Sample, reference: Sample) -> tuple[float, float]:
    """Kolmogorov and Smirnov's distance and p-value, on the ranks within each stratum.

    Ties and strata make it cautious.
    """
    parts = [np.split(_ranks(values)[0], [n]) for _, values, n in _pooled(observed, reference)]
    if sum(len(ours) for ours, _ in parts) < 2:
        return 0.0, 1.0
    found = stats.ks_2samp(*map(np.concatenate, zip(*parts, strict=True)), method="asymp")
    return float(found.statistic), float(np.nan_to_num(found.pvalue, nan=1))


def has_mean(observed: Values, mean: float, least_variance: float = 0) -> float:
    """The two-sided p-value of Student's test."""
    variance = max(float(observed.var(ddof=1)), least_variance, 1e-18)
    t = (observed.mean() - mean) / np.sqrt(variance / len(observed))
    return float(2 * stats.t.sf(abs(t), len(observed) - 1))


def same_means(observed: Sample, reference: Sample, inflation: float) -> tuple[float, int, float]:
    """Compares the means of rows in each stratum: chi^2, its degrees of freedom, the p-value.

    The variances are `inflation` times those of independent samples.
    """
    size = observed.values.shape[1]
    gaps, covariance = np.zeros(size), np.zeros((size, size))
    for _, rows, count in _pooled(observed, reference):
        centred = rows - rows.mean(axis=0)
        gaps += centred[:count].sum(axis=0)
        covariance += (
            centred.T @ centred * (count / len(rows) * (1 - (count - 1) / (len(rows) - 1)))
        )
    variances, axes = np.linalg.eigh(covariance)
    free = variances > 1e-9 * max(variances.max(), 1e-9)  # a fixed total leaves one direction none
    chi2 = float(((gaps @ axes[:, free]) ** 2 / variances[free]).sum() / inflation)
    return chi2, int(free.sum()), float(stats.chi2.sf(chi2, free.sum())) if free.any() else 1.0


def same_shares(observed: Sample, reference: Sample, inflation: float) -> tuple[float, int, float]:
    """Does what `same_means` does, for how often each value occurs. Rare ones count as one."""
    chi2, degrees = 0.0, 0
    for _, values, count in _pooled(observed, reference):
        _, places, totals = np.unique(values, return_inverse=True, return_counts=True)
        share = count / len(values)
        cells = np.array([np.bincount(places[:count], minlength=len(totals)), totals])
        least = _LEAST_A_CELL / min(share, 1 - share)
        cells = np.column_stack([cells[:, totals >= least], cells[:, totals < least].sum(axis=1)])
        ours, totals = cells[:, cells[1] >= least]
        if len(totals) > 1:
            share = ours.sum() / totals.sum()
            variances = totals * max(share * (1 - share), 1e-12) * inflation
            chi2 += float(((ours - share * totals) ** 2 / variances).sum())
            degrees += len(totals) - 1
    return chi2, degrees, float(stats.chi2.sf(chi2, degrees)) if degrees else 1.0


def inflated(p: float, inflation: float) -> float:
    """Returns what a two-sided p-value becomes if the variance is `inflation` times as large."""
    return p if inflation == 1 else float(2 * stats.norm.sf(stats.norm.isf(p / 2) / inflation**0.5))


def more_than_half(successes: int, trials: int) -> float:
    """The one-sided p-value that a success is no likelier than a failure."""
    return float(stats.binom.sf(successes - 1, trials, 0.5))


def invert(
    mean: float, variance: float, count: int, points: Floats, means: Floats, variances: Floats
) -> tuple[float, float, float]:
    """The x at which a curve meets the `mean` of `count` values, and its interval.

    That mean has this `variance`. The curve is the polynomial through `means` at `points`, which
    have errors of these `variances`. No x beyond the points is considered.
    """
    grid = np.linspace(points.min(), points.max(), 2001)
    weights = interpolate.BarycentricInterpolator(points, np.eye(len(points)))(grid)
    gaps = np.abs(weights @ means - mean)
    errors = np.sqrt(weights**2 @ variances + variance)
    reach = stats.t.ppf(0.5 + CONFIDENCE / 2, count - 1) * errors
    # Beyond an end, the mean is treated as if at that end, so that the interval keeps a width.
    inside = grid[gaps - gaps.min() <= reach]
    return float(grid[gaps.argmin()]), float(inside.min()), float(inside.max())


def log_likelihoods(classes: list[Sample], observed: Sample) -> Floats:
    """Each row's log-likelihood under each class, up to a term that they share: (rows, classes).

    Logistic regression on the classes' rows gives it. Where the features hold the true
    log-probabilities, that finds just their normalisations, which selection makes unknown. They
    are given the row's stratum, which every class must have.
    """
    strata, shares = np.unique(observed.strata, return_counts=True)

    def features(sample: Sample) -> Floats:
        return np.column_stack([sample.values, sample.strata[:, None] == strata[1:]])

    classes = [own.where(np.isin(own.strata, strata)) for own in classes]
    pooled = np.vstack([features(own) for own in classes])
    centre = pooled.mean(axis=0)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(pooled.T)))
    whitening = axes[:, variances > 1e-10] / np.sqrt(variances[variances > 1e-10])

    def standard(rows: Floats) -> Floats:
        """Returns (features, rows): a constant, and others that are not correlated."""
        return np.vstack([np.ones(len(rows)), ((rows - centre) @ whitening).T])

    x = standard(pooled)
    labels = np.repeat(np.arange(len(classes)), [len(own.strata) for own in classes])
    # In each stratum, the classes count equally.
    places = [np.searchsorted(strata, own.strata) for own in classes]
    weights = np.concatenate([(shares / shares.sum() / np.bincount(own))[own] for own in places])
    wanted = np.eye(len(classes))[:, labels]
    ridge = 1 / len(labels)

    def loss(flat: Floats) -> tuple[float, Floats]:
        # With einsum, since the threads of BLAS cost more than such small products.
        logs = special.log_softmax(np.einsum("cf,fr->cr", flat.reshape(-1, len(x)), x), axis=0)
        slope = np.einsum("cr,fr->cf", (np.exp(logs) - wanted) * weights, x)
        value = ridge * flat @ flat / 2 - (logs * wanted * weights).sum()
        return value, slope.ravel() + ridge * flat

    start = np.zeros(len(classes) * len(x))
    best = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", tol=1e-6).x
    return np.asarray(best.reshape(-1, len(x)) @ standard(features(observed))).T
