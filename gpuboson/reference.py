"""The paper's Algorithm A: a slow, independent check of Algorithm B."""

from __future__ import annotations

from numpy.typing import ArrayLike

from ._api.samples import Samples
from ._base.limits import check_shots
from ._base.memory import check_fits
from ._base.stream import as_seed
from ._base.types import Rng
from ._engines.selector import EngineSelector
from ._model.experiment import InputState
from ._model.experiment_checks import check_fixed_experiment
from ._model.shots import JobDescription
from ._sampling.job import Job

__all__ = ["sample_algorithm_a"]


def sample_algorithm_a(
    matrix: ArrayLike,
    input_state: InputState = None,
    *,
    shots: int = 1,
    rng: Rng = None,
    backend: str = "auto",
    threads: int | None = None,
) -> Samples:
    """Draws shots by Algorithm A, in O(m n 3^n) time each, for up to 20 photons.

    The distribution is that of `gpuboson.sample`, but the same seed gives different shots.

    Args:
        matrix: (m, k), the amplitudes as ``matrix[output, input]``: an array, a SciPy sparse matrix
            or a Perceval circuit.
        input_state: an int n, for one photon in each of the first n input modes; a list with the
            photons in each; a dict {mode: count}; or None, for one in every mode.
        shots: how many to draw.
        rng: the seed: an int, a ``SeedSequence``, a ``Generator``, or None for a random seed.
        backend: the engine: "auto", "cuda", "cpu" (vector C++) or "numpy".
        threads: the most threads to use. By default, the cores that this process may use.

    Examples:
        >>> import gpuboson as gb
        >>> gb.reference.sample_algorithm_a(gb.haar_unitary(6, rng=1), 3, shots=5).modes.shape
        (5, 3)
    """
    experiment = check_fixed_experiment(matrix, input_state)
    shots = check_shots(shots)
    seed = as_seed(rng)
    job = Job(experiment.with_settings(algorithm="a"), seed)
    check_fits(shots * (12 * experiment.photons + 8), f"{shots:,} shots", "ask for fewer")
    # One batch, since the algorithm reuses its weights within a batch.
    table = job.bind(EngineSelector(backend, threads), shots).make_batch(range(shots))
    # The algorithm is recorded as the backend. Older releases could not read it as a setting.
    description = JobDescription.of(experiment, seed)
    return Samples(description, table.modes, table.probabilities, None, "algorithm A", shots)
