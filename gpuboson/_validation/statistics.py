"""General statistical tests and estimators, which know nothing about photons.

The samples are stratified: a value is compared only with others of the same stratum. The callers
use an event's number of photons as its stratum.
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
NORMAL_QUANTILE = float(special.ndtri(0.5 + CONFIDENCE / 2))  # a half-width, in standard errors
MIN_VALUES_FOR_MEAN = 30  # fewer values have no trustworthy standard error
_MIN_UNTIED_VALUES = 25  # for the normal approximation of a rank test
MIN_ORDERED_VALUES = 100  # for the limiting distribution of a cumulative sum
_MIN_EXPECTED_PER_CELL = 10  # for a chi^2 test


class StratifiedSample(NamedTuple):
    """Values (count,) or (count, columns), and the stratum (count,) of each."""

    values: Values
    strata: Indices

    def where(self, wanted: Mask) -> StratifiedSample:
        return StratifiedSample(self.values[wanted], self.strata[wanted])

    def centred(self) -> Floats:
        """Returns each value minus the mean of its stratum."""
        centred = self.values.astype(np.float64)
        counts = np.bincount(self.strata).clip(1)
        for column in centred.T if centred.ndim > 1 else [centred]:
            column -= (np.bincount(self.strata, column) / counts)[self.strata]
        return centred

    def weighted_mean(self, strata: Indices) -> tuple[float, float]:
        """Returns the mean, reweighted to the frequencies in `strata`, and that mean's variance.

        Strata that this sample lacks are ignored. Both results are NaN if that leaves none.
        """
        length = max(strata.max(initial=0), self.strata.max(initial=0)) + 1
        counts = np.bincount(self.strata, minlength=length)
        wanted = np.bincount(strata, minlength=length) * (counts > 0)
        if not wanted.any():
            return np.nan, np.nan
        weights = (wanted / wanted.sum() / counts.clip(1))[self.strata]
        return float(weights @ self.values), float(weights**2 @ self.centred() ** 2)


def common_strata(samples: list[Indices], min_count: int = 1) -> Indices:
    """Returns the strata that occur at least `min_count` times in each of the `samples`."""
    length = max(strata.max(initial=0) for strata in samples) + 1
    counts = np.min([np.bincount(strata, minlength=length) for strata in samples], axis=0)
    return np.flatnonzero(counts >= min_count)


def _pooled(
    observed: StratifiedSample, reference: StratifiedSample
) -> Iterator[tuple[int, Values, int]]:
    """Pools two samples within each stratum that both have.

    Yields:
        The stratum, its observed values followed by its reference values, and the number of
        observed ones.
    """
    for stratum in common_strata([observed.strata, reference.strata]).tolist():
        observed_values, reference_values = (
            x.values[x.strata == stratum] for x in (observed, reference)
        )
        yield stratum, np.concatenate([observed_values, reference_values]), len(observed_values)


def _ranks(values: Values) -> tuple[Floats, float]:
    """Returns the mid-ranks, scaled to lie between -1/2 and 1/2, and the largest share that tie."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    shares = counts / len(values)
    return (shares.cumsum() - shares / 2 - 0.5)[places], float(shares.max())


def stratified_rank_test(observed: StratifiedSample, reference: StratifiedSample) -> float:
    """Van Elteren's test: a two-sided p-value for a shift between two stratified samples.

    The null hypothesis is that both have the same distribution in each stratum. The test uses
    ranks, so that heavy tails cannot spoil it. Higher strata get more weight.
    """
    total = variance = untied = 0.0
    for stratum, values, count in _pooled(observed, reference):
        ranks, tied = _ranks(values)
        weight, others = max(1, stratum), len(values) - count
        total += weight * ranks[:count].sum()
        variance += weight**2 * ranks.var() * count * others / (len(values) - 1)
        untied += (1 - tied) * min(count, others)
    # The normal approximation would give p-values that are too small.
    if untied < _MIN_UNTIED_VALUES:
        return _stratified_exact_test(observed, reference)
    return float(2 * stats.norm.sf(abs(total) / np.sqrt(variance)))


def _stratified_exact_test(observed: StratifiedSample, reference: StratifiedSample) -> float:
    """Fisher's exact test, over all strata: a two-sided p-value for the number of marked values.

    A value is marked if it is above its stratum's median or, where most values equal the median, if
    it differs from the median.
    """
    # The null distribution of the number of marked observed values, and their actual number. Both
    # count from the fewest possible.
    distribution, observed_marks = np.ones(1), 0
    for _, values, count in _pooled(observed, reference):
        median = np.median(values)
        marked = values != median if np.mean(values == median) > 0.5 else values > median
        marks = int(marked.sum())
        possible = np.arange(max(0, count + marks - len(values)), min(count, marks) + 1)
        distribution = np.convolve(
            distribution, np.exp(stats.hypergeom.logpmf(possible, len(values), marks, count))
        )
        observed_marks += int(marked[:count].sum()) - possible[0]
    return min(
        1.0, float(distribution[distribution <= distribution[observed_marks] * (1 + 1e-7)].sum())
    )


def kolmogorov_smirnov_test(
    observed: StratifiedSample, reference: StratifiedSample
) -> tuple[float, float]:
    """Returns the two-sample distance and its p-value, from the ranks within each stratum.

    Ties and strata make the test conservative.
    """
    parts = [np.split(_ranks(values)[0], [n]) for _, values, n in _pooled(observed, reference)]
    if sum(len(observed_ranks) for observed_ranks, _ in parts) < 2:
        return 0.0, 1.0
    result = stats.ks_2samp(*map(np.concatenate, zip(*parts, strict=True)), method="asymp")
    return float(result.statistic), float(np.nan_to_num(result.pvalue, nan=1))


def adjusted_difference(
    observed: StratifiedSample, reference: StratifiedSample, covariates: Floats | None = None
) -> tuple[float, float]:
    """Returns the difference of two samples' means within the strata, and its standard error.

    What a linear regression on the `covariates` explains is removed first. They have a row for each
    observed value, and then one for each of the reference.
    """
    values, strata = map(np.concatenate, zip(observed, reference, strict=True))
    is_observed = np.arange(len(values)) < len(observed.values)
    both = StratifiedSample(np.column_stack([values, is_observed]), strata).centred()
    if covariates is not None:
        x = StratifiedSample(covariates, strata).centred()
        both -= x @ (np.linalg.pinv(x.T @ x, 1e-10, hermitian=True) @ (x.T @ both))
    y, labels = both.T
    # The first form allows the samples to differ in variance, and the second for rare values.
    variance = max(float(((y * labels) ** 2).sum()), float(y.var() * (labels**2).sum()))
    if y.var() < 1e-12 or variance < 1e-12:
        return 0.0, np.inf
    information = float((labels**2).sum())
    return float((y * labels).sum()) / information, variance**0.5 / information


def normal_p_value(difference: float, error: float) -> float:
    """Returns the two-sided p-value of a difference that has this standard error."""
    return float(2 * stats.norm.sf(abs(difference) / error))


def change_point_test(sample: StratifiedSample) -> tuple[float, float, int] | None:
    """Tests whether the values are in random order, by the cumulative sum of their ranks.

    Returns:
        The largest standardised sum, its p-value, and the index of the last value in it. It is None
            if too few values differ from those of their stratum.
    """
    if len(sample.values) < MIN_ORDERED_VALUES:
        return None
    ranks, tied = _ranks(sample.values)
    centred = StratifiedSample(ranks, sample.strata).centred()
    if (1 - tied) * len(ranks) < MIN_ORDERED_VALUES / 2 or centred.var() < 1e-12:
        return None
    sums = np.abs(centred.cumsum()) / np.sqrt((centred**2).sum())
    return float(sums.max()), float(special.kolmogorov(sums.max())), int(sums.argmax())


def t_test(observed: Values, mean: float, min_variance: float = 0) -> float:
    """Returns the two-sided p-value of Student's t-test that the values have this `mean`."""
    variance = max(float(observed.var(ddof=1)), min_variance, 1e-18)
    t = (observed.mean() - mean) / np.sqrt(variance / len(observed))
    return float(2 * stats.t.sf(abs(t), len(observed) - 1))


def mean_vector_test(
    observed: StratifiedSample, reference: StratifiedSample, inflation: float
) -> tuple[float, int, float]:
    """Tests whether two samples of vectors have the same mean in each stratum.

    Args:
        observed, reference: with values (count, columns).
        inflation: the factor by which the variances exceed those of independent samples.

    Returns:
        chi^2, its degrees of freedom, and the p-value.
    """
    size = observed.values.shape[1]
    deviations, covariance = np.zeros(size), np.zeros((size, size))
    for _, rows, count in _pooled(observed, reference):
        centred = rows - rows.mean(axis=0)
        deviations += centred[:count].sum(axis=0)
        covariance += (
            centred.T @ centred * (count / len(rows) * (1 - (count - 1) / (len(rows) - 1)))
        )
    variances, axes = np.linalg.eigh(covariance)
    # If the vectors have a fixed total, one direction has no variance.
    varies = variances > 1e-9 * max(variances.max(), 1e-9)
    chi2 = float(((deviations @ axes[:, varies]) ** 2 / variances[varies]).sum() / inflation)
    return (
        chi2,
        int(varies.sum()),
        float(stats.chi2.sf(chi2, varies.sum())) if varies.any() else 1.0,
    )


def homogeneity(observed: StratifiedSample, reference: StratifiedSample) -> tuple[float, int]:
    """Returns Pearson's chi^2 for equal frequencies in both samples, and its degrees of freedom.

    Values are compared within each stratum, and rare ones are merged into one cell.
    """
    chi2, degrees = 0.0, 0
    for _, values, count in _pooled(observed, reference):
        _, places, totals = np.unique(values, return_inverse=True, return_counts=True)
        share = count / len(values)
        cells = np.array([np.bincount(places[:count], minlength=len(totals)), totals])
        min_total = _MIN_EXPECTED_PER_CELL / min(share, 1 - share)
        cells = np.column_stack(
            [cells[:, totals >= min_total], cells[:, totals < min_total].sum(axis=1)]
        )
        observed_counts, totals = cells[:, cells[1] >= min_total]
        if len(totals) > 1:
            share = observed_counts.sum() / totals.sum()
            variances = totals * max(share * (1 - share), 1e-12)
            chi2 += float(((observed_counts - share * totals) ** 2 / variances).sum())
            degrees += len(totals) - 1
    return chi2, degrees


def inflated_p_value(p: float, inflation: float) -> float:
    """Returns what a two-sided p-value becomes if the variance is `inflation` times as large."""
    return p if inflation == 1 else float(2 * stats.norm.sf(stats.norm.isf(p / 2) / inflation**0.5))


def sign_test(successes: int, trials: int) -> float:
    """Returns the one-sided p-value for the hypothesis that P(success) is at most 1/2."""
    return float(stats.binom.sf(successes - 1, trials, 0.5))


def inverse_estimate(
    mean: float, variance: float, count: int, points: Floats, means: Floats, variances: Floats
) -> tuple[float, float, float]:
    """Estimates the x at which a calibration curve equals an observed mean.

    Args:
        mean, variance: the observed mean, and the variance of that mean.
        count: the number of values that were averaged.
        points, means, variances: each (points,). The curve is the polynomial through the `means` at
            the `points`, and each of those means has its own variance.

    Returns:
        The estimate and the ends of its confidence interval, all within the range of `points`.
    """
    grid = np.linspace(points.min(), points.max(), 2001)
    weights = interpolate.BarycentricInterpolator(points, np.eye(len(points)))(grid)
    distances = np.abs(weights @ means - mean)
    errors = np.sqrt(weights**2 @ variances + variance)
    half_widths = stats.t.ppf(0.5 + CONFIDENCE / 2, count - 1) * errors
    # A mean beyond an end of the curve is moved to that end, so that the interval keeps a width.
    inside = grid[distances - distances.min() <= half_widths]
    return float(grid[distances.argmin()]), float(inside.min()), float(inside.max())


def log_likelihoods(classes: list[StratifiedSample], observed: StratifiedSample) -> Floats:
    """Estimates the log-likelihood of each observed row under each class, given its stratum.

    The method is multinomial logistic regression. If the features include the true
    log-probabilities, it only has to find their normalisations, which post-selection makes unknown.

    Args:
        classes: a training sample of features for each class. Each must have every observed
            stratum.
        observed: with values (rows, features).

    Returns:
        (rows, classes), up to a constant in each row.
    """
    strata, shares = np.unique(observed.strata, return_counts=True)

    def features(sample: StratifiedSample) -> Floats:
        return np.column_stack([sample.values, sample.strata[:, None] == strata[1:]])

    classes = [members.where(np.isin(members.strata, strata)) for members in classes]
    pooled = np.vstack([features(members) for members in classes])
    centre = pooled.mean(axis=0)
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(pooled.T)))
    whitening = axes[:, variances > 1e-10] / np.sqrt(variances[variances > 1e-10])

    def whitened(rows: Floats) -> Floats:
        """Returns (features, rows): a constant, and others that are not correlated."""
        return np.vstack([np.ones(len(rows)), ((rows - centre) @ whitening).T])

    x = whitened(pooled)
    labels = np.repeat(np.arange(len(classes)), [len(members.strata) for members in classes])
    # In each stratum, the classes count equally.
    places = [np.searchsorted(strata, members.strata) for members in classes]
    weights = np.concatenate(
        [(shares / shares.sum() / np.bincount(members))[members] for members in places]
    )
    one_hot = np.eye(len(classes))[:, labels]
    ridge = 1 / len(labels)

    def loss(flat: Floats) -> tuple[float, Floats]:
        # With einsum, since the threads of BLAS cost more than such small products.
        logs = special.log_softmax(np.einsum("cf,fr->cr", flat.reshape(-1, len(x)), x), axis=0)
        gradient = np.einsum("cr,fr->cf", (np.exp(logs) - one_hot) * weights, x)
        value = ridge * flat @ flat / 2 - (logs * one_hot * weights).sum()
        return value, gradient.ravel() + ridge * flat

    start = np.zeros(len(classes) * len(x))
    best = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", tol=1e-6).x
    return np.asarray(best.reshape(-1, len(x)) @ whitened(features(observed))).T
