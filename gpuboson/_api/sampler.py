"""``sample`` and ``Sampler``."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from numpy.typing import ArrayLike

from .._base.errors import InputError
from .._base.limits import check_shots
from .._base.progress import Bar, progress_between
from .._base.stream import as_seed
from .._base.text import counted
from .._base.types import Rng
from .._base.versions import NEWEST_VERSION, STACK_VERSION
from .._engines.selector import Devices, EngineSelector
from .._model.apparatus import Detectors, Noise, PostSelect
from .._model.experiment import Experiment, InputState
from .._model.experiment_checks import check_experiment
from .._model.settings import Settings
from .._model.shot_stack import ShotStack
from .._model.shots import ShotTable
from .._sampling.choice import check_algorithm, make_job, make_stack_job
from .._sampling.counter import ShotCounter
from .._sampling.job import BoundJob, Job
from .._sampling.notices import Notices
from .._sampling.stack_job import StackJob
from .pickles import State, check_version, restore_others, state_of
from .sample_stack import SamplesOrStack, SampleStack, for_user
from .samples import Samples

# The attributes that gpuboson sets. A pickle stores any others as they are.
_ATTRIBUTES = "_selector", "_seed", "_job", "_progress", "_counter", "_notices"
_PICKLED_FIELDS = "_selector", "_seed", "_job", "_progress", "_counter"  # fixed by the format

_OnJob = Callable[[BoundJob], None]


class Sampler:
    """An experiment that is checked and planned once. Each call continues its stream of shots.

    Threads may share a sampler, and no two calls get the same shot. A copy or a pickle continues
    from the same position in the stream, and so repeats the shots that the original gives next.

    Args:
        matrix: (m, k), the amplitudes as ``matrix[output, input]``: an array, a SciPy sparse matrix
            or a Perceval circuit. Or a stack (B, m, k) of matrices, which share all the other
            arguments.
        input_state: an int n, for one photon in each of the first n input modes; a list with the
            photons in each; a dict {mode: count}; None, for one in every mode; a `Scattershot`; or
            a `Superposition`.
        rng: the seed: an int, a ``SeedSequence``, a ``Generator``, or None for a random seed.
        lossy: whether the matrix includes loss, and so is not unitary.
        noise: the sources' imperfections, as a `Noise`.
        detectors: the detectors' imperfections, as `Detectors`.
        postselect: which shots are kept, as a `PostSelect`.
        algorithm: "b" for Algorithm B; "progressive", which measures one mode after another and
            suits loops and shallow meshes; or "fastest", whose shots may differ between machines
            and versions. None is Algorithm B, except for some loops of over 64 photons.
        backend: the engine: "auto", "cuda", "cpu" (vector C++) or "numpy".
        precision: "double", or "mixed" for the same shots with most products in float32.
        threads: the most threads to use. By default, the cores that this process may use.
        devices: the numbers of the GPUs to use. By default, all that are visible.
        progress: whether to show a bar, on a terminal or in a notebook.

    Raises:
        InputError: an argument cannot be used, or the job exceeds the limits.
        BackendError: the engine that was asked for cannot run here.

    Examples:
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
        algorithm: str | None = None,
        backend: str = "auto",
        precision: str = "double",
        threads: int | None = None,
        devices: Devices = None,
        progress: bool = False,
    ) -> None:
        settings = Settings.of(lossy, noise, detectors, postselect)
        experiment = check_experiment(matrix, input_state, settings, stack=True, superposition=True)
        selector = EngineSelector(backend, threads, devices, precision)
        self._set_up(experiment, input_state, as_seed(rng), algorithm, selector, progress, None)

    def _set_up(
        self,
        experiment: Experiment,
        input_state: InputState,
        seed: int,
        algorithm: str | None,
        selector: EngineSelector,
        progress: bool,
        shots: int | None,
    ) -> None:
        """Plans the job, or refuses it. `shots` is None unless their whole number is known."""
        make = make_stack_job if experiment.is_stack else make_job
        name = check_algorithm(algorithm)
        try:
            self._job: Job | StackJob = make(experiment, seed, name, selector, shots)
        except InputError as error:
            if input_state is None:
                error.add_note(
                    "No input_state was given, so a photon enters every column. For one in each of "
                    "the first 4, pass 4 after the matrix."
                )
            raise
        self._job.advise()
        self._selector, self._seed, self._progress = selector, seed, progress
        self._notices = Notices(selector, by_default=algorithm is None)
        self._counter = ShotCounter()

    @property
    def algorithm(self) -> str:
        """The algorithm that draws the shots: "b" or "progressive"."""
        return self._job.experiment.settings.algorithm

    @property
    def seed(self) -> int:
        """The int that repeats this sampler's shots when passed as `rng`."""
        return self._seed

    def sample(self, shots: int = 1) -> SamplesOrStack:
        """Returns the next shots, as `Samples` or for a stack as a `SampleStack`.

        If the call fails or is interrupted, the next call returns these shots instead. They are
        skipped only if another thread has taken later shots in the meantime.

        Args:
            shots: how many to draw, for each matrix. With `postselect`, how many to keep.
        """
        return self._sample(check_shots(shots))

    def _sample(self, shots: int, on_job: _OnJob | None = None) -> SamplesOrStack:
        if isinstance(self._job, StackJob):
            bar = Bar("sampling", 1, enabled=self._progress)
            with self._counter.take(shots) as numbers, bar:
                return SampleStack._of(
                    self._job.make_shots(numbers, bar.update, self._before_part(shots, on_job))
                )
        job = self._job.bind(self._selector, shots)
        self._before_part(shots, on_job)(job, 1)
        with self._counter.take(shots) as numbers:
            if not self._progress:
                return Samples._of(job.make_shots(numbers))
            with Bar("sampling", shots) as bar:
                return Samples._of(job.make_shots(numbers, bar.update))

    def _before_part(
        self, shots: int, on_job: _OnJob | None = None
    ) -> Callable[[BoundJob, int], None]:
        """Returns what a stack calls before each part, if each matrix is to get this many shots."""

        def before(job: BoundJob, matrices: int) -> None:
            if on_job:
                on_job(job)
            self._notices.before(job, shots, matrices)

        return before

    def batches(self, shots: int) -> Iterator[SamplesOrStack]:
        """Yields the next shots in batches. Each takes a fraction of a second, or is one shot.

        The stream advances one batch at a time, so a loop that ends early skips no shots. For a
        stack, each batch is a `SampleStack` with one or more shots of every matrix, and may take
        longer.

        Args:
            shots: the total number of shots in all the batches, for each matrix.
        """
        return self._batches(check_shots(shots))

    def _batches(self, shots: int) -> Iterator[SamplesOrStack]:
        job = (
            self._job if isinstance(self._job, StackJob) else self._job.bind(self._selector, shots)
        )
        if isinstance(job, BoundJob):
            self._notices.before(job, shots)
        done = 0
        with Bar("sampling", shots, enabled=self._progress) as bar:
            while done < shots:
                count = min(shots - done, job.batch_size())
                with self._counter.take(count) as numbers:
                    batch_progress = progress_between(bar.update, done, done + count)
                    batch: ShotTable | ShotStack
                    if isinstance(job, StackJob):
                        batch = job.make_shots(
                            numbers, batch_progress, self._before_part(shots - done)
                        )
                    else:
                        upcoming = shots - done - count
                        batch = job.make_batch(numbers, batch_progress, upcoming=upcoming)
                    batch_progress(1)
                done += count
                yield for_user(batch)

    def __repr__(self) -> str:
        experiment = self._job.experiment
        parts = [
            f"{counted(experiment.photons, 'photon')} in {counted(experiment.modes, 'mode')}",
            *(f"a stack of {count:,}" for count in experiment.stack_shape),
            *experiment.settings.in_words(),
            f"seed={self._seed}",
            f"backend={self._selector.keywords()['backend']!r}",
            f"next shot {self._counter.next_shot:,}",
        ]
        return f"<Sampler: {', '.join(parts)}>"

    def __getstate__(self) -> State:
        """Returns plain data, with no private class and no engine in it."""
        experiment = self._job.experiment
        fields = {
            "_selector": self._selector.keywords(),
            "_seed": self._seed,
            "_job": {
                "matrix": experiment.matrix,
                "input_state": experiment.input_state,
                "settings": experiment.settings.to_json(),
                "occupied": experiment.occupied,  # after any projection onto an isometry
            },
            "_progress": self._progress,
            "_counter": self._counter.next_shot,
        }
        version = max(experiment.settings.version, STACK_VERSION * experiment.is_stack)
        return state_of(self, _ATTRIBUTES, version, fields)

    def __setstate__(self, state: State) -> None:
        check_version("Sampler", state, NEWEST_VERSION)
        restore_others(self, state, _PICKLED_FIELDS)
        self._selector = EngineSelector(**state["_selector"])
        self._seed = state["_seed"]
        self._progress = state["_progress"]
        self._counter = ShotCounter(state["_counter"])
        job = state["_job"]
        for name in "matrix", "input_state":  # results share them with the sampler
            job[name].flags.writeable = False
        settings = Settings.from_json(job["settings"])
        experiment = Experiment(job["matrix"], job["input_state"], settings, job["occupied"])
        make = make_stack_job if experiment.is_stack else make_job
        self._job = make(experiment, self._seed, settings.algorithm, self._selector, None)
        self._notices = Notices(self._selector, by_default=False)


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
    algorithm: str | None = None,
    backend: str = "auto",
    precision: str = "double",
    threads: int | None = None,
    devices: Devices = None,
    progress: bool = False,
) -> SamplesOrStack:
    """Draws exact Boson Sampling shots.

    A shot is one outcome: the output mode of each photon. The seed fixes the shots,
    whatever the engine. To draw from one experiment many times, use a `Sampler`.

    Args:
        matrix: (m, k), the amplitudes as ``matrix[output, input]``: an array, a SciPy sparse matrix
            or a Perceval circuit. Or a stack (B, m, k) of matrices, which share all the other
            arguments.
        input_state: an int n, for one photon in each of the first n input modes; a list with the
            photons in each; a dict {mode: count}; None, for one in every mode; a `Scattershot`; or
            a `Superposition`.
        shots: how many to draw, for each matrix. With `postselect`, how many to keep.
        rng: the seed: an int, a ``SeedSequence``, a ``Generator``, or None for a random seed.
        lossy: whether the matrix includes loss, and so is not unitary.
        noise: the sources' imperfections, as a `Noise`.
        detectors: the detectors' imperfections, as `Detectors`.
        postselect: which shots are kept, as a `PostSelect`.
        algorithm: "b" for Algorithm B; "progressive", which measures one mode after another and
            suits loops and shallow meshes; or "fastest", whose shots may differ between machines
            and versions. None is Algorithm B, except for some loops of over 64 photons.
        backend: the engine: "auto", "cuda", "cpu" (vector C++) or "numpy".
        precision: "double", or "mixed" for the same shots with most products in float32.
        threads: the most threads to use. By default, the cores that this process may use.
        devices: the numbers of the GPUs to use. By default, all that are visible.
        progress: whether to show a bar, on a terminal or in a notebook.

    Returns:
        The shots, with the job and the seed that made them, as `Samples`. A stack gives a
        `SampleStack`, in which shot s of matrix b is shot number s B + b of the seed's stream.

    Raises:
        InputError: an argument cannot be used, or the job exceeds the limits.
        BackendError: the engine that was asked for cannot run here.

    Examples:
        Two photons never leave a balanced splitter apart:

        >>> import numpy as np, gpuboson as gb
        >>> splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> sorted(gb.sample(splitter, [1, 1], shots=100, rng=1).counts())
        [(0, 2), (2, 0)]
    """
    shots = check_shots(shots)
    settings = Settings.of(lossy, noise, detectors, postselect)
    experiment = check_experiment(matrix, input_state, settings, stack=True, superposition=True)
    selector = EngineSelector(backend, threads, devices, precision)
    return sample_checked(experiment, input_state, shots, rng, algorithm, selector, progress)


def sample_checked(
    experiment: Experiment,
    input_state: InputState,
    shots: int,
    rng: Rng,
    algorithm: str | None,
    selector: EngineSelector,
    progress: bool,
    on_job: _OnJob | None = None,
) -> SamplesOrStack:
    """Does `sample` for a checked experiment. `on_job` sees each part's job before it runs."""
    sampler = Sampler.__new__(Sampler)  # its constructor cannot be told the number of shots
    sampler._set_up(experiment, input_state, as_seed(rng), algorithm, selector, progress, shots)
    return sampler._sample(shots, on_job)
