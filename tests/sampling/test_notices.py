"""What a long job says as it starts. Each is stopped where its first shot would begin."""

import contextlib
import pickle

import numpy as np
import perceval as pcvl
import pytest

import gpuboson as gb
from gpuboson._sampling import job_time, notices
from gpuboson._sampling.algorithm_b import AlgorithmB
from gpuboson._sampling.job import BoundJob

from ..circuits import every_other, loops
from ..oracles import unitary

LOOP = loops(100, 1), every_other(50)
HOUR, FASTER = "will run for over an hour", "algorithm='fastest' (--algorithm fastest)"


class Stopped(Exception):
    pass


@pytest.fixture
def said(monkeypatch, capsys):
    """A function that makes a call, and returns how many of each note came before its shots."""
    monkeypatch.setattr(job_time, "_CALIBRATION_SECONDS", 0.01)
    for name in "sample", "sample_fixed_input":

        def stop_if_long(algorithm, *arguments, real=getattr(AlgorithmB, name)):  # noqa: B008
            if algorithm.plan.work > 1e9:
                raise Stopped
            return real(algorithm, *arguments)

        monkeypatch.setattr(AlgorithmB, name, stop_if_long)

    def said(call):
        with contextlib.suppress(Stopped):
            call()
        printed = capsys.readouterr()
        assert not printed.out
        return printed.err.count(HOUR), printed.err.count(FASTER)

    return said


def perceval_experiment(matrix, state):
    experiment = pcvl.Experiment(pcvl.Unitary(pcvl.Matrix(matrix)))
    experiment.with_input(pcvl.BasicState(state))
    return experiment


CALLS = {
    "sample": lambda _, **named: gb.sample(*LOOP, **named),
    "batches": lambda _, **named: next(gb.Sampler(*LOOP, **named).batches(10)),
    "stack": lambda _, **named: gb.sample(loops(100, 1, size=[3]), LOOP[1], **named),
    "stack in batches": lambda _, **named: next(
        gb.Sampler(LOOP[0][None], LOOP[1], **named).batches(2)
    ),
    "run": lambda folder, **named: gb.run(*LOOP, dir=folder, **named),
    "perceval": lambda _, **named: gb.perceval.sample(perceval_experiment(*LOOP), 1, **named),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(
    ("algorithm", "notes"), [(None, (1, 1)), ("b", (1, 0)), ("fastest", (0, 0))], ids=str
)
def test_a_loop_of_100_bins_says_that_it_takes_days(said, tmp_path, name, algorithm, notes):
    assert said(lambda: CALLS[name](tmp_path, algorithm=algorithm)) == notes


def test_a_sampler_says_it_once_and_only_when_it_samples(said):
    samplers = []
    assert said(lambda: samplers.append(gb.Sampler(*LOOP))) == (0, 0)
    (sampler,) = samplers
    assert said(lambda: sampler.sample(0)) == (0, 0)
    assert said(sampler.sample) == (1, 1)
    assert said(sampler.sample) == said(lambda: next(sampler.batches(5))) == (0, 0)
    assert said(pickle.loads(pickle.dumps(sampler)).sample) == (1, 0)


def test_percevals_backend_says_it_once(said):
    backend = gb.perceval.Backend()
    backend.set_circuit(pcvl.Unitary(pcvl.Matrix(LOOP[0])))
    backend.set_input_state(pcvl.BasicState(LOOP[1]))
    assert [said(backend.sample), said(backend.sample)] == [(1, 0), (0, 0)]


def test_a_dense_matrix_has_nothing_faster(said):
    assert said(lambda: gb.sample(unitary(120, 1), 50)) == (1, 0)


def test_a_short_job_is_silent_and_many_short_shots_are_not(said, monkeypatch):
    sampler = gb.Sampler(loops(40, 1), every_other(20), backend="cpu", threads=1)
    assert said(lambda: sampler.sample(3)) == (0, 0)
    monkeypatch.setattr(notices, "job_seconds", lambda job, shots: 300)
    assert said(lambda: next(sampler.batches(10**6))) == (0, 1)


def test_a_selective_job_is_timed_even_if_one_trial_a_shot_would_be_short(said, monkeypatch):
    monkeypatch.setattr(notices, "job_seconds", lambda job, shots: 10**5)
    monkeypatch.setattr(BoundJob, "make_shots", lambda job, shots: job.make_batch(range(0)))
    job = {"matrix": unitary(48, 1), "input_state": 24, "shots": 2000, "threads": 1}
    rules = gb.PostSelect(collision_free=True, heralds=dict.fromkeys(range(5), 1))
    assert said(lambda: gb.sample(**job)) == (0, 0)
    assert said(lambda: gb.sample(**job, postselect=rules)) == (1, 0)


def test_a_small_gain_is_not_advised(said):
    sampler = gb.Sampler(loops(12, 1), every_other(6))
    assert said(lambda: next(sampler.batches(10**13))) == (1, 0)


def test_a_stack_is_judged_by_its_long_matrices_even_after_a_short_one(said):
    stack = np.array([np.eye(100), LOOP[0]])
    assert said(lambda: gb.sample(stack, LOOP[1])) == (1, 1)


def test_a_long_progressive_job_says_so_too(said):
    sampler = gb.Sampler(*LOOP, algorithm="progressive")
    assert said(lambda: next(sampler.batches(10**12))) == (1, 0)
