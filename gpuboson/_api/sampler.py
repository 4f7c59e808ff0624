"""``sample`` and ``Sampler``."""

from __future__ import annotations

from collections.abc import Iterator

from numpy.typing import ArrayLike

from .._base import stream
from .._base.checks import whole_number
from .._base.errors import InputError
from .._base.progress import Bar, progress_between
from .._base.types import ProgressCallback, Rng
from .._engines.selector import Devices, EngineSelector
from .._model.experiment import InputState, check_experiment
from .._model.settings import Detectors, Noise, PostSelect, Settings
from .._samples import Samples, join
from .._sampling.job import Job


class Sampler:
    """An experiment made ready to sample. Each call continues its stream of shots.

    Args:
        matrix: (m, k), indexed ``[output, input]``. The occupied columns must be orthonormal.
        input_state: an int n, for one photon in each of the first n columns; a list with the
            photons in each column; None, for one photon in every column; or a `Scattershot`.
        rng: an int, a ``SeedSequence``, a ``Generator``, or None for a fresh seed. Shot i depends
            on the seed and i alone.
        lossy: whether the matrix is a transfer matrix with loss, whose singular values may be
            anything up to 1.
        noise, detectors, postselect: see `Noise`, `Detectors` and `PostSelect`.
        backend: "auto", "cuda", "cpu" (vector C++) or "numpy".
        precision: "double", or "mixed" for the same shots with most products in float.
        threads: the most threads to use. By default, the cores that this process may use.
        devices: the numbers of the GPUs to use. By default, all that are visible.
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
        input_state: InputState = None,
        *,
        rng: Rng = None,
        lossy: bool = False,
        noise: Noise | None = None,
        detectors: Detectors | None = None,
        postselect: PostSelect | None = None,
        backend: str = "auto",
        precision: str = "double",
        threads: int | None = None,
        devices: Devices = None,
        progress: bool = False,
    ) -> None:
        settings = Settings.of(lossy, noise, detectors, postselect)
        experiment = check_experiment(matrix, input_state, settings)
        self._selector = EngineSelector(backend, threads, devices, precision)
        self._seed = stream.as_seed(rng)
        self._job = Job(experiment, self._seed, self._selector.threads)
        self._progress = progress
        self._next_shot = 0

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

    def _batches(self, shots: int, on_progress: ProgressCallback) -> Iterator[Samples]:
        """Yields at least one batch, and tells `on_progress` the shots done, with fractions."""
        engine, done = self._selector.select(shots * self._job.work), 0
        while True:
            later = progress_between(on_progress, done, done + 1)
            batch = self._job.batch(engine, self._next_shot, shots - done, later)
            self._next_shot, done = self._next_shot + len(batch), done + len(batch)
            on_progress(done)
            yield batch
            if done == shots:
                return


def check_shots(shots: object) -> int:
    count = whole_number("shots", shots)
    if count > stream.MAX_SHOTS:
        raise InputError(f"shots is {count:.3g}, but the limit is 2^63 - 1; ask for fewer.")
    return count


def sample(
    matrix: ArrayLike,
    input_state: InputState = None,
    *,
    shots: int = 1,
    rng: Rng = None,
    lossy: bool = False,
    noise: Noise | None = None,
    detectors: Detectors | None = None,
    postselect: PostSelect | None = None,
    backend: str = "auto",
    precision: str = "double",
    threads: int | None = None,
    devices: Devices = None,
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
    return Sampler(
        matrix,
        input_state,
        rng=rng,
        lossy=lossy,
        noise=noise,
        detectors=detectors,
        postselect=postselect,
        backend=backend,
        precision=precision,
        threads=threads,
        devices=devices,
        progress=progress,
    ).sample(shots)
