"""Run folders, within one process."""

import os
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import gpuboson as gb
from gpuboson._runs import chunks, ranges, saver, schedule
from gpuboson._sampling.job import BoundJob, Job

from ..oracles import unitary
from ..processes import python
from ..released.jobs import dense, mesh
from .common import REAL_DEVICE, assert_plain_shots, contents

U = unitary(8, 1)


def run(folder, shots=1000, **keywords):
    return gb.run(U, 3, dir=folder, shots=shots, **{"rng": 1, **keywords})


def test_a_run_resumes_and_extends_with_the_folders_seed(tmp_path):
    seed = run(tmp_path, 10, rng=None).seed
    before = contents(tmp_path)
    assert run(tmp_path, 10, rng=None).done == run(tmp_path, 4, rng=None).done == 10
    assert contents(tmp_path) == before
    assert gb.run(dir=tmp_path, shots=25).finished
    assert_plain_shots(tmp_path, U, 3, 25, seed)


@pytest.mark.parametrize(("state", "shots"), [(0, 5), (3, 0)])
def test_empty_runs(tmp_path, state, shots):
    gb.run(U, state, dir=tmp_path, shots=shots, rng=1)
    assert_plain_shots(tmp_path, U, state, shots)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rng": 2}, "the seed is 1 there, not 2"),
        ({"matrix": U.T}, "the matrix differs"),
        ({"matrix": U[:, :4]}, "shape"),
        ({"input_state": 2}, r"the input is in the modes \[0, 1, 2\] there"),
        ({"noise": gb.Noise(g2=0.1)}, "g2 is 0.0 there, not 0.1"),
        ({"input_state": gb.Scattershot(3)}, "scattershot"),
    ],
)
def test_another_job_is_refused_and_changes_nothing(tmp_path, change, message):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(gb.InputError, match=message):
        gb.run(**{"matrix": U, "input_state": 3, "dir": tmp_path, "shots": 5000, **change})
    assert contents(tmp_path) == before


def test_the_engine_the_precision_and_the_limit_of_trials_may_change(tmp_path):
    run(tmp_path, 10, backend="numpy", postselect=gb.PostSelect(True))
    run(tmp_path, 20, precision="mixed", postselect=gb.PostSelect(True, max_trials=10**9))
    assert_plain_shots(tmp_path, U, 3, 20, postselect=gb.PostSelect(True))


def test_no_shot_waits_over_twenty_seconds_to_be_saved(tmp_path, monkeypatch):
    """On this clock, each shot takes a second."""
    unsaved, batch_ended = [], saver.Saver.batch_ended

    def watched(self):
        unsaved.append(len(unsaved) + 1 - gb.status(tmp_path).done)
        batch_ended(self)

    monkeypatch.setattr(saver, "time", SimpleNamespace(monotonic=lambda: len(unsaved)))
    monkeypatch.setattr(saver.Saver, "batch_ended", watched)
    monkeypatch.setattr(BoundJob, "batch_size", lambda *_: 1)
    run(tmp_path, 100)
    assert max(unsaved) == 20


def test_a_matrix_that_differs_by_rounding_is_the_same_job(tmp_path):
    run(tmp_path, 10)
    assert gb.run(U + 1e-15, 3, dir=tmp_path, shots=20).finished
    assert len(list(tmp_path.glob("matrix*"))) == 1


def test_settings_that_differ_by_rounding_are_the_same_job(tmp_path, monkeypatch):
    def noise(rounding, g2=1e-14):
        overlaps = np.eye(3) + (0.9 + rounding) * (1 - np.eye(3))
        return gb.Noise(g2=g2, transmittance=[0.5 + rounding] * 8, overlaps=overlaps)

    run(tmp_path, 10, noise=noise(0))
    used, bind = [], Job.bind
    monkeypatch.setattr(Job, "bind", lambda job, *a, **k: used.append(job) or bind(job, *a, **k))
    assert run(tmp_path, 20, noise=noise(1e-15)).finished
    assert used[-1].experiment.settings.noise == noise(0)  # this job makes the shots
    assert_plain_shots(tmp_path, U, 3, 20, noise=noise(0))
    with pytest.raises(gb.InputError, match="transmittance is .* the overlaps differ"):
        run(tmp_path, 30, noise=noise(1e-9))
    with pytest.raises(gb.InputError, match="g2 is 1e-14 there, not 2e-14"):
        run(tmp_path, 30, noise=noise(0, g2=2e-14))


def test_shards_of_any_number_on_any_engine_count_each_shot_once(tmp_path):
    job = {"dir": tmp_path / "a", "shots": 500, "rng": 1, **REAL_DEVICE}
    for shard, backend in ((0, 3), "cpu"), ((1, 2), "numpy"), ((1, 2), "cpu"):
        assert not gb.run(U, gb.Scattershot(4), shard=shard, backend=backend, **job).finished
    for index in range(5):  # as if at the same time: they do not see the shots above
        other = tmp_path / str(index)
        gb.run(U, gb.Scattershot(4), shard=(index, 5), **{**job, "dir": other})
        shutil.copytree(other / "chunks", tmp_path / "a" / "chunks", dirs_exist_ok=True)
    assert_plain_shots(tmp_path / "a", U, gb.Scattershot(4), 500, **REAL_DEVICE)


@given(shots=st.integers(0, 300), shards=st.integers(1, 40), data=st.data())
def test_the_arithmetic_of_ranges(shots, shards, data):
    parts = [ranges.shard_of(shots, index, shards) for index in range(shards)]
    assert sorted(shot for part in parts for one in part for shot in one) == list(range(shots))
    done = data.draw(st.lists(st.builds(range, st.integers(0, 300), st.integers(0, 300))))
    left = [shot for one in ranges.without(parts[0], done) for shot in one]
    assert left == sorted(set().union(*parts[0]) - set().union(*done))


def test_slow_shots_share_a_file_and_a_million_need_few(tmp_path, monkeypatch):
    run(tmp_path / "many", 10**6)
    assert len(list((tmp_path / "many").rglob("*"))) < 10
    monkeypatch.setattr(saver, "FIRST_SECONDS", 0)
    monkeypatch.setattr(BoundJob, "round_size", lambda self: 1)
    run(tmp_path / "slow", 50)
    assert len(list((tmp_path / "slow/chunks").iterdir())) == 1
    assert_plain_shots(tmp_path / "slow", U, 3, 50)


def flip(data, at):
    return data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :]


@pytest.mark.parametrize(
    "damage", [lambda d: d[:-9], lambda d: b"", lambda d: flip(d, 20), lambda d: flip(d, 900)]
)
def test_a_damaged_chunk_is_reported_and_made_again(tmp_path, damage):
    for shots in 400, 700, 1000:
        run(tmp_path, shots)
    path = sorted((tmp_path / "chunks").iterdir())[1]
    path.write_bytes(damage(path.read_bytes()))
    found = gb.status(tmp_path)
    assert (found.done, found.missing, found.damaged) == (700, [range(400, 700)], [path])
    with pytest.raises(gb.InputError, match="400-699 are missing or damaged"):
        gb.load_samples(tmp_path)
    with pytest.warns(UserWarning, match="400-699 are made again"):
        run(tmp_path)
    assert not gb.status(tmp_path).damaged
    assert_plain_shots(tmp_path, U, 3, 1000)


def test_another_jobs_chunk_fails_its_checksum(tmp_path):
    run(tmp_path / "a", shard=(0, 2))
    run(tmp_path / "b", rng=2)
    shutil.copytree(tmp_path / "b/chunks", tmp_path / "a/chunks", dirs_exist_ok=True)
    assert (gb.status(tmp_path / "a").done, len(gb.status(tmp_path / "a").damaged)) == (500, 1)


def test_damage_to_the_manifest_or_the_matrix_costs_no_shots(tmp_path):
    run(tmp_path)
    next(tmp_path.glob("matrix*")).write_bytes(b"oops")
    with pytest.raises(gb.InputError, match="restores it"):
        gb.load_samples(tmp_path)
    run(tmp_path)
    manifest = tmp_path / "manifest.json"
    text = manifest.read_text()
    for edit, message in ('"seed": "2"', "edited"), ('"format_version": 9, "seed": "1"', "upgrade"):
        manifest.write_text(text.replace('"seed": "1"', edit))
        with pytest.raises(gb.InputError, match=message):
            run(tmp_path, rng=None)
    manifest.unlink()
    with pytest.raises(gb.InputError, match="holds shots but no whole"):
        run(tmp_path, rng=None)
    manifest.write_text(text)
    assert_plain_shots(tmp_path, U, 3, 1000)


@pytest.mark.parametrize("name", ["a.npz", "a.csv"])
def test_collect_refuses_gaps_unless_asked(tmp_path, name):
    run(tmp_path / "run", 80, shard=(1, 2))
    with pytest.raises(gb.InputError, match="0-9, 20-29, 40-49, 60-69 are missing.*--partial"):
        gb.collect(tmp_path / "run", tmp_path / name)
    assert os.listdir(tmp_path) == ["run"]
    gb.collect(tmp_path / "run", tmp_path / name, partial=True)
    found, numbers = gb.load_samples(tmp_path / name), [i for i in range(80) if i // 10 % 2]
    np.testing.assert_array_equal(found.modes, gb.sample(U, 3, shots=80, rng=1).modes[numbers])
    assert name == "a.csv" or found.shot_numbers.tolist() == numbers


def test_a_chunk_that_grows_while_it_is_collected(tmp_path, monkeypatch):
    run(tmp_path / "a", 10)
    run(tmp_path / "b", 10)
    gb.run(dir=tmp_path / "a", shots=20)
    read, second = chunks.Chunk.read, sorted((tmp_path / "a/chunks").iterdir())[1]
    calls = []

    def replaced_meanwhile(chunk, manifest):
        calls.append(chunk)
        if len(calls) == 3:  # both are checked, and the first is being copied
            second.unlink()
            gb.run(dir=tmp_path / "b", shots=30)
            shutil.copytree(tmp_path / "b/chunks", tmp_path / "a/chunks", dirs_exist_ok=True)
        return read(chunk, manifest)

    monkeypatch.setattr(chunks.Chunk, "read", replaced_meanwhile)
    assert_plain_shots(tmp_path / "a", U, 3, 20)


@pytest.mark.parametrize("modes", [900, 40])
def test_an_interrupted_shot_repeats_almost_none_of_its_sums(tmp_path, summed, modes):
    matrix = gb.haar_unitary(modes, columns=24 if modes > 99 else 28, rng=1)
    gb.run(matrix, dir=tmp_path / "whole", rng=1)
    whole, summed.limit = sum(summed), 0.75 * sum(summed)
    summed.clear()
    with pytest.raises(KeyboardInterrupt):
        gb.run(matrix, dir=tmp_path / "cut", rng=1)
    assert gb.status(tmp_path / "cut").stage[0] == matrix.shape[1]
    summed.limit = float("inf")
    gb.run(matrix, dir=tmp_path / "cut", rng=1)
    assert whole <= sum(summed) < 1.05 * whole
    assert not list(tmp_path.glob("cut/progress/*"))
    assert_plain_shots(tmp_path / "cut", matrix, None, 1)


@pytest.fixture
def _row_signs(without_look_ahead):
    with without_look_ahead():
        yield


def interrupted(folder, summed, monkeypatch, **settings):
    """A shot of 24 photons, interrupted at stage 23, at a speed of 10^9 work per second."""
    monkeypatch.setattr(schedule.Pace, "total", 1e9)
    matrix, summed.limit = gb.haar_unitary(10_000, columns=24, rng=1), 3 * 2**20
    with pytest.raises(KeyboardInterrupt):
        gb.run(matrix, dir=folder, rng=1, **settings)
    summed.limit = float("inf")
    return matrix


@pytest.mark.usefixtures("_row_signs")
def test_status_gives_the_time_left_within_a_shot(tmp_path, summed, monkeypatch):
    interrupted(tmp_path, summed, monkeypatch)
    found = gb.status(tmp_path)
    assert found.stage[0] == 23
    work = 23 * 2**21 * (1 - found.stage[1]) + 24 * 2**22
    assert found.seconds_left == found.shot_seconds_left == pytest.approx(work / 1e9, rel=0.02)
    assert "time left" in str(found)


@pytest.mark.usefixtures("_row_signs")
def test_status_gives_no_time_for_an_attempt_that_may_be_rejected(tmp_path, summed, monkeypatch):
    interrupted(tmp_path, summed, monkeypatch, postselect=gb.PostSelect(collision_free=True))
    assert (gb.status(tmp_path).stage[0], gb.status(tmp_path).seconds_left) == (23, None)


@pytest.mark.usefixtures("_row_signs")
def test_a_checkpoint_without_seconds_left_is_still_used(tmp_path, summed, monkeypatch):
    matrix = interrupted(tmp_path, summed, monkeypatch)
    for path in tmp_path.glob("progress/*"):
        with np.load(path) as archive:
            required = {name: archive[name] for name in ("terms", "done", "total")}
        np.savez(path, **required)
    assert gb.status(tmp_path).seconds_left is None
    summed.clear()
    gb.run(dir=tmp_path)
    assert sum(summed) < 2**21 + 2**22
    assert_plain_shots(tmp_path, matrix, None, 1)


def test_a_damaged_checkpoint_is_only_lost_time(tmp_path, summed):
    matrix, summed.limit = gb.haar_unitary(900, columns=22, rng=1), 2**20
    with pytest.raises(KeyboardInterrupt):
        gb.run(matrix, dir=tmp_path, rng=1)
    for path in tmp_path.glob("progress/*"):
        path.write_bytes(flip(path.read_bytes(), 700))
    summed.limit = float("inf")
    with pytest.warns(UserWarning, match="checkpoint.*damaged"):
        gb.run(matrix, dir=tmp_path, rng=1)
    assert_plain_shots(tmp_path, matrix, None, 1)


def test_rejected_attempts_are_not_made_again(tmp_path, monkeypatch):
    matrix, attempts, made = unitary(7, 1), [], BoundJob.run_trials
    with pytest.raises(gb.InputError, match="max_trials"):
        gb.run(matrix, dir=tmp_path, rng=1, postselect=gb.PostSelect(True, max_trials=100))
    monkeypatch.setattr(
        BoundJob, "run_trials", lambda s, d, t: attempts.extend(d.attempts) or made(s, d, t)
    )
    gb.run(matrix, dir=tmp_path, postselect=gb.PostSelect(True))
    assert min(attempts) == 100
    assert (
        gb.load_samples(tmp_path).trials
        == gb.sample(matrix, rng=1, postselect=gb.PostSelect(True)).trials
    )


def test_the_stage_loop_imports_no_files_or_clusters():
    loaded = python("import gpuboson as gb, sys; gb.sample([[1]]); print(*sys.modules)").stdout
    assert "gpuboson._sampling.algorithm_b" in loaded
    assert not [name for name in ("._runs", "._files", "._cli", "distributed") if name in loaded]


def test_a_long_shot_in_mixed_precision(tmp_path, monkeypatch):
    monkeypatch.setattr(schedule, "PIECE_SECONDS", 1e-3)
    matrix = gb.haar_unitary(900, columns=23, rng=1)
    gb.run(matrix, dir=tmp_path, shots=3, rng=1, precision="mixed")
    found, exact = gb.load_samples(tmp_path), gb.sample(matrix, shots=3, rng=1)
    np.testing.assert_array_equal(found.modes, exact.modes)
    assert 1e-9 < abs(found.probabilities / exact.probabilities - 1).max() < 1e-3


@pytest.mark.parametrize(
    "matrix",
    [mesh(90, 3), scipy.linalg.block_diag(dense(40, 18), mesh(60, 2))],
    ids=["mesh", "a dense block beside it"],
)
def test_a_swept_job_is_extended_and_its_long_sums_are_cut(tmp_path, matrix, monkeypatch):
    monkeypatch.setattr("gpuboson._runs.schedule.PIECE_SECONDS", 1e-6)
    noise = gb.Noise(transmittance=0.95)
    gb.run(matrix, dir=tmp_path, shots=3, rng=1, noise=noise)
    gb.run(dir=tmp_path, shots=7)
    assert_plain_shots(tmp_path, matrix, None, 7, noise=noise)
