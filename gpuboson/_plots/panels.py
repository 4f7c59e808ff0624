"""The panels of our figures. The colours are Okabe and Ito's, and lines differ in style too."""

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
_MOST_POINTS = 60  # more are shown in order of their expected value, or in bins
_MOST_NAMED, _MOST_WRITTEN = 40, 7  # outcomes on an axis; sources whose visibilities are written
_DECISIVE = 30  # log10 of a likelihood ratio, past which the axis ends


@dataclass(frozen=True)
class Moments:
    """Each mode's mean occupation and its standard error, and the first modes' covariance.

    `events` is how many they were measured on, or 0 if they are exact.
    """

    means: Floats
    errors: Floats
    covariance: Floats
    events: int = 0


@dataclass(frozen=True)
class ExpectedMoments:
    """The moments under the model, and for distinguishable photons.

    The `guide` orders modes and pairs. Ordered by a model that was only sampled, they would show
    that sample's noise as if it were a trend.
    """

    model: Moments
    classical: Moments | None
    guide: Moments


@dataclass(frozen=True)
class OutcomeCounts:
    """The counts of some outcomes: under the `model`, for distinguishable photons, and observed.

    The `names` list their modes. With `has_others`, rarer outcomes are left out.
    """

    names: list[str]
    model: Floats
    classical: Floats
    observed: Floats
    has_others: bool


@dataclass(frozen=True)
class FittedValues:
    """Those of the pairs of `sources` (estimate, low, high) or why not, and the detectors'."""

    sources: Indices
    visibilities: tuple[Floats, Floats, Floats] | str
    efficiencies: Floats


def _points(axes: Any, x: Any, y: Any, errors: Any, many: bool = False) -> None:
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
    places = np.arange(len(observed.means))
    many = len(places) > _MOST_POINTS
    order = np.argsort(expected.guide.means) if expected and many else places
    _points(axes, places, observed.means[order], observed.errors[order], many)
    if expected:
        edges = np.arange(len(places) + 1) - 0.5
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
    label = "output mode" if order is places else "output modes, from the dimmest expected"
    axes.set(title="Occupations", xlabel=label, ylabel="mean photons", ylim=(0, None))
    axes.locator_params(axis="x", integer=True)
    axes.margins(y=0.25)
    axes.legend(fontsize="small")


def draw_correlations(axes: Any, observed: Moments, expected: ExpectedMoments | None) -> None:
    """Draws each pair's covariance against the expected one or, without that, as an image."""
    axes.set_title("Two-mode correlations")
    count = len(observed.covariance)
    pairs = np.triu_indices(count, 1)
    if count < 2:
        return _absent(axes, "one mode has no pairs")
    if expected is None:
        apart = np.where(np.eye(count, dtype=bool), np.nan, observed.covariance)
        reach = float(np.nanquantile(np.abs(apart), 0.995)) or 1
        image = axes.imshow(apart, cmap="PuOr", vmin=-reach, vmax=reach)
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
    _points(axes, x, means(observed.covariance[pairs]), errors)
    axes.plot(x, x, label="indistinguishable", **_STYLES["indistinguishable"])
    if expected.classical:
        style = _STYLES["distinguishable"] | ({} if binned else {"linestyle": "", "marker": "x"})
        axes.plot(x, means(expected.classical.covariance[pairs]), label="distinguishable", **style)
    of_what = ", in 25 bins of mode pairs" if binned else " of a pair of modes"
    axes.set(xlabel=f"expected covariance{of_what}", ylabel="covariance")
    axes.locator_params(axis="x", nbins=5)
    axes.legend(fontsize="small")
    return None


def draw_outcomes(axes: Any, outcomes: OutcomeCounts) -> None:
    """Draws each outcome's expected count as a bar, and the observed one on it."""
    places = np.arange(len(outcomes.names))
    colour = _STYLES["indistinguishable"]["color"]
    axes.bar(places, outcomes.model, label="expected", color=colour, alpha=0.45)
    style = _STYLES["distinguishable"] | {"linestyle": "", "marker": "x", "markersize": 3.5}
    axes.plot(places, outcomes.classical, label="distinguishable", **style)
    _points(axes, places, outcomes.observed, np.sqrt(outcomes.observed))
    label = f"the {len(places)} commonest outcomes" if outcomes.has_others else "outcomes"
    if len(places) <= _MOST_NAMED:
        axes.set_xticks(places, outcomes.names, rotation=90, fontsize="x-small")
        label += ", by their photons' modes"
    else:
        label += ", from the likeliest"
    axes.set(title="Outcomes", xlabel=label, ylabel="events", ylim=(0, None))
    axes.legend(fontsize="small")


def draw_probabilities(axes: Any, logs: dict[str, Floats] | str) -> None:
    """Draws a histogram of log q for each set of events, or says why there is none."""
    axes.set_title("Probabilities of the outcomes")
    if isinstance(logs, str):
        return _absent(axes, logs)
    logs = {name: values / np.log(10) for name, values in logs.items() if len(values)}
    if "observed" not in logs:
        return _absent(axes, "no event with a photon has one")
    pooled = np.concatenate(list(logs.values()))
    low = max(np.quantile(pooled, 0.002), pooled.max() - 20)
    edges = np.linspace(low - 0.05, pooled.max() + 0.05, 41)
    for name, values in logs.items():
        shares = np.histogram(values.clip(low), edges)[0] / len(values)
        style = {"linewidth": 1.5, **_STYLES[name]}
        if name == "observed":
            style = {"fill": True, "color": "#BBBBBB"}
        axes.stairs(shares, edges, label=name, **style)
    axes.set(
        xlabel="log\u2081\u2080 of the probability for identical photons", ylabel="share of events"
    )
    axes.legend(fontsize="small")
    return None


def draw_evidence(axes: Any, logs: Floats | str) -> None:
    """Draws the running log-likelihood ratio against each rival, or says why there is none.

    `logs` is (events, 4): for indistinguishable photons, and for distinguishable, uniform and
    mean-field sampling. A line leaves the panel once its ratio is beyond all doubt.
    """
    axes.set_title("Evidence for indistinguishable photons")
    if isinstance(logs, str):
        return _absent(axes, logs)
    running = np.cumsum(logs[:, :1] - logs, axis=0) / np.log(10)
    shown = np.unique(np.geomspace(1, len(logs), 600).round().astype(int))
    for index, name in enumerate(["distinguishable", "uniform", "mean-field"], 1):
        axes.plot(shown, running[shown - 1, index], label=f"against {name}", **_STYLES[name])
    axes.axhline(0, color="#888888", linewidth=0.8)
    ends = 1.1 * np.array([running.min() - 2, running.max() + 2])
    axes.set(
        xscale="log",
        ylim=ends.clip(-_DECISIVE, _DECISIVE),
        xlabel="events, in random order",
        ylabel="log\u2081\u2080 of the likelihood ratio",
    )
    axes.legend(fontsize="small")
    return None


def draw_visibilities(axes: Any, fitted: FittedValues) -> None:
    """Draws the matrix of the pairs' visibilities, with their intervals if there is room."""
    axes.set_title("Visibilities of the pairs of sources")
    if isinstance(fitted.visibilities, str):
        return _absent(axes, fitted.visibilities)
    count = len(fitted.sources)
    estimate, low, high = fitted.visibilities
    values = np.where(np.eye(count, dtype=bool), np.nan, estimate)
    lowest = min(0.5, float(np.nanmin(values)))
    image = axes.imshow(values, cmap="viridis", vmin=lowest, vmax=1, aspect="auto")
    axes.figure.colorbar(image, ax=axes, label="Hong-Ou-Mandel visibility")
    for i, j in np.argwhere(~np.isnan(values)) if count <= _MOST_WRITTEN else ():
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


def _absent(axes: Any, reason: str) -> None:
    """Replaces a panel by the reason that it cannot be drawn."""
    text = textwrap.fill(f"Left out, since {reason}.", 50)
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
    axes.set_axis_off()
