"""Works out what the pictures of shots and of reports show, and has `_plots` draw it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.types import Floats, Ints, PathLike
from .._engines.selector import EngineSelector
from .._model.experiment import Experiment, check_experiment
from .._model.occupations import occupations_of
from .._model.shots import ShotTable
from .._plots.figures import report_figure, shots_figure
from .._plots.panels import ExpectedMoments, Moments
from .data import ValidationData
from .events import Events, has_closed_form, pair_rates, transfer_matrix
from .hypotheses import NAMES, simulate

_MOST_CORRELATED = 500  # modes whose covariance is shown
_BLOCK_CELLS = 2**20
_REFERENCE_WORK = 4e9  # a second or two, for shots whose moments have no closed form


def picture_of_shots(shots: ShotTable, path: PathLike | None) -> Any:
    """Returns the figure of `Samples.plot`. If the shots know their matrix, it shows the model."""
    if not len(shots):
        raise InputError("there are no shots to plot; draw some first.")
    observed = _observed_moments(shots.modes, shots._mode_count())
    if shots.matrix is None:
        return shots_figure(observed, None, shots.probabilities, path)
    experiment = check_experiment(shots.matrix, shots.input_state, shots._description.settings)

    def reference(hypothesis: str) -> Events | None:
        visibility = experiment.settings.noise.indistinguishability
        if hypothesis == "distinguishable":
            visibility = 0
        count = min(10 * len(shots) + 10_000, 200_000)
        seed = (shots.seed or 0) + 1
        found = simulate(experiment, visibility, count, _REFERENCE_WORK, 0, seed, EngineSelector())
        return None if found is None else found.events

    expected = _expected_moments(experiment, reference)
    return shots_figure(observed, expected, shots.probabilities, path)


def picture_of_report(
    data: ValidationData, evidence: Floats | None, verdict: str, path: PathLike | None
) -> Any:
    """Returns the figure of `Report.plot`."""
    observed = _observed_moments(data.given.modes, data.experiment.modes)
    expected = _expected_moments(data.experiment, data.references.get)
    log_q = {name: data.scores[name].log_q for name in ("observed", *NAMES) if name in data.scores}
    return report_figure(observed, expected, log_q, evidence, verdict, path)


def _observed_moments(modes: Ints, mode_count: int) -> Moments:
    """Returns the moments of some events, whose sorted modes end in -1."""
    correlated = min(mode_count, _MOST_CORRELATED)
    sums = np.zeros(mode_count)
    squares = np.zeros(mode_count)
    products = np.zeros((correlated, correlated))
    step = max(1, _BLOCK_CELLS // mode_count)
    for start in range(0, len(modes), step):
        block = occupations_of(modes[start : start + step], mode_count).astype(np.float64)
        sums += block.sum(axis=0)
        squares += np.einsum("ij,ij->j", block, block)
        products += block[:, :correlated].T @ block[:, :correlated]
    count = max(1, len(modes))
    means = sums / count
    errors = np.sqrt((squares / count - means**2).clip(0) / count)
    covariance = products / count - np.outer(means[:correlated], means[:correlated])
    return Moments(means, errors, covariance, len(modes))


def _closed_form_moments(experiment: Experiment, visibility: float) -> Moments:
    """Returns the model's moments: exact if it `has_closed_form`, and otherwise a rough guide."""
    transfer = transfer_matrix(experiment)
    means = np.abs(transfer) ** 2 @ experiment.occupations
    first_rows = transfer[:_MOST_CORRELATED]
    first_means = means[:_MOST_CORRELATED]
    classical, exchange = pair_rates(first_rows, first_rows, experiment.occupations)
    pairs = classical + visibility * exchange
    covariance = pairs + np.diag(first_means) - np.outer(first_means, first_means)
    return Moments(means, np.zeros_like(means), covariance)


def _expected_moments(
    experiment: Experiment, reference: Callable[[str], Events | None]
) -> ExpectedMoments | None:
    """Returns them by the closed form, else from each hypothesis's `reference`, if it has one."""
    guide = _closed_form_moments(experiment, experiment.settings.noise.indistinguishability)
    if has_closed_form(experiment):
        return ExpectedMoments(guide, _closed_form_moments(experiment, 0), guide)

    def sampled(hypothesis: str) -> Moments | None:
        events = reference(hypothesis)
        return None if events is None else _observed_moments(events.modes, experiment.modes)

    model = sampled("indistinguishable")
    return None if model is None else ExpectedMoments(model, sampled("distinguishable"), guide)
