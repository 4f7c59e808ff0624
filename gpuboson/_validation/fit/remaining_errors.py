"""What the errors that remain in a refined matrix do to the visibilities, to second order.

The normal equations include them only to first order. Two further terms follow from integrating
the likelihood over the errors by Laplace's method:

- Errors that the events do not resolve damp interference. In a symmetric matrix, such as a Fourier
  one, wrong phases show in no other way.
- Errors that they do resolve are fitted partly to chance, which favours a high visibility.
"""

from __future__ import annotations

import numpy as np

from ..._base.types import Floats
from ..hypotheses import with_visibility
from ..matrix_errors import with_loss
from .linearisation import Linearisation, Point, interior, without_extras
from .matrix_error import MatrixError
from .normal_equations import NormalEquations
from .unknowns import MatrixEffect

DRAWS = 16  # of the remaining errors, for each term
_FURTHER_VARIANCE = 0.15  # of the common visibility, beyond these terms; measured in simulations
_SMALL, _VISIBILITY_STEP = 0.01, 0.02  # relative steps, for finite differences


def remaining_effect(
    linearisation: Linearisation,
    point: Point,
    equations: NormalEquations,
    prior_sds: Floats,
    error: MatrixError,
    rng: np.random.Generator,
) -> MatrixEffect:
    """Returns the effect on the fit that ended at this `point`, with these equations and priors."""
    layout, table = linearisation.layout, linearisation.likelihood.table
    device = without_extras(interior(layout.family, point.device))
    visibility = device.settings.noise.indistinguishability

    def changes(covariance: Floats) -> Floats:
        """Draws (DRAWS, errors) from the part of a covariance that belongs to the matrix."""
        variances, axes = np.linalg.eigh(covariance[np.ix_(layout.matrix, layout.matrix)])
        root: Floats = axes * np.sqrt(variances.clip(0)) @ axes.T
        return rng.normal(size=(DRAWS, len(root))) @ root

    def moved(by: Floats, at: float) -> tuple[Floats, Floats]:
        """Returns the probabilities at this visibility, and how each change moves them."""
        columns = layout.columns(point.errors + np.vstack([np.zeros_like(point.errors), by]))
        weights = linearisation.of_extras + linearisation.likelihood.weights(
            with_visibility(device, at), with_loss(device, columns)
        )
        probabilities = weights / table.totals(weights)
        return probabilities[0], probabilities[1:] - probabilities[0]

    covariance = equations.solve(prior_sds)[1]
    to_sources = covariance[:, : layout.sources.count]  # turns a gradient into their shifts
    drawn = changes(covariance)
    shared = np.mean(np.split(moved(np.vstack([drawn, -drawn]), visibility)[1], 2), axis=0)
    shifts = (shared * table.events_of_input) @ linearisation.scores.T @ to_sources
    damping = shifts.mean(axis=0)

    of_matrix = np.where(np.isin(np.arange(layout.count), layout.matrix), prior_sds, 0)
    drawn = _SMALL * changes(equations.solve(of_matrix)[1])

    def resolved(at: float) -> float:
        """Returns how many errors the events would resolve at this visibility."""
        probabilities, differences = moved(drawn, at)
        weights = table.events_of_input / probabilities.clip(1e-12)
        return float(np.mean(differences**2 @ weights)) / _SMALL**2

    step = _VISIBILITY_STEP * visibility
    overfitting = (resolved(visibility) - resolved(visibility - step)) / step / 2 * to_sources[0]
    # Only the most probable error counts here, since the events often say nothing of such damping.
    share = min(1.0, (error.estimate / error.allowed) ** 2)
    scatter = np.atleast_2d(np.cov(shifts.T))
    scatter += np.outer(damping, damping) * (error.spread / error.allowed**2) ** 2
    scatter *= share**2
    scatter[0, 0] += _FURTHER_VARIANCE * covariance[0, 0]
    return MatrixEffect(
        share * damping + overfitting,
        scatter,
        np.zeros(device.modes),
        unseen=(1 - share) * damping / error.allowed**2,
    )
