"""Fits a device to a part of the events, and says what they do and do not determine."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ..._base.types import Floats
from ..._model.detection import Detection
from ..._model.experiment import Experiment
from ..data import FittedOn, Resources, reportable
from ..events import Events, transfer_matrix
from ..hypotheses import LeftOut, with_visibility
from ..report import Interval, Visibilities
from ..statistics import CONFIDENCE
from .device import Devices, Values, squared_overlaps
from .refine import refined_visibility
from .rounds import FREE, Rounds

_FITTED_SHARE = 2 / 3  # of the events
_LEAST_EVENTS = 150
_MOST_MODES = 1000
_LEAST_UNIT, _MOST_UNIT = 5000, 100_000  # exact samples
_ROUNDS_SHARE = 0.55  # of the work; the rest refines the visibility
_TRANSMITTANCE_SPREAD = 0.5  # of their logs, as the pairs' intervals allow for it
_REACH = float(stats.norm.ppf(0.5 + CONFIDENCE / 2))  # of an interval, in standard errors


@dataclass(frozen=True)
class Fit:
    """A fitted device.

    Attributes:
        visibility: the mean over the pairs of sources, or why the events do not give it.
        visibilities: those of the pairs.
        notes: what the events do not determine, and any selection that they show.
        odd_source: a sentence on a source whose visibilities stand out.
    """

    device: Experiment
    fitted_on: FittedOn
    visibility: Interval | str
    visibilities: Visibilities
    notes: list[str]
    odd_source: str | None


def fit_device(declared: Experiment, given: Events, level: float, resources: Resources) -> Fit:
    """Fits the visibilities, the efficiencies and the transmittances. `level` is `validate`'s.

    Raises:
        LeftOut: the events or the budget do not allow a fit.
    """
    if declared.modes > _MOST_MODES:
        raise LeftOut(f"it takes at most {_MOST_MODES:,} modes")
    if not given.sizes.any() or not transfer_matrix(declared).any():
        raise LeftOut("it needs photons, in the model and in the events")
    devices = Devices(declared, _selection_shown(declared, given))
    start = _start(declared, given)
    (allowed,) = np.nonzero(reportable(devices.device(start), given))
    if len(allowed) < _LEAST_EVENTS:
        raise LeftOut(f"it needs {_LEAST_EVENTS} events that the detectors and the selection allow")
    places = resources.rng.permutation(allowed)[: int(_FITTED_SHARE * len(allowed))]
    events = given[places]

    unit = int(np.clip(len(events), _LEAST_UNIT, _MOST_UNIT))
    rounds = Rounds(devices, start, events, unit, resources.part(0, _ROUNDS_SHARE))
    rounds.run()
    device, visibility = _with_visibility(
        rounds, events, 4 * unit, resources.part(_ROUNDS_SHARE, 1)
    )
    pairs = _Pairs(declared, rounds, visibility)
    fitted_on = FittedOn(np.isin(np.arange(len(given)), places), rounds.worth)
    notes = [*_notes_on_loss(declared, device, events), *pairs.notes()]
    return Fit(device, fitted_on, visibility, pairs.visibilities(), notes, pairs.odd_source(level))


def _selection_shown(declared: Experiment, given: Events) -> int | tuple[int, None] | None:
    """Returns the ``detected`` that the events' photon numbers show, beyond what is declared.

    Labs often record only coincidences, and seldom the trials without a click.
    """
    sizes, n = given.sizes, declared.photons
    fewest, detection = int(sizes.min()), Detection(declared)
    if declared.settings.postselect.detected is not None or fewest not in detection.totals:
        return None
    if not detection.heralded <= fewest <= detection.width:
        return None
    if not np.ptp(sizes):
        return fewest
    fewer = stats.binom.cdf(fewest - 1, n, min(1, sizes.mean() / n)) * len(sizes)
    return (fewest, None) if fewest > detection.arrivals.start and fewer > 7 else None


def _start(declared: Experiment, given: Events) -> Values:
    """Returns the declared values, but with no more light than the events have photons."""
    light = float((np.abs(transfer_matrix(declared)) ** 2 @ declared.occupations).sum())
    light *= declared.photons / int(declared.occupations.sum())  # scattershot lights only some
    level = min(0.0, round(math.log(given.sizes.mean() / light), 9))
    sources = len(declared.occupations)
    visibility = declared.settings.noise.indistinguishability
    return Values(
        np.zeros(declared.modes), np.zeros(sources), level, visibility, np.zeros((sources, sources))
    )


def _with_visibility(
    rounds: Rounds, events: Events, count: int, resources: Resources
) -> tuple[Experiment, Interval | str]:
    """Returns the device with its final V, and the mean visibility or why there is none."""
    device = rounds.device
    if rounds.equations is None:
        return device, rounds.no_pairs or "no exact sample has two photons"
    unknowns = rounds.unknowns
    _, covariance = rounds.equations.solve(rounds.spreads)
    mean = np.zeros(unknowns.count)  # of the pairs' visibilities, in the unknowns
    mean[0], mean[unknowns.deviations] = 1, 1 / max(1, len(unknowns.deviations))
    reach = _REACH * math.sqrt(mean @ covariance @ mean)
    if reach > 1:
        return device, "the events allow any visibility"
    v = device.settings.noise.indistinguishability
    rough = Interval(v, max(0, v - reach), min(1, v + reach))
    found = refined_visibility(device, events, rough, count, resources)
    overlaps = squared_overlaps(device)
    scale = overlaps.sum() / (overlaps.size - len(overlaps))
    return with_visibility(device, found.estimate), Interval(*(float(scale * x) for x in found))


def _notes_on_loss(declared: Experiment, device: Experiment, events: Events) -> list[str]:
    """Returns what the fit assumed of the selection, and cannot tell of the loss."""
    notes = []
    totals = Detection(device).totals
    if totals.start > Detection(declared).totals.start:
        more = "" if len(totals) == 1 else " or more"
        notes.append(f"all events have {totals.start} photons{more}, so the fit selects those.")
    if not np.ptp(events.sizes):
        notes.append("the overall loss is not determined, since all events have as many photons.")
    heralds = list(declared.settings.postselect.heralds or ())
    dark = np.flatnonzero(~transfer_matrix(declared).any(axis=1)).tolist()
    if modes := sorted({*heralds, *dark}):
        listed = ", ".join(map(str, modes[:10])) + (", ..." if len(modes) > 10 else "")
        notes.append(
            f"the efficiencies of heralds and of unlit modes are not determined: {listed}."
        )
    return notes


class _Pairs:
    """The visibility of each pair of sources, with nothing assumed of the others'."""

    def __init__(self, declared: Experiment, rounds: Rounds, mean: Interval | str) -> None:
        self._declared, self._mean = declared, mean
        self._sources = len(declared.occupations)
        self._unknowns = unknowns = rounds.unknowns
        self._no_pairs = rounds.no_pairs
        self._found, self._covariance = np.zeros(unknowns.count), np.eye(unknowns.count)
        if rounds.equations is not None:
            spreads = np.full(unknowns.count, float(FREE))
            spreads[unknowns.transmittances] = _TRANSMITTANCE_SPREAD
            self._found, self._covariance = rounds.equations.solve(spreads)
        # Each pair's visibility, in the unknowns.
        self._pairs = np.eye(unknowns.count)[unknowns.deviations]
        self._pairs[:, 0] = squared_overlaps(declared)[unknowns.pairs]

    def _estimate(self, sums: Floats) -> tuple[Floats, Floats]:
        """Returns the values and the standard errors of some `sums` of the unknowns."""
        return sums @ self._found, np.sqrt(((sums @ self._covariance) * sums).sum(axis=-1))

    def visibilities(self) -> Visibilities:
        matrices = Visibilities.unknown(self._sources)
        if isinstance(self._mean, str):
            return matrices
        values, errors = self._estimate(self._pairs)
        estimate = values.clip(0, 1)
        low, high = (estimate - _REACH * errors).clip(0), (estimate + _REACH * errors).clip(0, 1)
        first, second = self._unknowns.pairs
        found = np.array([np.where(_REACH * errors < 1, estimate, np.nan), low, high])
        if self._sources == 2:
            first, second, found = np.array([0]), np.array([1]), np.reshape(self._mean, (3, 1))
        for matrix, entries in zip(matrices, found, strict=True):
            matrix[first, second] = matrix[second, first] = entries
        return matrices

    def notes(self) -> list[str]:
        """Returns what the pairs of modes do not determine of the sources."""
        if self._sources < 2:
            return []
        unknowns, notes = self._unknowns, []
        why = self._no_pairs or (None if len(unknowns.transmittances) else unknowns.why_fewer)
        if why is None:
            own = np.eye(unknowns.count)[unknowns.transmittances]
            if self._estimate(own - own.mean(axis=0))[1].min() > _TRANSMITTANCE_SPREAD / 2:
                why = "the pairs of modes in these events hardly depend on them"
        if why:
            notes.append(f"the sources' relative transmittances are not determined, since {why}.")
        missing = np.count_nonzero(np.isnan(self.visibilities().estimate)) // 2
        if missing and not isinstance(self._mean, str):
            why = "the events allow any" if len(unknowns.deviations) else unknowns.why_fewer
            notes.append(
                f"the visibilities of {missing} of the {math.comb(self._sources, 2)} pairs of "
                f"sources are not determined, since {why}."
            )
        return notes

    def odd_source(self, level: float) -> str | None:
        """Returns a sentence on the source that differs most from the others, if by any doubt."""
        if isinstance(self._mean, str) or not len(self._pairs):
            return None
        first, second = self._unknowns.pairs
        sources = np.arange(self._sources)[:, None]
        has_source = (first == sources) | (second == sources)
        own, others = (x / x.sum(axis=1, keepdims=True) for x in (has_source, ~has_source))
        gaps, errors = self._estimate((own - others) @ self._pairs)
        odd = int(np.argmax(np.abs(gaps) / errors))
        if 2 * stats.norm.sf(abs(gaps[odd]) / errors[odd]) > level / self._sources:
            return None
        ours, theirs = self._estimate(np.array([own[odd], others[odd]]) @ self._pairs)[0].clip(0, 1)
        return (
            f"the source at input mode {self._declared.occupied_columns[odd]} stands out: its "
            f"pairs have a mean visibility of {ours:.2f}, and the other pairs of {theirs:.2f}."
        )
