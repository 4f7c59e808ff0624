"""``parities``: from the sums of parity_sums.py, or from the full distribution."""

from __future__ import annotations

import contextlib
import math
import reprlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import flag, unpacked
from .._base.errors import InputError
from .._base.memory import check_fits
from .._base.progress import Bar
from .._base.types import Floats, Mask
from .._engines.selector import Devices, EngineSelector
from .._model.apparatus import Detectors, Noise, PostSelect
from .._model.detection import Detection
from .._model.experiment import Experiment, InputState
from .._model.settings import Settings
from .._model.stack import blocks_of
from .accuracy import ACCURACY
from .generating import check_work_of_each
from .moments import check_moment_arguments, kept_distributions, needs_full_distribution
from .multiphoton import is_multiphoton
from .multiphoton_tables import SMALLER_OR_SAMPLE
from .outcome_table import SAMPLE_INSTEAD
from .parity_sums import ParitySums
from .stack_tables import work_of_each_table
from .stacks import empty_results

_SIGN_WORK, _MODE_WORK = 30, 0.3  # the measured work of one sign, and of each mode in its count
_FEW_MODES_REMEDY = (
    "for a mask of up to three modes, add up the `outcome_table` of those rows, with lossy=True. "
    f"Otherwise {SAMPLE_INSTEAD}"
)
_CLICK_REMEDY = f"each click detector in a mask doubles that, so use fewer, or {SAMPLE_INSTEAD}"


def parities(
    matrix: ArrayLike,
    input_state: InputState,
    masks: ArrayLike,
    *,
    lossy: bool = False,
    noise: Noise | None = None,
    detectors: Detectors | None = None,
    postselect: PostSelect | None = None,
    backend: str = "auto",
    threads: int | None = None,
    devices: Devices = None,
    progress: bool = False,
) -> Any:
    """Returns the mean of (-1)^s, where s is the total that the modes of a mask report.

    A mask takes one permanent of n photons, however many the modes and whatever the loss and noise.
    Each threshold detector in it doubles that, and one with pixels costs more. A `Superposition`
    takes a permanent for each pair of terms. `postselect` needs the full `distribution`. The
    absolute error is below 1e-9. A job that would take too long is refused, for a matrix or a whole
    stack. ``photon_numbers`` suits only a few sources here.

    Args:
        matrix: (m, k), the amplitudes as ``matrix[output, input]``: an array, a SciPy sparse matrix
            or a Perceval circuit; or a stack of B matrices, (B, m, k).
        input_state: an int n, for one photon in each of the first n input modes; a list with the
            photons in each; a dict {mode: count}; None, for one in every mode; or a
            `Superposition`.
        masks: (K, m), with 1 or True for each output mode that a mask includes, and otherwise 0.
            It may also be one mask (m,), or any array of them (..., m).
        lossy: whether the matrix includes loss, and so is not unitary.
        noise: the sources' imperfections, as a `Noise`.
        detectors: the detectors' imperfections, as `Detectors`.
        postselect: a `PostSelect`. The result is then that of the kept shots.
        backend: the engine: "auto", "cuda", "cpu" (vector C++) or "numpy".
        threads: the most threads to use. By default, the cores that this process may use.
        devices: the numbers of the GPUs to use. By default, all that are visible.
        progress: whether to show a bar, on a terminal or in a notebook.

    Returns:
        (K,), a number from -1 to 1 for each mask, or a float for one. For a stack, it is (B, K).

    Examples:
        >>> import numpy as np, gpuboson as gb
        >>> splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> gb.parities([splitter, np.eye(2)], [1, 1], [[1, 0], [1, 1]]).round(12)
        array([[ 1.,  1.],
               [-1.,  1.]])
    """
    settings = Settings.of(lossy, noise, detectors, postselect)
    experiment = check_moment_arguments(matrix, input_state, settings)
    return ParityJob(experiment, masks, EngineSelector(backend, threads, devices)).run(progress)


class ParityJob:
    """Checks the argument ``masks``, and chooses the method or refuses the job.

    Attributes:
        masks: (K, m), a copy of them.
        sums: the sums that give the parities, or None if the full distribution does.
    """

    def __init__(self, experiment: Experiment, masks: object, selector: EngineSelector) -> None:
        self._experiment, self._selector = experiment, selector
        checked = _check_masks(masks, experiment.modes)
        self._shape = experiment.stack_shape + checked.shape[:-1]
        self.masks = checked.reshape(-1, experiment.modes)
        needs_table = needs_full_distribution(experiment, "`parities`")
        if experiment.settings.superposition:  # unlike its moments, these have sums for clicks too
            needs_table = Detection(experiment).selective
        self.sums = None if needs_table else self._plan()

    def _plan(self) -> ParitySums | None:
        experiment = self._experiment
        sums = ParitySums(experiment, self.masks)
        if not math.prod(self._shape):
            return sums
        noun = "parity" if len(self.masks) == 1 else "parities"
        what = f"{len(self.masks):,} {noun} of {experiment.photons} photons"
        # N has a matrix for each mode in the masks, and so do its derivatives.
        entries = np.count_nonzero(self.masks.any(axis=0)) * len(experiment.occupations) ** 2
        check_fits(64 * int(entries), what, "give a part of the masks at a time")
        if is_multiphoton(experiment):
            what = (
                f"with photon_numbers, {len(self.masks):,} {noun} of {experiment.photons} sources"
            )
            check_work_of_each(experiment, sums.work(), what, SMALLER_OR_SAMPLE)
        if not (experiment.settings.detectors._merges or experiment.settings.superposition):
            check_work_of_each(experiment, sums.work(), what, _FEW_MODES_REMEDY)
            return sums
        m, most = experiment.modes, experiment.most_photons
        full_work = work_of_each_table(experiment.as_stack()[:1])
        if full_work < math.inf:
            reports = 2**m if experiment.settings.detectors._has_dark_counts else 0
            outcomes = min(max(reports, math.comb(m + most, most)), full_work)
            full_work += outcomes * len(self.masks) * (_SIGN_WORK + _MODE_WORK * m)
        work, is_accurate = sums.work(), sums.is_accurate()
        by_sums = full_work == math.inf or (is_accurate and work <= full_work)
        check_work_of_each(experiment, work if by_sums else full_work, what, _CLICK_REMEDY)
        if by_sums and not is_accurate:
            raise InputError(
                f"the sums for {what} would cancel too far to be right to {ACCURACY:g}; put fewer "
                f"threshold or pixel detectors in each mask, or {SAMPLE_INSTEAD}."
            )
        return sums if by_sums else None

    def signs(self, occupations: Floats) -> Iterator[tuple[slice, Floats]]:
        """Yields blocks of the outcomes, (N, m), with their parity for each mask, (block, K)."""
        masks = self.masks.T.astype(np.float64)
        for block in blocks_of(len(occupations), len(self.masks), wanted=64):
            yield block, 1.0 - 2.0 * ((occupations[block] @ masks).astype(np.int32) & 1)

    def run(self, progress: bool) -> Any:
        """Returns the result of `parities`."""
        found = empty_results(self._experiment, (len(self.masks),))
        with Bar("summing", 1, enabled=flag("progress", progress)) as bar:
            if self.sums is not None:
                self.sums.write(found, self._selector, bar.update)
            else:
                found[:] = 0
                tables = kept_distributions(self._experiment, self._selector, bar.update)
                for block, occupations, probabilities in tables:
                    for part, signs in self.signs(occupations):
                        found[block] += probabilities[:, part] @ signs
        return found.clip(-1, 1, out=found).reshape(self._shape)[()]


def _check_masks(masks: Any, modes: int) -> Mask:
    """Returns a copy of the argument ``masks``, (..., m), or refuses it."""
    remedy = (
        "give a row of 0 and 1 for each mask. For a list of modes, use "
        f"numpy.bincount(modes, minlength={modes})"
    )
    masks, array = unpacked("masks", masks, remedy), np.array(None)
    with contextlib.suppress(ValueError):  # the rows differ in length
        array = np.asarray(masks)
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"masks must be an array of 0 and 1, but is {reprlib.repr(masks)}; {remedy}."
        )
    if array.shape[-1:] != (modes,):
        raise InputError(
            f"masks has shape {array.shape}, but the matrix has {modes} rows; {remedy}."
        )
    check_fits(4 * array.size, f"{array.size // modes:,} masks", "give a part of them at a time")
    included: Mask = array == 1
    if (wrong := (array != 0) & ~included).any():
        place = np.unravel_index(wrong.argmax(), array.shape)
        raise InputError(
            f"masks must hold only 0 and 1, but its entry {[int(i) for i in place]} is "
            f"{array[place]}; {remedy}."
        )
    return included
