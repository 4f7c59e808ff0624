"""``binned_distribution``.

It has two methods, and chooses by their work: grid.py, which transforms a grid of values of the
generating function, and fock_distribution.py, which builds the full distribution photon by photon.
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
from .._base.progress import no_progress
from .._base.types import Floats, Indices
from .._engines.selector import Devices, EngineSelector
from .._model.apparatus import Detectors, Noise
from .._model.experiment import Experiment, InputState, check_fixed_experiment
from .._model.features import check_supported
from .._model.settings import Settings
from .._model.stack import blocks_of, naming_matrix
from .accuracy import ACCURACY
from .click_table import MOST_BINS, QUICK_WORK
from .fock_distribution import fock_distribution, fock_work_or_infinity
from .generating import GENERATING_FEATURES, MOST_WORK, SourceTerms, check_work, check_work_of_each
from .grid import DistributionGrid, add_up_totals, binned_shape
from .outcome_table import SAMPLE_INSTEAD, Tabulator
from .stack_tables import work_of_each_table
from .stacks import LONG_SUM_WORK, empty_results

_REMEDY = "use fewer bins or, with threshold or pixel detectors, fewer modes in them"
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
    detectors, each mode in a bin doubles that. A job, or a whole stack, that would take too long is
    refused.

    Args:
        matrix: (m, k), the amplitudes as ``matrix[output, input]``: an array, a SciPy sparse matrix
            or a Perceval circuit; or a stack of B matrices, (B, m, k).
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
        to the most that its bin can report. For a stack, one more axis of length B comes first.

    Examples:
        >>> import numpy as np, gpuboson as gb
        >>> splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> gb.binned_distribution(splitter, [1, 1], [[0]]).round(12)
        array([0.5, 0. , 0.5])
    """
    settings = Settings.of(lossy, noise, detectors)
    check_supported(settings.features, GENERATING_FEATURES, "`binned_distribution`", SAMPLE_INSTEAD)
    experiment = check_fixed_experiment(matrix, input_state, settings, stack=True)
    checked_bins = _check_bins(bins, experiment.modes, MOST_BINS - experiment.is_stack)
    selector = EngineSelector(backend, threads, devices)
    shape = binned_shape(experiment, checked_bins)
    what = f"the distribution of {experiment.photons} photons in {len(checked_bins)} bins"
    check_fits(11 * math.prod(shape), what, _REMEDY)  # measured peak bytes per entry
    compute = _of_stack if experiment.is_stack else _of_one_matrix
    return compute(experiment, checked_bins, selector, what).reshape(experiment.stack_shape + shape)


def _of_one_matrix(
    experiment: Experiment, bins: Sequence[Indices], selector: EngineSelector, what: str
) -> Floats:
    """Returns the flattened distribution. `what` is its name in error messages."""
    grid = DistributionGrid(SourceTerms(experiment), bins)
    full_work = fock_work_or_infinity(experiment)
    check_work(min(grid.work, full_work), what, _REMEDY)
    if grid.work < full_work and full_work > QUICK_WORK / 10:
        if found := grid.distribution(selector):
            return found[0].ravel()
        if full_work > MOST_WORK:
            raise InputError(
                f"the sums for {what} cancel too far to be right to {ACCURACY:g}; {_REMEDY}."
            )
    occupations, probabilities = fock_distribution(experiment, selector)
    totals = [occupations[modes].sum(axis=0) for modes in bins]
    return add_up_totals(totals, probabilities[None], binned_shape(experiment, bins)).ravel()


def _of_stack(
    experiment: Experiment, bins: Sequence[Indices], selector: EngineSelector, what: str
) -> Floats:
    """Returns (B, entries): the flattened distribution of each matrix."""
    shape = binned_shape(experiment, bins)
    results = empty_results(experiment, (math.prod(shape),))
    if not len(results):
        return results
    grid = DistributionGrid(SourceTerms(experiment[:1]), bins)
    grid_work, full_work = grid.work + _RADII_WORK, work_of_each_table(experiment[:1])
    check_work_of_each(experiment, min(grid_work, full_work), what, _REMEDY)
    if full_work < grid_work:
        tabulator = Tabulator(experiment, selector, _REMEDY)
        totals = [tabulator.outcomes[:, modes].sum(axis=1) for modes in bins]
        for block, table in tabulator.blocks(no_progress):
            results[block] = add_up_totals(totals, table.probabilities, shape)
        return results
    entries = (
        grid.entries + results.shape[1] + experiment.occupied[0].size + 50 * experiment.photons
    )
    for block in blocks_of(len(results), entries // 2):
        found = results[block]
        found[:] = np.nan
        if grid_work < 10 * LONG_SUM_WORK:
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
