"""Closed forms for the first two moments of the occupations. They need no permanents."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._base.memory import check_fits
from .._base.types import Floats
from .._model.experiment import Experiment, InputState, check_fixed_experiment
from .._model.settings import Settings


def _intensities(experiment: Experiment) -> tuple[Floats, Floats]:
    """|a_ij|^2 of the occupied columns, and their photons t_j."""
    return np.abs(experiment.occupied) ** 2, experiment.occupations.astype(np.float64)


def mean_occupations(
    matrix: ArrayLike, input_state: InputState = None, *, lossy: bool = False
) -> Floats:
    """Returns E[s_i], (m,). `Sampler` describes the arguments.

    Example:
        >>> import gpuboson as gb
        >>> gb.mean_occupations([[0.6, 0.8], [0.8, -0.6]], [2, 0])
        array([0.72, 1.28])
    """
    p, t = _intensities(check_fixed_experiment(matrix, input_state, Settings.of(lossy)))
    return p @ t


def correlations(
    matrix: ArrayLike, input_state: InputState = None, *, lossy: bool = False
) -> Floats:
    """Returns the covariance E[s_i s_j] - E[s_i] E[s_j], (m, m), in O(m^2 n) time."""
    experiment = check_fixed_experiment(matrix, input_state, Settings.of(lossy))
    check_fits(
        32 * experiment.modes**2,
        f"the correlations of {experiment.modes:,} modes",
        "pass only the rows that you need, with lossy=True",
    )
    a = experiment.occupied
    p, t = _intensities(experiment)
    exchange = (a * t) @ a.conj().T
    covariance: Floats = exchange.real**2
    covariance += exchange.imag**2
    covariance -= (p * (t * (t + 1))) @ p.T
    covariance[np.diag_indices(len(p))] += p @ t
    return covariance


def collision_bound(
    matrix: ArrayLike, input_state: InputState = None, *, lossy: bool = False
) -> float:
    """Returns the paper's bound on the chance that some mode holds two photons or more.

    It is the mean number of pairs that share a mode, sum_i E[s_i (s_i - 1)] / 2, and may exceed 1.
    Over Haar matrices, with n single photons, its mean is n (n - 1) / (m + 1).
    """
    p, t = _intensities(check_fixed_experiment(matrix, input_state, Settings.of(lossy)))
    return max(0.0, float(((p @ t) ** 2 - p**2 @ (t * (t + 1) / 2)).sum()))
