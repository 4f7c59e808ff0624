"""The errors of a matrix that is too large to refine: their size, and their effect on a fit.

They make the counts in pairs of modes scatter more than chance would. The closed forms of nearby
matrices say how much, and how far the same errors move the fitted values.
"""

from __future__ import annotations

import numpy as np

from ..._base.types import Complexes, Floats
from ..._model.experiment import Experiment
from ..data import Resources
from ..events import Events, has_closed_form, hides_collisions, visibility_of_pairs
from ..hypotheses import simulate
from ..matrix_errors import nearby_columns, variance_margin, with_loss
from ..moments import PairRates, Rates, closed_form_rates, measured_rates
from .matrix_error import MatrixError
from .mode_pairs import PairScores
from .unknowns import MatrixEffect, Solution

_PROBED_ERROR = 0.05  # all effects grow as the error's square, so one size serves
_PARTS = 8  # of the events. Products of different parts' residuals have no bias from chance.
_SAMPLES_PER_EVENT, _MAX_SAMPLES = 4, 400_000
_MARGIN = 1.5  # on the variance of the scatter, whose terms are not quite independent


def with_matrix_errors(
    declared: Experiment,
    declared_error: float | None,
    solution: Solution,
    events: Events,
    resources: Resources,
) -> Solution:
    """Returns a `solution` that took the matrix as exact, with its error and that error's effect.

    Raises:
        LeftOut: the fitted device cannot be sampled.
    """
    device, visibility = solution.device, solution.device.settings.noise.indistinguishability
    sources, seen = PairRates(device), 1 - np.eye(device.modes) * hides_collisions(device)
    pairs_per_event = float(np.mean(events.sizes * (events.sizes - 1)))

    def closed_form(columns: Complexes) -> Rates:
        """Returns a matrix's rates, scaled to the events' number of pairs."""
        rows = with_loss(device, columns)
        classical, exchange = sources.of(rows)
        pairs = (classical + visibility * exchange).clip(0) * seen
        pairs *= pairs_per_event / max(pairs.sum(), 1e-300)
        return Rates(np.abs(rows) ** 2 @ sources.means, pairs)

    given = closed_form(device.occupied)
    scores = PairScores(declared, device, solution.unknowns, given, events)
    work_each = sources.work(device.modes) + device.modes**2 * (50 + 2 * solution.unknowns.count)
    shifts, scatters, singles = [], [], []
    for columns in nearby_columns(
        device, _PROBED_ERROR, work_each, resources.work / 3, resources.rng
    ):
        rates = closed_form(columns)
        shift, residuals = scores.explain(rates.pairs - given.pairs)
        shifts.append(shift / _PROBED_ERROR)
        scatters.append((residuals**2).sum() / _PROBED_ERROR**2)
        singles.append((rates.singles - given.singles) / given.singles.clip(1e-300) / _PROBED_ERROR)

    scatter, noise = _excess_scatter(device, scores, events, resources.part(1 / 3, 1))
    cells = max(1, scores.free_cells)
    directions = min(cells, device.occupied.size)  # that carry most of the errors' effect

    def log_likelihood(errors: Floats) -> Floats:
        expected = np.mean(scatters) * errors**2 * (scores.free_cells > 0)
        variances = (
            2 * _MARGIN * (cells * noise**2 + 2 * noise * expected + expected**2 / directions)
        )
        return np.asarray(-((scatter - expected) ** 2 / variances + np.log(variances)) / 2)

    error = MatrixError.of(log_likelihood, declared_error)
    if error.is_too_large(declared_error, device):
        return solution._replace(is_matrix_wrong=True)
    bias = np.mean(shifts, axis=0) / _PROBED_ERROR  # for each unit of the error's square
    covariance = np.atleast_2d(np.cov(np.transpose(shifts))) * variance_margin(device)
    covariance = covariance * error.allowed**2 + np.outer(bias, bias) * error.spread**2
    by_mode = np.std(singles, axis=0) * error.allowed
    # Each of an exchange's four entries is damped, except for what unitarity restores. Permanents
    # see all of that, while the pairs of modes also rest on bunching, which no error damps.
    full = -4 * max(0.5, 1 - len(device.occupations) / 2 / device.modes)
    full *= visibility_of_pairs(device)
    of_permanents = full * error.allowed**2, (full * error.spread) ** 2
    effect = MatrixEffect(bias * error.allowed**2, covariance, by_mode, of_permanents)
    return solution._replace(matrix_error=error, matrix_effect=effect)


def _excess_scatter(
    device: Experiment, scores: PairScores, events: Events, resources: Resources
) -> tuple[float, float]:
    """Compares the events' pair rates with the device's.

    Returns:
        The sum of the squared residuals of `PairScores.explain`, less the part that is due to
        chance; and the variance that chance gives each residual.
    """
    noise, modes = 1 / len(events), device.modes
    if has_closed_form(device):
        expected = [closed_form_rates(device)] * _PARTS
    else:
        count = min(_SAMPLES_PER_EVENT * len(events), _MAX_SAMPLES)
        samples = simulate(
            device, count, resources.work, resources.seed(), resources.selector
        ).events
        expected = [measured_rates(part, modes) for part in _parts(samples)]
        noise += 1 / len(samples)
    residuals = np.array(
        [
            scores.explain(measured_rates(part, modes).pairs - rates.pairs)[1]
            for part, rates in zip(_parts(events), expected, strict=True)
        ]
    )
    products = (residuals.sum(axis=0) ** 2).sum() - (residuals**2).sum()
    return float(products) / (_PARTS * (_PARTS - 1)), noise


def _parts(events: Events) -> list[Events]:
    """Divides the events into `_PARTS` runs of nearly equal length."""
    return [events[places] for places in np.array_split(np.arange(len(events)), _PARTS)]
