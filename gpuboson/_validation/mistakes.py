"""Checks whether a common mistake in the matrix or the input would explain the events."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._base.errors import InputError
from .._base.types import Complexes, Floats, Ints
from .._exact.distribution import distribution_work_or_infinity
from .._model.experiment import Experiment
from .data import Declaration, Resources, ValidationData
from .events import Events, hides_collisions, mean_emitted, with_inputs_of
from .fit.fit import fit_device
from .hypotheses import LeftOut, with_visibility
from .moments import Rates, exact_rates, measured_rates, rates_from_distribution
from .run_tests import failed_tests, run_tests

_MAX_PAIRED_MODES = 600  # modes whose pairs are compared
_MAX_ENTRIES = 10**6  # of a matrix in which another input is sought
_MAX_REMAINING_MISFIT = 0.25  # the share of the misfit that may remain after a correction
_VISIBILITIES = 0, 0.8  # at 1, a pair of modes may be all but forbidden
_CLEAR_GAIN, _SLIGHT_GAIN = 12, 3  # differences of log-likelihood
# In up to _FEW_MODES modes a wrong guess may match by chance. So the best candidates are corrected,
# fitted and tested again, at the significance level _LEVEL.
_FEW_MODES, _MAX_CANDIDATES, _MAX_RETESTED_EVENTS, _LEVEL = 20, 3, 6000, 0.001
_MAX_MATRIX_ERROR = 0.1  # after a correction


class _Mistake(NamedTuple):
    """A candidate mistake: the report's sentence on it, and the corrected matrix and input."""

    sentence: str
    matrix: Complexes
    state: Ints


class _Match(NamedTuple):
    """How well the events match a matrix and an input.

    Attributes:
        misfit: chi^2 of the counts in single modes, minus its expected value.
        gain: the log-likelihood ratio of the counts in pairs of modes, against uncorrelated modes.
            The brightness of each mode is fitted, so the gain is positive for the right matrix and
            input whatever the detectors' efficiencies.
    """

    misfit: float
    gain: float


class MistakeSearch:
    """Compares the events with the declared device, and with corrected versions of it."""

    def __init__(self, declared: Declaration, given: Events, resources: Resources) -> None:
        experiment = with_inputs_of(declared.device, given)
        self._matrix_error = declared.matrix_error
        self._experiment, self._given, self._resources = experiment, given, resources
        settings = experiment.settings
        # A herald's count is fixed, and says nothing.
        heralds = list(settings.postselect.heralds or ())
        self._is_informative = ~np.isin(np.arange(experiment.modes), heralds)
        self._observed = measured_rates(given, experiment.modes, _MAX_PAIRED_MODES)
        self._hides_collisions = hides_collisions(experiment)
        is_dense = (
            self._hides_collisions and experiment.modes <= _FEW_MODES and not settings.scattershot
        )
        most_expensive = with_visibility(experiment, _VISIBILITIES[-1])
        # an upper bound on their number
        mistakes = len(experiment.occupations) * len(experiment.input_state)
        self._use_distribution = (
            is_dense
            and mistakes * distribution_work_or_infinity(most_expensive) <= 2 * resources.work
        )
        self._declared = self._match(_Mistake("", experiment.matrix, experiment.input_state))

    def pairs_support_model(self) -> bool:
        """Whether the counts in pairs of modes clearly fit the declared matrix and input."""
        return self._declared.gain > _CLEAR_GAIN

    def pairs_contradict_model(self) -> bool:
        """Whether they clearly do not fit. The closed form cannot tell for clicks in few modes."""
        is_coarse = (
            self._hides_collisions
            and self._experiment.modes <= _FEW_MODES
            and not self._use_distribution
        )
        return self._declared.gain < -_CLEAR_GAIN and not is_coarse

    def find_mistake(self) -> str | None:
        """Returns a sentence on a mistake that fits the events, if there is one."""
        declared = self._declared
        noise_limit = 6 * np.sqrt(
            2 * self._is_informative.sum()
        )  # six standard deviations of chi^2
        candidates = []
        for mistake in self._mistakes():
            match = self._match(mistake)
            by_singles = (
                declared.misfit > noise_limit
                and match.misfit < _MAX_REMAINING_MISFIT * declared.misfit
            )
            by_pairs = match.gain > max(declared.gain, 0) + _CLEAR_GAIN
            if by_pairs or (by_singles and match.gain > declared.gain - _SLIGHT_GAIN):
                candidates.append((match.misfit / 2 - match.gain, mistake))
        best = [
            mistake
            for _, mistake in sorted(candidates, key=lambda candidate: candidate[0])[
                :_MAX_CANDIDATES
            ]
        ]
        for number, mistake in enumerate(best):
            part = self._resources.part(number / _MAX_CANDIDATES, (number + 1) / _MAX_CANDIDATES)
            if self._experiment.modes > _FEW_MODES or self._passes_when_corrected(mistake, part):
                return mistake.sentence
        return None

    def _passes_when_corrected(self, mistake: _Mistake, resources: Resources) -> bool:
        """Whether the events pass the tests after the correction and, if possible, a fit."""
        if (device := self._corrected(mistake)) is None:
            return False
        events = self._given[resources.rng.permutation(len(self._given))[:_MAX_RETESTED_EVENTS]]
        declared, for_tests = (
            Declaration(device, self._matrix_error, _LEVEL),
            resources.part(0.7, 1),
        )
        try:
            try:
                fit = fit_device(declared, events, resources.part(0, 0.7))
            except LeftOut:
                data = ValidationData(device, events, for_tests, None, self._matrix_error or 0)
            else:
                # With little interference or a very inexact matrix, a fit suits nearly any events.
                if not isinstance(fit.visibility, str) and fit.visibility.estimate < 0.5:
                    return False
                error = fit.matrix_error
                if fit.is_matrix_wrong or (error and error.exceeds(_MAX_MATRIX_ERROR)):
                    return False
                data = fit.validation_data(events, for_tests)
        except InputError:  # the corrected device cannot satisfy the post-selection
            return False
        return not failed_tests(run_tests(data)[0], _LEVEL)

    def _corrected(self, mistake: _Mistake) -> Experiment | None:
        """Returns the corrected experiment, or None if no interferometer has those columns."""
        columns = mistake.matrix[:, mistake.state > 0]
        left, singular, right = np.linalg.svd(columns, full_matrices=False)
        is_lossy = self._experiment.settings.lossy
        allowed_singular = singular.clip(0, 1) if is_lossy else np.ones(len(singular))
        has_other_overlaps = self._experiment.overlaps is not None and (
            columns.shape != self._experiment.occupied.shape
        )
        if has_other_overlaps or np.abs(singular - allowed_singular).max() > 0.05:
            return None
        occupied = (left * allowed_singular) @ right
        return Experiment(mistake.matrix, mistake.state, self._experiment.settings, occupied)

    def _mistakes(self) -> Iterator[_Mistake]:
        """Yields the candidates: a transpose, shifted or reversed modes, and other inputs."""
        matrix, state = self._experiment.matrix, self._experiment.input_state
        if matrix.shape[0] == matrix.shape[1]:
            advice = "Pass --transpose (matrix.T); a matrix is [output, input]."
            yield _Mistake(f"the events fit the transposed matrix. {advice}", matrix.T, state)
        yield _Mistake(
            "the events fit if their modes are counted from 1. Read them with --one-based "
            "(load_samples(..., one_based=True)), or move each photon to the mode below.",
            np.roll(matrix, 1, axis=0),
            state,
        )
        yield _Mistake("the events fit with their modes in reverse order.", matrix[::-1], state)
        for other in {*self._other_inputs()} - {tuple(state.tolist())}:
            modes = ",".join(map(str, np.repeat(np.arange(len(other)), other)))
            sentence = f"the events fit another input: --input-modes {modes}."
            yield _Mistake(sentence, matrix, np.array(other, np.int32))

    def _other_inputs(self) -> Iterator[tuple[int, ...]]:
        """Yields the best-fitting input and, in few modes, every input with one photon moved."""
        experiment, state = self._experiment, self._experiment.input_state
        if experiment.settings.scattershot or experiment.matrix.size > _MAX_ENTRIES:
            return
        if (likeliest := self._best_fitting_input()) is not None:
            yield tuple(likeliest.tolist())
        if max(experiment.matrix.shape) <= _FEW_MODES:
            one = np.eye(len(state), dtype=np.int32)
            for here, there in itertools.product(one[state > 0], one[state == 0]):
                yield tuple((state - here + there).tolist())

    def _best_fitting_input(self) -> Ints | None:
        """Returns the n-photon input that best fits the single-mode counts, by least squares."""
        experiment = self._experiment
        counts = self._observed.singles[self._is_informative]
        if not counts.any():
            return None
        if self._hides_collisions:
            counts = -np.log1p(-counts.clip(0, 0.99))
        errors = np.sqrt(counts + counts.mean() / 10 + 1e-300)
        light = (
            np.abs(self._with_efficiencies(experiment.matrix)[self._is_informative]) ** 2
            / errors[:, None]
        )
        try:
            strengths = optimize.nnls(light, counts / errors, maxiter=30 * light.shape[1])[0]
        except (RuntimeError, np.linalg.LinAlgError):  # it did not converge
            return None
        strengths *= experiment.photons / max(strengths.sum(), 1e-300)
        state = np.zeros(len(strengths), np.int32)
        for _ in range(experiment.photons):
            state[np.argmax(strengths - state)] += 1
        return state

    def _with_efficiencies(self, matrix: Complexes) -> Complexes:
        """Returns the matrix with the declared efficiencies."""
        efficiency = np.reshape(self._experiment.settings.detectors.efficiency, (-1, 1))
        return np.asarray(np.sqrt(efficiency) * matrix)

    def _match(self, mistake: _Mistake) -> _Match:
        rates = self._rates(mistake)
        return _Match(min(map(self._misfit, rates)), max(map(self._gain, rates)))

    def _rates(self, mistake: _Mistake) -> list[Rates]:
        """Returns the expected rates at each of `_VISIBILITIES`, after the correction.

        They come from the full distribution where that is needed and affordable, and otherwise from
        the closed form.
        """
        if self._use_distribution and (device := self._corrected(mistake)):
            with contextlib.suppress(InputError):  # the selection keeps nothing
                return [rates_from_distribution(with_visibility(device, v)) for v in _VISIBILITIES]
        transmittance = np.array(self._experiment.settings.noise.transmittance)
        lit = mistake.state > 0
        transfer = (self._with_efficiencies(mistake.matrix) * np.sqrt(transmittance))[:, lit]
        emitted = mean_emitted(self._experiment, mistake.state[lit])
        return [exact_rates(transfer, emitted, v, _MAX_PAIRED_MODES) for v in _VISIBILITIES]

    def _misfit(self, rates: Rates) -> float:
        """Returns `_Match.misfit` for these expected rates."""
        counts = self._observed.singles[self._is_informative] * self._observed.events
        light = rates.singles[self._is_informative] + 1e-300
        if self._hides_collisions and not self._use_distribution:
            light = -np.expm1(-light * counts.sum() / self._observed.events / light.sum()) + 1e-300
        expected = light * counts.sum() / light.sum()
        # Square roots stabilise the variances, so that a dim mode cannot outweigh the others.
        return float(4 * ((np.sqrt(counts) - np.sqrt(expected)) ** 2).sum() - len(counts))

    def _gain(self, expected: Rates) -> float:
        """Returns `_Match.gain` for these expected rates."""
        informative = self._is_informative[: len(expected.pairs)]
        used = np.outer(informative, informative) & ~np.eye(len(informative), dtype=bool)
        counts = self._observed.pairs * self._observed.events * used
        singles = expected.singles[: len(informative)]
        structure = expected.pairs / np.outer(singles, singles).clip(1e-300) + 0.02
        flat = used.astype(np.float64)
        return _log_likelihood(counts, structure * flat) - _log_likelihood(counts, flat)


def _log_likelihood(counts: Floats, structure: Floats) -> float:
    """Returns the log-likelihood of the counts (p, p) of pairs, maximised over brightnesses u.

    The rate of the pair of modes (i, j) is proportional to u_i u_j `structure[i, j]`.
    """
    if not counts.any():
        return 0.0
    totals = counts.sum(axis=1)
    brightness = totals / np.sqrt(totals.sum())
    for _ in range(30):
        brightness = np.sqrt(brightness * totals / (structure @ brightness).clip(1e-300))
    rates = structure * np.outer(brightness, brightness)
    seen = counts > 0
    return float(counts[seen] @ np.log(rates[seen] / rates.sum())) / 2
