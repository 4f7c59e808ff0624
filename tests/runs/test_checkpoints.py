"""Checkpoints within a long shot, with row signs and with look-ahead."""

import contextlib

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._engines.cpu import CpuEngine
from gpuboson._runs import schedule
from gpuboson._runs.checkpoints import Checkpoints

from .common import assert_plain_shots

MATRIX = gb.haar_unitary(10_000, columns=24, rng=1)


def interrupt(folder, summed, after_terms, **keywords):
    summed.clear()
    summed.limit = after_terms
    with pytest.raises(KeyboardInterrupt):
        gb.run(MATRIX, dir=folder, rng=1, **keywords)
    summed.limit = float("inf")
    summed.clear()


def rewrite(path, **changes):
    """Replaces members of a checkpoint. None removes one."""
    with np.load(path) as archive:
        members = {**archive, **changes}
    np.savez(path, **{name: value for name, value in members.items() if value is not None})


def as_version_1(folder):
    paths = list(folder.glob("progress/sum-*"))
    for path in paths:
        rewrite(path, format_version=None)
    return paths


@pytest.mark.parametrize("precision", ["double", "mixed"])
def test_a_look_ahead_sum_resumes_where_it_stopped(tmp_path, summed, precision, monkeypatch):
    monkeypatch.setattr(schedule.Pace, "total", 1e9)
    interrupt(tmp_path, summed, 2**22, precision=precision)
    found = gb.status(tmp_path)
    stage, share = found.stage
    assert (stage, share) == (24, pytest.approx(0.45, abs=0.1))
    rate = 2e9 if precision == "mixed" else 1e9  # the pace is that of double
    assert found.seconds_left == pytest.approx(2**23 * (1 - share) * 9.6 / rate, rel=0.02)
    gb.run(dir=tmp_path, precision=precision)
    assert 2**23 * (1 - share) <= sum(summed) < 2**23 * (1.1 - share)
    assert not list(tmp_path.glob("progress/*"))
    np.testing.assert_array_equal(gb.load_samples(tmp_path).modes, gb.sample(MATRIX, rng=1).modes)


def test_checkpoints_carry_their_version_and_a_newer_one_is_refused(tmp_path, summed):
    interrupt(tmp_path, summed, 2**22)
    for path in tmp_path.glob("progress/*"):
        with np.load(path) as archive:
            assert archive["format_version"] == 3
    (path,) = tmp_path.glob("progress/sum-24-*")
    rewrite(path, format_version=4, total=None)
    for call in gb.status, gb.run:
        with pytest.raises(gb.InputError, match=r"format version 4.*upgrade"):
            call(dir=tmp_path)
    assert path.exists()


@pytest.mark.parametrize("looks_ahead", [True, False])
def test_a_wrong_checkpoint_is_detected_and_summed_again(
    tmp_path, summed, without_look_ahead, looks_ahead
):
    """The checkpoint claims a range that was never added."""
    with contextlib.nullcontext() if looks_ahead else without_look_ahead():
        interrupt(tmp_path, summed, 2**22 if looks_ahead else 6 * 2**20)
        (path,) = tmp_path.glob("progress/sum-24-*")
        with np.load(path) as archive:
            done = archive["done"] + [0, 2**14]
        rewrite(path, done=done)
        with pytest.warns(UserWarning, match="failed its own check"):
            gb.run(dir=tmp_path)
    assert_plain_shots(tmp_path, MATRIX, None, 1)


def test_a_sum_that_fails_twice_ends_the_run_and_leaves_the_folder_valid(
    tmp_path, summed, without_look_ahead, monkeypatch
):
    def lose_a_piece(engine, wanted, on_progress, add_up=CpuEngine.add_up):
        is_lost = wanted.columns == 24 and wanted.terms.start == 0
        return add_up(engine, wanted, on_progress) * (not is_lost)

    with without_look_ahead():
        with monkeypatch.context() as patch:
            patch.setattr(CpuEngine, "add_up", lose_a_piece)
            with pytest.raises(gb.BackendError, match="failed its own check twice"):
                gb.run(MATRIX, dir=tmp_path, rng=1)
        gb.run(dir=tmp_path)  # a faulty checkpoint would give a warning
    assert_plain_shots(tmp_path, MATRIX, None, 1)


@pytest.mark.parametrize("precision", ["double", "mixed"])
def test_a_sum_of_version_2_resumes_without_its_check(
    tmp_path, summed, without_look_ahead, precision
):
    """It is stopped once more after its migration, and so is also read back in the new form."""
    with without_look_ahead():
        interrupt(tmp_path, summed, 5 * 2**20, precision=precision)
        for path in tmp_path.glob("progress/sum-*"):
            with np.load(path) as archive:
                total = archive["total"][:-2]
            rewrite(path, format_version=2, total=total)
        interrupt(tmp_path, summed, 2**20, precision=precision)
        _, share = gb.status(tmp_path).stage
        assert share > 0.4
        gb.run(dir=tmp_path, precision=precision)
    assert sum(summed) < 2**22 * (1.2 - share)
    np.testing.assert_array_equal(gb.load_samples(tmp_path).modes, gb.sample(MATRIX, rng=1).modes)


def test_a_shot_of_version_1_finishes_with_row_signs_and_the_next_looks_ahead(
    tmp_path, summed, without_look_ahead, look_ahead_sums, monkeypatch
):
    monkeypatch.setattr("gpuboson._sampling.job.BATCH_SECONDS", 0)  # one shot per batch
    with without_look_ahead():
        interrupt(tmp_path, summed, 7 * 2**20, shots=2)
    as_version_1(tmp_path)
    _, share = gb.status(tmp_path).stage
    assert share > 0.5
    gb.run(dir=tmp_path)
    assert [one.last for one in look_ahead_sums].count(24) == 1
    assert sum(summed) < 2**22 * (1 - share) + 1.2 * 2**23
    assert_plain_shots(tmp_path, MATRIX, None, 2)


def test_a_shot_keeps_its_row_signs_once_another_shards_old_sums_are_gone(
    tmp_path, summed, without_look_ahead, look_ahead_sums
):
    with without_look_ahead():
        interrupt(tmp_path, summed, 7 * 2**20, shots=3, shard=(1, 2))
    theirs = as_version_1(tmp_path)
    ours = {"shots": 3, "shard": (0, 2)}
    interrupt(tmp_path, summed, 7 * 2**20, **ours)
    for path in theirs:
        path.unlink()
    gb.run(dir=tmp_path, **ours)
    assert 24 not in [one.last for one in look_ahead_sums]
    assert sum(summed) < 2**21
    assert not list(tmp_path.glob("progress/*"))


def test_the_sums_of_rejected_attempts_do_not_pile_up(tmp_path, summed, monkeypatch):
    monkeypatch.setattr("gpuboson._sampling.job.BATCH_SECONDS", 0)  # one trial per round
    monkeypatch.setattr("gpuboson._runs.saver.FIRST_SECONDS", 0)
    matrix, counts, save = MATRIX[:, :19], [], Checkpoints.save

    def counted(checkpoints):
        save(checkpoints)
        counts.append(max(len(checkpoints._sums), len(list(tmp_path.glob("progress/sum-*")))))

    monkeypatch.setattr(Checkpoints, "save", counted)
    with pytest.raises(gb.InputError, match="max_trials"):
        gb.run(matrix, dir=tmp_path, rng=1, postselect=gb.PostSelect(heralds={0: 1}, max_trials=9))
    assert sum(summed) > 9 * 2**18
    assert (max(counts), counts[-1]) == (1, 0)
