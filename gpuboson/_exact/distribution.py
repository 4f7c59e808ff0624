"""``distribution`` and ``binned_distribution``: whole laws, each by the cheaper of two ways."""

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
from .fock_distribution import FOCK_FEATURES, Table, fock_distribution, fock_work
from .fock_selection import kept_fock_distribution
from .generating import GENERATING_FEATURES, MOST_WORK, SourceDistributions, check_work
from .grid import Grid, add_up_totals, binned_shape

SAMPLE_INSTEAD = "estimate the result from the shots of `sample`"
_REMEDY = "draw shots with `sample`, or get single outcomes from `probability`"
_QUICK_WORK = 1e9  # up to here the law is built photon by photon, which keeps every entry's digits
_MOST_BINS = 32  # the dimensions of an array, in NumPy 1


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

    An ideal device lists every outcome of its n photons. Otherwise those of probability exactly 0
    are left out. Every device has the same order: most photons first, then most in the last mode,
    then most in the mode before it, and so on.

    Args:
        matrix: (m, k), the amplitudes as ``matrix[output, input]``: an array, a SciPy sparse matrix
            or a Perceval circuit.
        input_state: an int n, for one photon in each of the first n input modes; a list with the
            photons in each; a dict {mode: count}; or None, for one in every mode.
        lossy: whether the matrix includes loss, and so is not unitary.
        noise: the sources' flaws, as a `Noise`.
        detectors: the detectors' flaws, as `Detectors`.
        postselect: a `PostSelect`. The probabilities are then those among the kept shots.

    Returns:
        A dict from each pattern, a tuple with the photons in each output mode, to its probability.

    Examples:
        >>> import numpy as np, gpuboson as gb
        >>> law = gb.distribution(np.array([[1, 1], [1, -1]]) / np.sqrt(2))
        >>> {outcome: round(p, 12) for outcome, p in law.items()}
        {(0, 2): 0.5, (1, 1): 0.0, (2, 0): 0.5}
    """
    settings = Settings.of(lossy, noise, detectors, postselect)
    check_supported(settings.features, FOCK_FEATURES, "`distribution`", SAMPLE_INSTEAD)
    occupations, law = kept_distribution(
        check_fixed_experiment(matrix, input_state, settings), _REMEDY
    )
    if not settings.ideal:  # an ideal device's are made in this order
        order = np.lexsort([*occupations, occupations.sum(axis=0)])[::-1]
        occupations, law = occupations[:, order], law[order]
    return dict(zip(zip(*occupations.tolist(), strict=True), law.tolist(), strict=True))


def kept_distribution(experiment: Experiment, remedy: str) -> Table:
    """Returns the law among the outcomes that post-selection keeps. `remedy` ends a refusal."""
    (occupations, law), _ = kept_outcomes(experiment, remedy, EngineSelector())
    return occupations, law / law.sum() if experiment.settings.postselect._has_rules else law


def kept_outcomes(
    experiment: Experiment, remedy: str, selector: EngineSelector
) -> tuple[Table, bool]:
    """Returns the outcomes that post-selection keeps, with their probabilities before it.

    It also returns whether each is as accurate as `probability` promises, however rare it is.
    """
    detection = Detection(experiment)
    settings = experiment.settings
    suits_grid = settings.features <= GENERATING_FEATURES and experiment.modes < _MOST_BINS
    if suits_grid and settings.detectors._merges:
        grid = Grid(SourceDistributions(experiment), list(np.arange(experiment.modes)[:, None]))
        if _prefers_grid(grid, experiment) and (table := _kept_of_grid(grid, detection, selector)):
            return table, False
    fock_work(experiment, remedy)
    return kept_fock_distribution(experiment, detection), True


def _kept_of_grid(grid: Grid, detection: Detection, selector: EngineSelector) -> Table | None:
    """Does `kept_outcomes` by a grid of all the modes. None means that rounding hides them."""
    if (found := grid.law(selector)) is None:
        return None
    occupations = np.indices(found[0].shape, np.int16).reshape(found[0].ndim, -1)
    law, errors = (part.ravel() for part in found)
    kept = detection.accepts(modes_of(occupations.T))
    if not np.linalg.norm(errors[kept]) < ACCURACY / 10 * law[kept].sum():
        return None
    kept &= law > 0
    return occupations[:, kept], law[kept]


def fock_work_or_infinity(experiment: Experiment) -> float:
    try:
        return fock_work(experiment, "")
    except InputError:
        return math.inf


def _prefers_grid(grid: Grid, experiment: Experiment) -> bool:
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
    detectors, each mode in a bin doubles that. One that would take too long is refused.

    Args:
        matrix: (m, k), the amplitudes as ``matrix[output, input]``: an array, a SciPy sparse matrix
            or a Perceval circuit.
        input_state: an int n, for one photon in each of the first n input modes; a list with the
            photons in each; a dict {mode: count}; or None, for one in every mode.
        bins: disjoint lists of output modes. Other modes are not watched, so bins of one mode each
            give the distribution of a subset of the modes.
        lossy: whether the matrix includes loss, and so is not unitary.
        noise: the sources' flaws, as a `Noise`.
        detectors: the detectors' flaws, as `Detectors`.
        backend: the engine: "auto", "cuda", "cpu" (vector C++) or "numpy".
        threads: the most threads to use. By default, the cores that this process may use.
        devices: the numbers of the GPUs to use. By default, all that are visible.

    Returns:
        An array whose entry [k_1, ..., k_K] is the chance of those totals. Each axis reaches the
        most that its bin can report.

    Examples:
        >>> import numpy as np, gpuboson as gb
        >>> splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> gb.binned_distribution(splitter, [1, 1], [[0]]).round(12)
        array([0.5, 0. , 0.5])
    """
    settings = Settings.of(lossy, noise, detectors)
    check_supported(settings.features, GENERATING_FEATURES, "`binned_distribution`", SAMPLE_INSTEAD)
    experiment = check_fixed_experiment(matrix, input_state, settings)
    checked = _check_bins(bins, experiment.modes)
    selector = EngineSelector(backend, threads, devices)
    sources = SourceDistributions(experiment)
    shape = binned_shape(sources, checked)
    what = f"the law of {experiment.photons} photons in {len(checked)} bins"
    remedy = "use fewer bins or, with threshold or pixel detectors, fewer modes in them"
    check_fits(11 * math.prod(shape), what, remedy)  # bytes an entry, measured at the peak

    grid = Grid(sources, checked)
    by_fock = fock_work_or_infinity(experiment)
    check_work(min(grid.work, by_fock), what, remedy)
    if grid.work < by_fock and by_fock > _QUICK_WORK / 10:
        if found := grid.law(selector):
            return found[0]
        if by_fock > MOST_WORK:
            raise InputError(
                f"the sums for {what} cancel too far to be right to {ACCURACY:g}; {remedy}."
            )
    occupations, law = fock_distribution(experiment)
    return add_up_totals([occupations[own].sum(axis=0) for own in checked], law, shape)


def _check_bins(bins: Any, modes: int) -> Sequence[Indices]:
    """Returns the argument ``bins`` as arrays of modes, or refuses it."""
    bins = unpacked("bins", bins, "give a list of lists, such as [[0, 1], [2, 3]]", mode_axes=0)
    is_list = isinstance(bins, list | tuple) or np.ndim(bins) > 0
    checked = [count_array("each of bins", own, "mode numbers") for own in bins] if is_list else []
    if not is_list or any(own.ndim != 1 for own in checked) or len(checked) > _MOST_BINS:
        raise InputError(
            f"bins must be up to {_MOST_BINS} lists of modes, but is {reprlib.repr(bins)}; give "
            "[[0, 1], [2, 3]] for two bins, or [[0], [1]] for the law of two modes."
        )
    used, counts = np.unique(np.concatenate([[], *checked]).astype(np.intp), return_counts=True)
    check_mode_numbers("bins", used.tolist(), modes, "output")
    if (counts > 1).any():
        raise InputError(
            f"bins names mode {used[counts > 1][0]} twice; put each in at most one bin."
        )
    return [own.astype(np.intp) for own in checked]
