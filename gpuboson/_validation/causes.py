"""Looks for the likely cause of a failure: a setting that the model lacks, or a usual mistake."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._base.types import Complexes, Floats, Ints
from .._model.experiment import Experiment
from .data import ValidationData
from .events import saturates
from .hypotheses import MODEL
from .moments import Rates, exact_rates, measured_rates

_MOST_PAIRED = 600  # modes whose pairs are compared
_MOST_ENTRIES = 10**6  # of a matrix in which another input is sought
_MISFIT_LEFT = 0.25  # of the single modes' misfit, the most that a cause may leave
_CLEAR, _SLIGHT = 12, 3  # differences of log-likelihood


def missing_settings(data: ValidationData) -> list[str]:
    """Returns a sentence for each sign that the events were made with an undeclared setting."""
    experiment, given = data.experiment, data.given
    fewest = given.sizes.min()
    notes = []
    if data.unreportable and fewest < experiment.photons and experiment.ideal:
        notes.append(
            f"some events have fewer than the input's {experiment.photons} photons. Check the "
            "input, or describe the loss with --lossy, --efficiency or --threshold, or have --fit "
            "(fit=True) find it."
        )
    model = data.references.get(MODEL, data.references.get("distinguishable"))
    if model is None:
        return notes

    def is_surprising(share: float) -> bool:
        """Whether all events would hardly be of a kind that the model gives this `share`."""
        return bool(share ** len(given) < 1e-4)

    if not given.collisions.any() and is_surprising(np.mean(model.collisions == 0)):
        notes.append(
            f"no event has two photons in a mode, but {np.mean(model.collisions > 0):.1%} or so "
            "should. If they were selected so, pass --collision-free "
            "(PostSelect(collision_free=True)); if the detectors only click, --threshold."
        )
    if is_surprising(np.mean(model.sizes >= fewest)):
        notes.append(
            f"no event has fewer than {fewest} photons, but in this model some should. If they "
            f"were selected so, pass --min-photons {fewest} (PostSelect(min_photons=...))."
        )
    heralds = experiment.settings.postselect.heralds or {}
    for mode in np.unique(given.modes[0]).tolist():
        if mode < 0 or mode in heralds:
            continue
        in_all_events = (given.modes == mode).any(axis=1).all()
        model_share = (model.modes == mode).any(axis=1).mean()
        if in_all_events and is_surprising(model_share ** (1 / 3)):
            notes.append(
                f"every event has a photon in mode {mode}. If it heralds them, pass --heralds "
                f"{mode}:1."
            )
    return notes


class _Match(NamedTuple):
    """How well the events match a matrix and an input, by closed forms that ignore selection.

    Attributes:
        misfit: chi^2 of the counts in single modes, less what chance gives.
        gain: the log-likelihood that its pairs of modes add to single modes of any brightness. It
            is positive for the right matrix and input, whatever the detectors' efficiencies.
    """

    misfit: float
    gain: float


class Suspects:
    """Compares the events with the declared `experiment`, and with the usual mistakes in it."""

    def __init__(self, experiment: Experiment, data: ValidationData) -> None:
        self._experiment = experiment
        settings = experiment.settings
        # A herald's count is fixed, and says nothing.
        self._watched = ~np.isin(
            np.arange(experiment.modes), list(settings.postselect.heralds or ())
        )
        self._observed = measured_rates(data.given, experiment.modes, _MOST_PAIRED)
        self._saturates = saturates(experiment)
        self._declared = self._match(experiment.matrix, experiment.input_state)

    def mistake(self) -> str | None:
        """Returns a sentence on the mistake in the matrix or the input that fits best, if any."""
        declared = self._declared
        chance = 6 * np.sqrt(2 * self._watched.sum())  # six standard deviations of chi^2
        found = {}
        for sentence, matrix, state in self._mistakes():
            match = self._match(matrix, state)
            by_singles = declared.misfit > chance and match.misfit < _MISFIT_LEFT * declared.misfit
            by_pairs = match.gain > max(declared.gain, 0) + _CLEAR
            if by_pairs or (by_singles and match.gain > max(declared.gain, 0) - _SLIGHT):
                found[sentence] = match.gain - match.misfit / 2
        return max(found, key=found.__getitem__, default=None)

    def unequal_detectors(self) -> str | None:
        """Returns a sentence if the pairs of modes are those of the matrix. The caller has found
        that single modes are not."""
        if self._declared.gain < _SLIGHT:
            return None
        return (
            "the pairs of modes fit this matrix, but the counts in single modes do not, as with "
            "undeclared efficiencies of the detectors or the sources. Give them with --efficiency "
            "and --transmittance, or have --fit (fit=True) find them."
        )

    def _mistakes(self) -> Iterator[tuple[str, Complexes, Ints]]:
        """Yields each one's sentence, and the matrix and input that the events then have."""
        matrix, state = self._experiment.matrix, self._experiment.input_state
        if matrix.shape[0] == matrix.shape[1]:
            advice = "Pass --transpose (matrix.T); a matrix is [output, input]."
            yield f"the events fit the transposed matrix better. {advice}", matrix.T, state
        yield (
            "the events fit better if their modes are counted from 1. Read them with --one-based "
            "(load_samples(..., one_based=True)), or move each to the mode below.",
            np.roll(matrix, 1, axis=0),
            state,
        )
        yield "the events fit better with their modes in reverse order.", matrix[::-1], state
        if (other := self._likeliest_input()) is not None and not np.array_equal(other, state):
            modes = ",".join(map(str, np.repeat(np.arange(len(other)), other)))
            yield f"the events fit another input better: --input-modes {modes}.", matrix, other

    def _likeliest_input(self) -> Ints | None:
        """Returns the input of as many photons whose light is nearest to the counts."""
        experiment = self._experiment
        if experiment.settings.scattershot or experiment.matrix.size > _MOST_ENTRIES:
            return None
        counts = self._observed.singles[self._watched]
        if self._saturates:
            counts = -np.log1p(-counts.clip(0, 0.99))
        errors = np.sqrt(counts + counts.mean() / 10 + 1e-300)
        light = np.abs(self._seen(experiment.matrix)[self._watched]) ** 2 / errors[:, None]
        try:
            strengths = optimize.nnls(light, counts / errors, maxiter=30 * light.shape[1])[0]
        except (RuntimeError, ValueError, np.linalg.LinAlgError):  # it did not converge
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

    def _match(self, matrix: Complexes, state: Ints) -> _Match:
        transmittance = np.array(self._experiment.settings.noise.transmittance)
        transfer = (self._seen(matrix) * np.sqrt(transmittance))[:, state > 0]
        # Some interference is held back, so that no pair of modes is all but forbidden.
        rates = [exact_rates(transfer, state[state > 0], v, _MOST_PAIRED) for v in (0, 0.8)]
        return _Match(self._misfit(rates[0].singles), max(map(self._gain, rates)))

    def _misfit(self, light: Floats) -> float:
        counts = self._observed.singles[self._watched] * self._observed.events
        light = light[self._watched] + 1e-300
        if self._saturates:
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
        return _log_likelihood(counts, structure * used) - _log_likelihood(
            counts, used.astype(float)
        )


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
