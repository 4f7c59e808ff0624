"""A run with many gaps, whose bookkeeping must not grow faster than their number."""

import random
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuboson as gb
from gpuboson._runs import chunks, ranges
from gpuboson._runs.manifest import read_manifest
from gpuboson._sampling.job import BoundJob

from ..oracles import unitary
from .common import assert_plain_shots

U = unitary(4, 1)


def write_shots(folder, shots, numbers, save_probability=0):
    """Starts a run of `shots` shots, and gives those with these numbers to one writer."""
    gb.run(U, 2, dir=folder, shots=0, rng=1)
    writer, generator = chunks.ChunkWriter(read_manifest(folder)), random.Random(1)
    records = chunks.to_records(gb.sample(U, 2, shots=shots, rng=1))
    for number in numbers:
        writer.add(number, records[number : number + 1], 0.001, "cpu")
        if generator.random() < save_probability:
            writer.save()
    writer.save()


def lines_run(action):
    """Counts the lines of `_runs` that Python executes."""
    count, before = 0, sys.gettrace()

    def trace(frame, event, _):
        nonlocal count
        count += 1
        return trace if "_runs" in frame.f_code.co_filename else None

    sys.settrace(trace)
    try:
        action()
    finally:
        sys.settrace(before)
    return count


@pytest.mark.filterwarnings("ignore:the chunk .* is damaged")
@pytest.mark.parametrize("damaged", [False, True])
def test_ten_times_the_gaps_take_ten_times_the_steps(tmp_path, damaged):
    def steps(gaps):
        folder, shots = tmp_path / str(gaps), 2 * gaps
        write_shots(folder, shots, range(0, shots, 2))
        for path in sorted(folder.glob("chunks/*"))[::2] if damaged else []:
            path.write_bytes(b"")
        count = lines_run(lambda: gb.run(dir=folder, shots=shots))
        assert_plain_shots(folder, U, 2, shots)
        return count

    steps(2)  # so that imports are not counted below
    assert steps(400) < 10.5 * steps(40)


def test_ten_times_the_batches_take_ten_times_the_steps(tmp_path, monkeypatch):
    monkeypatch.setattr(BoundJob, "batch_size", lambda *_: 1)

    def steps(shots):
        return lines_run(lambda: gb.run(U, 2, dir=tmp_path / str(shots), shots=shots, rng=1))

    steps(2)
    assert steps(400) < 10.5 * steps(40)


@pytest.mark.parametrize("save_probability", [0, 0.3, 1])
@pytest.mark.parametrize("is_small", [False, True], ids=["one chunk", "small chunks"])
def test_shots_that_come_in_any_order_are_joined(tmp_path, monkeypatch, save_probability, is_small):
    if is_small:
        monkeypatch.setattr(chunks, "FULL_BYTES", 100)
        monkeypatch.setattr(chunks, "_MOST_OPEN", 5)
    write_shots(tmp_path, 100, random.Random(2).sample(range(100), 100), save_probability)
    stored = [chunk.shots for chunk in chunks.list_chunks(read_manifest(tmp_path))]
    assert [shot for one in stored for shot in one] == list(range(100))
    assert is_small or len(stored) == 1
    gb.run(dir=tmp_path, shots=100)
    assert_plain_shots(tmp_path, U, 2, 100)


RANGES = st.builds(range, st.integers(0, 30), st.integers(0, 30))


@given(held=st.lists(RANGES, max_size=5), wanted=st.lists(RANGES, max_size=5))
def test_a_set_of_ranges_is_the_set_of_its_numbers(held, wanted):
    numbers, found = set().union(*held), ranges.RangeSet(held)
    assert [found.overlaps(one) for one in wanted] == [bool(numbers & set(one)) for one in wanted]
    left = sorted(set().union(*wanted) - numbers)
    assert ranges.without(wanted, held) == ranges.merged(range(n, n + 1) for n in left)
