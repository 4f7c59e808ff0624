"""Draws the panels of the figures, each on a matplotlib ``Axes``.

The colours are from Okabe and Ito's palette for colour-blind readers. Lines differ in style too.
"""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.types import Floats, Indices

_STYLES: dict[str, dict[str, Any]] = {
    "observed": {"color": "#000000"},
    "indistinguishable": {"color": "#0072B2", "linestyle": "-"},
    "distinguishable": {"color": "#D55E00", "linestyle": "--"},
    "uniform": {"color": "#009E73", "linestyle": ":"},
    "mean-field": {"color": "#CC79A7", "linestyle": "-."},
}
_MOST_POINTS = 60  # more points than this are sorted by their expected value, or put in bins
_MOST_LABELLED_OUTCOMES = 40  # with more outcomes, the axis has no label for each
_MOST_ANNOTATED_SOURCES = 7  # with more sources, visibilities are shown only as colours
_DECISIVE_LOG_RATIO = 30  # the limit of the axis for log10 of a likelihood ratio


@dataclass(frozen=True)
class Moments:
    """Each mode's mean occupation and its standard error, and the first modes' covariance.

    `means` and `errors` have shape (modes,), and `covariance` is square. `events` is the number of
    events from which the moments were estimated, or 0 if they are exact.
    """

    means: Floats
    errors: Floats
    covariance: Floats
    events: int = 0


@dataclass(frozen=True)
class ExpectedMoments:
    """The moments under the model, and for distinguishable photons.

    `guide` holds closed-form moments, which may be approximate, and by which modes and pairs of
    modes are sorted. Sorting them by moments that were estimated from a sample would show that
    sample's noise as if it were a trend.
    """

    model: Moments
    classical: Moments | None
    guide: Moments


@dataclass(frozen=True)
class OutcomeCounts:
    """The counts of some outcomes: under the `model`, for distinguishable photons, and observed.

    Each of the `names` lists one outcome's modes. `has_others` says that rarer ones are left out.
    """

    names: list[str]
    model: Floats
    classical: Floats
    observed: Floats
    has_others: bool


@dataclass(frozen=True)
class FittedValues:
    """The results of a fit.

    Attributes:
        sources: the input mode of each source.
        visibilities: the estimate and the lower and upper ends of its interval, each of shape
            (sources, sources), or the reason why there are none.
        efficiencies: the efficiency of each output mode's detector.
    """

    sources: Indices
    visibilities: tuple[Floats, Floats, Floats] | str
    efficiencies: Floats


def _draw_observed(axes: Any, x: Any, y: Any, errors: Any, many: bool = False) -> None:
    """Draws observed values with error bars, which are fainter if there are `many`."""
    style = {"markersize": 3.5, "elinewidth": 1}
    if many:
        style = {"markersize": 1.5, "elinewidth": 0.4, "alpha": 0.6}
    axes.errorbar(
        x,
        y,
        errors,
        fmt="o",
        label="observed, \u00b1 1 standard error",
        **style,
        **_STYLES["observed"],
    )


def draw_occupations(axes: Any, observed: Moments, expected: ExpectedMoments | None) -> None:
    """Draws each mode's mean occupation, beside the expected one if that is known."""
    positions = np.arange(len(observed.means))
    many = len(positions) > _MOST_POINTS
    order = np.argsort(expected.guide.means) if expected and many else positions
    _draw_observed(axes, positions, observed.means[order], observed.errors[order], many)
    if expected:
        edges = np.arange(len(positions) + 1) - 0.5
        style = _STYLES["indistinguishable"]
        axes.stairs(
            expected.model.means[order],
            edges,
            baseline=None,
            label="expected",
            linewidth=1.5,
            zorder=3 if many else 0,
            **style,
        )
    label = "output mode" if order is positions else "output modes, sorted by expected mean"
    axes.set(title="Occupations", xlabel=label, ylabel="mean photons", ylim=(0, None))
    axes.locator_params(axis="x", integer=True)
    axes.margins(y=0.25)
    axes.legend(fontsize="small")


def draw_correlations(axes: Any, observed: Moments, expected: ExpectedMoments | None) -> None:
    """Draws each pair's covariance against the expected one, or as a heat map if none is given."""
    axes.set_title("Two-mode correlations")
    count = len(observed.covariance)
    pairs = np.triu_indices(count, 1)
    if count < 2:
        return _draw_reason(axes, "one mode has no pairs")
    if expected is None:
        off_diagonal = np.where(np.eye(count, dtype=bool), np.nan, observed.covariance)
        colour_limit = float(np.nanquantile(np.abs(off_diagonal), 0.995)) or 1
        image = axes.imshow(off_diagonal, cmap="PuOr", vmin=-colour_limit, vmax=colour_limit)
        axes.figure.colorbar(image, ax=axes, label="covariance of the occupations")
        axes.set(xlabel="output mode", ylabel="output mode")
        axes.locator_params(integer=True)
        return None

    guide = expected.guide.covariance[pairs]
    variances = np.diagonal(observed.covariance)
    noise = np.outer(variances, variances)[pairs] / observed.events
    binned = len(guide) > _MOST_POINTS
    bins = np.array_split(np.argsort(guide), 25 if binned else len(guide))

    def means(values: Floats) -> Floats:
        return np.array([values[members].mean() for members in bins])

    x = means(expected.model.covariance[pairs])
    errors = np.sqrt(means(noise) / [len(members) for members in bins])
    _draw_observed(axes, x, means(observed.covariance[pairs]), errors)
    axes.plot(x, x, label="indistinguishable", **_STYLES["indistinguishable"])
    if expected.classical:
        style = _STYLES["distinguishable"] | ({} if binned else {"linestyle": "", "marker": "x"})
        axes.plot(x, means(expected.classical.covariance[pairs]), label="distinguishable", **style)
    qualifier = ", in 25 bins of mode pairs" if binned else " of a pair of modes"
    axes.set(xlabel=f"expected covariance{qualifier}", ylabel="covariance")
    axes.locator_params(axis="x", nbins=5)
    axes.legend(fontsize="small")
    return None


def draw_outcomes(axes: Any, outcomes: OutcomeCounts) -> None:
    """Draws each outcome's expected count as a bar, and the observed one on it."""
    positions = np.arange(len(outcomes.names))
    colour = _STYLES["indistinguishable"]["color"]
    axes.bar(positions, outcomes.model, label="expected", color=colour, alpha=0.45)
    style = _STYLES["distinguishable"] | {"linestyle": "", "marker": "x", "markersize": 3.5}
    axes.plot(positions, outcomes.classical, label="distinguishable", **style)
    _draw_observed(axes, positions, outcomes.observed, np.sqrt(outcomes.observed))
    label = f"the {len(positions)} most frequent outcomes" if outcomes.has_others else "outcomes"
    if len(positions) <= _MOST_LABELLED_OUTCOMES:
        axes.set_xticks(positions, outcomes.names, rotation=90, fontsize="x-small")
        label += ", by their photons' modes"
    else:
        label += ", most probable first"
    axes.set(title="Outcomes", xlabel=label, ylabel="events", ylim=(0, None))
    axes.legend(fontsize="small")


def draw_probabilities(axes: Any, logs: dict[str, Floats] | str) -> None:
    """Draws a histogram of log-probabilities for each set of events, or says why there is none.

    `logs` maps "observed", or the name of a simulated sampler, to the natural logarithm of each of
    its events' probability for identical photons.
    """
    axes.set_title("Probabilities of the outcomes")
    if isinstance(logs, str):
        return _draw_reason(axes, logs)
    logs = {name: values / np.log(10) for name, values in logs.items() if len(values)}
    if "observed" not in logs:
        return _draw_reason(axes, "no event with photons has a known probability")
    pooled = np.concatenate(list(logs.values()))
    low = max(np.quantile(pooled, 0.002), pooled.max() - 20)
    edges = np.linspace(low - 0.05, pooled.max() + 0.05, 41)
    for name, values in logs.items():
        fractions = np.histogram(values.clip(low), edges)[0] / len(values)
        style = {"linewidth": 1.5, **_STYLES[name]}
        if name == "observed":
            style = {"fill": True, "color": "#BBBBBB"}
        axes.stairs(fractions, edges, label=name, **style)
    axes.set(
        xlabel="log\u2081\u2080 of the probability for identical photons", ylabel="share of events"
    )
    axes.legend(fontsize="small")
    return None


def draw_evidence(axes: Any, logs: Floats | str) -> None:
    """Draws the running log-likelihood ratio against each alternative, or says why there is none.

    `logs` has shape (events, 4). It holds each event's log-likelihood for indistinguishable
    photons, and for distinguishable, uniform and mean-field sampling. A line leaves the panel once
    its ratio is decisive.
    """
    axes.set_title("Evidence for indistinguishable photons")
    if isinstance(logs, str):
        return _draw_reason(axes, logs)
    running = np.cumsum(logs[:, :1] - logs, axis=0) / np.log(10)
    shown = np.unique(np.geomspace(1, len(logs), 600).round().astype(int))
    for index, name in enumerate(["distinguishable", "uniform", "mean-field"], 1):
        axes.plot(shown, running[shown - 1, index], label=f"against {name}", **_STYLES[name])
    axes.axhline(0, color="#888888", linewidth=0.8)
    ends = 1.1 * np.array([running.min() - 2, running.max() + 2])
    axes.set(
        xscale="log",
        ylim=ends.clip(-_DECISIVE_LOG_RATIO, _DECISIVE_LOG_RATIO),
        xlabel="events, in random order",
        ylabel="log\u2081\u2080 of the likelihood ratio",
    )
    axes.legend(fontsize="small")
    return None


def draw_visibilities(axes: Any, fitted: FittedValues) -> None:
    """Draws the matrix of the pairs' visibilities, with their intervals if there is room."""
    axes.set_title("Visibilities of the pairs of sources")
    if isinstance(fitted.visibilities, str):
        return _draw_reason(axes, fitted.visibilities)
    count = len(fitted.sources)
    estimate, low, high = fitted.visibilities
    values = np.where(np.eye(count, dtype=bool), np.nan, estimate)
    lowest = min(0.5, float(np.nanmin(values)))
    image = axes.imshow(values, cmap="viridis", vmin=lowest, vmax=1, aspect="auto")
    axes.figure.colorbar(image, ax=axes, label="Hong-Ou-Mandel visibility")
    for i, j in np.argwhere(~np.isnan(values)) if count <= _MOST_ANNOTATED_SOURCES else ():
        text = f"{values[i, j]:.2f}\n{low[i, j]:.2f}\u2013{high[i, j]:.2f}"
        colour = "black" if values[i, j] > (lowest + 1) / 2 else "white"
        size = "small" if count < 6 else "xx-small"
        axes.text(j, i, text, ha="center", va="center", color=colour, fontsize=size)
    ticks = np.arange(0, count, 1 + count // 17)
    axes.set_xticks(ticks, fitted.sources[ticks])
    axes.set_yticks(ticks, fitted.sources[ticks])
    axes.set(xlabel="input mode", ylabel="input mode")
    return None


def draw_efficiencies(axes: Any, fitted: FittedValues) -> None:
    """Draws each detector's fitted efficiency."""
    colour = _STYLES["indistinguishable"]["color"]
    axes.bar(np.arange(len(fitted.efficiencies)), fitted.efficiencies, color=colour, alpha=0.45)
    axes.set(title="Fitted detectors", xlabel="output mode", ylabel="efficiency", ylim=(0, 1.05))
    axes.locator_params(axis="x", integer=True)


def _draw_reason(axes: Any, reason: str) -> None:
    """Replaces a panel by the reason that it cannot be drawn."""
    text = textwrap.fill(f"Left out, since {reason}.", 50)
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
    axes.set_axis_off()
