"""Compares the events with the usual mistakes in a matrix or an input."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._base.errors import InputError
from .._base.types import Complexes, Floats, Ints
from .._exact.distribution import fock_work_or_infinity
from .._model.experiment import Experiment
from .checks import failed_tests, make_tests
from .data import Resources, ValidationData
from .events import Events, saturates
from .fit.fit import fit_device
from .fit.maximum_likelihood import rates_from_distribution
from .hypotheses import LeftOut, with_visibility
from .moments import Rates, exact_rates, measured_rates

_MOST_PAIRED = 600  # modes whose pairs are compared
_MOST_ENTRIES = 10**6  # of a matrix in which another input is sought
_MISFIT_LEFT = 0.25  # of the single modes' misfit, the most that a mistake may leave
_VISIBILITIES = 0, 0.8  # at 1, a pair of modes may be all but forbidden
_CLEAR, _SLIGHT = 12, 3  # differences of log-likelihood
# In so few modes a wrong guess may match by chance, so it must pass as a fitted device.
_FEW_MODES, _MOST_TRIED, _MOST_TRIED_EVENTS, _LEVEL = 20, 3, 6000, 0.001


class _Mistake(NamedTuple):
    """Its sentence, and the matrix and the input that the events then have."""

    sentence: str
    matrix: Complexes
    state: Ints


class _Match(NamedTuple):
    """How well the events match a matrix and an input.

    Attributes:
        misfit: chi^2 of the counts in single modes, less what chance gives.
        gain: the log-likelihood that its pairs of modes add to single modes of any brightness. It
            is positive for the right matrix and input, whatever the detectors' efficiencies.
    """

    misfit: float
    gain: float


class Suspects:
    """Compares the events with the declared `experiment`, and with the usual mistakes in it."""

    def __init__(self, experiment: Experiment, given: Events, resources: Resources) -> None:
        self._experiment, self._given, self._resources = experiment, given, resources
        settings = experiment.settings
        # A herald's count is fixed, and says nothing.
        heralds = list(settings.postselect.heralds or ())
        self._watched = ~np.isin(np.arange(experiment.modes), heralds)
        self._observed = measured_rates(given, experiment.modes, _MOST_PAIRED)
        self._saturates = saturates(experiment)
        is_dense = self._saturates and experiment.modes <= _FEW_MODES and not settings.scattershot
        dearest = with_visibility(experiment, _VISIBILITIES[-1])
        mistakes = len(experiment.occupations) * len(experiment.input_state)  # at most
        self._by_law = is_dense and mistakes * fock_work_or_infinity(dearest) <= 2 * resources.work
        self._declared = self._match(_Mistake("", experiment.matrix, experiment.input_state))

    def pairs_speak_for(self) -> bool:
        """Whether the pairs of modes are those of the declared matrix and input."""
        return self._declared.gain > _CLEAR

    def pairs_speak_against(self) -> bool:
        """Whether they are clearly not. With clicks in few modes, the closed form cannot tell."""
        is_coarse = self._saturates and self._experiment.modes <= _FEW_MODES and not self._by_law
        return self._declared.gain < -_CLEAR and not is_coarse

    def mistake(self) -> str | None:
        """Returns a sentence on a mistake that fits the events, if there is one."""
        declared = self._declared
        chance = 6 * np.sqrt(2 * self._watched.sum())  # six standard deviations of chi^2
        found = []
        for mistake in self._mistakes():
            match = self._match(mistake)
            by_singles = declared.misfit > chance and match.misfit < _MISFIT_LEFT * declared.misfit
            by_pairs = match.gain > max(declared.gain, 0) + _CLEAR
            if by_pairs or (by_singles and match.gain > declared.gain - _SLIGHT):
                found.append((match.misfit / 2 - match.gain, mistake))
        best = [mistake for _, mistake in sorted(found, key=lambda own: own[0])[:_MOST_TRIED]]
        for number, mistake in enumerate(best):
            part = self._resources.part(number / _MOST_TRIED, (number + 1) / _MOST_TRIED)
            if self._experiment.modes > _FEW_MODES or self._passes(mistake, part):
                return mistake.sentence
        return None

    def _passes(self, mistake: _Mistake, resources: Resources) -> bool:
        """Whether the events pass with the mistake mended, and with the device fitted if it can."""
        device, fitted_on = self._mended(mistake), None
        if device is None:
            return False
        events = self._given[resources.rng.permutation(len(self._given))[:_MOST_TRIED_EVENTS]]
        try:
            with contextlib.suppress(LeftOut):
                fit = fit_device(device, events, _LEVEL, resources.part(0, 0.7))
                device, fitted_on = fit.device, fit.fitted_on
                # With little interference, free efficiencies fit nearly any matrix.
                if not isinstance(fit.visibility, str) and fit.visibility.estimate < 0.5:
                    return False
            data = ValidationData(device, events, resources.part(0.7, 1), fitted_on)
        except InputError:  # it cannot meet the selection
            return False
        return not failed_tests(make_tests(data)[0], _LEVEL)

    def _mended(self, mistake: _Mistake) -> Experiment | None:
        """Returns the experiment with its matrix and input, if those can be an interferometer's."""
        columns = mistake.matrix[:, mistake.state > 0]
        left, singular, right = np.linalg.svd(columns, full_matrices=False)
        is_lossy = self._experiment.settings.lossy
        passing = singular.clip(0, 1) if is_lossy else np.ones(len(singular))
        has_other_overlaps = self._experiment.overlaps is not None and (
            columns.shape != self._experiment.occupied.shape
        )
        if has_other_overlaps or np.abs(singular - passing).max() > 0.05:
            return None
        occupied = (left * passing) @ right
        return Experiment(mistake.matrix, mistake.state, self._experiment.settings, occupied)

    def _mistakes(self) -> Iterator[_Mistake]:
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
        """Yields the likeliest one, and in few modes all in which one photon has moved."""
        experiment, state = self._experiment, self._experiment.input_state
        if experiment.settings.scattershot or experiment.matrix.size > _MOST_ENTRIES:
            return
        if (likeliest := self._likeliest_input()) is not None:
            yield tuple(likeliest.tolist())
        if max(experiment.matrix.shape) <= _FEW_MODES:
            one = np.eye(len(state), dtype=np.int32)
            for here, there in itertools.product(one[state > 0], one[state == 0]):
                yield tuple((state - here + there).tolist())

    def _likeliest_input(self) -> Ints | None:
        """Returns the input of as many photons whose light is nearest to the counts."""
        experiment = self._experiment
        counts = self._observed.singles[self._watched]
        if not counts.any():
            return None
        if self._saturates:
            counts = -np.log1p(-counts.clip(0, 0.99))
        errors = np.sqrt(counts + counts.mean() / 10 + 1e-300)
        light = np.abs(self._seen(experiment.matrix)[self._watched]) ** 2 / errors[:, None]
        try:
            strengths = optimize.nnls(light, counts / errors, maxiter=30 * light.shape[1])[0]
        except (RuntimeError, np.linalg.LinAlgError):  # it did not converge
            return None
        strengths *= experiment.photons / max(strengths.sum(), 1e-300)
        state = np.zeros(len(strengths), np.int32)
        for _ in range(experiment.photons):
            state[np.argmax(strengths - state)] += 1
        return state

    def _seen(self, matrix: Complexes) -> Complexes:
        """Returns the matrix with the declared efficiencies."""
        efficiency = np.reshape(self._experiment.settings.detectors.efficiency, (-1, 1))
        return np.asarray(np.sqrt(efficiency) * matrix)

    def _match(self, mistake: _Mistake) -> _Match:
        rates = self._rates(mistake)
        return _Match(min(map(self._misfit, rates)), max(map(self._gain, rates)))

    def _rates(self, mistake: _Mistake) -> list[Rates]:
        """Returns the rates with no interference and with much: by the law, or in closed form."""
        if self._by_law and (device := self._mended(mistake)):
            with contextlib.suppress(LeftOut):
                return [rates_from_distribution(with_visibility(device, v)) for v in _VISIBILITIES]
        transmittance = np.array(self._experiment.settings.noise.transmittance)
        lit = mistake.state > 0
        transfer = (self._seen(mistake.matrix) * np.sqrt(transmittance))[:, lit]
        return [exact_rates(transfer, mistake.state[lit], v, _MOST_PAIRED) for v in _VISIBILITIES]

    def _misfit(self, rates: Rates) -> float:
        counts = self._observed.singles[self._watched] * self._observed.events
        light = rates.singles[self._watched] + 1e-300
        if self._saturates and not self._by_law:
            light = -np.expm1(-light * counts.sum() / self._observed.events / light.sum()) + 1e-300
        expected = light * counts.sum() / light.sum()
        # Roots make the variances equal, so that a dark mode cannot outweigh the others.
        return float(4 * ((np.sqrt(counts) - np.sqrt(expected)) ** 2).sum() - len(counts))

    def _gain(self, expected: Rates) -> float:
        watched = self._watched[: len(expected.pairs)]
        used = np.outer(watched, watched) & ~np.eye(len(watched), dtype=bool)
        counts = self._observed.pairs * self._observed.events * used
        singles = expected.singles[: len(watched)]
        structure = expected.pairs / np.outer(singles, singles).clip(1e-300) + 0.02
        flat = used.astype(np.float64)
        return _log_likelihood(counts, structure * flat) - _log_likelihood(counts, flat)


def _log_likelihood(counts: Floats, structure: Floats) -> float:
    """Returns that of the counts of pairs, at rates u_i u_j `structure` with the best u."""
    if not counts.any():
        return 0.0
    totals = counts.sum(axis=1)
    brightness = totals / np.sqrt(totals.sum())
    for _ in range(30):
        brightness = np.sqrt(brightness * totals / (structure @ brightness).clip(1e-300))
    rates = structure * np.outer(brightness, brightness)
    seen = counts > 0
    return float(counts[seen] @ np.log(rates[seen] / rates.sum())) / 2
