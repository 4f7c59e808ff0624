"""The paper's Algorithm A, as it is written there. It shares no stage logic with Algorithm B."""

from __future__ import annotations

import collections
import functools
import itertools
import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from ._api.samples import Samples
from ._base.errors import InputError
from ._base.limits import check_shots
from ._base.memory import check_fits
from ._base.stream import as_seed
from ._base.types import Floats, Rng
from ._exact.permanents import permanent
from ._model.experiment import InputState, check_fixed_experiment
from ._model.shots import JobDescription

__all__ = ["sample_algorithm_a"]

_MOST_PHOTONS = 20
_BLOCK_ENTRIES = 2**20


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

    They have the distribution of `gpuboson.sample`'s, but a seed gives other shots.

    Args:
        matrix: (m, k), the amplitudes as ``matrix[output, input]``: an array, a SciPy sparse matrix
            or a Perceval circuit.
        input_state: an int n, for one photon in each of the first n input modes; a list with the
            photons in each; a dict {mode: count}; or None, for one in every mode.
        shots: how many to draw.
        rng: the seed: an int, a ``SeedSequence``, a ``Generator``, or None for a fresh one.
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
    a = experiment.occupied
    alpha = experiment.photon_columns.tolist()
    m, n = len(a), len(alpha)
    if n > _MOST_PHOTONS:
        raise InputError(
            f"Algorithm A takes m n 3^n steps, so it is limited to {_MOST_PHOTONS} photons, but "
            f"input_state has {n}; use gpuboson.sample."
        )
    check_fits(shots * (12 * n + 8), f"{shots:,} shots", "ask for fewer")
    per = functools.partial(permanent, backend=backend, threads=threads)

    @functools.lru_cache(maxsize=2**22 // m)
    def weights(r: tuple[int, ...]) -> Floats:
        """w_i = sum over c in C_k of |Per A^c_(r, i)|^2, with 1 / mu(c) for a bunched input."""
        k = len(r) + 1
        w = np.zeros(m)
        rows = np.column_stack([np.tile(np.array(r, int), (m, 1)), np.arange(m)])
        combinations = itertools.combinations(alpha, k)
        at_once = 1 + _BLOCK_ENTRIES // (m * k * k)
        while some := list(itertools.islice(combinations, at_once)):
            mu = [_mu(c) for c in some]
            blocks = a[rows[:, None, :, None], np.array(some)[None, :, None, :]]
            w += (np.abs(per(blocks)) ** 2 / np.array(mu, float)).sum(axis=1)
        return w

    modes = np.empty((shots, n), np.int32)
    probabilities = np.ones(shots)
    for shot, uniforms in enumerate(np.random.default_rng(seed).random((shots, n))):
        r: list[int] = []
        for u in uniforms:
            w = weights(tuple(sorted(r)))
            running = np.cumsum(w)
            r.append(int(np.searchsorted(running, u * running[-1], side="right")))
        modes[shot] = sorted(r)
        if r:
            probabilities[shot] = w[r[-1]] / _mu(r)
    description = JobDescription.of(experiment, seed)
    return Samples(description, modes, probabilities, None, "algorithm A", shots)


def _mu(modes: Iterable[int]) -> int:
    """The paper's mu: the product of the factorials of the occupations."""
    return math.prod(map(math.factorial, collections.Counter(modes).values()))
