"""Pictures of shots and of reports. The colours are Okabe and Ito's; lines differ in style too."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.errors import BackendError, InputError
from .._base.types import Floats, PathLike
from .._engines.selector import EngineSelector
from .._files.atomic import Draft, as_path, replacing
from .._model.experiment import Experiment, check_experiment
from .._samples import Samples
from .._validation.events import Events, Moments, expected_moments, model_moments, observed_moments
from .._validation.hypotheses import simulate

if TYPE_CHECKING:
    from .._validation.report import Report

_STYLES: dict[str, dict[str, Any]] = {
    "observed": {"color": "#000000"},
    "indistinguishable": {"color": "#0072B2", "linestyle": "-"},
    "distinguishable": {"color": "#D55E00", "linestyle": "--"},
    "uniform": {"color": "#009E73", "linestyle": ":"},
}
_REFERENCE_WORK = 4e9  # a second or two, for shots whose moments have no closed form
_MOST_POINTS = 60  # more are shown in order of their expected value, or in bins


def _figure_class() -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise BackendError(
            'plots need matplotlib; run `pip install ".[plot]"` in the gpuboson source folder.'
        ) from error
    return Figure


def check_target(path: PathLike) -> Path:
    """Refuses a picture that could not be saved, before any work."""
    path, endings = as_path("path", path), _figure_class()().canvas.get_supported_filetypes()
    if path.suffix.lower()[1:] not in endings:
        raise InputError(
            f"cannot tell a format from the name {path}; end it in .png, .pdf or .svg."
        )
    Draft(path).discard()
    return path


def _figure(path: PathLike | None, rows: int, columns: int) -> tuple[Any, Any]:
    make = _figure_class()
    if path is None:  # for `show` and notebooks, pyplot must know of it
        from matplotlib.pyplot import figure as make
    else:
        check_target(path)
    figure = make(figsize=(5.2 * columns, 3.8 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def _saved(figure: Any, path: PathLike | None) -> Any:
    if path is not None:
        path = as_path("path", path)
        with replacing(path) as file:
            figure.savefig(file, format=path.suffix.lower()[1:], dpi=110)
    return figure


@dataclass
class _Expected:
    """The `guide` orders modes and pairs. Ordered by a model that was only sampled, they would show
    that sample's noise as if it were a trend."""

    model: Moments
    classical: Moments | None
    guide: Moments


def _expected(
    experiment: Experiment, reference: Callable[[str], Events | None]
) -> _Expected | None:
    visibility = experiment.settings.noise.indistinguishability
    model = expected_moments(experiment, visibility, lambda: reference("indistinguishable"))
    classical = expected_moments(experiment, 0, lambda: reference("distinguishable"))
    if model is None:
        return None
    return _Expected(model, classical, model_moments(experiment, visibility))


def _expected_of(samples: Samples) -> _Expected | None:
    if samples.matrix is None:
        return None
    experiment = check_experiment(
        samples.matrix, samples.input_state, samples._description.settings
    )

    def reference(name: str) -> Events | None:
        visibility = experiment.settings.noise.indistinguishability * (name != "distinguishable")
        count, seed = min(10 * len(samples) + 10_000, 200_000), (samples.seed or 0) + 1
        found = simulate(experiment, visibility, count, _REFERENCE_WORK, 0, seed, EngineSelector())
        return None if found is None else found[0]

    return _expected(experiment, reference)


def plot_samples(samples: Samples, path: PathLike | None) -> Any:
    if not len(samples):
        raise InputError("there are no shots to plot; draw some first.")
    observed, expected = (
        observed_moments(samples.modes, samples._mode_count()),
        _expected_of(samples),
    )
    figure, axes = _figure(path, 1, 2 + (samples.probabilities is not None))
    _occupations(axes[0], observed, expected)
    _correlations(axes[1], observed, expected, len(samples))
    if samples.probabilities is not None:
        _histograms(axes[2], {"observed": np.log(samples.probabilities + 1e-300)})
    figure.suptitle(f"{len(samples):,} shots")
    return _saved(figure, path)


def plot_report(report: Report, path: PathLike | None) -> Any:
    figure, axes = _figure(path, 2, 2)
    study = report._study
    observed = observed_moments(study.given.modes, study.experiment.modes)
    expected = _expected(study.experiment, study.references.get)
    _occupations(axes[0], observed, expected)
    _correlations(axes[1], observed, expected, report.events)
    _histograms(
        axes[2], {name: study.scores[name].log_q for name in _STYLES if name in study.scores}
    )
    _evidence(axes[3], report._evidence)
    figure.suptitle(f"{report.events:,} events. {report.verdict}", wrap=True, fontsize="medium")
    return _saved(figure, path)


def _points(axes: Any, x: Any, y: Any, errors: Any, many: bool = False) -> None:
    style = (
        {"markersize": 1.5, "elinewidth": 0.4, "alpha": 0.6}
        if many
        else {"markersize": 3.5, "elinewidth": 1}
    )
    axes.errorbar(
        x,
        y,
        errors,
        fmt="o",
        label="observed, \u00b1 1 standard error",
        **style,
        **_STYLES["observed"],
    )


def _occupations(axes: Any, observed: Moments, expected: _Expected | None) -> None:
    places = np.arange(len(observed.means))
    many = len(places) > _MOST_POINTS
    order = np.argsort(expected.guide.means) if expected and many else places
    _points(axes, places, observed.means[order], observed.errors[order], many)
    if expected:
        edges, style = np.arange(len(places) + 1) - 0.5, _STYLES["indistinguishable"]
        axes.stairs(
            expected.model.means[order],
            edges,
            baseline=None,
            label="expected",
            linewidth=1.5,
            zorder=3 * many,
            **style,
        )
    label = "output mode" if order is places else "output modes, from the dimmest expected"
    axes.set(title="Occupations", xlabel=label, ylabel="mean photons", ylim=(0, None))
    axes.locator_params(axis="x", integer=True)
    axes.margins(y=0.25)
    axes.legend(fontsize="small")


def _correlations(axes: Any, observed: Moments, expected: _Expected | None, events: int) -> None:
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

    guide, variances = expected.guide.covariance[pairs], np.diagonal(observed.covariance)
    noise = np.outer(variances, variances)[pairs] / events
    binned = len(guide) > _MOST_POINTS
    bins = np.array_split(np.argsort(guide), 25 if binned else len(guide))

    def means(values: Floats) -> Floats:
        return np.array([values[members].mean() for members in bins])

    x, errors = (
        means(expected.model.covariance[pairs]),
        np.sqrt(means(noise) / [len(members) for members in bins]),
    )
    _points(axes, x, means(observed.covariance[pairs]), errors)
    axes.plot(x, x, label="indistinguishable", **_STYLES["indistinguishable"])
    if classical := expected.classical:
        style = _STYLES["distinguishable"] | ({} if binned else {"linestyle": "", "marker": "x"})
        axes.plot(x, means(classical.covariance[pairs]), label="distinguishable", **style)
    label = "expected covariance" + (
        ", in 25 bins of mode pairs" if binned else " of a pair of modes"
    )
    axes.set(xlabel=label, ylabel="covariance")
    axes.locator_params(axis="x", nbins=5)
    axes.legend(fontsize="small")
    return None


def _histograms(axes: Any, logs: dict[str, Floats]) -> None:
    axes.set_title("Probabilities of the outcomes")
    logs = {name: values / np.log(10) for name, values in logs.items() if len(values)}
    if "observed" not in logs:
        return _absent(axes, "too costly at this size")
    pooled = np.concatenate(list(logs.values()))
    low = max(np.quantile(pooled, 0.002), pooled.max() - 20)
    edges = np.linspace(low - 0.05, pooled.max() + 0.05, 41)
    for name, values in logs.items():
        shares = np.histogram(values.clip(low), edges)[0] / len(values)
        style = (
            {"fill": True, "color": "#BBBBBB"}
            if name == "observed"
            else {"linewidth": 1.5, **_STYLES[name]}
        )
        axes.stairs(shares, edges, label=name, **style)
    axes.set(
        xlabel="log\u2081\u2080 of the probability for identical photons", ylabel="share of events"
    )
    axes.legend(fontsize="small")
    return None


def _evidence(axes: Any, logs: Floats | None) -> None:
    axes.set_title("Evidence for indistinguishable photons")
    if logs is None:
        return _absent(axes, "too costly at this size")
    running = np.cumsum(logs[:, :1] - logs, axis=0) / np.log(10)
    shown = np.unique(np.geomspace(1, len(logs), 600).round().astype(int))
    for index, name in enumerate(list(_STYLES)[2:], 1):
        axes.plot(shown, running[shown - 1, index], label=f"against {name}", **_STYLES[name])
    axes.axhline(0, color="#888888", linewidth=0.8)
    axes.set_yscale("symlog", linthresh=1, linscale=0.5)
    axes.set_ylim(min(-1, 2 * running.min()), max(1, 2 * running.max()))
    axes.set(
        xscale="log",
        xlabel="events, in random order",
        ylabel="log\u2081\u2080 of the likelihood ratio",
    )
    axes.legend(fontsize="small")
    return None


def _absent(axes: Any, reason: str) -> None:
    axes.text(0.5, 0.5, f"left out: {reason}", ha="center", transform=axes.transAxes)
    axes.set_axis_off()
