"""Draws the panels of the figures, each on a matplotlib ``Axes``.

The colours are from Okabe and Ito's palette for colour-blind readers. Lines differ in style too.
"""

from __future__ import annotations

import itertools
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
_OTHER_COLOURS = "#E69F00", "#56B4E9", "#000000"  # for the caller's own rivals
_MOST_POINTS = 60  # more points than this are sorted by their expected value, or put in bins
_MOST_LABELLED_OUTCOMES = 40  # with more outcomes, the axis has no label for each
_MOST_LABELLED_PAIRS = 28  # of sources
_LEGEND_COLUMNS = 3
_DECADES_BELOW_USUAL = 3  # how far the histogram of probabilities extends below most events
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
        efficiencies: the same for each output mode's detector, each of shape (modes,).
    """

    sources: Indices
    visibilities: tuple[Floats, Floats, Floats] | str
    efficiencies: tuple[Floats, Floats, Floats] | str


def _draw_legend(axes: Any) -> None:
    """Puts the legend between the title and the frame, where it can hide no data."""
    rows = -(-len(axes.get_legend_handles_labels()[1]) // _LEGEND_COLUMNS)
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0}
    axes.legend(ncols=_LEGEND_COLUMNS, fontsize="small", frameon=False, columnspacing=1, **place)
    axes.set_title(axes.get_title(), pad=9 + 13 * rows)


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
        label="observed, \u00b1 1 s.e.",
        **style,
        **_STYLES["observed"],
    )


def draw_occupations(
    axes: Any, observed: Moments, expected: ExpectedMoments | None, model: str = "model"
) -> None:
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
            label=f"expected: {model}",
            linewidth=1.5,
            zorder=3 if many else 0,
            **style,
        )
    label = "output mode" if order is positions else "output modes, sorted by expected mean"
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    axes.set(title="Occupations", xlabel=label, ylabel="mean photons")
    axes.locator_params(axis="x", integer=True)
    _draw_legend(axes)


def draw_correlations(
    axes: Any, observed: Moments, expected: ExpectedMoments | None, model: str = "model"
) -> None:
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
    axes.plot(x, x, label=model, **_STYLES["indistinguishable"])
    if expected.classical:
        style = _STYLES["distinguishable"] | {"linestyle": "", "marker": "x"}
        axes.plot(x, means(expected.classical.covariance[pairs]), label="distinguishable", **style)
    qualifier = ", in 25 bins of mode pairs" if binned else " of a pair of modes"
    axes.set(xlabel=f"expected covariance{qualifier}", ylabel="covariance")
    axes.locator_params(axis="x", nbins=5)
    _draw_legend(axes)
    return None


def draw_outcomes(axes: Any, outcomes: OutcomeCounts, model: str) -> None:
    """Draws each outcome's expected count as a bar, and the observed one on it."""
    positions = np.arange(len(outcomes.names))
    colour = _STYLES["indistinguishable"]["color"]
    axes.bar(positions, outcomes.model, label=f"expected: {model}", color=colour, alpha=0.45)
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
    _draw_legend(axes)


def draw_probabilities(axes: Any, logs: dict[str, Floats] | str, model: str = "model") -> None:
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
    # An outcome that cannot occur must not squeeze the others into a few bins.
    usual = np.quantile(logs["observed"], 0.02) - _DECADES_BELOW_USUAL
    low = max(np.quantile(pooled, 0.002), pooled.max() - 20, usual)
    edges = np.linspace(low - 0.05, pooled.max() + 0.05, 41)
    for name, values in logs.items():
        fractions = np.histogram(values.clip(low), edges)[0] / len(values)
        style = {"linewidth": 1.5, **_STYLES[name]}
        if name == "observed":
            style = {"fill": True, "color": "#BBBBBB"}
        label = model if name == "indistinguishable" else name
        axes.stairs(fractions, edges, label=label, **style)
    label = "log\u2081\u2080 of the probability for identical photons"
    if np.mean(pooled < low) > 0.005:
        label += ",\nwith all lower ones in the first bin"
    axes.set(xlabel=label, ylabel="share of events")
    _draw_legend(axes)
    return None


def draw_evidence(axes: Any, logs: dict[str, Floats] | str, model: str) -> None:
    """Draws the running log-likelihood ratio against each rival, or says why there is none.

    `logs` has each event's log-likelihood under the model, and then under each rival by its name. A
    line leaves the panel once its ratio is decisive.
    """
    axes.set_title(f"Evidence for the {model}")
    if isinstance(logs, str):
        return _draw_reason(axes, logs)
    of_model, *of_rivals = logs.values()
    running = np.cumsum(of_model - np.array(of_rivals), axis=1) / np.log(10)
    shown = np.unique(np.geomspace(1, len(of_model), 600).round().astype(int))
    colours = itertools.cycle(_OTHER_COLOURS)
    for name, ratios in zip(list(logs)[1:], running, strict=True):
        style = _STYLES.get(name) or {"color": next(colours)}
        axes.plot(shown, ratios[shown - 1], label="against " + name.replace("$", r"\$"), **style)
    axes.axhline(0, color="#888888", linewidth=0.8)
    ends = 1.1 * np.array([running.min() - 2, running.max() + 2])
    axes.set(
        xscale="log",
        ylim=ends.clip(-_DECISIVE_LOG_RATIO, _DECISIVE_LOG_RATIO),
        xlabel="events, in random order",
        ylabel="log\u2081\u2080 of the likelihood ratio",
    )
    _draw_legend(axes)
    return None


def _draw_fitted(axes: Any, estimate: Floats, low: Floats, high: Floats) -> None:
    """Draws fitted values of at most 1 side by side, with their intervals as error bars."""
    many = len(estimate) > _MOST_POINTS
    axes.errorbar(
        np.arange(len(estimate)),
        estimate,
        np.array([estimate - low, high - estimate]).clip(0),
        fmt="o",
        color=_STYLES["indistinguishable"]["color"],
        markersize=1.5 if many else 4,
        elinewidth=0.4 if many else 1.2,
        capsize=0 if many else 3,
        label="fitted, with its 95% interval",
    )
    axes.set(xlim=(-0.6, len(estimate) - 0.4), ylim=(min(0.5, low.min()) - 0.03, 1.03))
    axes.grid(axis="y", color="#DDDDDD")
    _draw_legend(axes)


def draw_visibilities(axes: Any, fitted: FittedValues) -> None:
    """Draws the visibility of each pair of sources that the fit determines."""
    axes.set_title("Visibilities of the pairs of sources")
    if isinstance(fitted.visibilities, str):
        return _draw_reason(axes, fitted.visibilities)
    first, second = np.nonzero(np.triu(~np.isnan(fitted.visibilities[0]), 1))
    _draw_fitted(axes, *(matrix[first, second] for matrix in fitted.visibilities))
    places, label = np.arange(len(first)), "the pair's input modes"
    names = [
        f"{fitted.sources[i]}, {fitted.sources[j]}" for i, j in zip(first, second, strict=True)
    ]
    if len(first) > _MOST_LABELLED_PAIRS:
        sources, places = np.unique(first, return_index=True)
        names, label = list(map(str, fitted.sources[sources])), "pairs, by their first input mode"
    axes.set_xticks(places, names, rotation=90 * (len(names) > 10), fontsize="small")
    axes.set(xlabel=label, ylabel="Hong-Ou-Mandel visibility")
    return None


def draw_efficiencies(axes: Any, fitted: FittedValues) -> None:
    """Draws each detector's fitted efficiency."""
    axes.set_title("Efficiencies of the detectors")
    if isinstance(fitted.efficiencies, str):
        return _draw_reason(axes, fitted.efficiencies)
    _draw_fitted(axes, *fitted.efficiencies)
    axes.set(xlabel="output mode", ylabel="efficiency")
    axes.locator_params(axis="x", integer=True)
    return None


def _draw_reason(axes: Any, reason: str) -> None:
    """Replaces a panel by the reason that it cannot be drawn."""
    text = textwrap.fill(f"Left out, since {reason}.", 50)
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
    axes.set_axis_off()
