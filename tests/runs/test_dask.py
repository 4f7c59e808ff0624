"""A real cluster of processes, on loopback."""

import functools
import json
import os
import signal
import socket
import threading
from unittest.mock import Mock, create_autospec

import pytest
from distributed import Client, LocalCluster

import gpuboson as gb
from gpuboson._runs import cluster, cluster_tasks, dask_link, dispatch, saver
from gpuboson._sampling.algorithms import ALGORITHMS

from .. import devices
from ..circuits import every_other, loops
from ..oracles import unitary
from ..processes import finish, start
from ..released.jobs import mesh
from ..sampling.test_algorithms import JOBS, assert_a_run_gives_the_shots
from .common import REAL_DEVICE, assert_plain_shots, wait_for

pytestmark = pytest.mark.slow


def local_cluster(workers, processes=True, **options):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=50,
        processes=processes,
        host="127.0.0.1" if processes else None,
        **options,
    )


@pytest.fixture(autouse=True)
def _deadline():
    """Fails a test that hangs, since a run waits for ever on a cluster with no workers."""
    before = signal.signal(signal.SIGALRM, lambda *_: pytest.fail("the run does not end"))
    signal.alarm(200)
    yield
    signal.alarm(0)
    signal.signal(signal.SIGALRM, before)


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as workers, Client(workers, set_as_default=False) as client:
        yield client


@pytest.fixture
def submitted(client, monkeypatch):
    """Records each submitted task's name, and how many tasks were unfinished at that time."""
    client.wait_for_workers(2)
    log, futures, submit = [], [], client.submit

    def logged(function, *arguments, **options):
        futures.append(submit(function, *arguments, **options))
        log.append((function.__name__, sum(not future.done() for future in futures)))
        return futures[-1]

    monkeypatch.setattr(client, "submit", logged)
    return log


def test_workers_count_a_labs_trials(client, tmp_path):
    matrix, state, keywords = devices.arguments("everything")
    keywords |= {"postselect": gb.PostSelect(detected=3), "shots": 500, "rng": 1}
    gb.run(matrix, state, dir=tmp_path, client=client, **keywords)
    found, expected = gb.load_samples(tmp_path), gb.sample(matrix, state, **keywords)
    assert (found.modes.tolist(), found.trials) == (expected.modes.tolist(), expected.trials)


@pytest.mark.parametrize(("photons", "shots"), [(5, 500), (24, 1)])
def test_workers_sample_a_superposition(client, tmp_path, photons, shots):
    matrix = gb.haar_unitary(2000, columns=photons + 1, rng=1)
    state = gb.Superposition({(0, *[1] * photons): 0.6, (*[1] * photons, 0): 0.8j})
    gb.run(matrix, state, dir=tmp_path, shots=shots, rng=1, client=client)
    assert_plain_shots(tmp_path, matrix, state, shots)


@pytest.mark.parametrize("name", JOBS)
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_workers_use_the_folders_algorithm(client, tmp_path, algorithm, name):
    assert_a_run_gives_the_shots(tmp_path, algorithm, name, client=client)


@pytest.mark.parametrize(("photons", "algorithm"), [(50, "fastest"), (70, None)])
def test_workers_sample_a_long_loop(client, tmp_path, photons, algorithm):
    job = loops(2 * photons, 1, 3, transmittance=0.9), every_other(photons)
    gb.run(*job, dir=tmp_path, shots=500, rng=1, lossy=True, algorithm=algorithm, client=client)
    assert_plain_shots(tmp_path, *job, 500, lossy=True, algorithm="progressive")


def test_a_long_run_on_a_cluster_says_so_and_names_the_faster_algorithm(
    client, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr("gpuboson._runs.run._make_shots", lambda *_: None)  # it would take days
    gb.run(loops(100, 1), every_other(50), dir=tmp_path, client=client)
    said = capsys.readouterr().err
    assert said.count("over an hour") == said.count("algorithm='fastest'") == 1


def test_many_shots_are_sent_as_whole_shots(client, submitted, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "TASK_SECONDS", 0.01)
    job = unitary(20, 1), gb.Scattershot(6)
    gb.run(*job, dir=tmp_path, shots=30_000, rng=1, client=client, **REAL_DEVICE)
    names = [name for name, _ in submitted]
    assert names.count("make_shots") > 4
    assert max(unfinished for _, unfinished in submitted) <= 4
    assert len(list(tmp_path.glob("chunks/*"))) == 1
    assert_plain_shots(tmp_path, *job, 30_000, **REAL_DEVICE)


def test_a_large_matrix_is_sent_without_a_warning_and_then_forgotten(client, tmp_path):
    """Its 12.8 MB would exceed Dask's threshold as one task, and warnings are errors here."""
    matrix = gb.haar_unitary(100_000, columns=8, rng=1)
    gb.run(matrix, dir=tmp_path, shots=6, rng=1, client=client)
    held = client.cluster.scheduler.task_metadata
    assert {data for name, data in held.items() if name.startswith("gpuboson")} == {None}
    assert_plain_shots(tmp_path, matrix, None, 6)


def test_the_first_tasks_reach_all_workers_and_name_none(client, tmp_path, monkeypatch):
    client.wait_for_workers(2)
    monkeypatch.setattr(cluster, "TASK_SECONDS", 1e-9)  # one shot per task
    monkeypatch.setattr(client, "submit", submit := Mock(wraps=client.submit))
    before = client.run(lambda dask_worker: dask_worker.state.executed_count)
    gb.run(unitary(40, 1), 20, dir=tmp_path, shots=4, rng=1, client=client)
    after = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert min(after[worker] - before[worker] for worker in before) >= 2
    assert [call.kwargs for call in submit.call_args_list] == 5 * [{"pure": False}]


@pytest.mark.parametrize("shots", [1, 3])
def test_long_shots_are_sent_as_pieces(client, submitted, tmp_path, monkeypatch, shots):
    monkeypatch.setattr(cluster, "LONG_SHOT_SECONDS", 1e9 if shots == 1 else 0)
    matrix = gb.haar_unitary(2000, columns=26, rng=1)
    gb.run(matrix, dir=tmp_path, shots=shots, rng=1, client=client)
    assert {name for name, _ in submitted} == {"describe", "sum_piece"}
    assert 2 <= max(unfinished for _, unfinished in submitted) <= 4
    assert_plain_shots(tmp_path, matrix, None, shots)


def test_a_task_out_of_time_hands_back_its_attempts(client, submitted, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "TASK_SECONDS", 1e-9)  # one round, on any machine
    job, rare = (unitary(7, 1), 7), gb.PostSelect(collision_free=True)
    gb.run(*job, dir=tmp_path, shots=3, rng=1, client=client, postselect=rare)
    assert len(submitted) > 5
    assert_plain_shots(tmp_path, *job, 3, postselect=rare)


def test_a_task_out_of_time_hands_back_its_terms(client, submitted, tmp_path, monkeypatch):
    matrix = gb.haar_unitary(2000, columns=26, rng=1)
    gb.run(matrix, dir=tmp_path / "patient", rng=1, client=client)
    tasks = len(submitted)
    monkeypatch.setattr(cluster, "TIME_LIMIT_FACTOR", 0.1)
    gb.run(matrix, dir=tmp_path / "hasty", rng=1, client=client)
    assert len(submitted) - tasks > tasks
    assert_plain_shots(tmp_path / "hasty", matrix, None, 1)


@pytest.mark.parametrize(("photons", "shots"), [(18, 2000), (29, 1)], ids=["shots", "pieces"])
def test_a_killed_worker_costs_only_its_tasks(client, submitted, tmp_path, photons, shots):
    matrix, victim = (
        gb.haar_unitary(400, columns=photons, rng=1),
        min(client.run(os.getpid).values()),
    )

    def kill():
        wait_for(lambda: len(submitted) > 7)
        os.kill(victim, signal.SIGKILL)

    (killer := threading.Thread(target=kill)).start()
    gb.run(matrix, dir=tmp_path, shots=shots, rng=1, client=client)
    assert not killer.is_alive()
    assert_plain_shots(tmp_path, matrix, None, shots)


def test_the_command_takes_an_address_or_a_scheduler_file(client, tmp_path):
    (tmp_path / "scheduler.json").write_text(json.dumps({"address": client.scheduler.address}))
    for shots, where in (50, client.scheduler.address), (100, tmp_path / "scheduler.json"):
        flags = "--haar", 9, "--shots", shots, "--seed", 1, "--scheduler", where
        status, _, err = finish(start("run", *flags, "--dir", tmp_path / "run"))
        assert (status, "Traceback" in err) == (0, False), err
    assert_plain_shots(tmp_path / "run", gb.haar_unitary(9, rng=0), None, 100)


def test_a_worker_with_another_version_is_named(client, tmp_path):
    def set_version(version):
        import gpuboson._version

        gpuboson._version.__version__ = version

    client.wait_for_workers(2)
    worker = min(client.nthreads())
    client.run(set_version, "0.0.1", workers=[worker])
    try:
        with pytest.raises(gb.BackendError, match=f"{worker} has gpuboson 0.0.1"):
            gb.run([[1]], dir=tmp_path / "run", client=client)
    finally:
        client.run(set_version, gb.__version__)
    assert not (tmp_path / "run").exists()


def hang_once(dask_worker):
    """Makes the worker's next task wait until `hung` is set, while its heartbeats continue."""
    from gpuboson._runs import cluster_tasks

    dask_worker.hung, engine = threading.Event(), cluster_tasks._engine

    def hanging(context):
        cluster_tasks._engine = engine
        dask_worker.hung.wait(100)
        return engine(context)

    cluster_tasks._engine = hanging


@pytest.mark.parametrize(("photons", "shots"), [(16, 300), (26, 1)], ids=["shots", "pieces"])
@pytest.mark.parametrize("trouble", ["a hung task", "all are overdue"])
def test_an_overdue_task_is_sent_again_and_counts_once(
    client, submitted, tmp_path, monkeypatch, photons, shots, trouble
):
    monkeypatch.setattr(dispatch, "GRACE_SECONDS", 0.3 if trouble == "a hung task" else 1e-3)
    monkeypatch.setattr(dispatch, "OVERDUE_FACTOR", 0)
    matrix, worker = gb.haar_unitary(2000, columns=photons, rng=1), [min(client.nthreads())]
    client.run(hang_once, workers=worker)
    release = functools.partial(
        client.run, lambda dask_worker: dask_worker.hung.set(), workers=worker
    )
    if trouble != "a hung task":
        release()
    monkeypatch.setattr(
        saver.Saver, "add", add := create_autospec(saver.Saver.add, side_effect=saver.Saver.add)
    )
    try:
        gb.run(matrix, dir=tmp_path, shots=shots, rng=1, client=client)
    finally:
        release()
    assert sum(len(call.args[2]) for call in add.call_args_list) == shots
    assert_plain_shots(tmp_path, matrix, None, shots)


def test_a_restart_of_the_cluster_costs_only_the_tasks_under_way(tmp_path):
    """It has a cluster of its own, so that no later test inherits a restarted one."""

    def restart():
        wait_for(lambda: own.submit.call_count > 3)
        own.restart()

    matrix = gb.haar_unitary(400, columns=19, rng=1)
    with local_cluster(2) as workers, Client(workers, set_as_default=False) as own:
        own.submit = Mock(wraps=own.submit)
        (restarter := threading.Thread(target=restart)).start()
        gb.run(matrix, dir=tmp_path, shots=4000, rng=1, client=own)
        restarter.join()
    assert_plain_shots(tmp_path, matrix, None, 4000)


@pytest.mark.parametrize(
    ("error", "message", "tasks"),
    [(ConnectionResetError, "keep dying", 6), (ImportError, "ImportError.*same version", 1)],
)
def test_a_task_that_cannot_succeed_ends_the_run(
    client, submitted, tmp_path, monkeypatch, error, message, tasks
):
    def fail(context):
        raise error

    monkeypatch.setattr(cluster_tasks, "describe", fail)
    with pytest.raises(gb.BackendError, match=message):
        gb.run([[1]], dir=tmp_path, client=client)
    assert len(submitted) == tasks


def test_workers_that_are_threads_of_this_process(tmp_path):
    with local_cluster(1, processes=False) as workers, Client(workers, set_as_default=False) as own:
        gb.run(unitary(9, 1), 4, dir=tmp_path, shots=50, rng=1, client=own)
    assert_plain_shots(tmp_path, unitary(9, 1), 4, 50)


def test_a_closed_client_is_a_lost_scheduler(client, tmp_path):
    closed = Client(client.scheduler.address, set_as_default=False)
    closed.close()
    with pytest.raises(gb.BackendError, match="lost the Dask scheduler"):
        gb.run([[1]], dir=tmp_path, client=closed)


def test_a_workers_error_reaches_the_caller(client, tmp_path):
    with pytest.raises(gb.InputError, match="choose one of"):
        gb.run([[1]], dir=tmp_path, client=client, backend="abacus")


def test_an_unreachable_scheduler_is_a_clear_error(tmp_path, monkeypatch):
    monkeypatch.setattr(dask_link, "CONNECT_SECONDS", 0.5)
    with socket.socket() as closed:  # our own port, on which nothing listens
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(gb.BackendError, match="cannot reach"):
            gb.run([[1]], dir=tmp_path, client=f"tcp://127.0.0.1:{closed.getsockname()[1]}")
    with pytest.raises(gb.InputError, match="neither a file"):
        gb.run([[1]], dir=tmp_path, client=tmp_path / "absent.json")


def test_swept_shots_go_to_the_workers_whole(client, submitted, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "LONG_SHOT_SECONDS", 0)
    gb.run(mesh(160, 5), 80, dir=tmp_path, shots=3, rng=1, client=client)
    assert {name for name, _ in submitted} == {"describe", "make_shots"}
    assert_plain_shots(tmp_path, mesh(160, 5), 80, 3)
