"""``binned_distribution``.

It has three methods, and chooses by their work: grid.py, which transforms a grid of values of the
generating function; few_modes.py, which takes polynomial time if the bins have only a few modes;
and fock_distribution.py, which builds the full distribution photon by photon.
"""

from __future__ import annotations

import math
import reprlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import check_mode_numbers, count_array, unpacked
from .._base.errors import InputError
from .._base.memory import check_fits
from .._base.progress import no_progress
from .._base.types import Floats, Indices
from .._engines.selector import Devices, EngineSelector
from .._model.apparatus import Detectors, Noise
from .._model.experiment import Experiment, InputState
from .._model.experiment_checks import check_fixed_experiment
from .._model.features import check_supported
from .._model.settings import Settings
from .._model.stack import blocks_of, naming_matrix
from .accuracy import ACCURACY
from .bins import add_up_totals, binned_shape
from .few_detectors import MOST_BINS, QUICK_WORK
from .few_modes import FewModeDistribution
from .fock_distribution import fock_distribution, fock_work_or_infinity
from .generating import GENERATING_FEATURES, MOST_WORK, SourceTerms, check_work, check_work_of_each
from .grid import DistributionGrid
from .low_rank import ONE_VISIBILITY, LowRankSources
from .multiphoton import MULTIPHOTON_FEATURES, is_multiphoton
from .multiphoton_tables import multiphoton_bins
from .outcome_table import SAMPLE_INSTEAD, Tabulator
from .stack_tables import work_of_each_table
from .stacks import LONG_SUM_WORK, empty_results

_FEW_MODE_WORK = 1e7  # few_modes.py takes at least this, so a cheaper job does not plan it
_RADII_WORK = 1e5  # the measured work of choosing the radii for one matrix of a block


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
    detectors, each mode in a bin doubles that. But if the bins have up to three modes in all, and
    all pairs of photons have one visibility, the time is only polynomial in n. A job, or a whole
    stack, that would take too long is refused. A `Superposition` needs the full `distribution`.

    ``photon_numbers`` suits only a few sources here. The trials with the most photons are then left
    out, as far as they add up to less than 1e-12, and the axes end there.

    Args:
        matrix: (m, k), the amplitudes as ``matrix[output, input]``: an array, a SciPy sparse matrix
            or a Perceval circuit; or a stack of B matrices, (B, m, k).
        input_state: an int n, for one photon in each of the first n input modes; a list with the
            photons in each; a dict {mode: count}; None, for one in every mode; or a
            `Superposition`.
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
        to the most that its bin can report. For a stack, one more axis of length B comes first.

    Examples:
        >>> import numpy as np, gpuboson as gb
        >>> splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> gb.binned_distribution(splitter, [1, 1], [[0]]).round(12)
        array([0.5, 0. , 0.5])
    """
    settings = Settings.of(lossy, noise, detectors)
    supported = GENERATING_FEATURES | MULTIPHOTON_FEATURES
    check_supported(settings.features, supported, "`binned_distribution`", SAMPLE_INSTEAD)
    experiment = check_fixed_experiment(
        matrix, input_state, settings, stack=True, superposition=True
    )
    checked_bins = _check_bins(bins, experiment.modes, MOST_BINS - experiment.is_stack)
    selector = EngineSelector(backend, threads, devices)
    if is_multiphoton(experiment):
        return multiphoton_bins(experiment, checked_bins, selector)
    shape = binned_shape(experiment, checked_bins)
    what = f"the distribution of {experiment.photons} photons in {len(checked_bins)} bins"
    check_fits(11 * math.prod(shape), what, "use fewer bins")  # measured peak bytes per entry
    compute = _of_stack if experiment.is_stack else _of_one_matrix
    if experiment.settings.superposition:
        compute = _from_tables
    return compute(experiment, checked_bins, selector, what).reshape(experiment.stack_shape + shape)


def _of_one_matrix(
    experiment: Experiment, bins: Sequence[Indices], selector: EngineSelector, what: str
) -> Floats:
    """Returns the flattened distribution. `what` is its name in error messages."""
    sources = SourceTerms(experiment)
    grid, remedy = DistributionGrid(sources, bins), _remedy(sources, bins)
    full_work = fock_work_or_infinity(experiment)
    if full_work <= QUICK_WORK / 10:  # this keeps the digits of the rarest outcomes
        return _from_full_distribution(experiment, bins, selector)
    methods: list[tuple[float, Callable[[], tuple[Floats, Floats] | None]]] = [
        (grid.work, lambda: grid.distribution(selector))
    ]
    few = _few_modes(sources, bins, min(grid.work, full_work))
    if few:
        methods.insert(int(grid.work < few.work), (few.work, few.by_state))
        if full_work > MOST_WORK:  # its errors are not relative to the rarer totals, so it is last
            methods.append((few.quadrature_work, few.by_quadrature))
    check_work(min(full_work, *(work for work, _ in methods)), what, remedy)
    for work, method in methods:
        if work < full_work and work <= MOST_WORK and (found := method()):
            return found[0].ravel()
    if full_work > MOST_WORK:
        raise InputError(
            f"the sums for {what} cancel too far to be right to {ACCURACY:g}; {remedy}."
        )
    return _from_full_distribution(experiment, bins, selector)


def _few_modes(
    sources: SourceTerms, bins: Sequence[Indices], other_work: float
) -> FewModeDistribution | None:
    """Returns the polynomial method for one matrix, if it applies and may beat the `other_work`."""
    is_worth_planning = other_work > _FEW_MODE_WORK
    return FewModeDistribution.of(sources, bins, other_work) if is_worth_planning else None


def _remedy(sources: SourceTerms, bins: Sequence[Indices]) -> str:
    """Returns the end of a refusal, which says what would be cheap."""
    remedy = "use fewer bins or fewer modes in them, or count the shots of `sample`"
    if LowRankSources.of(sources) is None:
        return f"{remedy}. Up to three modes in all take polynomial time with {ONE_VISIBILITY}"
    if sum(map(len, bins)) > 3:
        return f"{remedy}. Up to three modes in all take only polynomial time"
    return f"{remedy}. Each mode fewer is hundreds of times cheaper"


def _from_full_distribution(
    experiment: Experiment, bins: Sequence[Indices], selector: EngineSelector
) -> Floats:
    occupations, probabilities = fock_distribution(experiment, selector)
    totals = [occupations[modes].sum(axis=0) for modes in bins]
    return add_up_totals(totals, probabilities[None], binned_shape(experiment, bins)).ravel()


def _from_tables(
    experiment: Experiment, bins: Sequence[Indices], selector: EngineSelector, what: str
) -> Floats:
    """Does `_of_stack` by the full distribution of each matrix. There may be just one."""
    shape = binned_shape(experiment, bins)
    results = empty_results(experiment, (math.prod(shape),))
    tabulator = Tabulator(experiment, selector, SAMPLE_INSTEAD)
    check_work_of_each(
        experiment, work_of_each_table(experiment.as_stack()[:1]), what, SAMPLE_INSTEAD
    )
    totals = [tabulator.outcomes[:, modes].sum(axis=1) for modes in bins]
    for block, table in tabulator.blocks(no_progress):
        results[block] = add_up_totals(totals, table.probabilities, shape)
    return results


def _of_stack(
    experiment: Experiment, bins: Sequence[Indices], selector: EngineSelector, what: str
) -> Floats:
    """Returns (B, entries): the flattened distribution of each matrix."""
    shape = binned_shape(experiment, bins)
    results = empty_results(experiment, (math.prod(shape),))
    if not len(results):
        return results
    sources = SourceTerms(experiment[0])
    grid, remedy = DistributionGrid(sources, bins), _remedy(sources, bins)
    grid_work, full_work = grid.work + _RADII_WORK, work_of_each_table(experiment[:1])
    few = _few_modes(sources, bins, min(grid_work, full_work))
    few_work = few.work if few else math.inf
    check_work_of_each(experiment, min(grid_work, full_work, few_work), what, remedy)
    if full_work < min(grid_work, few_work):
        return _from_tables(experiment, bins, selector, what)
    entries = (
        grid.entries + results.shape[1] + experiment.occupied[0].size + 50 * experiment.photons
    )
    for block in blocks_of(len(results), entries // 2):
        found = results[block]
        found[:] = np.nan
        if grid_work < min(10 * LONG_SUM_WORK, few_work):
            block_grid = DistributionGrid(SourceTerms(experiment[block]), bins)
            found[:] = block_grid.distributions_of_block(selector)
        for b in (block.start + np.flatnonzero(np.isnan(found[:, 0]))).tolist():
            with naming_matrix(b):
                results[b] = _of_one_matrix(experiment[b], bins, selector, what)
    return results


def _check_bins(bins: Any, modes: int, most: int) -> Sequence[Indices]:
    """Returns the argument ``bins`` as arrays of modes, or refuses it."""
    bins = unpacked("bins", bins, "give a list of lists, such as [[0, 1], [2, 3]]", mode_axes=0)
    is_list = isinstance(bins, list | tuple) or np.ndim(bins) > 0
    checked = (
        [count_array("each of bins", group, "mode numbers") for group in bins] if is_list else []
    )
    if not is_list or any(group.ndim != 1 for group in checked) or len(checked) > most:
        raise InputError(
            f"bins must be up to {most} lists of modes, but is {reprlib.repr(bins)}; give "
            "[[0, 1], [2, 3]] for two bins, or [[0], [1]] for the distribution of two modes."
        )
    used, counts = np.unique(np.concatenate([[], *checked]).astype(np.intp), return_counts=True)
    check_mode_numbers("bins", used.tolist(), modes, "output")
    if (counts > 1).any():
        raise InputError(
            f"bins names mode {used[counts > 1][0]} twice; put each in at most one bin."
        )
    return [group.astype(np.intp) for group in checked]
