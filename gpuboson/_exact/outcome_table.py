"""``outcome_table``: the full distribution as arrays, for one matrix or a stack.

It has two methods, and chooses by their work: fock_distribution.py, which builds the distribution
photon by photon, and few_detectors.py, which serves many photons in a few modes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import MANY_ENTRIES, flag
from .._base.errors import BackendError, InputError
from .._base.memory import check_fits, count_text
from .._base.progress import Bar, no_progress, progress_between
from .._base.types import Floats, Ints, ProgressCallback
from .._engines.selector import EngineSelector
from .._model.apparatus import Detectors, Noise, PostSelect
from .._model.detection import Detection
from .._model.experiment import Experiment, InputState
from .._model.experiment_checks import check_fixed_experiment
from .._model.features import check_supported
from .._model.settings import Settings
from .._sums.fock import layer_size
from .few_detectors import BinMethod, prefers_bins, probabilities_by_bins
from .fock_basis import MatrixBlock
from .fock_distribution import FOCK_FEATURES, FockMethod, fock_work
from .fock_selection import kept_probabilities
from .multiphoton import MULTIPHOTON_FEATURES, is_multiphoton
from .multiphoton_tables import MultiphotonTable
from .outcome_list import list_clicks

SAMPLE_INSTEAD = "estimate the result from the shots of `sample`"
TOO_LARGE = "draw shots with `sample`, or get single outcomes from `probability`"

# The numbers in one array of a block: 1 MB. Smaller blocks would spend their time in Python.
_BLOCK_ENTRIES = 2**17
# Probabilities below 2e-308 underflow, so a division by less than this leaves too few digits.
_LEAST_ACCEPTANCE = 1e-298


class OutcomeTable(NamedTuple):
    """The full distribution of a device, as `outcome_table` returns it.

    Attributes:
        outcomes: (N, m), int32 and read-only: the photons that each outcome reports in each mode.
            Those with the most photons come first, and then the order is descending lexicographic.
        probabilities: (N,), or (B, N) for a stack: the probability of each outcome, given that
            post-selection keeps the shot.
        acceptance: a float, or (B,) for a stack: the probability that a shot is kept.

    Examples:
        >>> import numpy as np, gpuboson as gb
        >>> outcomes, probabilities, acceptance = gb.outcome_table(np.eye(2), [0, 1])
        >>> probabilities @ outcomes
        array([0., 1.])
    """

    outcomes: Ints
    probabilities: Floats
    acceptance: Any


OutcomeTable.__module__ = "gpuboson"  # so that pickles name no private module


def outcome_table(
    matrix: ArrayLike,
    input_state: InputState = None,
    *,
    lossy: bool = False,
    noise: Noise | None = None,
    detectors: Detectors | None = None,
    postselect: PostSelect | None = None,
    backend: str = "auto",
    threads: int | None = None,
    progress: bool = False,
) -> OutcomeTable:
    """Returns the probability of every outcome of a small device, as arrays.

    The outcomes and their order depend only on the shapes, the input and the settings. So they are
    the same for every matrix, and those of probability 0 stay in the list. A result that would not
    fit in memory is refused.

    With ``photon_numbers``, the outcomes with the most photons are left out or given as 0, as far
    as they add up to less than 1e-12, or 1e-9 of the kept shots. `probability` still has them.

    Args:
        matrix: (m, k), the amplitudes as ``matrix[output, input]``: an array, a SciPy sparse matrix
            or a Perceval circuit. Or a stack, (B, m, k), whose matrices share all other arguments.
        input_state: an int n, for one photon in each of the first n input modes; a list with the
            photons in each; a dict {mode: count}; None, for one in every mode; or a
            `Superposition`.
        lossy: whether the matrix includes loss, and so is not unitary.
        noise: the sources' imperfections, as a `Noise`.
        detectors: the detectors' imperfections, as `Detectors`.
        postselect: a `PostSelect`. Only the outcomes that it keeps are listed.
        backend: the engine: "auto", "cpu" (vector C++) or "numpy". The CUDA engine has no tables.
        threads: the most threads to use. By default, the cores that this process may use.
        progress: whether to show a bar, on a terminal or in a notebook.

    Returns:
        An `OutcomeTable` of the `outcomes`, (N, m); their `probabilities` among the kept shots,
            (N,) or (B, N); and the `acceptance`, which is the probability that a shot is kept.

    Examples:
        >>> import numpy as np, gpuboson as gb
        >>> splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> table = gb.outcome_table([splitter, np.eye(2)], [1, 1])
        >>> table.outcomes.tolist()
        [[2, 0], [1, 1], [0, 2]]
        >>> table.probabilities.round(12)
        array([[0.5, 0. , 0.5],
               [0. , 1. , 0. ]])
    """
    settings = Settings.of(lossy, noise, detectors, postselect)
    experiment, selector = check_table_arguments(matrix, input_state, settings, backend, threads)
    with Bar("summing", 1, enabled=flag("progress", progress)) as bar:
        return Tabulator(experiment, selector, TOO_LARGE).table(bar.update)


def check_table_arguments(
    matrix: ArrayLike,
    input_state: InputState,
    settings: Settings,
    backend: str,
    threads: int | None,
) -> tuple[Experiment, EngineSelector]:
    """Returns the experiment and the selector of a call of `outcome_table`, or refuses it."""
    supported = FOCK_FEATURES | MULTIPHOTON_FEATURES
    check_supported(settings.features, supported, "`outcome_table`", SAMPLE_INSTEAD)
    experiment = check_fixed_experiment(
        matrix, input_state, settings, stack=True, superposition=True
    )
    if isinstance(backend, str) and backend == "cuda":
        raise BackendError("the cuda engine has no tables of outcomes; use backend='auto'.")
    return experiment, EngineSelector(backend, threads)


def outcome_blocks(
    experiment: Experiment, selector: EngineSelector, on_progress: ProgressCallback, remedy: str
) -> Iterator[tuple[slice, OutcomeTable]]:
    """Yields the tables of a stack in bounded memory, each with its slice of the stack.

    Each has probabilities (matrices, N) and an acceptance (matrices,). One matrix counts as a stack
    of one, except that errors do not name it. `remedy` ends the message if one table is too large.
    """
    return Tabulator(experiment, selector, remedy).blocks(on_progress)


class Tabulator:
    """Chooses the method for an experiment's tables, and lists their outcomes.

    Args:
        experiment: one matrix, or a stack.
        selector: picks the engine.
        remedy: ends the error message, if the table of one matrix is too large.

    Attributes:
        outcomes: those of `OutcomeTable`.
        detection: the post-selection, or None if it keeps every shot.
        fock: the method that adds photon by photon, or None if the matrices go singly to another.
    """

    def __init__(self, experiment: Experiment, selector: EngineSelector, remedy: str) -> None:
        self._experiment, self._selector, self._remedy = experiment, selector, remedy
        self._count = math.prod(experiment.stack_shape)
        self.detection = None
        if experiment.settings.postselect._has_rules:
            detection = Detection(experiment)
            self.detection = detection if detection.selective else None
        self._multiphoton = None
        self.fock: FockMethod | None
        if is_multiphoton(experiment):
            self._multiphoton = MultiphotonTable(experiment, self.detection, remedy)
            self.fock, self.outcomes = None, self._multiphoton.outcomes
            return
        by_bins = not experiment.ideal and prefers_bins(experiment)
        self.fock = None if by_bins else self._fock_method()
        self.outcomes = self.fock.outcomes if self.fock else list_clicks(experiment, self.detection)

    def _fock_method(self) -> FockMethod:
        """Returns the method that adds photon by photon, or refuses a job too large for it."""
        self._check_fock_size()
        return FockMethod(self._experiment, self.detection, self._selector)

    def _check_fock_size(self) -> None:
        experiment = self._experiment
        m, n = experiment.modes, experiment.photons
        if not experiment.settings.plain:
            fock_work(experiment, self._remedy)
        elif (states := layer_size(m, n)) * m > MANY_ENTRIES:
            # The outcomes and two layers of amplitudes. NumPy also needs tables of indices.
            each = 16 * m + 100 if self._selector.select().name == "numpy" else 4 * m + 40
            what = f"the {count_text(states)} outcomes of {n} photons in {m:,} modes"
            check_fits(states * each, what, self._remedy)

    def table(self, on_progress: ProgressCallback = no_progress) -> OutcomeTable:
        """Returns the result of `outcome_table`."""
        count, size = self._count, len(self.outcomes)
        if not self._experiment.is_stack:
            _, (probabilities,), (kept,) = self._table_of(
                MatrixBlock(self._experiment), on_progress
            )
            return OutcomeTable(self.outcomes, probabilities, float(kept))
        what = f"the probabilities of {size:,} outcomes for each of {count:,} matrices"
        check_fits(8 * count * (size + 1), what, "give a part of the stack at a time")
        if self._experiment.settings.plain:  # the engine writes the result, and needs no blocks
            return self._table_of(MatrixBlock(self._experiment, 0), on_progress)
        probabilities, acceptance = np.empty((count, size)), np.empty(count)
        for part, table in self.blocks(on_progress):
            probabilities[part], acceptance[part] = table.probabilities, table.acceptance
        return OutcomeTable(self.outcomes, probabilities, acceptance)

    def blocks(self, on_progress: ProgressCallback) -> Iterator[tuple[slice, OutcomeTable]]:
        """Does `outcome_blocks`."""
        experiment = self._experiment
        if not experiment.is_stack:
            yield slice(0, 1), self._table_of(MatrixBlock(experiment), on_progress)
            return
        for part, in_block in self._parts(self.fock, on_progress):
            block = MatrixBlock(experiment[part if self.fock else part.start], part.start)
            yield part, self._table_of(block, in_block)

    def _parts(
        self, method: FockMethod | None, on_progress: ProgressCallback
    ) -> Iterator[tuple[slice, ProgressCallback]]:
        """Cuts the stack into blocks for a method, and gives each its share of the progress."""
        count = self._count
        # A method for bins takes one matrix at a time, and each takes far longer than this loop.
        step = max(1, _BLOCK_ENTRIES // method.entries_each) if method else 1
        for first in range(0, count, step):
            part = slice(first, min(first + step, count))
            in_block = progress_between(on_progress, part.start / count, part.stop / count)
            yield part, in_block
            in_block(1)

    def unnormalised(
        self, block: MatrixBlock, on_progress: ProgressCallback
    ) -> tuple[Floats, bool]:
        """Computes the probabilities of the outcomes before post-selection.

        Returns:
            Those probabilities, (matrices, N); and whether they were built photon by photon, which
                keeps the digits of even the rarest.
        """
        if (method := self.fock) is None:
            with block.naming(0):
                if self._multiphoton:
                    job = block.experiment, self._selector, on_progress
                    return self._multiphoton.probabilities(*job)[None], False
                if (found := self._by_bins(block)) is not None:
                    return found[0][None], False
                method = self._fock_method()
        if self.detection is None:
            return method.probabilities(block, None, on_progress), True
        return kept_probabilities(method, block, on_progress=on_progress), True

    def _by_bins(self, block: MatrixBlock) -> tuple[Floats, BinMethod] | None:
        return probabilities_by_bins(block.experiment, self.outcomes, self._selector)

    def _table_of(self, block: MatrixBlock, on_progress: ProgressCallback) -> OutcomeTable:
        """Returns the table of a block, with a first axis even for one matrix."""
        probabilities, _ = self.unnormalised(block, on_progress)
        if self.detection is None:
            return OutcomeTable(self.outcomes, probabilities, np.ones(len(probabilities)))
        kept = probabilities.sum(axis=1)
        block.refuse(
            kept < _LEAST_ACCEPTANCE,
            lambda place: InputError(
                f"post-selection keeps a shot with probability {kept[place]:.1e}, so underflow "
                "leaves too few digits of its distribution; ask for less, or declare less loss."
            ),
        )
        probabilities /= kept[:, None]
        return OutcomeTable(self.outcomes, probabilities, np.minimum(kept, 1))
