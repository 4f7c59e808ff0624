"""``distribution`` and ``binned_distribution``.

Each has two methods, and chooses by their work: fock_distribution.py, which builds the full
distribution photon by photon, and grid.py, which transforms a grid of values of the generating
function.
"""

from __future__ import annotations

import math
import reprlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import check_mode_numbers, count_array, unpacked
from .._base.errors import InputError
from .._base.memory import check_fits
from .._base.types import Floats, Indices
from .._engines.selector import Devices, EngineSelector
from .._model.apparatus import Detectors, Noise, PostSelect
from .._model.detection import Detection
from .._model.experiment import Experiment, InputState, check_fixed_experiment
from .._model.features import check_supported
from .._model.occupations import modes_of
from .._model.settings import Settings
from .accuracy import ACCURACY
from .fock_distribution import FOCK_FEATURES, OutcomeTable, fock_distribution, fock_work
from .fock_selection import kept_fock_distribution
from .generating import GENERATING_FEATURES, MOST_WORK, SourceTerms, check_work
from .grid import DistributionGrid, add_up_totals, binned_shape

SAMPLE_INSTEAD = "estimate the result from the shots of `sample`"
_REMEDY = "draw shots with `sample`, or get single outcomes from `probability`"
# Up to this work, `distribution` builds its result photon by photon even if a grid is cheaper,
# because that keeps the digits of the rarest outcomes.
_QUICK_WORK = 1e9
_MOST_BINS = 32  # each bin is an axis, and an array has at most 32 in NumPy 1


def distribution(
    matrix: ArrayLike,
    input_state: InputState = None,
    *,
    lossy: bool = False,
    noise: Noise | None = None,
    detectors: Detectors | None = None,
    postselect: PostSelect | None = None,
) -> dict[tuple[int, ...], float]:
    """Returns the probability of every outcome of a small device.

    For an ideal device, the result has every outcome of the n photons. For any other device, the
    outcomes of probability exactly 0 are left out. The order is always the same: most photons
    first, then most in the last mode, then most in the mode before it, and so on.

    Args:
        matrix: (m, k), the amplitudes as ``matrix[output, input]``: an array, a SciPy sparse matrix
            or a Perceval circuit.
        input_state: an int n, for one photon in each of the first n input modes; a list with the
            photons in each; a dict {mode: count}; or None, for one in every mode.
        lossy: whether the matrix includes loss, and so is not unitary.
        noise: the sources' imperfections, as a `Noise`.
        detectors: the detectors' imperfections, as `Detectors`.
        postselect: a `PostSelect`. The probabilities are then those among the kept shots.

    Returns:
        A dict from each pattern, a tuple with the photons in each output mode, to its probability.

    Examples:
        >>> import numpy as np, gpuboson as gb
        >>> probabilities = gb.distribution(np.array([[1, 1], [1, -1]]) / np.sqrt(2))
        >>> {outcome: round(p, 12) for outcome, p in probabilities.items()}
        {(0, 2): 0.5, (1, 1): 0.0, (2, 0): 0.5}
    """
    settings = Settings.of(lossy, noise, detectors, postselect)
    check_supported(settings.features, FOCK_FEATURES, "`distribution`", SAMPLE_INSTEAD)
    occupations, probabilities = kept_distribution(
        check_fixed_experiment(matrix, input_state, settings), _REMEDY
    )
    if not settings.ideal:  # an ideal device's outcomes are already in this order
        order = np.lexsort([*occupations, occupations.sum(axis=0)])[::-1]
        occupations, probabilities = occupations[:, order], probabilities[order]
    return dict(zip(zip(*occupations.tolist(), strict=True), probabilities.tolist(), strict=True))


def kept_distribution(experiment: Experiment, remedy: str) -> OutcomeTable:
    """Returns the outcomes that post-selection keeps, with probabilities that add up to 1.

    `remedy` is the advice at the end of the error message, if the job is too large.
    """
    (occupations, probabilities), _ = kept_outcomes(experiment, remedy, EngineSelector())
    if experiment.settings.postselect._has_rules:
        probabilities = probabilities / probabilities.sum()
    return occupations, probabilities


def kept_outcomes(
    experiment: Experiment, remedy: str, selector: EngineSelector
) -> tuple[OutcomeTable, bool]:
    """Computes the outcomes that post-selection keeps, without normalising their probabilities.

    Returns:
        The outcomes with their probabilities, and whether even the rarest is as accurate as
        `probability` promises. The entries of a grid are accurate only relative to their total.
    """
    detection = Detection(experiment)
    settings = experiment.settings
    suits_grid = settings.features <= GENERATING_FEATURES and experiment.modes < _MOST_BINS
    if suits_grid and settings.detectors._merges:
        grid = DistributionGrid(SourceTerms(experiment), list(np.arange(experiment.modes)[:, None]))
        if _prefers_grid(grid, experiment) and (
            table := _kept_outcomes_by_grid(grid, detection, selector)
        ):
            return table, False
    fock_work(experiment, remedy)  # refuses a job that is too large
    return kept_fock_distribution(experiment, detection), True


def _kept_outcomes_by_grid(
    grid: DistributionGrid, detection: Detection, selector: EngineSelector
) -> OutcomeTable | None:
    """Returns the kept outcomes from a grid with one bin for each mode.

    It returns None if the rounding errors are too large relative to the kept probability.
    """
    if (found := grid.distribution(selector)) is None:
        return None
    occupations = np.indices(found[0].shape, np.int16).reshape(found[0].ndim, -1)
    probabilities, errors = (part.ravel() for part in found)
    kept = detection.accepts(modes_of(occupations.T))
    if not np.linalg.norm(errors[kept]) < ACCURACY / 10 * probabilities[kept].sum():
        return None
    kept &= probabilities > 0
    return occupations[:, kept], probabilities[kept]


def fock_work_or_infinity(experiment: Experiment) -> float:
    """Returns the work of `fock_distribution`, or infinity if that would refuse the job."""
    try:
        return fock_work(experiment, "")
    except InputError:
        return math.inf


def _prefers_grid(grid: DistributionGrid, experiment: Experiment) -> bool:
    """Whether the grid is within the work limit, and `fock_distribution` is slow and slower."""
    return grid.work <= MOST_WORK and fock_work_or_infinity(experiment) > max(
        grid.work, _QUICK_WORK
    )


def binned_distribution(
    matrix: ArrayLike,
    input_state: InputState,
    bins: Iterable[Iterable[int]],
    *,
    lossy: bool = False,
    noise: Noise | None = None,
    detectors: Detectors | None = None,
    backend: str = "auto",
    threads: int | None = None,
    devices: Devices = None,
) -> Floats:
    """Returns the distribution of the photons that are reported in each of K bins of modes.

    It takes about (n + 1)^K permanents of n photons, however many the modes. With threshold
    detectors, each mode in a bin doubles that. A job that would take too long is refused.

    Args:
        matrix: (m, k), the amplitudes as ``matrix[output, input]``: an array, a SciPy sparse matrix
            or a Perceval circuit.
        input_state: an int n, for one photon in each of the first n input modes; a list with the
            photons in each; a dict {mode: count}; or None, for one in every mode.
        bins: disjoint lists of output modes. The other modes are summed over, so single-mode bins
            give the distribution of a subset of the modes.
        lossy: whether the matrix includes loss, and so is not unitary.
        noise: the sources' imperfections, as a `Noise`.
        detectors: the detectors' imperfections, as `Detectors`.
        backend: the engine: "auto", "cuda", "cpu" (vector C++) or "numpy".
        threads: the most threads to use. By default, the cores that this process may use.
        devices: the numbers of the GPUs to use. By default, all that are visible.

    Returns:
        An array whose entry [k_1, ..., k_K] is the probability of those totals. Each axis goes up
        to the most that its bin can report.

    Examples:
        >>> import numpy as np, gpuboson as gb
        >>> splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> gb.binned_distribution(splitter, [1, 1], [[0]]).round(12)
        array([0.5, 0. , 0.5])
    """
    settings = Settings.of(lossy, noise, detectors)
    check_supported(settings.features, GENERATING_FEATURES, "`binned_distribution`", SAMPLE_INSTEAD)
    experiment = check_fixed_experiment(matrix, input_state, settings)
    checked_bins = _check_bins(bins, experiment.modes)
    selector = EngineSelector(backend, threads, devices)
    sources = SourceTerms(experiment)
    shape = binned_shape(sources, checked_bins)
    what = f"the distribution of {experiment.photons} photons in {len(checked_bins)} bins"
    remedy = "use fewer bins or, with threshold or pixel detectors, fewer modes in them"
    check_fits(11 * math.prod(shape), what, remedy)  # measured peak bytes per entry

    grid = DistributionGrid(sources, checked_bins)
    full_work = fock_work_or_infinity(experiment)
    check_work(min(grid.work, full_work), what, remedy)
    if grid.work < full_work and full_work > _QUICK_WORK / 10:
        if found := grid.distribution(selector):
            return found[0]
        if full_work > MOST_WORK:
            raise InputError(
                f"the sums for {what} cancel too far to be right to {ACCURACY:g}; {remedy}."
            )
    occupations, probabilities = fock_distribution(experiment)
    return add_up_totals(
        [occupations[bin_modes].sum(axis=0) for bin_modes in checked_bins], probabilities, shape
    )


def _check_bins(bins: Any, modes: int) -> Sequence[Indices]:
    """Returns the argument ``bins`` as arrays of modes, or refuses it."""
    bins = unpacked("bins", bins, "give a list of lists, such as [[0, 1], [2, 3]]", mode_axes=0)
    is_list = isinstance(bins, list | tuple) or np.ndim(bins) > 0
    checked = (
        [count_array("each of bins", group, "mode numbers") for group in bins] if is_list else []
    )
    if not is_list or any(group.ndim != 1 for group in checked) or len(checked) > _MOST_BINS:
        raise InputError(
            f"bins must be up to {_MOST_BINS} lists of modes, but is {reprlib.repr(bins)}; give "
            "[[0, 1], [2, 3]] for two bins, or [[0], [1]] for the distribution of two modes."
        )
    used, counts = np.unique(np.concatenate([[], *checked]).astype(np.intp), return_counts=True)
    check_mode_numbers("bins", used.tolist(), modes, "output")
    if (counts > 1).any():
        raise InputError(
            f"bins names mode {used[counts > 1][0]} twice; put each in at most one bin."
        )
    return [group.astype(np.intp) for group in checked]
