"""The flag --algorithm."""

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._cli.output import Destination
from gpuboson._sampling import job_time

from ..circuits import loops


def test_sample_and_run_give_pythons_shots_which_other_commands_read(cli, matrix):
    job = "u.txt -n 3 --shots 300 --seed 1 --transmittance 0.9 --algorithm progressive"
    cli(f"sample {job} -o shots.npz")
    cli(f"run {job} --dir job")
    noise = gb.Noise(transmittance=0.9)
    expected = gb.sample(matrix, 3, shots=300, rng=1, noise=noise, algorithm="progressive")
    for path in "shots.npz", "job":
        np.testing.assert_array_equal(gb.load_samples(path).modes, expected.modes)
    assert len(cli("probability shots.npz").stdout.splitlines()) > 10
    cli("run --dir job --shots 310 --algorithm fastest")
    assert "progressive there, not b" in cli("run --dir job --algorithm B", status=2).stderr


def test_the_flag_b_overrules_the_default(cli):
    np.save("loop.npy", loops(80, 1))
    cli("sample loop.npy -n 70 -o shots.npz")
    assert gb.load_samples("shots.npz").algorithm == "progressive"
    refusal = cli("sample loop.npy -n 70 --algorithm b", status=2).stderr
    assert "(--algorithm progressive)" in refusal


@pytest.mark.parametrize(("flag", "advised"), [("", True), ("--algorithm b", False)])
def test_a_long_job_is_told_of_a_faster_algorithm(cli, monkeypatch, flag, advised):
    monkeypatch.setattr(job_time, "_CALIBRATION_SECONDS", 0.01)
    monkeypatch.setattr(Destination, "write", lambda *_: None)  # the shots would take days
    np.save("loop.npy", loops(100, 1))
    said = cli(f"sample loop.npy --input {','.join('10' * 50)} {flag}").stderr
    assert (said.count("over an hour"), said.count("--algorithm fastest")) == (1, advised)


@pytest.mark.parametrize("line", ["sample --algorithm c", "run --dir job --algorithm a"])
def test_an_unknown_algorithm_is_refused(cli, line):
    assert "choose 'b', 'progressive' or 'fastest'" in cli(f"{line} u.txt -n 3", status=2).stderr
