"""Fits a device to a part of the events, and says what they do and do not determine."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..._base.errors import InputError
from ..._base.types import Complexes
from ..._model.experiment import Experiment
from ..._model.features import feature_set
from ..data import Declaration, FittedOn, Resources, ValidationData, reportable
from ..events import Events, mean_squared_overlap, transfer_matrix, with_inputs_of
from ..extra_counts import unlit_modes
from ..hypotheses import LeftOut, leave_out_unsupported
from ..report import Interval, Intervals, Visibilities
from ..report_text import list_text
from ..visibility import why_no_visibility
from . import first_guess, fitted_values, maximum_likelihood
from .device_family import DeviceFamily, Parameters
from .matrix_error import MatrixError
from .mode_pairs import unknowns_of_pairs
from .moment_matching import UNITS_BY_ITERATION, MomentMatching
from .refine import refined_visibility
from .sources import SourceFit, allowing_for, mean_visibility, note_on_unseen_errors
from .unknowns import MatrixEffect, Solution
from .unrefined import with_matrix_errors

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
_MOMENTS_SHARE = 0.6  # of the work; the rest refines the visibility
_UNREFINED_SHARE = 0.15  # further work, for the errors of a matrix that is not refined


@dataclass(frozen=True)
class Fit:
    """A fitted device.

    Attributes:
        device: the declared device with the fitted settings, and with any refined columns.
        fitted_on: the events that were used, which the tests must leave out.
        visibility: the mean over the pairs of sources, or why the events do not give it.
        visibilities: the visibility of each pair.
        intervals: those of the other values that were fitted.
        matrix: the refined matrix, if there is one.
        matrix_error: the error of the given matrix, unless that was taken as exact.
        is_matrix_wrong: whether it is further off than errors of measurement explain.
        finds_loss: whether the events determine the overall loss.
        notes: what the events do not determine, and any post-selection that they show.
        outlier_note: a sentence on a source whose visibilities stand out, if there is one.
    """

    device: Experiment
    fitted_on: FittedOn
    visibility: Interval | str
    visibilities: Visibilities
    intervals: dict[str, Interval | Intervals]
    matrix: Complexes | None
    matrix_error: MatrixError | None
    is_matrix_wrong: bool
    finds_loss: bool
    notes: list[str]
    outlier_note: str | None

    def validation_data(
        self, given: Events, resources: Resources, rivals: Mapping[str, Events] | None = None
    ) -> ValidationData:
        """Returns the references with which the other events of those `given` are judged."""
        remaining = self.matrix_error.allowed if self.matrix_error and self.matrix is None else 0
        return ValidationData(self.device, given, resources, self.fitted_on, remaining, rivals)


def fit_device(declared: Declaration, given: Events, resources: Resources) -> Fit:
    """Fits the visibilities, the loss, any extra counts, and the errors of the matrix.

    Raises:
        LeftOut: the device, the events or the budget do not allow a fit.
    """
    device, declared_error = declared.device, declared.matrix_error
    leave_out_unsupported(device, _FIT_FEATURES)
    if _WORK_PER_CUBE * device.modes**3 > max(resources.work, _MIN_WORK):
        raise LeftOut(f"the equations of {device.modes:,} modes cost more than the budget allows")
    if not given.sizes.any() or not transfer_matrix(device).any():
        raise LeftOut("it needs photons, in the model and in the events")
    order = resources.rng.permutation(len(given))
    families, start = first_guess.families(with_inputs_of(device, given[order]), given)
    try:
        allowed = order[reportable(families[-1].device(start), given)[order]]
    except InputError:
        raise LeftOut("no loss lets the model meet the selection that the events show") from None
    if len(allowed) < _MIN_EVENTS:
        raise LeftOut(f"it needs {_MIN_EVENTS} events that the detectors and the selection allow")
    places = allowed[: int(_FITTED_SHARE * len(allowed))]
    events = given[places]
    if events.inputs is not None:  # the samples of the fit must have just these events' inputs
        families, _ = first_guess.families(with_inputs_of(device, events), given)

    family, solution, visibility = _solved(families, start, events, declared_error, resources)
    is_refined = solution.matrix_error is not None
    is_open = declared_error != 0 and not is_refined and not solution.is_matrix_wrong
    if is_open and not isinstance(visibility, str):
        part = resources.part(1 - _UNREFINED_SHARE, 1)
        try:
            solution = with_matrix_errors(family.declared, declared_error, solution, events, part)
        except LeftOut as reason:
            visibility = f"it must allow for the errors of the matrix, and {reason}"
    error, effect = solution.matrix_error, solution.matrix_effect or MatrixEffect.none(solution)
    notes = _notes_on_loss(device, solution.device, family)
    if solution.is_matrix_wrong:
        visibility = "it assumes that the matrix is right"
        notes.append(
            "no errors of measurement reconcile the matrix with the events, so the fit allows for "
            "none. Check the matrix, the input, the order of the modes and the detectors."
        )
    elif declared_error and error is None:
        error = MatrixError.declared(declared_error)
    elif declared_error and error and not error.is_declared:
        notes.append(f"the matrix is further off than the declared {declared_error:g}.")
    if not isinstance(visibility, str):
        visibility = allowing_for(effect, family.declared, solution, visibility)
        notes += note_on_unseen_errors(effect, family.declared, solution, visibility)

    sources = SourceFit(device, solution, visibility, effect)
    intervals = fitted_values.intervals(family, solution, sources, effect)
    if "g2" in intervals and "dark_count" not in intervals:
        notes.append(
            "the extra photons are put down to g2, but dark counts would give them too. Declare "
            "those with --dark-count."
        )
    if error and not error.is_declared:
        intervals["matrix_error"] = Interval(*error[:3])
    is_fitted = np.isin(np.arange(len(given)), places)
    return Fit(
        solution.device,
        FittedOn(is_fitted, solution.effective_size, solution.parameters),
        visibility,
        sources.visibilities(),
        intervals,
        fitted_values.whole_matrix(solution.device) if is_refined else None,
        error,
        solution.is_matrix_wrong,
        not family.has_fixed_photon_number,
        [*notes, *sources.notes()],
        sources.outlier_note(declared.level),
    )


def _solved(
    families: list[DeviceFamily],
    start: Parameters,
    events: Events,
    matrix_error: float | None,
    resources: Resources,
) -> tuple[DeviceFamily, Solution, Interval | str]:
    """Fits by the best method that is affordable. Returns the family, its device and visibility."""
    for family in [] if why_no_visibility(families[0].declared, events) else families:
        refines = matrix_error != 0
        if plan := maximum_likelihood.affordable_plan(
            family, start, events, refines, resources.work
        ):
            solution = maximum_likelihood.maximise(plan, start, events, matrix_error, resources)
            return family, solution, mean_visibility(family.declared, solution)
    return families[-1], *_fit_by_moments(families[-1], start, events, resources)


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
    visibility = Interval(*(scale * x for x in refined))
    # Only the preliminary interval includes the errors of the pairs' deviations.
    if solution.prior_sds[unknowns.deviations].any():
        visibility = Interval(
            visibility.estimate,
            min(visibility.low, preliminary.low),
            max(visibility.high, preliminary.high),
        )
    solution = solution._replace(by_permanents=refined is not preliminary_factor)
    return matching.with_visibility(solution, refined.estimate), visibility


def _notes_on_loss(declared: Experiment, device: Experiment, family: DeviceFamily) -> list[str]:
    """Returns notes on the post-selection that the fit assumed, and on undetermined loss."""
    notes = []
    totals = device.settings.postselect._totals
    is_selected = totals.start > declared.settings.postselect._totals.start
    sizes = f"all events have {totals.start} photons{'' if len(totals) == 1 else ' or more'}"
    if family.has_fixed_photon_number:
        since = f"{sizes}, and the fit selects those"
        if not is_selected:
            since = "all events have the same number of photons"
            since += ", extra counts aside" * (len(totals) > 1 and bool(family.extras.any()))
        notes.append(f"the overall loss is not determined, since {since}.")
    elif is_selected:
        notes.append(f"{sizes}, so the fit selects those.")
    heralds = list(declared.settings.postselect.heralds or ())
    dark = np.flatnonzero(unlit_modes(declared) | ~transfer_matrix(declared).any(axis=1)).tolist()
    if modes := sorted({*heralds, *dark}):
        notes.append(
            "the efficiencies of heralds and of unlit modes are not determined: "
            f"{list_text(modes)}."
        )
    return notes
