"""A `Sampler` as an object: shared by threads, copied and pickled."""

import copy
import io
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._sampling.counter import ShotCounter
from gpuboson._sampling.job import BoundJob

from ..oracles import unitary
from ..processes import python
from ..runs.common import REAL_DEVICE

U = unitary(30, 1)
JOBS = {
    "plain": {"matrix": U, "input_state": 5},
    "beyond the table of sub-permanents": {"matrix": U, "input_state": 14},
    "a real device": {"matrix": U, "input_state": gb.Scattershot(4), **REAL_DEVICE},
}
COPIERS = {
    "pickle": lambda value: pickle.loads(pickle.dumps(value)),
    "deepcopy": copy.deepcopy,
    "copy": copy.copy,
}


class OnlyPublicNames(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("gpuboson._")
        return super().find_class(module, name)


def assert_are_the_stream(parts, job):
    """Asserts that the parts together hold each of the seed's first shots once."""
    parts = sorted(parts, key=lambda part: part.first_shot)
    numbers = np.concatenate([part.shot_numbers for part in parts])
    whole = gb.sample(**job, shots=len(numbers), rng=1)
    assert numbers.tolist() == list(range(len(whole)))
    np.testing.assert_array_equal(np.concatenate([part.modes for part in parts]), whole.modes)
    assert sum(part.trials for part in parts) == whole.trials


@pytest.mark.parametrize("name", JOBS)
def test_threads_get_different_shots_of_the_stream(name, monkeypatch):
    """No call can end before all four have begun."""
    sampler = gb.Sampler(**JOBS[name], rng=1)
    together, make_shots = threading.Barrier(4, timeout=60), BoundJob.make_shots
    with monkeypatch.context() as patch, ThreadPoolExecutor(4) as pool:
        patch.setattr(BoundJob, "make_shots", lambda *a: (together.wait(), make_shots(*a))[1])
        parts = list(pool.map(sampler.sample, [500] * 4))
    assert_are_the_stream([*parts, sampler.sample(3)], JOBS[name])


@pytest.mark.parametrize("name", JOBS)
def test_threads_may_mix_batches_with_calls(name, monkeypatch):
    monkeypatch.setattr(BoundJob, "round_size", lambda self: 16)
    sampler = gb.Sampler(**JOBS[name], rng=1)

    def work(_):
        return [part for batch in sampler.batches(60) for part in (batch, sampler.sample(3))]

    with ThreadPoolExecutor(4) as pool:
        parts = [part for some in pool.map(work, range(4)) for part in some]
    assert_are_the_stream(parts, JOBS[name])


def test_a_loop_that_ends_early_skips_no_shots():
    sampler = gb.Sampler(**JOBS["plain"], rng=1)
    first = next(sampler.batches(10**12))
    assert_are_the_stream([first, sampler.sample(5)], JOBS["plain"])


def test_a_failed_call_gives_its_numbers_back_unless_later_ones_were_taken():
    counter = ShotCounter(7)

    def fail(meanwhile):
        with counter.take(10):
            with counter.take(meanwhile):
                pass
            raise KeyboardInterrupt

    for meanwhile, next_shot in (0, 7), (5, 22):
        with pytest.raises(KeyboardInterrupt):
            fail(meanwhile)
        assert counter.next_shot == next_shot


@pytest.mark.parametrize("how", COPIERS)
@pytest.mark.parametrize("name", JOBS)
def test_a_copy_continues_the_stream_on_its_own(name, how):
    sampler = gb.Sampler(**JOBS[name], rng=1)
    first = sampler.sample(20)
    duplicate = COPIERS[how](sampler)
    assert_are_the_stream([first, duplicate.sample(30)], JOBS[name])
    assert_are_the_stream([first, sampler.sample(10)], JOBS[name])
    result = duplicate.sample(1)
    assert (result.first_shot, result.seed, result.settings) == (50, 1, first.settings)
    assert not result.matrix.flags.writeable


def test_a_copy_with_a_repaired_matrix_does_not_warn_again():
    with pytest.warns(UserWarning, match="nearest isometry"):
        sampler = gb.Sampler(U.round(3), 5, rng=1)
    duplicate = copy.deepcopy(sampler)
    np.testing.assert_array_equal(
        duplicate.sample(9).probabilities, sampler.sample(9).probabilities
    )


def test_a_pickle_runs_on_a_machine_with_other_engines():
    sampler = gb.Sampler(**JOBS["plain"], rng=1)
    assert sampler.sample(5).backend == "cpu"
    done = python(
        f"""if True:
        import pickle, sys
        sys.modules["_gpuboson_cpu"] = None
        found = pickle.loads({pickle.dumps(sampler)!r}).sample(5)
        print(found.backend, found.modes.tolist())
        """
    )
    assert done.stdout == f"numpy {sampler.sample(5).modes.tolist()}\n"


def test_a_pickle_has_the_fields_of_its_format_whatever_the_attributes_are_called():
    sampler = gb.Sampler(**JOBS["a real device"], rng=1)
    stored = {"format_version", "_selector", "_seed", "_job", "_progress", "_counter"}
    assert sampler.__getstate__().keys() == stored
    stored = {"format_version", "_description", "modes", "probabilities", "inputs", "backend"}
    stored |= {"trials", "first_shot", "_attempts", "_numbers"}
    assert sampler.sample(2).__getstate__().keys() == stored


@pytest.mark.parametrize("kind", ["Sampler", "Samples"])
def test_pickles_name_nothing_private_and_carry_a_version(kind):
    sampler = gb.Sampler(**JOBS["a real device"], rng=1)
    value = sampler if kind == "Sampler" else sampler.sample(5)
    value.label = "the user's own"
    assert OnlyPublicNames(io.BytesIO(pickle.dumps(value))).load().label == "the user's own"
    with pytest.raises(gb.InputError, match=f"{kind} has format version 99.*upgrade"):
        copy.copy(value).__setstate__({**value.__getstate__(), "format_version": 99})
