"""The rule of ``expectation``: a gradient from the shots that give the mean.

The gradient of the mean cost is the covariance of the cost with the *score*, which is the gradient
of the log of a shot's probability. That also holds under post-selection, which shifts all scores
alike. The sample covariance is unbiased: it measures each cost from the mean of the other shots.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._api.expectation import Cost, check_cost_and_shots, costs_of
from .._api.sampler import sample_checked
from .._base.errors import InputError, warn
from .._base.memory import check_fits
from .._base.progress import Bar, split_progress
from .._base.types import Complexes, Floats, Ints, ProgressCallback, Rng
from .._engines.selector import Devices, EngineSelector
from .._model.apparatus import Detectors, Noise, PostSelect
from .._model.experiment import Experiment, InputState
from .._model.experiment_checks import check_experiment
from .._model.features import check_supported
from .._model.occupations import distinct_places, occupations_of
from .._model.settings import Settings
from .._model.surviving import most_interfering
from .._sampling.enumerated import is_enumerated
from .._sampling.job import BoundJob
from .._sampling.trials import Trials
from .amplitude import in_whole_matrix
from .outcome_table import DifferentiableTabulator
from .scores import SCORE_FEATURES, Scores, has_unseen_loss

_WHAT = "the gradient of `expectation`"
_BYTES_PER_PHOTON = 48  # of a shot's record, while its batches are joined

# Takes a weight for each shot, (B, S), and returns the weighted sums of the scores, (B, m, c).
_SumScores = Callable[[Floats, ProgressCallback], Complexes]


def expectation_vjp(
    matrix: ArrayLike,
    input_state: InputState,
    cost: Cost,
    *,
    shots: int,
    rng: Rng = None,
    lossy: bool = False,
    noise: Noise | None = None,
    detectors: Detectors | None = None,
    postselect: PostSelect | None = None,
    algorithm: str | None = None,
    backend: str = "auto",
    precision: str = "double",
    threads: int | None = None,
    devices: Devices = None,
    progress: bool = False,
) -> tuple[Any, Callable[[Floats], Complexes]]:
    """Returns what `expectation` does, and its pullback, whose first call sums the scores."""
    shots = check_cost_and_shots(cost, shots)
    settings = Settings.of(lossy, noise, detectors, postselect)
    experiment = check_experiment(matrix, input_state, settings, stack=True, superposition=True)
    selector = EngineSelector(backend, threads, devices, precision)
    _check_gradient(experiment, shots)

    record = _Record(experiment, selector)
    on_job = None if is_enumerated(experiment) else record.watch
    drawn = sample_checked(
        experiment, input_state, shots, rng, algorithm, selector, progress, on_job
    )
    costs = costs_of(cost, experiment, drawn.modes)
    sum_scores: _SumScores = record.sum_scores
    if on_job is None:
        sum_scores = _scores_from_table(experiment, drawn.modes, selector)
    elif experiment.settings.plain and not experiment.is_stack:
        record.add_plain_shots(drawn.modes)

    @functools.cache
    def gradient_of_means() -> Complexes:
        weights = costs.reshape(-1, shots)
        if shots > 1:  # one shot has no baseline, and needs none, since the mean score is 0
            weights = (weights - weights.mean(axis=1, keepdims=True)) / (shots - 1)
        with Bar("differentiating", 1, enabled=progress) as bar:
            return sum_scores(weights, bar.update).reshape(experiment.occupied.shape)

    def pullback(g: Floats) -> Complexes:
        return in_whole_matrix(experiment, g[..., None, None] * gradient_of_means())

    return costs.mean(axis=-1), pullback


def _check_gradient(experiment: Experiment, shots: int) -> None:
    """Refuses a job whose shots cannot give the gradient, and warns if they give only a part."""
    settings = experiment.settings
    check_supported(settings.features, SCORE_FEATURES, _WHAT)
    if shots == 1 and settings.postselect._has_rules:
        raise InputError(
            f"{_WHAT} compares the kept shots with each other under post-selection, but shots is "
            "1; ask for 2 or more."
        )
    count = len(experiment.indices) * shots
    check_fits(
        count * (1 + max(experiment.photons, most_interfering(experiment))) * _BYTES_PER_PHOTON,
        f"the gradient from {count:,} shots",
        "average the gradients of several calls with fewer shots",
    )
    if settings.lossy and not is_enumerated(experiment) and has_unseen_loss(experiment, shots):
        warn(
            "some light passes this device with so little loss that hardly any shot shows what "
            "losing it would do. The gradient of `expectation` is reliable only along the "
            "directions that leave that loss as it is. For all directions, scale the matrix by "
            "0.99."
        )


class _Record:
    """What the photons did in each shot, for each of the jobs that share a stack."""

    def __init__(self, experiment: Experiment, selector: EngineSelector) -> None:
        self._experiment, self._selector = experiment, selector
        self._parts: list[tuple[Scores, list[Trials]]] = []

    def watch(self, job: BoundJob) -> None:
        """Has the job of the next matrices add its accepted trials to the record."""
        interferometer = job.interferometer
        has_loss_modes = len(interferometer.isometry) > interferometer.output_rows
        if has_loss_modes and job.experiment.settings.algorithm != "b":
            raise InputError(
                f"{_WHAT} does not support progressive sampling with unequal loss in the matrix or "
                "unequal detector efficiencies; use algorithm='b'."
            )
        batches: list[Trials] = []
        job.on_accepted = batches.append
        simulated = job.device.experiment if job.device else job.experiment
        self._parts.append((Scores(simulated, interferometer), batches))

    def add_plain_shots(self, modes: Ints) -> None:
        """Records the shots of a plain job, which has no trials."""
        columns = np.broadcast_to(self._experiment.photon_columns, modes.shape)
        trials = Trials(modes, None, None, np.ones(len(modes), bool), modes, columns)
        self._parts[0][1].append(trials)

    def sum_scores(self, weights: Floats, on_progress: ProgressCallback) -> Complexes:
        """Is a `_SumScores`."""
        sums = np.empty(self._experiment.as_stack().occupied.shape, np.complex128)
        sizes = (len(scores.matrices) for scores, _ in self._parts)
        callbacks = split_progress(on_progress, sizes)
        for (scores, batches), part_progress in zip(self._parts, callbacks, strict=True):
            part = slice(scores.matrices.start, scores.matrices.stop)
            trials = Trials.joined(batches)
            sums[part] = scores.weighted_sums(trials, weights[part], self._selector, part_progress)
        return sums


def _scores_from_table(experiment: Experiment, modes: Ints, selector: EngineSelector) -> _SumScores:
    """Serves an enumerated job, whose shots have no trials, but come from a small distribution."""
    if not selector.methods.can_sweep:
        selector = EngineSelector(threads=selector.keywords()["threads"])
    tabulator = DifferentiableTabulator(
        experiment, selector, "use min_photons in place of detected"
    )

    def sum_scores(weights: Floats, on_progress: ProgressCallback) -> Complexes:
        table, pull_back = tabulator.table_vjp()
        listed = len(table.outcomes)
        shots = occupations_of(modes.reshape(weights.size, modes.shape[-1]), experiment.modes)
        groups = distinct_places(np.vstack([table.outcomes, shots]))[1]
        places = np.argsort(groups[:listed])[groups[listed:]].reshape(weights.shape)
        totals = np.zeros((len(weights), listed))
        np.add.at(totals, (np.arange(len(weights))[:, None], places), weights)
        g: Floats = totals.reshape(table.probabilities.shape)
        np.divide(g, table.probabilities, out=g, where=g != 0)
        gradient: Complexes = pull_back(g, None, on_progress)[..., experiment.occupied_columns]
        return gradient

    return sum_scores
