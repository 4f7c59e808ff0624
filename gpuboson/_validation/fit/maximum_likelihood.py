"""The maximum-likelihood fit, for a device whose full distribution can be computed many times.

In few modes, above all with threshold detectors, whole outcomes are much more informative than the
counts in pairs of modes. They also determine the errors of the matrix, which have a normal prior.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.types import Floats, Mask
from ..counted_outcomes import CALL_WORK, input_count, table_work
from ..data import Resources
from ..events import Events
from .device_family import DeviceFamily, Parameters
from .likelihood import Likelihood, by_columns, with_transfer
from .linearisation import Layout, Linearisation, Point, interior, without_extras
from .matrix_error import MatrixError
from .normal_equations import NormalEquations
from .remaining_errors import DRAWS, remaining_effect
from .unknowns import MIN_EXTRAS_FACTOR, WIDE_PRIOR_SD, Solution, StandardErrors, Unknowns

# A round finds the curvature once, and then takes up to `_MAX_STEPS` steps.
_MIN_ROUNDS, _MAX_ROUNDS, _MAX_STEPS = 2, 8, 5
_ROUNDS_BEFORE_GIVING_UP = 4
_TABLES_PER_STEP = 3  # on average, with the pullback, and since most rounds end early
_TOLERANCE, _SLACK = 0.1, 10  # in log-likelihood: for a round to end, and what a step may lose
_MAX_CHANGE = 0.05  # of the probabilities in the last round, in relative terms
_GROUP_PRIOR_SD, _EXTRAS_PRIOR_SD, _MAX_PRIOR_SD = 0.3, 30, 0.3  # the last is for the matrix


class Plan(NamedTuple):
    """The unknowns of a fit, and the most rounds that it may take."""

    layout: Layout
    rounds: int


def affordable_plan(
    family: DeviceFamily, start: Parameters, events: Events, refines: bool, work: float
) -> Plan | None:
    """Returns the fullest fit that `work` pays for, if any. `refines` asks for the matrix too."""
    device = interior(family, family.device(start))
    calls = CALL_WORK * input_count(events)
    full, simple = (
        table_work(with_transfer(x), by_columns(x, events), 0)
        for x in (device, without_extras(device))
    )
    sources = len(device.occupations)
    for with_pairs, refined in (True, refines), (False, refines), (True, False):
        unknowns = Unknowns(
            family.declared,
            np.inf if with_pairs else 1 + sources,
            "they cost more than the budget allows",
        )
        layout = Layout(family, unknowns, refined)
        by_settings = 4 + len(unknowns.deviations) + _MAX_STEPS * _TABLES_PER_STEP
        each = by_settings * (calls + full) + (sources + device.modes) * full
        of_matrix = (len(layout.matrix) + 2 * DRAWS * refined) * simple + 20 * layout.count**3
        rounds = (work + of_matrix) / (each + of_matrix) if full < np.inf else 0
        if rounds >= _MIN_ROUNDS + refined:
            return Plan(layout, min(int(rounds), _MAX_ROUNDS))
    return None


def maximise(
    plan: Plan, start: Parameters, events: Events, matrix_error: float | None, resources: Resources
) -> Solution:
    """Maximises the likelihood of the events by Fisher scoring, with shrinkage.

    The first round takes the matrix as exact, and the later ones refine it. If it proves to be
    wrong rather than inexact, the fit is repeated without that.

    Args:
        plan: the unknowns and the rounds.
        start: the first guess.
        events: the events to fit.
        matrix_error: as the caller declared it.
        resources: for the engine and the progress bar.
    """
    layout, family = plan.layout, plan.layout.family
    point = layout.point(start, np.zeros(len(layout.matrix)))
    likelihood = Likelihood(interior(family, point.device), events, resources.selector)
    table = likelihood.table
    probabilities = likelihood.probabilities(family.selected(point.device))
    # Under heavy loss, the few outcomes with several photons are the ones that matter.
    pairs = np.concatenate([(modes >= 0).sum(axis=1) ** 2 for modes in table.outcomes])
    for number in range(plan.rounds):
        resources.on_progress(number / plan.rounds)
        with_matrix = number > 0 and len(layout.matrix) > 0
        linearisation = Linearisation(layout, likelihood, point, with_matrix)
        before, extras_before = probabilities, 1 + layout.vector(point)[layout.extras]
        for _ in range(_MAX_STEPS):
            equations = linearisation.equations(point, probabilities, exact=False)
            prior_sds, error = _priors(layout, equations, with_matrix, matrix_error)
            vector = layout.vector(point)
            for_step = equations
            if number:  # the first round is too far from the maximum to be worth a pullback
                for_step = linearisation.equations(point, probabilities, exact=True)
            point, probabilities = _step(
                layout, likelihood, for_step, prior_sds, point, probabilities
            )
            step = layout.vector(point) - vector
            if step @ equations.information @ step / 2 < _TOLERANCE:
                break
        change = pairs @ np.abs(probabilities - before) / (pairs @ before)
        extras = np.abs(np.log((1 + layout.vector(point)[layout.extras]) / extras_before))
        is_settled = max(change, extras.max() / 5) < _MAX_CHANGE and number > 0
        # Far from the solution, any misfit looks like an error of the matrix.
        is_late = is_settled or number >= min(_ROUNDS_BEFORE_GIVING_UP, plan.rounds - 1)
        if is_late and error and error.is_too_large(matrix_error, point.device):
            fixed = Plan(Layout(family, layout.sources, False), plan.rounds)
            return maximise(fixed, start, events, 0, resources)._replace(is_matrix_wrong=True)
        if is_settled:
            break
    solution = _solution(layout, point, equations, prior_sds, len(events))
    if error is None:
        return solution
    effect = remaining_effect(linearisation, point, equations, prior_sds, error, resources.rng)
    return solution._replace(matrix_error=error, matrix_effect=effect)


def _priors(
    layout: Layout, equations: NormalEquations, with_matrix: bool, declared_error: float | None
) -> tuple[Floats, MatrixError | None]:
    """Returns each unknown's prior standard deviation, and any error of the matrix.

    A declared value gets 0, and so stays as it is, unless the events speak against it.
    """
    family, groups = layout.family, [*layout.sources.groups, layout.efficiencies]
    prior_sds = np.full(layout.count, float(WIDE_PRIOR_SD))
    prior_sds[np.concatenate(groups)] = _GROUP_PRIOR_SD
    prior_sds[layout.efficiencies] = 1  # a detector may be dead
    prior_sds[layout.log_scale] *= not family.has_fixed_photon_number
    prior_sds[layout.extras] = _EXTRAS_PRIOR_SD * (family.extras > 0)
    error = None
    if with_matrix:
        of_entries = equations.marginalised(layout.matrix, prior_sds)
        error = MatrixError.of_entries(of_entries, declared_error)
    prior_sds[layout.matrix] = min(error.allowed, _MAX_PRIOR_SD) if error else 0

    others = np.arange(layout.count - len(layout.matrix))
    of_others = equations.marginalised(others, prior_sds)
    chosen = of_others.empirical_bayes_prior(prior_sds[others], groups)
    singles = np.append(layout.log_scale, layout.extras)
    is_declared = np.append(family.declares_loss, family.declared_extras) & (chosen[singles] > 0)
    prior_sds[others] = of_others.with_evident_freed(chosen, singles[is_declared])
    return prior_sds, error


def _step(
    layout: Layout,
    likelihood: Likelihood,
    equations: NormalEquations,
    prior_sds: Floats,
    point: Point,
    probabilities: Floats,
) -> tuple[Point, Floats]:
    """Takes one step towards the solution of the equations. Returns it with its probabilities."""

    def solved_with(fixed: Floats, places: Mask) -> Floats:
        values = np.where(places, fixed, 0)
        return values + equations.given(values).solve(np.where(places, 0, prior_sds))[0]

    # Unknowns that would pass their bounds stop there, and the others adapt to that.
    indices, least = np.arange(layout.count), np.full(layout.count, MIN_EXTRAS_FACTOR - 1)
    target = equations.solve(prior_sds)[0]
    target = solved_with(least, np.isin(indices, layout.extras) & (target < least))
    reached = layout.vector(layout.moved(point, target))
    target[layout.matrix] = solved_with(reached, ~np.isin(indices, layout.matrix))[layout.matrix]

    def log_posterior(point: Point, probabilities: Floats) -> float:
        ratios = layout.vector(point) / np.where(prior_sds > 0, prior_sds, np.inf)
        return likelihood.log_of(probabilities) - float(ratios @ ratios) / 2

    # A step that overshoots is shortened. One that restores declared values may lose some
    # likelihood.
    vector = layout.vector(point)
    restored = (prior_sds == 0) & (np.abs(vector) > 1e-4) & (equations.information.diagonal() > 0)
    slack = _TOLERANCE + restored.any() * (_SLACK + layout.count - len(layout.matrix))
    least_value = log_posterior(point, probabilities) - slack
    for length in 1, 0.4, 0.1:
        moved = layout.moved(point, target if length == 1 else vector + length * (target - vector))
        found = likelihood.probabilities(layout.family.selected(moved.device))
        if log_posterior(moved, found) > least_value:
            return moved, found
    return point, probabilities


def _solution(
    layout: Layout, point: Point, equations: NormalEquations, prior_sds: Floats, events: int
) -> Solution:
    """Returns the solution at a point, with errors that hardly depend on any shrinkage."""
    sources = np.arange(layout.sources.count)
    wide = prior_sds.copy()
    wide[layout.efficiencies] = WIDE_PRIOR_SD
    of_sources = equations.marginalised(sources, wide)

    wide[np.concatenate([layout.efficiencies, *layout.sources.groups])] = 1
    covariance = equations.solve(wide * (prior_sds > 0))[1]
    variances = covariance.diagonal().copy()
    if prior_sds[layout.efficiencies].any():  # the part that is common to all has no meaning
        variances[layout.efficiencies] -= 1 / len(layout.efficiencies)
    errors = np.sqrt(variances.clip(0))
    others = errors[layout.efficiencies], float(errors[layout.log_scale[0]]), errors[layout.extras]
    parameters = float((equations.solve(prior_sds)[1] * equations.information).sum())
    return Solution(
        point.device,
        layout.sources,
        of_sources,
        prior_sds[sources],
        StandardErrors(*others),
        events,
        parameters,
    )
