"""The statistical methods. None knows about photons."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import interpolate, optimize, special, stats

from .._base.types import Floats

Values = NDArray[Any]

CONFIDENCE = 0.95
LEAST_FOR_A_MEAN = 30  # fewer values have no trustworthy standard error


def same_level(observed: Values, reference: Values) -> float:
    """The two-sided p-value that both have one law, sensitive to a shift. It uses ranks, so that
    heavy tails cannot spoil it."""
    values, counts = np.unique(np.concatenate([observed, reference]), return_counts=True)
    if (1 - counts.max() / counts.sum()) * min(len(observed), len(reference)) < 25:
        # Nearly all tie, or there are few: the normal approximation would be too bold.
        if counts.max() > counts.sum() / 2:
            marks = [x != values[counts.argmax()] for x in (observed, reference)]
        else:
            marks = [x > np.median(reference) for x in (observed, reference)]
        table = [[int(marked.sum()), int((~marked).sum())] for marked in marks]
        return float(stats.fisher_exact(table)[1])
    return float(stats.mannwhitneyu(observed, reference, method="asymptotic").pvalue)


def same_shape(observed: Values, reference: Values) -> tuple[float, float]:
    """Kolmogorov and Smirnov's distance and p-value, which ties make cautious."""
    found = stats.ks_2samp(observed, reference, method="asymp")
    return float(found.statistic), float(found.pvalue) if len(observed) > 1 else 1.0


def has_mean(observed: Values, mean: float, least_variance: float = 0) -> float:
    """The two-sided p-value of Student's test."""
    variance = max(float(observed.var(ddof=1)), least_variance, 1e-18)
    t = (observed.mean() - mean) / np.sqrt(variance / len(observed))
    return float(2 * stats.t.sf(abs(t), len(observed) - 1))


def same_means(observed: Values, reference: Values) -> tuple[float, int, float]:
    """Compares means of vectors by their pooled covariance: chi^2, its degrees, the p-value."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(np.vstack([observed, reference]).T)))
    free = variances > 1e-9 * max(variances.max(), 1e-9)  # a fixed total leaves one direction none
    gaps = (observed.mean(axis=0) - reference.mean(axis=0)) @ axes[:, free]
    chi2 = float((gaps**2 / variances[free]).sum() / (1 / len(observed) + 1 / len(reference)))
    return chi2, int(free.sum()), float(stats.chi2.sf(chi2, free.sum())) if free.any() else 1.0


def invert(
    observed: Values, points: Floats, means: Floats, variances: Floats
) -> tuple[float, float, float]:
    """The x in [0, 1] at which a curve meets the mean of `observed`, and its interval.

    The curve is the polynomial through `means` at `points`, which have errors of these `variances`.
    """
    grid = np.linspace(0, 1, 2001)
    weights = interpolate.BarycentricInterpolator(points, np.eye(len(points)))(grid)
    gaps = np.abs(weights @ means - observed.mean())
    errors = np.sqrt(weights**2 @ variances + observed.var(ddof=1) / len(observed))
    reach = stats.t.ppf(0.5 + CONFIDENCE / 2, len(observed) - 1) * errors
    # Beyond an end, the mean is treated as if at that end, so that the interval keeps a width.
    inside = grid[gaps - gaps.min() <= reach]
    return float(grid[gaps.argmin()]), float(inside.min()), float(inside.max())


def log_likelihoods(classes: list[Floats], observed: Floats) -> Floats:
    """Each row's log-likelihood under each class, up to a term that they share: (rows, classes).

    Logistic regression on the classes' rows gives it. Where the features hold the true
    log-probabilities, that finds just their normalisations, which selection makes unknown.
    """
    pooled = np.vstack(classes)
    centre = pooled.mean(axis=0)
    spread = pooled.std(axis=0)

    def standard(rows: Floats) -> Floats:
        scaled = (rows - centre) / np.where(spread > 1e-7, spread, np.inf)
        return np.column_stack([np.ones(len(rows)), scaled])

    x = standard(pooled)
    labels = np.repeat(np.arange(len(classes)), list(map(len, classes)))
    weights = 1 / np.bincount(labels)[labels]  # the classes count equally
    wanted = np.eye(len(classes))[labels]
    ridge = 1 / len(x)

    def loss(flat: Floats) -> tuple[float, Floats]:
        logs = special.log_softmax(x @ flat.reshape(x.shape[1], -1), axis=1)
        slope = x.T @ ((np.exp(logs) - wanted) * weights[:, None])
        value = -weights @ (logs * wanted).sum(axis=1) + ridge * flat @ flat / 2
        return value, slope.ravel() + ridge * flat

    start = np.zeros(x.shape[1] * len(classes))
    best = optimize.minimize(loss, start, jac=True, method="L-BFGS-B").x
    logs: Floats = standard(observed) @ best.reshape(x.shape[1], -1)
    return logs
