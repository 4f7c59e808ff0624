"""The schedule of a sum, tested with simulated workers and a simulated clock."""

import collections
import heapq
from types import SimpleNamespace

import numpy as np
import pytest

from gpuboson._engines.cpu import CpuEngine
from gpuboson._engines.workload import Workload
from gpuboson._runs import cluster, cluster_tasks
from gpuboson._runs.pieces import PiecewiseEngine
from gpuboson._runs.schedule import Pace, Piece, PieceResult, Schedule
from gpuboson._sums.methods import GPU_METHODS
from gpuboson._sums.row_signs import Kind, RowSignSum
from gpuboson._version import __version__

from ..oracles import unitary


def stage(k):
    rows = unitary(k, 1)[None, 1:]
    return Piece(RowSignSum(rows, (1,) + (2,) * (k - 2), Kind.MINORS, range(2 ** (k - 2))))


def simulate(whole, rates):
    """Each worker holds two pieces, as under Dask. Returns the time, and the ranges done."""
    pace = Pace(len(rates), rates[0])
    schedule, held = Schedule([whole], pace), [collections.deque() for _ in rates]
    now, running, done = 0.0, [], []
    while True:
        while len(queue := min(held, key=len)) < 2 and (piece := schedule.take()):
            queue.append((piece, cluster.TIME_LIMIT_FACTOR * piece.work / pace.work_per_second))
        for worker in set(range(len(rates))) - {entry[1] for entry in running}:
            if held[worker]:
                piece, time_limit = held[worker][0]
                part = piece.first(rates[worker] * time_limit)
                heapq.heappush(running, (now + part.work / rates[worker], worker, part))
        if not running:
            return now, done
        now, worker, part = heapq.heappop(running)
        piece, _ = held[worker].popleft()
        schedule.record(piece, PieceResult(len(part.terms), None, part.work / rates[worker]))
        done.append(part.terms)


CLUSTERS = {
    "two cores": (32, [2.5e9] * 2),
    "two uneven cores": (32, [2.5e9, 2e9]),
    "64 GPUs": (46, [2e11] * 64),
    "a core among GPUs": (42, [2e11] * 3 + [2e9]),
    "a GPU among cores": (42, [2e9] * 7 + [2e11]),
}


@pytest.mark.parametrize(("k", "rates"), CLUSTERS.values(), ids=CLUSTERS)
def test_each_term_is_summed_once_and_the_workers_finish_together(k, rates):
    whole = stage(k)
    seconds, done = simulate(whole, rates)
    done.sort(key=lambda terms: terms.start)
    assert [terms.start for terms in done] + [whole.terms.stop] == [0] + [t.stop for t in done]
    assert all(terms.start % 2**14 == 0 for terms in done)
    assert seconds < 1.05 * whole.work / sum(rates)


@pytest.mark.parametrize("name", ["two cores", "64 GPUs"])
def test_the_scheduler_gets_few_tasks(name):
    k, rates = CLUSTERS[name]
    seconds, done = simulate(stage(k), rates)
    assert seconds * len(rates) / len(done) > 0.5


@pytest.mark.parametrize(("photons", "shots"), [(38, 64), (50, 1)])
def test_only_short_shots_go_through_the_stages_together(photons, shots):
    gpus = SimpleNamespace(name="cuda", methods=GPU_METHODS, pace=Pace(64, 3e11))
    assert PiecewiseEngine(CpuEngine(1), gpus, None, 2 * stage(photons).work).least_batch == shots


@pytest.mark.parametrize(("seconds", "count"), [(0, 2**14), (600, 2**18 - 2**15)])
def test_a_task_returns_the_sum_of_the_terms_that_it_reached(seconds, count):
    context = cluster_tasks.RunContext(
        "a", __version__, {"backend": "cpu", "threads": 1}, Workload(0)
    )
    piece = stage(20).after(2**15)
    summed = cluster_tasks.sum_piece(context, piece, seconds)
    assert summed.count == count
    terms = piece.terms[: summed.count]
    expected = CpuEngine(1).add_up(piece.sum.over(terms), lambda _: None)
    np.testing.assert_allclose(summed.value, expected, rtol=1e-9)
