"""A run folder keeps the algorithm with which it was started."""

import json

import pytest

import gpuboson as gb
from gpuboson._runs import run

from ..circuits import every_other, loops
from .common import REAL_DEVICE, assert_plain_shots, contents

JOB = loops(28, 1), every_other(14)  # Algorithm B is faster only for a few shots


def test_shards_and_later_calls_take_the_folders_algorithm(tmp_path):
    job, device = (loops(8, 1, 2), every_other(4)), {"shots": 90, **REAL_DEVICE}
    for index, algorithm in enumerate(["progressive", None, "fastest"]):
        gb.run(*job, dir=tmp_path, rng=1, shard=(index, 3), algorithm=algorithm, **device)
    gb.run(dir=tmp_path, shots=120)
    gb.run(dir=tmp_path, shots=130, algorithm="progressive", backend="numpy")
    assert_plain_shots(tmp_path, *job, 130, algorithm="progressive", **REAL_DEVICE)
    gb.collect(tmp_path, tmp_path / "shots.npz")
    assert gb.load_samples(tmp_path / "shots.npz").algorithm == "progressive"


@pytest.mark.parametrize(("shots", "algorithm", "version"), [(2, "b", 1), (9000, "progressive", 3)])
def test_the_folder_stores_what_fastest_chose(tmp_path, shots, algorithm, version):
    gb.run(*JOB, dir=tmp_path, shots=shots, rng=1, algorithm="fastest")
    assert json.loads((tmp_path / "manifest.json").read_text())["format_version"] == version
    gb.run(*JOB, dir=tmp_path, shots=9001, algorithm="fastest")
    assert_plain_shots(tmp_path, *JOB, 9001, algorithm=algorithm)


def test_the_default_is_that_of_sample(tmp_path):
    job = loops(140, 1), every_other(70)
    gb.run(*job, dir=tmp_path, shots=0, rng=1)
    assert gb.load_samples(tmp_path).algorithm == "progressive"
    gb.run(*job, dir=tmp_path, shots=20)
    assert_plain_shots(tmp_path, *job, 20)


@pytest.mark.parametrize("job", [JOB, ()], ids=["with the job", "without"])
@pytest.mark.parametrize(("stored", "named"), [("b", "progressive"), ("progressive", "b")])
def test_another_algorithm_is_refused(tmp_path, job, stored, named):
    gb.run(*JOB, dir=tmp_path, algorithm=stored)
    before = contents(tmp_path)
    with pytest.raises(gb.InputError, match=f"the algorithm is {stored} there, not {named}"):
        gb.run(*job, dir=tmp_path, shots=5, algorithm=named)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("algorithm", [None, "fastest", "b"])
def test_a_shard_that_loses_the_race_follows_the_winner(tmp_path, monkeypatch, algorithm):
    real = run.make_job

    def choose_while_another_starts(*arguments):
        monkeypatch.setattr(run, "make_job", real)
        gb.run(*JOB, dir=tmp_path, shots=4, rng=1, shard=(0, 2), algorithm="progressive")
        job = real(*arguments)
        assert job.algorithm == "b"
        return job

    monkeypatch.setattr(run, "make_job", choose_while_another_starts)
    second = {"dir": tmp_path, "shots": 4, "shard": (1, 2), "algorithm": algorithm}
    if algorithm == "b":
        with pytest.raises(gb.InputError, match="the algorithm is progressive there, not b"):
            gb.run(*JOB, **second)
    else:
        gb.run(*JOB, **second)
        assert_plain_shots(tmp_path, *JOB, 4, algorithm="progressive")
