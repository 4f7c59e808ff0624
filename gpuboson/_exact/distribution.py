"""``distribution``, and the other forms in which one matrix's table of outcomes is used."""

from __future__ import annotations

import dataclasses
import math
import struct

import numpy as np
from numpy.typing import ArrayLike

from .._base.errors import InputError
from .._base.progress import no_progress
from .._engines.selector import EngineSelector
from .._model.apparatus import Detectors, Noise, PostSelect
from .._model.detection import Detection
from .._model.experiment import Experiment, InputState
from .._model.experiment_checks import check_fixed_experiment
from .._model.features import check_supported
from .._model.settings import Settings
from .fock_basis import MatrixBlock
from .fock_distribution import (
    FOCK_FEATURES,
    Distribution,
    as_distribution,
    fock_work,
)
from .multiphoton import MULTIPHOTON_FEATURES, is_multiphoton
from .multiphoton_tables import MultiphotonTable
from .outcome_table import SAMPLE_INSTEAD, TOO_LARGE, Tabulator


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

    For an ideal device, the result has every outcome of the n photons, or of any number from the
    smallest to the largest term of a `Superposition`. For any other device, the outcomes of
    probability exactly 0 are left out. The order is always the same: most photons first, then most
    in the last mode, then most in the mode before it, and so on.

    With ``photon_numbers``, the outcomes with the most photons are left out too, as far as they add
    up to less than 1e-12, or 1e-9 of the kept shots. `probability` still has them.

    `outcome_table` gives the same as arrays, far faster, and takes a stack of matrices.

    Args:
        matrix: (m, k), the amplitudes as ``matrix[output, input]``: an array, a SciPy sparse matrix
            or a Perceval circuit.
        input_state: an int n, for one photon in each of the first n input modes; a list with the
            photons in each; a dict {mode: count}; None, for one in every mode; or a
            `Superposition`.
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
    supported = FOCK_FEATURES | MULTIPHOTON_FEATURES
    check_supported(settings.features, supported, "`distribution`", SAMPLE_INSTEAD)
    experiment = check_fixed_experiment(matrix, input_state, settings, superposition=True)
    if settings.plain:
        fock_work(experiment, TOO_LARGE)  # a dict takes far more memory than the table
        # The table of the mirrored modes is in the right order, which spares a sort.
        mirrored = dataclasses.replace(experiment, occupied=experiment.occupied[::-1])
        occupations, probabilities = kept_distribution(mirrored, TOO_LARGE)
        occupations = occupations[::-1]
    else:
        occupations, probabilities = kept_distribution(experiment, TOO_LARGE)
        order = np.lexsort([*occupations, occupations.sum(axis=0)])[::-1]
        occupations, probabilities = occupations[:, order], probabilities[order]
    # Unpacking the bytes makes the tuples in two thirds of the time that `tolist` would take.
    patterns = struct.iter_unpack(f"{experiment.modes}i", occupations.T.tobytes())
    return dict(zip(patterns, probabilities.tolist(), strict=True))


def distribution_work(experiment: Experiment, remedy: str) -> float:
    """Returns about the work of `kept_distribution`, or refuses too large a job with the remedy."""
    if not is_multiphoton(experiment):
        return fock_work(experiment, remedy)
    detection = Detection(experiment)
    return MultiphotonTable(experiment, detection if detection.selective else None, remedy).work


def distribution_work_or_infinity(experiment: Experiment) -> float:
    """Returns `distribution_work`, or infinity if that would refuse the job."""
    try:
        return distribution_work(experiment, "")
    except InputError:
        return math.inf


def kept_distribution(experiment: Experiment, remedy: str) -> Distribution:
    """Returns the outcomes that post-selection keeps, with probabilities that add up to 1.

    `remedy` is the advice at the end of the error message, if the job is too large.
    """
    table = Tabulator(experiment, EngineSelector(), remedy).table()
    return as_distribution(experiment, table.outcomes, table.probabilities)


def kept_outcomes(
    experiment: Experiment, remedy: str, selector: EngineSelector
) -> tuple[Distribution, bool]:
    """Computes the outcomes that post-selection keeps, without normalising their probabilities.

    Returns:
        The outcomes with their probabilities, and whether even the rarest is as accurate as
        `probability` promises. The entries of a grid are accurate only relative to their total.
    """
    tabulator = Tabulator(experiment, selector, remedy)
    probabilities, is_accurate = tabulator.unnormalised(MatrixBlock(experiment), no_progress)
    return as_distribution(experiment, tabulator.outcomes, probabilities[0]), is_accurate
