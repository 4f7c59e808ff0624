"""The first two moments of the occupations.

They have closed forms if the detectors count photons. With threshold or pixel detectors they come
from click_moments.py, and with post-selection from the full distribution.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from .._base.memory import check_fits
from .._base.progress import no_progress
from .._base.types import Complexes, Floats, ProgressCallback
from .._engines.selector import EngineSelector
from .._model.apparatus import Detectors, Noise, PostSelect
from .._model.detection import Detection
from .._model.emitted import Emitted
from .._model.experiment import Experiment, InputState
from .._model.experiment_checks import check_fixed_experiment
from .._model.features import check_supported, feature_set
from .._model.settings import Settings
from .._model.stack import blocks_of
from .click_moments import CLICK_FEATURES, ClickMoments
from .dark_reports import covariances_with_dark_counts, means_with_dark_counts, without_dark_counts
from .fock_distribution import FOCK_FEATURES
from .generating import check_work_of_each
from .multiphoton import MULTIPHOTON_FEATURES, is_multiphoton
from .multiphoton_clicks import MultiphotonClickMoments
from .outcome_table import SAMPLE_INSTEAD, outcome_blocks
from .stack_tables import work_of_each_table
from .stacks import empty_results
from .superposed_moments import SuperposedMoments

# The features that the closed forms of this file handle, and their gradients.
CLOSED_FORM_FEATURES = feature_set(
    "lossy brightness transmittance g2 indistinguishability visibilities overlaps",
    "photon_numbers efficiency dark_count superposition",
)
ClickBlocks = list[tuple[slice, ClickMoments]]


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

    With threshold or pixel detectors the time is polynomial in the photons, unless their pairs have
    unequal overlaps, which need a few permanents for each mode. `postselect` needs the full
    `distribution`. A job that would take too long is refused, for a matrix or a whole stack.

    With a `Superposition`, threshold and pixel detectors need the full `distribution` too.

    Args:
        matrix: (m, k), the amplitudes as ``matrix[output, input]``: an array, a SciPy sparse matrix
            or a Perceval circuit; or a stack of B matrices, (B, m, k).
        input_state: an int n, for one photon in each of the first n input modes; a list with the
            photons in each; a dict {mode: count}; None, for one in every mode; or a
            `Superposition`.
        lossy: whether the matrix includes loss, and so is not unitary.
        noise: the sources' imperfections, as a `Noise`.
        detectors: the detectors' imperfections, as `Detectors`.
        postselect: a `PostSelect`. The result is then that of the kept shots.

    Returns:
        (m,), a mean for each output mode. For a stack, it is (B, m).

    Examples:
        >>> import gpuboson as gb
        >>> gb.mean_occupations([[0.6, 0.8], [0.8, -0.6]], [2, 0])
        array([0.72, 1.28])
    """
    settings = Settings.of(lossy, noise, detectors, postselect)
    return means_of(check_moment_arguments(matrix, input_state, settings))


def check_moment_arguments(
    matrix: ArrayLike, input_state: InputState, settings: Settings
) -> Experiment:
    """Returns the experiment of a call of `mean_occupations`, `correlations` or `parities`."""
    return check_fixed_experiment(matrix, input_state, settings, stack=True, superposition=True)


def means_of(experiment: Experiment, used: ClickBlocks | None = None) -> Floats:
    """Does `mean_occupations` for checked arguments. Any `ClickMoments` are added to `used`."""
    settings = experiment.settings
    if _adds_dark_counts_later(experiment):
        return means_with_dark_counts(experiment, means_of(without_dark_counts(experiment)))
    means = empty_results(experiment, (experiment.modes,))
    if needs_full_distribution(experiment, "`mean_occupations`"):
        for block, occupations, probabilities in kept_distributions(experiment, EngineSelector()):
            means[block] = probabilities @ occupations
    elif settings.detectors._merges:
        for block, clicks in _click_blocks(experiment, used, with_pairs=False):
            means[block] = clicks.moments()
    else:
        occupied, arrivals = experiment.as_stack().occupied, closed_forms(experiment)
        for block in blocks_of(len(means), math.prod(occupied.shape[1:])):
            means[block] = arrivals.means(occupied[block])
        if settings.detectors._has_dark_counts:
            means += settings.detectors.dark_count
    return means if experiment.is_stack else means[0]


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
            or a Perceval circuit; or a stack of B matrices, (B, m, k).
        input_state: an int n, for one photon in each of the first n input modes; a list with the
            photons in each; a dict {mode: count}; None, for one in every mode; or a
            `Superposition`.
        lossy: whether the matrix includes loss, and so is not unitary.
        noise: the sources' imperfections, as a `Noise`.
        detectors: the detectors' imperfections, as `Detectors`.
        postselect: a `PostSelect`. The result is then that of the kept shots.

    Returns:
        (m, m), E[s_i s_j] - E[s_i] E[s_j], where s_i are the photons in output mode i. For a
        stack, it is (B, m, m).
    """
    settings = Settings.of(lossy, noise, detectors, postselect)
    return covariances_of(check_moment_arguments(matrix, input_state, settings))


def covariances_of(experiment: Experiment, used: ClickBlocks | None = None) -> Floats:
    """Does `correlations` for checked arguments. Any `ClickMoments` are added to `used`."""
    settings, m = experiment.settings, experiment.modes
    check_fits(
        41 * m**2,  # measured peak bytes per entry
        f"the correlations of {m:,} modes",
        "pass only the rows that you need, with lossy=True",
    )
    if _adds_dark_counts_later(experiment):
        quiet = without_dark_counts(experiment)
        return covariances_with_dark_counts(experiment, means_of(quiet), covariances_of(quiet))
    covariances = empty_results(experiment, (m, m))
    diagonals = covariances.reshape(-1, m * m)[:, :: m + 1]
    if needs_full_distribution(experiment, "`correlations`"):
        for block, occupations, probabilities in kept_distributions(experiment, EngineSelector()):
            for part in blocks_of(len(probabilities), occupations.size):
                centred = occupations.T - (probabilities[part] @ occupations)[:, :, None]
                weighted = centred * probabilities[part, None]
                covariances[block][part] = weighted @ centred.swapaxes(1, 2)
    elif settings.detectors._merges:
        for block, clicks in _click_blocks(experiment, used, with_pairs=True):
            covariances[block] = clicks.moments()
    else:
        occupied, arrivals = experiment.as_stack().occupied, closed_forms(experiment)
        for block in blocks_of(len(occupied), m * max(occupied.shape[1:])):
            arrivals.write_excess_of_pairs(occupied[block], covariances[block])
            diagonals[block] += arrivals.means(occupied[block])
        if settings.detectors._has_dark_counts:
            dark = np.asarray(settings.detectors.dark_count)
            diagonals += dark * (1 - dark)
    return covariances if experiment.is_stack else covariances[0]


def _adds_dark_counts_later(experiment: Experiment) -> bool:
    """Whether the moments come from a full distribution that can do without the dark counts."""
    settings = experiment.settings
    has_both = settings.detectors._merges and settings.detectors._has_dark_counts
    return bool(settings.superposition and has_both and not Detection(experiment).selective)


def table_remedy(experiment: Experiment) -> str:
    """Returns the end of the error for a result that needs too large a full distribution."""
    if experiment.settings.postselect._has_rules:
        return f"with postselect, {SAMPLE_INSTEAD}"
    return f"a Superposition needs them all here, so {SAMPLE_INSTEAD}"


def needs_full_distribution(experiment: Experiment, function: str) -> bool:
    """Whether neither the closed forms nor `ClickMoments` can give the moments.

    Raises:
        InputError: the full distribution cannot give them either. It names the public `function`.
    """
    settings = experiment.settings
    supported = CLICK_FEATURES if settings.detectors._merges else CLOSED_FORM_FEATURES
    if settings.features <= supported:
        return settings.postselect._has_rules and Detection(experiment).selective
    supported = FOCK_FEATURES | MULTIPHOTON_FEATURES
    check_supported(settings.features, supported, function, SAMPLE_INSTEAD)
    return True


def kept_distributions(
    experiment: Experiment, selector: EngineSelector, on_progress: ProgressCallback = no_progress
) -> Iterator[tuple[slice, Floats, Floats]]:
    """Yields blocks of matrices, with the outcomes (N, m) and their probabilities (b, N)."""
    if (
        math.prod(experiment.stack_shape) > 1
        and (work := work_of_each_table(experiment[:1])) < math.inf
    ):
        check_work_of_each(experiment, work, "the full distribution", table_remedy(experiment))
    occupations = None
    for block, table in outcome_blocks(experiment, selector, on_progress, table_remedy(experiment)):
        if occupations is None:
            occupations = table.outcomes.astype(np.float64)
        yield block, occupations, table.probabilities


def _click_blocks(
    experiment: Experiment, used: ClickBlocks | None, with_pairs: bool
) -> Iterator[tuple[slice, ClickMoments]]:
    """Yields blocks of matrices with their `ClickMoments`, unless the job is too expensive."""
    stack, arrivals = experiment.as_stack(), Arrivals(experiment)
    count, m, c = stack.occupied.shape
    for block in blocks_of(count, m * (c + m * with_pairs)):
        clicks = (
            MultiphotonClickMoments(stack[block], with_pairs)
            if is_multiphoton(experiment)
            else ClickMoments(stack[block], arrivals.means(stack.occupied[block]), with_pairs)
        )
        if block.start == 0:
            clicks.check_work(experiment)
        if used is not None:
            used.append((block, clicks))
        yield block, clicks


def closed_forms(experiment: Experiment) -> Arrivals | SuperposedMoments:
    """Returns the closed forms that suit the experiment's input."""
    return (SuperposedMoments if experiment.settings.superposition else Arrivals)(experiment)


class Arrivals:
    """The closed forms for the photons s that arrive, before merging and without dark counts.

    Its methods take `occupied`, (b, m, c): the occupied columns of some of the experiment's
    matrices. They apply each loss where it stands, since `Experiment.isometry` would take longer
    than they do.
    """

    def __init__(self, experiment: Experiment) -> None:
        self._noise, self._efficiency = (
            experiment.settings.noise,
            experiment.settings.detectors.efficiency,
        )
        self._overlaps = experiment.overlaps
        self._transmittance = experiment.transmittance
        self._transmitted = experiment.occupations * self._transmittance
        self._emitted = self._noise.brightness + self._noise._pair_probability
        # For each column: its sources' mean ordered pairs of photons, less their squared means.
        self._own_pairs = None
        if experiment.photon_numbers is not None:
            means, antibunching = Emitted.of(experiment)
            self._transmitted, self._own_pairs = means * self._transmittance, -antibunching

    def means(self, occupied: Complexes) -> Floats:
        """Returns (b, m): E[s_i]."""
        count, m, c = occupied.shape
        parts = np.ascontiguousarray(occupied).view(np.float64).reshape(count * m, 2 * c)
        photons: Floats = np.square(parts).dot(self._transmitted.repeat(2)).reshape(count, m)
        if self._emitted != 1 or self._efficiency != 1:
            photons *= self._emitted * np.asarray(self._efficiency)
        return photons

    def write_excess_of_pairs(self, occupied: Complexes, excess: Floats) -> None:
        """Writes the mean number of ordered pairs in modes i and j, less E[s_i] E[s_j].

        That is the covariance of s, without the term E[s_i] on its diagonal. `excess` is (b, m, m).
        """
        a, (classical, interfering) = self._detected(occupied), self._pair_weights
        p, conjugates = a.real**2 + a.imag**2, a.conj().swapaxes(1, 2)
        np.matmul(p * classical, p.swapaxes(1, 2), out=excess)
        for value, weights in interfering:
            parts = ((a * weights) @ conjugates).view(np.float64)
            parts *= parts
            if value != 1:
                parts *= value
            excess += parts[:, :, ::2]
            excess += parts[:, :, 1::2]

    def gradient_of_means(self, occupied: Complexes, g: Floats) -> Complexes:
        """Returns the gradient by `occupied`, given the cotangent of `means`."""
        by_mode = g * (2 * self._emitted * np.asarray(self._efficiency))
        gradient: Complexes = occupied * (by_mode[:, :, None] * self._transmitted)
        return gradient

    def gradient_of_excess(self, occupied: Complexes, g: Floats) -> Complexes:
        """Returns the gradient by `occupied`, given the cotangent of the excess of pairs."""
        a, (classical, interfering) = self._detected(occupied), self._pair_weights
        both, conjugates = 2 * (g + g.swapaxes(1, 2)), a.conj().swapaxes(1, 2)
        gradient = a * (both @ (a.real**2 + a.imag**2)) * classical
        for value, weights in interfering:
            weighted = a * weights
            products = weighted @ conjugates
            products *= both
            gradient += value * (products @ weighted)
        return self._detected(gradient)

    def _detected(self, columns: Complexes) -> Complexes:
        """Multiplies each row by the square root of its detector's efficiency."""
        if self._efficiency == 1:
            return columns
        detected: Complexes = columns * np.sqrt(self._efficiency).reshape(-1, 1)
        return detected

    @functools.cached_property
    def _pair_weights(self) -> tuple[Floats, list[tuple[float, Floats]]]:
        """The weights of the columns in the excess of pairs.

        With p = |a|^2, the first are those of sum_k p_ik p_jk. Then come a factor and the weights
        for each term of the form |sum_k a_ik conj(a_jk)|^2.
        """
        noise = self._noise
        if self._own_pairs is None:  # a source pairs with itself only by its second photon
            same_source = (2 * noise._pair_probability - self._emitted**2) * self._transmittance
            same_source = self._transmitted * same_source
        else:
            same_source = self._own_pairs * self._transmittance**2
        # Photons of different columns interfere, by the squared moduli of their overlaps.
        common = self._transmitted * (noise.brightness * math.sqrt(noise.indistinguishability))
        classical = same_source - common**2
        if self._overlaps is None:
            return classical, [(1, common)]
        values, vectors = np.linalg.eigh(np.abs(self._overlaps) ** 2)
        return classical, list(zip(values, common * vectors.T, strict=True))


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
