"""Workers and schedulers that die, freeze and come back, as real processes."""

import signal

import pytest

import gpuboson as gb

from . import chaos
from .common import assert_plain_shots, wait_for
from .loose_cluster import LooseCluster, freeze, thaw

pytestmark = pytest.mark.slow

LONG_SHOT, MANY_SHOTS = (900, 31, 1), (400, 20, 3000)
both_jobs = pytest.mark.parametrize("job", [LONG_SHOT, MANY_SHOTS], ids=["long shot", "many shots"])
# A shot of 31 photons counts as long, and many shots take several tasks. Nothing else changes.
SHORT_TASKS = """if True:
    from gpuboson._runs import cluster, cluster_watch, dispatch, saver, schedule
    from gpuboson._cli import main
    cluster.LONG_SHOT_SECONDS = cluster.TASK_SECONDS = schedule.PIECE_SECONDS = 0.3
    saver.FIRST_SECONDS = 0.1
    {}
    main()
"""
# A worker that freezes when it is asked for its third result, and so holds a finished task.
FREEZES_WITH_A_RESULT = """
import itertools, signal, sys

def dask_setup(worker):
    requests, get_data = itertools.count(1), worker.handlers["get_data"]

    async def freezing(comm, **request):
        if next(requests) == 3:
            print("frozen", file=sys.stderr, flush=True)
            signal.raise_signal(signal.SIGSTOP)
        return await get_data(comm, **request)

    worker.handlers["get_data"] = freezing
"""


@pytest.fixture
def cluster(tmp_path):
    with LooseCluster(tmp_path / "cluster") as cluster:
        cluster.dir = tmp_path / "run"
        yield cluster


def start(cluster, job, more=""):
    flags = "--haar", job[0], "--photons", job[1], "--shots", job[2], "--seed", 1
    return cluster.run(*flags, "--dir", cluster.dir, code=SHORT_TASKS.format(more))


def under_way(cluster, job, more=""):
    run = start(cluster, job, more)
    wait_for(lambda: list(cluster.dir.glob("*/*.np?")))
    return run


def assert_ends_well(run, cluster, job):
    assert run.status() == 0, run.said
    matrix = gb.haar_unitary(job[0], columns=job[1], rng=0)
    assert_plain_shots(cluster.dir, matrix, job[1], job[2])


@both_jobs
def test_the_only_worker_is_replaced(cluster, job):
    (worker,) = cluster.add_workers()
    run = under_way(cluster, job)
    worker.kill()
    run.wait_to_say("has no workers; the run waits")
    cluster.add_workers()
    assert_ends_well(run, cluster, job)
    assert "the run goes on" in run.said


@both_jobs
def test_a_frozen_workers_tasks_go_to_the_other(cluster, job):
    """The worker stays frozen and no task is ever overdue, so only its silence can reveal it."""
    workers = cluster.add_workers(2)
    run = under_way(cluster, job, "dispatch.GRACE_SECONDS = 1e9")
    freeze(workers[0])
    assert not gb.status(cluster.dir).finished
    assert_ends_well(run, cluster, job)


@both_jobs
def test_a_result_that_a_frozen_worker_holds_is_made_again(cluster, job):
    """No task is ever overdue here either, and Dask counts this one as done."""
    (frozen,) = cluster.add_workers(preload=FREEZES_WITH_A_RESULT)
    run = start(cluster, job, "dispatch.GRACE_SECONDS = 1e9")
    wait_for(lambda: "frozen" in frozen.log.read_text().splitlines())
    cluster.add_workers()
    assert_ends_well(run, cluster, job)


def test_a_run_starts_beside_a_frozen_worker(cluster):
    freeze(cluster.add_workers(2)[0])
    assert_ends_well(start(cluster, (9, 4, 100)), cluster, (9, 4, 100))


def test_a_run_waits_for_its_first_worker(cluster):
    run = start(cluster, (9, 4, 100))
    run.wait_to_say("no workers yet")
    cluster.add_workers()
    assert_ends_well(run, cluster, (9, 4, 100))
    assert run.said.count("no workers") == 1


def test_a_task_that_kills_its_workers_ends_the_run(cluster):
    deadly = "import os; cluster.tasks.describe = lambda _: os._exit(1); "
    deadly += "dispatch._MOST_FAILURES = 2"
    run, workers = start(cluster, (9, 4, 100), deadly), []
    while run.process.poll() is None:
        assert len(workers) < 20
        workers.extend(cluster.add_workers(wait=False))
        wait_for(lambda: workers[-1].poll() is not None or run.process.poll() is not None)
    assert (run.status(), "workers keep dying" in run.said) == (1, True), run.said


@pytest.mark.parametrize("who", ["scheduler", "workers"])
def test_silence_is_reported_and_the_work_is_saved(cluster, who):
    (worker,) = cluster.add_workers()
    frozen = worker if who == "workers" else cluster.scheduler
    told = "saver.FIRST_SECONDS = 1e9; saver.Saver.on_progress = lambda *_: cluster.warn('at work')"
    run = start(cluster, MANY_SHOTS, told)
    run.wait_to_say("at work")
    freeze(frozen)
    run.wait_to_say("scheduler is silent" if who == "scheduler" else "workers are silent")
    assert 0 < gb.status(cluster.dir).done < MANY_SHOTS[2]
    thaw(frozen)
    assert_ends_well(run, cluster, MANY_SHOTS)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGSTOP])
def test_a_lost_scheduler_gives_one_error_and_keeps_the_shots(cluster, number):
    cluster.add_workers()
    run = under_way(cluster, (60, 14, "1e9"), "cluster_watch.LOST_SECONDS = 8")
    cluster.scheduler.send_signal(number)
    assert run.status() == 1
    assert run.said.count("error") == run.said.count("error: lost the Dask scheduler") == 1
    assert "The folder is valid" in run.said
    assert gb.status(cluster.dir).done > 0


@pytest.mark.parametrize("frozen", [False, True], ids=["healthy", "frozen scheduler"])
def test_sigterm_ends_a_run_on_a_cluster(cluster, frozen):
    cluster.add_workers()
    run = under_way(cluster, (60, 14, "1e9"))
    if frozen:
        freeze(cluster.scheduler)
    run.process.terminate()
    assert run.status() == 130, run.said
    assert gb.status(cluster.dir).done > 0


@pytest.mark.parametrize("job", [(1000, 32, 1), (400, 20, 5000)], ids=["long shot", "many shots"])
def test_chaos(tmp_path, job):
    assert chaos.survive(tmp_path, *job, seed=1, calm_seconds=3).total() >= 1
