"""``distribution``.

It has two methods, and chooses by their work: fock_distribution.py, which builds the full
distribution photon by photon, and grid.py, which transforms a grid of values of the generating
function.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from .._base.errors import InputError
from .._engines.selector import EngineSelector
from .._model.apparatus import Detectors, Noise, PostSelect
from .._model.detection import Detection
from .._model.experiment import Experiment, InputState, check_fixed_experiment
from .._model.features import check_supported
from .._model.occupations import modes_of
from .._model.settings import Settings
from .accuracy import ACCURACY
from .fock_distribution import FOCK_FEATURES, OutcomeTable, fock_work
from .fock_selection import kept_fock_distribution
from .generating import GENERATING_FEATURES, MOST_WORK, SourceTerms
from .grid import DistributionGrid

SAMPLE_INSTEAD = "estimate the result from the shots of `sample`"
_REMEDY = "draw shots with `sample`, or get single outcomes from `probability`"
# Up to this work, `distribution` builds its result photon by photon even if a grid is cheaper,
# because that keeps the digits of the rarest outcomes.
QUICK_WORK = 1e9
MOST_BINS = 32  # each bin is an axis, and an array has at most 32 in NumPy 1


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
    suits_grid = settings.features <= GENERATING_FEATURES and experiment.modes < MOST_BINS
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
    return grid.work <= MOST_WORK and fock_work_or_infinity(experiment) > max(grid.work, QUICK_WORK)
