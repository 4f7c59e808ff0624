"""``run``: makes the shots that a folder lacks."""

from __future__ import annotations

import contextlib
import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from .._base.checks import number_or_list, unpacked, whole_number
from .._base.errors import InputError, warn
from .._base.limits import check_shots
from .._base.progress import Bar, progress_between, say
from .._base.signals import script_stopping
from .._base.stream import as_seed
from .._base.types import PathLike, Rng
from .._engines.base import Engine
from .._engines.selector import Devices, EngineSelector
from .._files import leftovers
from .._files.atomic import as_path
from .._files.samples_csv import check_layout
from .._model.apparatus import Detectors, Noise, PostSelect
from .._model.experiment import Experiment, InputState
from .._model.experiment_checks import check_experiment
from .._model.settings import Settings
from .._sampling.choice import FASTEST, check_algorithm, make_job
from .._sampling.job import Job, with_algorithm
from .._sampling.notices import Notices
from . import disk
from .checkpoints import remove_checkpoints
from .chunks import check_chunks, list_chunks, set_aside, to_records
from .collect import RunStatus, status_from_chunks
from .goal import add_goal, lower_goal, read_goal
from .manifest import NAME, Manifest, open_for, read_manifest, stored_algorithm
from .pieces import PiecewiseEngine, ThisProcess, Workers
from .ranges import RangeSet, describe, shard_of, size, without
from .saver import Saver


def run(
    matrix: ArrayLike | None = None,
    input_state: InputState = None,
    *,
    dir: PathLike,
    shots: int | None = None,
    rng: Rng = None,
    shard: tuple[int, int] = (0, 1),
    client: Any = None,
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
    format: str = "modes",
) -> RunStatus:
    """Samples into a folder. After any failure, the same call finishes the job.

    The shots are those of `sample` with the same seed.

    In the main thread, SIGTERM and Ctrl-C first save the work so far. Ctrl-C then raises
    ``KeyboardInterrupt``. SIGTERM calls the program's own handler, if it has one, and then raises a
    ``KeyboardInterrupt`` that is also a ``SystemExit``, with status 130.

    Args:
        matrix: (m, k), the amplitudes as ``matrix[output, input]``: an array, a SciPy sparse matrix
            or a Perceval circuit. To resume the folder's job, you may leave out the matrix and
            everything else that defines the job.
        input_state: an int n, for one photon in each of the first n input modes; a list with the
            photons in each; a dict {mode: count}; None, for one in every mode; a `Scattershot`; or
            a `Superposition`.
        dir: the run folder. One that holds another job is refused.
        shots: the goal. By default it is the folder's goal, or 1 for a new folder. A higher goal
            extends the run. A lower one replaces the goal of an unfinished run, unless this call is
            one shard of several. No shot is removed from disk.
        rng: the seed. By default it is the folder's seed, or a random one for a new folder.
        shard: (I, N), to make only part I of N, counted from 0.
        client: a Dask ``Client``, a scheduler's address or a scheduler file. The engine's arguments
            then apply to each task, and `threads` is 1 by default.
        lossy: whether the matrix includes loss, and so is not unitary.
        noise: the sources' imperfections, as a `Noise`.
        detectors: the detectors' imperfections, as `Detectors`.
        postselect: which shots are kept, as a `PostSelect`.
        algorithm: "b", "progressive", "fastest" or None, as for `sample`. The folder stores the one
            that is chosen. Later, None and "fastest" stand for that, and another is refused.
        backend: the engine: "auto", "cuda", "cpu" (vector C++) or "numpy".
        precision: "double", or "mixed" for the same shots with most products in float32.
        threads: the most threads to use. By default, the cores that this process may use.
        devices: the numbers of the GPUs to use. By default, all that are visible.
        progress: whether to show a bar, the seed and any change of the goal.
        format: the columns that `collect` writes to CSV by default: "modes" or "occupations".

    Returns:
        The run's progress.

    Examples:
        >>> import tempfile, gpuboson as gb
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     gb.run(gb.haar_unitary(16, rng=1), 4, dir=folder, shots=100).done
        100
    """
    folder = as_path("dir", dir)
    index, shards = _check_shard(shard)
    shots = None if shots is None else check_shots(shots)
    seed = None if rng is None else as_seed(rng)
    check_layout(format)
    settings = Settings.of(lossy, noise, detectors, postselect)
    algorithm = check_algorithm(algorithm)
    experiment = _experiment(folder, matrix, input_state, settings)
    if client is None:
        selector = EngineSelector(backend, threads, devices, precision)
    else:  # this process does only the short sums
        selector = EngineSelector(threads=threads, precision=precision)
        if algorithm == FASTEST and (backend == "cuda" or devices is not None):
            algorithm = stored_algorithm(folder) or "b"  # a GPU has no other
    unseeded = _job_for(folder, experiment, algorithm, selector, shots)
    with script_stopping(), contextlib.ExitStack() as stack:
        # The engine or the cluster is checked before the folder is touched.
        cluster = None
        if client is not None:
            from .cluster import Cluster
            from .dask_link import connected

            link = stack.enter_context(connected(client))
            for_workers = {
                "backend": backend,
                "threads": threads or 1,
                "devices": None if devices is None else number_or_list("devices", devices, "GPUs"),
                "precision": precision,
            }
            workload = unseeded.host_plan.workload(shots or 2**62, unseeded.handling)
            cluster = Cluster(link, for_workers, workload)
            unseeded.plan_for(cluster.methods)  # this refuses a job that the workers cannot do

        goal, is_free = 1 if shots is None else shots, algorithm in (None, FASTEST)
        manifest = open_for(folder, unseeded.experiment, seed, goal, format, any_algorithm=is_free)
        job = _as_stored(unseeded, manifest)
        if progress:
            say(f"seed: {manifest.seed}")
        _clear_leftovers(folder, is_finished=False)
        if shots is None:
            shots = read_goal(manifest)
        else:
            _set_goal(manifest, shots, is_shard=shards > 1, announce=progress)
        wanted = _missing_shots(manifest, shard_of(shots, index, shards))
        job.advise()
        bar = stack.enter_context(Bar("sampling", size(wanted), enabled=progress))
        saver = stack.enter_context(Saver(manifest, bar.update))
        notices = Notices(selector, algorithm is None, algorithm_remark=" That needs a new folder.")
        if cluster is None:
            bound = job.bind(selector, size(wanted))
            notices.before(bound, size(wanted))
            _make_shots(job, bound.engine, ThisProcess(bound.engine), wanted, saver)
        else:
            cluster.report_to(saver)
            seconds = cluster.trial_work(job) * job.trials_for(size(wanted)) / cluster.pace.total
            notices.announce(seconds)
            # This process stands for one of so many equal machines, to compare the algorithms.
            machines = max(1.0, cluster.pace.total / selector.select().work_per_second)
            notices.advise(job.experiment, math.ceil(size(wanted) / machines), seconds)
            if cluster.suits_whole_shots(job, size(wanted)):
                cluster.make_shots(job, wanted, saver)
            else:
                _make_shots(job, selector.select(), cluster, wanted, saver)
        saver.save()  # a signal could arrive just before the saver's exit would save

    status = status_from_chunks(manifest, list_chunks(manifest), [])
    if status.finished:
        remove_checkpoints(folder)
        _clear_leftovers(folder, is_finished=True)
    return status


def _clear_leftovers(folder: Path, is_finished: bool) -> None:
    """Removes or reports the temporary files of killed processes, in a folder with a manifest."""
    disk.remove_claim(folder / NAME)
    for part in folder, folder / "chunks", folder / "progress":
        leftovers.clear(part, report_run=is_finished)


def _check_shard(shard: Any) -> tuple[int, int]:
    shard = unpacked("shard", shard, "give a tuple (I, N), such as (0, 4)")
    with contextlib.suppress(TypeError, ValueError):
        index, count = (whole_number("shard", number) for number in shard)
        if index < count:
            return index, count
    raise InputError(
        f"shard must be part I of N, with I from 0 to N - 1, but is {shard!r}; the first of four "
        "is (0, 4), or --shard 0/4."
    )


def _experiment(
    folder: Path, matrix: ArrayLike | None, input_state: InputState, settings: Settings
) -> Experiment:
    """Returns the caller's experiment or, if they gave none, the folder's."""
    if matrix is not None:
        return check_experiment(matrix, input_state, settings, superposition=True)
    if input_state is not None or settings != Settings():
        raise InputError(
            "an input or settings were given without a matrix; give the whole job, or only its "
            "folder (dir=, --dir) to resume it with the stored ones."
        )
    return read_manifest(folder).experiment()


def _job_for(
    folder: Path,
    experiment: Experiment,
    algorithm: str | None,
    selector: EngineSelector,
    shots: int | None,
) -> Job:
    """Returns the job without its seed, by the folder's algorithm if it has one, or refuses it."""
    stored = stored_algorithm(folder)
    if stored is None:
        return make_job(experiment, 0, algorithm, selector, shots)
    if algorithm not in (None, FASTEST, stored):
        raise InputError(
            f"{folder} holds another job: the algorithm is {stored} there, not {algorithm}. Use a "
            "new folder, or leave the algorithm out."
        )
    job = Job(with_algorithm(experiment, stored), seed=0)
    job.plan_for(selector.methods)
    return job


def _as_stored(job: Job, manifest: Manifest) -> Job:
    """Returns the folder's own copy of `job`, which may differ from it by rounding.

    It has the folder's seed and algorithm. Only `max_trials` is the caller's, since it changes no
    shot.
    """
    experiment, matrix, settings = job.experiment, manifest.matrix(), manifest.settings
    rules = replace(settings.postselect, max_trials=experiment.settings.postselect.max_trials)
    settings = replace(settings, postselect=rules)
    if (matrix == experiment.matrix).all() and settings == experiment.settings:
        return job.with_seed(manifest.seed)
    stored = check_experiment(
        matrix, manifest.description().given_input, settings, superposition=True
    )
    return Job(stored, manifest.seed)


def _set_goal(manifest: Manifest, shots: int, is_shard: bool, announce: bool) -> None:
    """Makes `shots` the run's goal, unless a shard asks to lower it.

    A shard that a batch queue restarts may have been submitted before the run was extended, and
    must not undo that.
    """
    before = read_goal(manifest)
    if shots > before:
        add_goal(manifest, shots)
    if shots >= before:
        return
    if not is_shard:
        lower_goal(manifest, shots, [chunk.shots for chunk in list_chunks(manifest)])
    if not announce:
        return
    if is_shard:
        say(f"note: the run's goal stays at {before:,} shots. To lower it, leave out --shard.")
    elif (goal := read_goal(manifest)) < before:
        say(f"note: the run's goal is lowered from {before:,} to {goal:,} shots.")


def _missing_shots(manifest: Manifest, own: list[range]) -> list[range]:
    """Returns the shots that this shard must make. It sets damaged chunks aside."""
    intact, damaged = check_chunks(manifest, own)
    on_disk = RangeSet(chunk.shots for chunk in intact)
    for chunk, problem in damaged.items():
        lost = on_disk.gaps_in(chunk.shots)
        outcome = f"shots {describe(lost)} are made again" if lost else "others hold its shots"
        warn(f"the chunk {chunk.path} is damaged ({problem}); {outcome}.")
        set_aside(chunk)
    # All the shots of a damaged chunk are made here, even those of another shard, which may have
    # checked the chunk before it was damaged.
    return without([*own, *(chunk.shots for chunk in damaged)], on_disk.ranges)


def _make_shots(
    job: Job, local: Engine, workers: Workers, wanted: list[range], saver: Saver
) -> None:
    """Makes the `wanted` shots in this process, and gives their long sums to `workers`."""
    engine = PiecewiseEngine(local, workers, saver.checkpoints, workers.trial_work(job))
    bound = job.on(engine)
    for shots in wanted:
        while shots:
            started = time.perf_counter()
            numbers = shots[: bound.batch_size()]
            on_progress = progress_between(saver.on_progress, 0, len(numbers))
            upcoming = len(shots) - len(numbers)
            records = to_records(
                bound.make_batch(numbers, on_progress, saver.checkpoints, upcoming)
            )
            saver.add(shots.start, records, time.perf_counter() - started, engine.name)
            saver.batch_ended()
            shots = shots[len(numbers) :]
