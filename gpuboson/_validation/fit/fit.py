"""Fits a device to a part of the events, and says what they do and do not determine."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ..._base.errors import InputError
from ..._model.apparatus import ANY_NUMBER
from ..._model.experiment import Experiment
from ..._model.features import feature_set
from ..data import FittedOn, Resources, reportable
from ..events import Events, transfer_matrix
from ..hypotheses import LeftOut, leave_out_unsupported, with_visibility
from ..report import Interval, Visibilities
from ..visibility import why_no_visibility
from . import maximum_likelihood
from .device import Devices, Values, mean_overlap
from .pairs import unknowns_of_pairs
from .refine import refined_visibility
from .rounds import ROUNDS, Rounds
from .sources import SourceFit, mean_visibility
from .unknowns import Solution, Unknowns

# The features of a device that the fit can vary or hold fixed.
_FIT_FEATURES = feature_set(
    "lossy scattershot brightness transmittance g2 indistinguishability visibilities overlaps",
    "efficiency dark_count threshold pixels collision_free min_photons heralds detected",
)

_FITTED_SHARE = 2 / 3  # of the events
_LEAST_EVENTS = 150
_WORK_A_CUBE = 40  # of the modes, for the equations of all the rounds
_LEAST_WORK = 1e8  # that those may take, whatever the budget
_SURPRISING = 7  # events expected, where there is none
_ROUNDS_SHARE = 0.6  # of the work; the rest refines the visibility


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
        LeftOut: the device, the events or the budget do not allow a fit.
    """
    leave_out_unsupported(declared, _FIT_FEATURES)
    if _WORK_A_CUBE * declared.modes**3 > max(resources.work, _LEAST_WORK):
        raise LeftOut(f"the equations of {declared.modes:,} modes cost more than the budget allows")
    if not given.sizes.any() or not transfer_matrix(declared).any():
        raise LeftOut("it needs photons, in the model and in the events")
    start = _start(declared, given)
    one_level = None if np.ptp(given.sizes) else start.level
    devices = Devices(declared, _selection_shown(declared, given), one_level)
    try:
        (allowed,) = np.nonzero(reportable(devices.device(start), given))
    except InputError:
        raise LeftOut("no loss lets the model meet the selection that the events show") from None
    if len(allowed) < _LEAST_EVENTS:
        raise LeftOut(f"it needs {_LEAST_EVENTS} events that the detectors and the selection allow")
    places = resources.rng.permutation(allowed)[: int(_FITTED_SHARE * len(allowed))]
    events = given[places]

    passes = maximum_likelihood.affordable_iterations(devices, start, resources.work)
    if passes and not why_no_visibility(declared, events):
        solution, visibility = _by_law(devices, start, events, passes, resources)
    else:
        solution, visibility = _by_samples(devices, start, events, resources)
    device = solution.device
    sources = SourceFit(declared, solution, visibility)
    fitted_on = FittedOn(np.isin(np.arange(len(given)), places), solution.worth)
    notes = [*_notes_on_loss(declared, device, given), *sources.notes()]
    return Fit(device, fitted_on, visibility, sources.visibilities(), notes, sources.odd_one(level))


def _by_law(
    devices: Devices, start: Values, events: Events, passes: int, resources: Resources
) -> tuple[Solution, Interval | str]:
    """Returns the likeliest device, and its `mean_visibility`."""
    only_visibility = Unknowns(devices.declared, most=1)
    rounds = Rounds(devices, only_visibility, events, resources.part(0, 0.1), by_law=True)
    near = rounds.solve(devices.device(start)).device
    solution = maximum_likelihood.likeliest(devices, near, events, passes, resources.part(0.1, 1))
    return solution, mean_visibility(devices.declared, solution)


def _by_samples(
    devices: Devices, start: Values, events: Events, resources: Resources
) -> tuple[Solution, Interval | str]:
    """Returns the device whose exact samples match the events, and its `mean_visibility`."""
    unknowns = unknowns_of_pairs(devices.declared, events, resources.work / len(ROUNDS))
    rounds = Rounds(devices, unknowns, events, resources.part(0, _ROUNDS_SHARE))
    solution = rounds.solve(devices.device(start))
    rough = mean_visibility(devices.declared, solution)
    if isinstance(rough, str):
        return solution, rough
    device, scale = solution.device, mean_overlap(solution.device)
    rough_of_device = Interval(*(min(1, x / scale) for x in rough))
    rest = resources.part(_ROUNDS_SHARE, 1)
    refined = refined_visibility(device, events, rough_of_device, 4 * rounds.unit, rest)
    device = rounds.settled(with_visibility(device, refined.estimate))
    found = Interval(*(scale * x for x in refined))
    if solution.spreads[unknowns.deviations].any():  # their errors are in the rough one alone
        found = Interval(found.estimate, min(found.low, rough.low), max(found.high, rough.high))
    return solution._replace(device=device), found


def _selection_shown(declared: Experiment, given: Events) -> int | tuple[int, None] | None:
    """Returns the ``detected`` that the events' photon numbers show, beyond what is declared.

    Labs often record only coincidences, and seldom the trials without a click.
    """
    sizes, n, rules = given.sizes, declared.photons, declared.settings.postselect
    fewest, heralded = int(sizes.min()), sum((rules.heralds or {}).values())
    if fewest not in rules._totals or not heralded <= fewest <= declared.most_photons:
        return None
    if not np.ptp(sizes):
        return fewest
    fewer = stats.binom.cdf(fewest - 1, n, min(1, sizes.mean() / n)) * len(sizes)
    is_new = fewest > max(rules._totals.start, heralded) and rules._totals.stop == ANY_NUMBER
    return (fewest, None) if is_new and fewer > _SURPRISING else None


def _start(declared: Experiment, given: Events) -> Values:
    """Returns the declared values, but with no more light than the events have photons."""
    light = float((np.abs(transfer_matrix(declared)) ** 2 @ declared.occupations).sum())
    light *= declared.photons / int(declared.occupations.sum())  # scattershot lights only some
    level = min(0.0, round(math.log(given.sizes.mean() / light), 9))
    sources = len(declared.occupations)
    visibility = declared.settings.noise.indistinguishability
    return Values(
        np.ones(declared.modes), np.ones(sources), level, visibility, np.zeros((sources, sources))
    )


def _notes_on_loss(declared: Experiment, device: Experiment, events: Events) -> list[str]:
    """Returns what the fit assumed of the selection, and cannot tell of the loss."""
    notes = []
    totals = device.settings.postselect._totals
    if totals.start > declared.settings.postselect._totals.start:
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
