"""`estimate`, mostly with a fake clock. benchmarks/estimates.py measures its accuracy."""

import math

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._sampling import job_time

from ..released.jobs import dense, mesh


@pytest.fixture
def _fixed_rate(monkeypatch):
    monkeypatch.setattr(job_time, "measured_rate", lambda *_: 1e9)


@pytest.mark.usefixtures("_fixed_rate")
def test_the_estimate_follows_the_cost_of_the_algorithm(without_look_ahead):
    def seconds(n, m, shots=1):
        return gb.estimate(n, m, shots=shots, backend="cpu").seconds

    with without_look_ahead():
        assert seconds(30, 10**5) == pytest.approx(29 * 2**29 / 1e9, rel=0.02)  # sum of k 2^(k - 2)
    assert 2 < 29 * 2**29 / 1e9 / seconds(30, 10**5) < 3
    assert seconds(41, 41) / seconds(40, 40) == pytest.approx(1.69 * 41 / 40, rel=0.02)
    assert seconds(20, 400, 1000) == pytest.approx(1000 * seconds(20, 400))
    assert seconds(0, 5) == seconds(5, 5, 0) == 0
    assert gb.estimate(10, 100, shots=10**9).bytes == pytest.approx(48e9, rel=0.01)


@pytest.mark.usefixtures("_fixed_rate")
def test_each_thread_adds_memory_for_look_ahead():
    few, many = (gb.estimate(30, 900, backend="cpu", threads=t).bytes for t in (2, 66))
    assert 5e6 < few < 20e6
    assert 1e6 < (many - few) / 64 < 5e6


@pytest.mark.parametrize(("photons", "modes"), [(1, 1), (40, 1600), (300, 3), (12, 100_000)])
def test_the_calibration_runs_at_any_size(photons, modes, monkeypatch):
    monkeypatch.setattr(job_time, "_CALIBRATION_SECONDS", 0.01)
    found = gb.estimate(photons, modes, backend="cpu")
    assert 0 < found.seconds < float("inf")
    assert str(found).endswith("on cpu")


@pytest.mark.parametrize("job", [(-1, 5), (3, 0), (2.5, 5), (10**7, 10**7)])
def test_sizes_that_make_no_sense_have_no_estimate(job):
    with pytest.raises(gb.InputError):
        gb.estimate(*job)


@pytest.mark.usefixtures("_fixed_rate")
def test_a_dense_matrix_costs_what_a_haar_matrix_does():
    matrix, haar = dense(400, 30), gb.estimate(30, 400, shots=5, backend="cpu")
    for found in (
        gb.estimate(matrix, shots=5, backend="cpu"),
        gb.estimate(matrix, 30, shots=5, backend="cpu"),
        gb.estimate(matrix=matrix, input_state=[1] * 30, shots=5, backend="cpu"),
        gb.estimate(30, 400, matrix=matrix, shots=5, backend="cpu"),
    ):
        assert (found.seconds, found.bytes) == (pytest.approx(haar.seconds), haar.bytes)
    lossy = gb.estimate(matrix, shots=5, backend="cpu", noise=gb.Noise(transmittance=0.5))
    assert lossy.seconds < haar.seconds / 1000


def test_a_sweep_is_timed_on_the_matrix_itself(monkeypatch, sweeps):
    """The fake clock counts the rows that are swept, which grow as the photons squared."""

    def rows_swept(call):
        sweeps.clear()
        call(1)
        return sum(one.rows.size for one in sweeps)

    monkeypatch.setattr(job_time, "_seconds_per_call", rows_swept)
    small = gb.estimate(mesh(200, 2), 100, shots=1000, threads=1)
    assert small.seconds == pytest.approx(1000 * sum(range(12, 100)))
    deep = gb.estimate(mesh(200, 10), 100, threads=1)
    assert sweeps[-1].rows.shape[1] < 99  # too long to be timed whole
    assert deep.seconds > 5 * small.seconds / 1000
    assert deep.bytes > 16 * 2 * math.comb(20, 10)


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ((), {}, "photons"),
        ((5, 20), {"input_state": [1] * 5}, "need their matrix"),
        ((5, 20), {"lossy": True}, "need their matrix"),
        ((np.eye(4), 2), {"input_state": 2}, "twice"),
        ((2, 5), {"matrix": np.eye(4)}, "modes is 5, but .* have 4"),
        ((5, 20), {"algorithm": "quick"}, "choose 'b', 'progressive' or 'fastest'"),
        ((np.eye(4), 2), {"postselect": gb.PostSelect(min_photons=3)}, "cannot succeed"),
    ],
)
def test_unusable_arguments_are_refused(arguments, keywords, message):
    with pytest.raises(gb.InputError, match=message):
        gb.estimate(*arguments, **keywords)
