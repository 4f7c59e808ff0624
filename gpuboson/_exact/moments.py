"""The first two moments of the occupations.

They have closed forms if the detectors count photons. With threshold or pixel detectors they come
from click_moments.py, and with post-selection from the full distribution.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from .._base.memory import check_fits
from .._base.types import Floats
from .._model.apparatus import Detectors, Noise, PostSelect
from .._model.detection import Detection
from .._model.experiment import Experiment, InputState, check_fixed_experiment
from .._model.features import check_supported, feature_set
from .._model.settings import Settings
from .click_moments import CLICK_FEATURES, ClickMoments
from .distribution import SAMPLE_INSTEAD, kept_distribution
from .fock_distribution import FOCK_FEATURES

# The features that the closed forms of this file handle.
_CLOSED_FORM_FEATURES = feature_set(
    "lossy brightness transmittance g2 indistinguishability visibilities overlaps",
    "efficiency dark_count",
)
_REMEDY = "with postselect, estimate the moments from the shots of `sample`"


def mean_occupations(
    matrix: ArrayLike,
    input_state: InputState = None,
    *,
    lossy: bool = False,
    noise: Noise | None = None,
    detectors: Detectors | None = None,
    postselect: PostSelect | None = None,
) -> Floats:
    """Returns the mean number of photons that each detector reports.

    Threshold and pixel detectors need a few permanents for each mode, and `postselect` the full
    `distribution`. Either is refused if it would take too long.

    Args:
        matrix: (m, k), the amplitudes as ``matrix[output, input]``: an array, a SciPy sparse matrix
            or a Perceval circuit.
        input_state: an int n, for one photon in each of the first n input modes; a list with the
            photons in each; a dict {mode: count}; or None, for one in every mode.
        lossy: whether the matrix includes loss, and so is not unitary.
        noise: the sources' imperfections, as a `Noise`.
        detectors: the detectors' imperfections, as `Detectors`.
        postselect: a `PostSelect`. The result is then that of the kept shots.

    Returns:
        (m,), a mean for each output mode.

    Examples:
        >>> import gpuboson as gb
        >>> gb.mean_occupations([[0.6, 0.8], [0.8, -0.6]], [2, 0])
        array([0.72, 1.28])
    """
    settings = Settings.of(lossy, noise, detectors, postselect)
    experiment = check_fixed_experiment(matrix, input_state, settings)
    if _needs_full_distribution(experiment, "`mean_occupations`"):
        occupations, probabilities = kept_distribution(experiment, _REMEDY)
        return np.asarray(occupations @ probabilities)
    photons = _mean_photons(experiment)
    if not settings.detectors._merges:
        return photons + np.array(settings.detectors.dark_count, np.float64)
    clicks = ClickMoments(experiment, photons)
    clicks.check_work(with_pairs=False)
    return clicks.of_single_modes()[0]


def correlations(
    matrix: ArrayLike,
    input_state: InputState = None,
    *,
    lossy: bool = False,
    noise: Noise | None = None,
    detectors: Detectors | None = None,
    postselect: PostSelect | None = None,
) -> Floats:
    """Returns the covariance of the photons that each pair of detectors reports.

    With photon-counting detectors and no post-selection, it takes O(m^2 n) time, or n times that
    with overlaps. Otherwise its cost grows as that of `mean_occupations`.

    Args:
        matrix: (m, k), the amplitudes as ``matrix[output, input]``: an array, a SciPy sparse matrix
            or a Perceval circuit.
        input_state: an int n, for one photon in each of the first n input modes; a list with the
            photons in each; a dict {mode: count}; or None, for one in every mode.
        lossy: whether the matrix includes loss, and so is not unitary.
        noise: the sources' imperfections, as a `Noise`.
        detectors: the detectors' imperfections, as `Detectors`.
        postselect: a `PostSelect`. The result is then that of the kept shots.

    Returns:
        (m, m), E[s_i s_j] - E[s_i] E[s_j], where s_i are the photons in output mode i.
    """
    settings = Settings.of(lossy, noise, detectors, postselect)
    experiment = check_fixed_experiment(matrix, input_state, settings)
    check_fits(
        41 * experiment.modes**2,  # measured peak bytes per entry
        f"the correlations of {experiment.modes:,} modes",
        "pass only the rows that you need, with lossy=True",
    )
    if _needs_full_distribution(experiment, "`correlations`"):
        occupations, probabilities = kept_distribution(experiment, _REMEDY)
        centred = occupations - (occupations @ probabilities)[:, None]
        return (centred * probabilities) @ centred.T
    photons = _mean_photons(experiment)
    if settings.detectors._merges:
        clicks = ClickMoments(experiment, photons)
        clicks.check_work(with_pairs=True)
        means, squares = clicks.of_single_modes()
        return clicks.of_pairs() + np.diag(squares) - np.outer(means, means)
    dark = np.asarray(settings.detectors.dark_count)
    covariance = _excess_of_pairs(experiment)
    covariance[np.diag_indices(len(photons))] += photons + dark * (1 - dark)
    return covariance


def _needs_full_distribution(experiment: Experiment, function: str) -> bool:
    """Whether neither the closed forms nor `ClickMoments` can give the moments.

    Raises:
        InputError: the full distribution cannot give them either. It names the public `function`.
    """
    settings = experiment.settings
    supported = CLICK_FEATURES if settings.detectors._merges else _CLOSED_FORM_FEATURES
    if settings.features <= supported:
        return Detection(experiment).selective
    check_supported(settings.features, FOCK_FEATURES, function, SAMPLE_INSTEAD)
    return True


def _detection_probabilities(experiment: Experiment) -> Floats:
    """Returns (m, c): the probability that a photon from each column is detected in each mode."""
    detected: Floats = np.abs(experiment.isometry[: experiment.modes]) ** 2 * experiment.survival
    return detected


def _mean_photons(experiment: Experiment) -> Floats:
    """Returns (m,): the mean photons at each detector, before merging and without dark counts."""
    noise = experiment.settings.noise
    emitted = experiment.occupations * (noise.brightness + noise._pair_probability)
    return np.asarray(_detection_probabilities(experiment) @ emitted)


def _excess_of_pairs(experiment: Experiment) -> Floats:
    """Returns (m, m): the mean number of ordered photon pairs in modes i and j, less E[s_i] E[s_j].

    That is the covariance of the arrivals s, without the term E[s_i] on its diagonal.
    """
    noise, t = experiment.settings.noise, experiment.occupations
    p, a = _detection_probabilities(experiment), experiment.isometry[: experiment.modes]
    # A source pairs with itself only by its second photon.
    same_source = 2 * noise._pair_probability - (noise.brightness + noise._pair_probability) ** 2
    # Photons of different columns interfere, by the squared moduli of their overlaps.
    common = t * noise.brightness * math.sqrt(noise.indistinguishability)
    excess: Floats = (p * (t * same_source - common**2)) @ p.T
    values, vectors = np.ones(1), np.ones((len(t), 1))
    if experiment.overlaps is not None:
        values, vectors = np.linalg.eigh(np.abs(experiment.overlaps) ** 2)
    for value, vector in zip(values, vectors.T, strict=True):
        exchange = (a * (common * experiment.survival * vector)) @ a.conj().T
        excess += value * exchange.real**2
        excess += value * exchange.imag**2
    return excess


def collision_bound(
    matrix: ArrayLike, input_state: InputState = None, *, lossy: bool = False
) -> float:
    """Returns the paper's bound on the probability that some mode holds two photons or more.

    It is the mean number of pairs that share a mode, sum_i E[s_i (s_i - 1)] / 2, and may exceed 1.
    Over Haar matrices, with n single photons, its mean is n (n - 1) / (m + 1).

    Args:
        matrix: (m, k), the amplitudes as ``matrix[output, input]``: an array, a SciPy sparse matrix
            or a Perceval circuit.
        input_state: an int n, for one photon in each of the first n input modes; a list with the
            photons in each; a dict {mode: count}; or None, for one in every mode.
        lossy: whether the matrix includes loss, and so is not unitary.
    """
    experiment = check_fixed_experiment(matrix, input_state, Settings.of(lossy))
    p, t = np.abs(experiment.occupied) ** 2, experiment.occupations.astype(np.float64)
    means = p * t
    # Each column pairs with those before it and with itself, so that no term is negative.
    between = (means[:, 1:] * means[:, :-1].cumsum(axis=1)).sum()
    return float(2 * between + (p**2 @ (t * (t - 1) / 2)).sum())
