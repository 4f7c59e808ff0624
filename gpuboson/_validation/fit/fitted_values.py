"""Gives each value that a fit has moved an interval, and returns a refined matrix in full."""

from __future__ import annotations

import numpy as np

from ..._base.types import Complexes, Floats
from ..._model.experiment import Experiment
from ..report import Interval, Intervals
from ..statistics import NORMAL_QUANTILE
from .device_family import DeviceFamily, extras_of
from .sources import SourceFit
from .unknowns import MatrixEffect, Solution

_MARGIN_OF_BEST = 1.5  # on the error of the best detector, which chance may have made the best
_MAX_HALF_WIDTH = 3  # in standard errors, above a value that is near 0


def intervals(
    family: DeviceFamily, solution: Solution, sources: SourceFit, effect: MatrixEffect
) -> dict[str, Interval | Intervals]:
    """Returns the settings that differ from the declared ones, with their confidence intervals."""
    device, errors = solution.device, solution.errors
    found = family.parameters_of(device)
    efficiency = np.broadcast_to(device.settings.detectors.efficiency, device.modes)
    transmittance = np.broadcast_to(device.transmittance, len(device.occupations))

    # These are relative errors. The best detector sets the scale of both kinds of loss.
    by_mode = np.hypot(errors.efficiencies / found.efficiencies, effect.efficiencies)
    by_mode *= errors.efficiencies.any()
    of_best = _MARGIN_OF_BEST * by_mode[efficiency.argmax()]
    by_source = np.zeros(len(transmittance))
    if solution.prior_sds[solution.unknowns.transmittances].any():
        by_source = sources.transmittance_errors() / found.transmittances
    of_scale = errors.log_scale * (transmittance.max() == 1)  # the sources can take no more of it
    relative = {
        "efficiency": (efficiency, np.sqrt(by_mode**2 + of_best**2 + of_scale**2)),
        "transmittance": (transmittance, np.sqrt(by_source**2 + of_best**2 + errors.log_scale**2)),
    }
    declared = family.declared
    moved = {
        "efficiency": not np.allclose(efficiency, declared.settings.detectors.efficiency, 1e-5, 0),
        "transmittance": not np.allclose(transmittance, declared.transmittance, 1e-5, 0)
        and bool(errors.log_scale or by_source.any()),
    }
    result: dict[str, Interval | Intervals] = {
        name: Intervals(*_of_probabilities(values, values * error))
        for name, (values, error) in relative.items()
        if moved[name]
    }
    by_extra = np.transpose(_of_probabilities(extras_of(device), errors.extras * family.extras))
    for name, values, error in zip(("g2", "dark_count"), by_extra, errors.extras, strict=True):
        if error:
            result[name] = Interval(*values.tolist())
    return result


def _of_probabilities(values: Floats, errors: Floats) -> tuple[Floats, Floats, Floats]:
    """Returns (values, low, high). As for a count, the interval is symmetric in the square root."""
    roots = np.sqrt(values)
    half_widths = NORMAL_QUANTILE * errors / (2 * roots.clip(1e-150))
    high = np.minimum((roots + half_widths) ** 2, values + _MAX_HALF_WIDTH * errors)
    return np.array(values), (roots - half_widths).clip(0) ** 2, high.clip(0, 1)


def whole_matrix(device: Experiment) -> Complexes:
    """Returns the given matrix, with the device's refined columns in place of the occupied ones.

    If it was unitary, the other columns change as little as will keep it so.
    """
    matrix = np.array(device.matrix, np.complex128)
    others = np.setdiff1d(np.arange(matrix.shape[1]), device.occupied_columns)
    is_unitary = np.allclose(matrix.conj().T @ matrix, np.eye(matrix.shape[1]), atol=1e-4)
    matrix[:, device.occupied_columns] = columns = device.occupied
    if is_unitary and len(others) and not device.settings.lossy:
        rest = matrix[:, others] - columns @ (columns.conj().T @ matrix[:, others])
        left, _, right = np.linalg.svd(rest, full_matrices=False)
        matrix[:, others] = left @ right
    return matrix
