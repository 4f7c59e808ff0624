"""Works out what the pictures of shots and of reports show, and has `_plots` draw it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Floats, PathLike
from .._engines.selector import EngineSelector
from .._exact.distribution import distribution_work_or_infinity, kept_distribution
from .._model.experiment import Experiment
from .._model.experiment_checks import check_experiment
from .._model.features import check_supported
from .._model.occupations import modes_of
from .._model.shots import ShotTable
from .._plots.figures import ReportPicture, report_figure, shots_figure
from .._plots.panels import ExpectedMoments, FittedValues, Moments, OutcomeCounts
from .events import Events, has_closed_form, mean_emitted, transfer_matrix
from .given_events import check_events_fit
from .hypotheses import MODEL, NAMES, VALIDATED_FEATURES, LeftOut, simulate, with_visibility
from .moments import exact_rates, measured_rates

if TYPE_CHECKING:  # it imports SciPy's statistics, which a picture of shots need not wait for
    from .data import ValidationData

_MAX_CORRELATED = 500  # modes whose covariance is shown
_REFERENCE_WORK = 4e9  # a second or two, for shots whose moments have no closed form
_MAX_DISTRIBUTION_WORK = 1e9
# The most outcomes that get a bar, and the least share of the events that those must hold.
_MAX_BARS, _MIN_SHARE_SHOWN = 70, 0.5
_MIN_COUNT_SHOWN = 0.5


def picture_of_shots(shots: ShotTable, path: PathLike | None) -> Any:
    """Returns the figure of `Samples.plot`.

    It shows the model too, if the shots know their matrix and their input is no superposition.
    """
    if not len(shots):
        raise InputError("there are no shots to plot; draw some first.")
    check_events_fit(*shots.modes.shape)
    observed = _observed_moments(Events(shots.modes), shots._mode_count())
    if shots.matrix is None or shots._description.settings.superposition:
        return shots_figure(observed, None, shots.probabilities, path)
    experiment = check_experiment(shots.matrix, shots.input_state, shots._description.settings)
    check_supported(experiment.settings.features, VALIDATED_FEATURES, "`Samples.plot`")

    def reference(hypothesis: str) -> Events | None:
        device = experiment if hypothesis == MODEL else with_visibility(experiment, 0)
        count = min(10 * len(shots) + 10_000, 200_000)
        seed = (shots.seed or 0) + 1
        try:
            return simulate(device, count, _REFERENCE_WORK, seed, EngineSelector()).events
        except LeftOut:
            return None

    expected = _expected_moments(experiment, reference)
    return shots_figure(observed, expected, shots.probabilities, path)


def picture_of_report(
    data: ValidationData,
    evidence: dict[str, Floats] | str,
    fitted: FittedValues | None,
    verdict: str,
    path: PathLike | None,
) -> Any:
    """Returns the figure of `Report.plot`. Text in place of numbers says why there are none."""
    experiment = data.experiment
    samples = {name: data.sample(name, "ideal") for name in ("observed", *NAMES)}
    log_q = {name: sample.values[sample.strata > 0] for name, sample in samples.items() if sample}
    picture = ReportPicture(
        verdict,
        _observed_moments(data.given, experiment.modes),
        _expected_moments(experiment, data.references.get),
        _outcomes(experiment, data.given) or data.missing.get("permanents", log_q),
        evidence,
        fitted,
    )
    return report_figure(picture, path)


def _outcomes(experiment: Experiment, given: Events) -> OutcomeCounts | None:
    """Returns the counts of a small device's commonest outcomes, and None for another device."""
    classical = with_visibility(experiment, 0)
    if experiment.settings.scattershot:
        return None
    if max(map(distribution_work_or_infinity, (experiment, classical))) > _MAX_DISTRIBUTION_WORK:
        return None
    try:
        distributions = [kept_distribution(device, "") for device in (experiment, classical)]
    except InputError:  # the selection keeps nothing
        return None
    enumerated = [Events(modes_of(occupations.T)) for occupations, _ in distributions]
    distinct, places = Events.joined([*enumerated, given]).distinct()
    by_set = np.split(places, np.cumsum([len(part) for part in enumerated]))
    weights = [probabilities * len(given) for _, probabilities in distributions] + [None]
    counts = np.array(
        [np.bincount(part, x, len(distinct)) for part, x in zip(by_set, weights, strict=True)]
    )
    counts[:, distinct.sizes == 0] = 0  # under heavy loss the empty outcome would dwarf the rest
    shown = np.argsort(-np.maximum(counts[0], counts[2]), kind="stable")[:_MAX_BARS]
    shown = shown[counts[:, shown].max(axis=0) > _MIN_COUNT_SHOWN]
    if not len(shown) or counts[0, shown].sum() < _MIN_SHARE_SHOWN * counts[0].sum():
        return None
    shown = shown[np.argsort(-counts[0, shown], kind="stable")]
    names = [" ".join(map(str, row[row >= 0])) for row in distinct.modes[shown]]
    expected, without_interference, observed = counts[:, shown]
    has_others = len(distinct) > len(shown)
    return OutcomeCounts(names, expected, without_interference, observed, bool(has_others))


def _observed_moments(events: Events, mode_count: int) -> Moments:
    """Returns the moments of some events."""
    rates = measured_rates(events, mode_count, _MAX_CORRELATED)
    squares = rates.singles.copy()
    for _, lower, higher in events.pairs():
        squares += 2 * np.bincount(lower[lower == higher], minlength=mode_count) / len(events)
    errors = np.sqrt((squares - rates.singles**2).clip(0) / len(events))
    return Moments(rates.singles, errors, rates.covariance, len(events))


def _closed_form_moments(experiment: Experiment, visibility: float) -> Moments:
    """Returns the model's moments: exact if it `has_closed_form`, and otherwise approximate."""
    transfer = transfer_matrix(experiment)
    rates = exact_rates(transfer, mean_emitted(experiment), visibility, _MAX_CORRELATED)
    return Moments(rates.singles, np.zeros_like(rates.singles), rates.covariance)


def _expected_moments(
    experiment: Experiment, reference: Callable[[str], Events | None]
) -> ExpectedMoments | None:
    """Returns the expected moments: in closed form, or else from each hypothesis's `reference`."""
    guide = _closed_form_moments(experiment, experiment.settings.noise.indistinguishability)
    if has_closed_form(experiment):
        return ExpectedMoments(guide, _closed_form_moments(experiment, 0), guide)

    def sampled(hypothesis: str) -> Moments | None:
        events = reference(hypothesis)
        return None if events is None else _observed_moments(events, experiment.modes)

    model = sampled(MODEL)
    return None if model is None else ExpectedMoments(model, sampled("distinguishable"), guide)
