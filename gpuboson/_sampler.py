"""``sample`` and ``Sampler``: checks a job once, then feeds Algorithm B one batch at a time."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from . import _stream
from ._algorithm_b import algorithm_b
from ._checks import whole_number
from ._engines import choose_engine
from ._errors import InputError
from ._experiment import check_experiment
from ._progress import Bar, Stages, part_of
from ._samples import Origin, Samples, join
from ._types import Rng, Tick

BATCH_SECONDS = 0.25  # how often results are handed on


class Sampler:
    """An experiment made ready to sample. Each call continues its stream of shots.

    Args:
        matrix: (m, k), indexed ``[output, input]``. The occupied columns must be orthonormal.
        input_state: an int n, for one photon in each of the first n columns; a list with the
            photons in each column; or None, for one photon in every column.
        rng: an int, a ``SeedSequence``, a ``Generator``, or None for a fresh seed. Shot i depends
            on the seed and i alone.
        backend: "auto", "cpu" (vector C++) or "numpy".
        threads: the most threads to use. By default, the cores that this process may use.
        progress: whether to show a bar, where standard error is a terminal.

    Raises:
        InputError: an argument cannot be used, or the job is past the limits.
        BackendError: the engine that was asked for cannot run here.

    Example:
        >>> import gpuboson as gb
        >>> sampler = gb.Sampler(gb.haar_unitary(16, rng=1), 4, rng=7)
        >>> sampler.sample(100).first_shot, sampler.sample(100).first_shot
        (0, 100)
    """

    __module__ = "gpuboson"

    def __init__(
        self,
        matrix: ArrayLike,
        input_state: ArrayLike | None = None,
        *,
        rng: Rng = None,
        backend: str = "auto",
        threads: int | None = None,
        progress: bool = False,
    ) -> None:
        experiment = check_experiment(matrix, input_state)
        self._engine = choose_engine(backend, threads)
        self._seed = _stream.as_seed(rng)
        self._progress = progress
        self._origin = Origin(
            experiment.modes, experiment.matrix, experiment.input_state, self._seed
        )
        self._stream = _stream.Stream(self._seed, self._engine.threads)
        self._start = self._engine.load(experiment.scaled_isometry())
        self._columns = experiment.photon_columns
        self._per_stage = 1 + _stream.draw_levels(experiment.modes)
        self._stages = Stages(experiment.photons, experiment.modes)
        self._next_shot = 0

        per_shot = experiment.photons * self._per_stage + 1
        self._most_shots = max(1, self._engine.batch_uniforms // per_shot)
        self._set_batch_size(BATCH_SECONDS * self._engine.work_per_second / (self._stages.work + 1))

    @property
    def seed(self) -> int:
        """The int that repeats this sampler's shots when passed as `rng`."""
        return self._seed

    def sample(self, shots: int = 1) -> Samples:
        """Returns the next `shots` shots. If the call is interrupted, the stream stays put."""
        shots, first = check_shots(shots), self._next_shot
        try:
            with Bar("sampling", shots, enabled=self._progress) as bar:
                return join(self._batches(shots, bar.update), shots)
        except BaseException:
            self._next_shot = first
            raise

    def batches(self, shots: int) -> Iterator[Samples]:
        """Yields the next `shots` shots in batches, each of a fraction of a second or one shot."""
        shots = check_shots(shots)

        def generate() -> Iterator[Samples]:
            with Bar("sampling", shots, enabled=self._progress) as bar:
                yield from filter(len, self._batches(shots, bar.update))

        return generate()

    def _batches(self, shots: int, tick: Tick) -> Iterator[Samples]:
        """Yields at least one batch, and tells `tick` the shots done, with fractions."""
        done = 0
        while True:
            count = min(self._batch_size, shots - done)
            started = time.perf_counter()
            samples = self._run(self._next_shot, count, part_of(tick, done, done + count))
            if count == self._batch_size:
                seconds = time.perf_counter() - started + 1e-9
                self._set_batch_size(count * min(8, BATCH_SECONDS / seconds))
            self._next_shot += count
            done += count
            tick(done)
            yield samples
            if done == shots:
                return

    def _set_batch_size(self, wanted: float) -> None:
        self._batch_size = max(1, int(min(wanted, self._most_shots)))

    def _run(self, first: int, count: int, tick: Tick) -> Samples:
        """Makes the shots numbered from `first`."""
        n = len(self._columns)
        if n == 0 or count == 0:
            modes, probabilities = np.empty((count, n), np.int32), np.ones(count)
        else:
            shots = np.arange(first, first + count, dtype=np.uint64)
            uniforms = self._stream.uniforms(_stream.STAGES, shots, None, n * self._per_stage)
            columns = np.tile(self._columns, (count, 1))
            self._stages.listener = tick
            batch = self._start(columns, uniforms.reshape(count, n, self._per_stage))
            modes, probabilities = algorithm_b(batch, n, self._stages)
        return Samples(self._origin, modes, probabilities, self._engine.name, count, first)


def check_shots(shots: object) -> int:
    count = whole_number("shots", shots)
    if count > _stream.MAX_SHOTS:
        raise InputError(f"shots is {count:.3g}, but the limit is 2^63 - 1; ask for fewer.")
    return count


def sample(
    matrix: ArrayLike,
    input_state: ArrayLike | None = None,
    *,
    shots: int = 1,
    rng: Rng = None,
    backend: str = "auto",
    threads: int | None = None,
    progress: bool = False,
) -> Samples:
    """Draws `shots` exact Boson Sampling shots. `Sampler` describes the other arguments.

    Example:
        Two photons never leave a balanced splitter apart:

        >>> import numpy as np, gpuboson as gb
        >>> splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> sorted(gb.sample(splitter, [1, 1], shots=100, rng=1).counts())
        [(0, 2), (2, 0)]
    """
    shots = check_shots(shots)
    sampler = Sampler(
        matrix, input_state, rng=rng, backend=backend, threads=threads, progress=progress
    )
    return sampler.sample(shots)
