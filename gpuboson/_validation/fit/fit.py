"""Fits a device to a part of the events, and says what they do and do not determine."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ..._base.errors import InputError
from ..._model.apparatus import ANY_NUMBER
from ..._model.emitted import Emitted
from ..._model.experiment import Experiment
from ..._model.features import feature_set
from ..data import FittedOn, Resources, reportable
from ..events import Events, transfer_matrix
from ..hypotheses import LeftOut, leave_out_unsupported, with_visibility
from ..report import Interval, Visibilities
from ..visibility import why_no_visibility
from . import maximum_likelihood
from .device_family import DeviceFamily, Parameters, mean_squared_overlap
from .mode_pairs import unknowns_of_pairs
from .moment_matching import UNITS_BY_ITERATION, MomentMatching
from .refine import refined_visibility
from .sources import SourceFit, mean_visibility
from .unknowns import Solution, Unknowns

# The features of a device that the fit can vary or hold fixed.
_FIT_FEATURES = feature_set(
    "lossy scattershot brightness transmittance g2 indistinguishability visibilities overlaps",
    "photon_numbers",
    "efficiency dark_count threshold pixels collision_free min_photons heralds detected",
)

_FITTED_SHARE = 2 / 3  # of the events
_MIN_EVENTS = 150
_WORK_PER_CUBE = 40  # times modes^3: the work of solving the equations in all iterations
_MIN_WORK = 1e8  # the equations may take this much whatever the budget
# If this many events with fewer photons are expected and none is seen, post-selection is assumed.
_MIN_MISSING_EVENTS = 7
_MOMENTS_SHARE = 0.6  # of the work; the rest refines the visibility


@dataclass(frozen=True)
class Fit:
    """A fitted device.

    Attributes:
        device: the declared device with the fitted settings.
        fitted_on: the events that were used, which the tests must leave out.
        visibility: the mean over the pairs of sources, or why the events do not give it.
        visibilities: the visibility of each pair.
        notes: what the events do not determine, and any post-selection that they show.
        outlier_note: a sentence on a source whose visibilities stand out, if there is one.
    """

    device: Experiment
    fitted_on: FittedOn
    visibility: Interval | str
    visibilities: Visibilities
    notes: list[str]
    outlier_note: str | None


def fit_device(declared: Experiment, given: Events, level: float, resources: Resources) -> Fit:
    """Fits the visibilities, the efficiencies and the transmittances. `level` is `validate`'s.

    Raises:
        LeftOut: the device, the events or the budget do not allow a fit.
    """
    leave_out_unsupported(declared, _FIT_FEATURES)
    if _WORK_PER_CUBE * declared.modes**3 > max(resources.work, _MIN_WORK):
        raise LeftOut(f"the equations of {declared.modes:,} modes cost more than the budget allows")
    if not given.sizes.any() or not transfer_matrix(declared).any():
        raise LeftOut("it needs photons, in the model and in the events")
    start = _initial_parameters(declared, given)
    fixed_log_scale = None if np.ptp(given.sizes) else start.log_scale
    family = DeviceFamily(declared, _inferred_selection(declared, given), fixed_log_scale)
    try:
        (allowed,) = np.nonzero(reportable(family.device(start), given))
    except InputError:
        raise LeftOut("no loss lets the model meet the selection that the events show") from None
    if len(allowed) < _MIN_EVENTS:
        raise LeftOut(f"it needs {_MIN_EVENTS} events that the detectors and the selection allow")
    places = resources.rng.permutation(allowed)[: int(_FITTED_SHARE * len(allowed))]
    events = given[places]

    iterations = maximum_likelihood.affordable_iterations(family, start, resources.work)
    if iterations and not why_no_visibility(declared, events):
        solution, visibility = _fit_by_maximum_likelihood(
            family, start, events, iterations, resources
        )
    else:
        solution, visibility = _fit_by_moments(family, start, events, resources)
    device = solution.device
    sources = SourceFit(declared, solution, visibility)
    fitted_on = FittedOn(np.isin(np.arange(len(given)), places), solution.effective_size)
    notes = [*_notes_on_loss(declared, device, given), *sources.notes()]
    return Fit(
        device, fitted_on, visibility, sources.visibilities(), notes, sources.outlier_note(level)
    )


def _fit_by_maximum_likelihood(
    family: DeviceFamily, start: Parameters, events: Events, iterations: int, resources: Resources
) -> tuple[Solution, Interval | str]:
    """Returns the maximum-likelihood device, and its `mean_visibility`."""
    only_visibility = Unknowns(family.declared, max_count=1)
    matching = MomentMatching(
        family, only_visibility, events, resources.part(0, 0.1), use_distribution=True
    )
    first_guess = matching.solve(family.device(start)).device
    solution = maximum_likelihood.maximise(
        family, first_guess, events, iterations, resources.part(0.1, 1)
    )
    return solution, mean_visibility(family.declared, solution)


def _fit_by_moments(
    family: DeviceFamily, start: Parameters, events: Events, resources: Resources
) -> tuple[Solution, Interval | str]:
    """Returns the device whose moments match those of the events, and its `mean_visibility`."""
    unknowns = unknowns_of_pairs(family.declared, events, resources.work / len(UNITS_BY_ITERATION))
    matching = MomentMatching(family, unknowns, events, resources.part(0, _MOMENTS_SHARE))
    solution = matching.solve(family.device(start))
    preliminary = mean_visibility(family.declared, solution)
    if isinstance(preliminary, str):
        return solution, preliminary
    device, scale = solution.device, mean_squared_overlap(solution.device)
    preliminary_factor = Interval(*(min(1, x / scale) for x in preliminary))
    rest = resources.part(_MOMENTS_SHARE, 1)
    refined = refined_visibility(device, events, preliminary_factor, 4 * matching.unit, rest)
    device = matching.with_refitted_loss(with_visibility(device, refined.estimate))
    visibility = Interval(*(scale * x for x in refined))
    # Only the preliminary interval includes the errors of the pairs' deviations.
    if solution.prior_sds[unknowns.deviations].any():
        visibility = Interval(
            visibility.estimate,
            min(visibility.low, preliminary.low),
            max(visibility.high, preliminary.high),
        )
    return solution._replace(device=device), visibility


def _inferred_selection(declared: Experiment, given: Events) -> int | tuple[int, None] | None:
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
    return (fewest, None) if is_new and fewer > _MIN_MISSING_EVENTS else None


def _initial_parameters(declared: Experiment, given: Events) -> Parameters:
    """Returns the declared parameters, with enough loss not to exceed the events' photon number."""
    light = float((np.abs(transfer_matrix(declared)) ** 2 @ Emitted.of(declared).means).sum())
    light *= declared.photons / int(declared.occupations.sum())  # scattershot lights only some
    log_scale = min(0.0, round(math.log(given.sizes.mean() / light), 9))
    sources = len(declared.occupations)
    visibility = declared.settings.noise.indistinguishability
    return Parameters(
        np.ones(declared.modes),
        np.ones(sources),
        log_scale,
        visibility,
        np.zeros((sources, sources)),
    )


def _notes_on_loss(declared: Experiment, device: Experiment, events: Events) -> list[str]:
    """Returns notes on the post-selection that the fit assumed, and on undetermined loss."""
    notes = []
    totals = device.settings.postselect._totals
    if totals.start > declared.settings.postselect._totals.start:
        more = "" if len(totals) == 1 else " or more"
        notes.append(f"all events have {totals.start} photons{more}, so the fit selects those.")
    if not np.ptp(events.sizes):
        notes.append(
            "the overall loss is not determined, since all events have the same number of photons."
        )
    heralds = list(declared.settings.postselect.heralds or ())
    dark = np.flatnonzero(~transfer_matrix(declared).any(axis=1)).tolist()
    if modes := sorted({*heralds, *dark}):
        mode_list = ", ".join(map(str, modes[:10])) + (", ..." if len(modes) > 10 else "")
        notes.append(
            f"the efficiencies of heralds and of unlit modes are not determined: {mode_list}."
        )
    return notes
