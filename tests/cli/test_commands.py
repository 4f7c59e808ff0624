import io
import math
import os
from decimal import Decimal

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._cli.permanent import reliable_digits

from ..oracles import permanent_by_definition


def table(result):
    return np.loadtxt(io.StringIO(result.stdout), delimiter=",", skiprows=1, ndmin=2)


@pytest.mark.parametrize("flags", ["--photons 2", "--input 1,1,0,0,0,0", "--input-modes 1,0"])
def test_sample_prints_the_shots_of_the_python_call(cli, matrix, flags):
    result = cli(f"sample u.txt {flags} --shots 1e1 --seed 0")
    expected = gb.sample(matrix, 2, shots=10, rng=0)
    assert result.stdout.startswith("photon_0,photon_1,probability\n")
    assert result.stderr == "u.txt: a complex matrix of 6 x 6\nseed: 0\n"
    np.testing.assert_array_equal(table(result), np.c_[expected.modes, expected.probabilities])


def test_the_seed_shown_repeats_the_run(cli):
    first = cli("sample u.txt --shots 5 --format occupations")
    seed = first.stderr.split()[-1]
    assert cli(f"sample u.txt --shots 5 --format occupations --seed {seed}").stdout == first.stdout


def test_the_haar_seed_alone_fixes_the_device(cli):
    for seed in 1, 2:
        cli(f"sample --haar 9 --haar-seed 4 --photons 3 --seed {seed} --out a.npz")
        np.testing.assert_allclose(
            gb.load_samples("a.npz").matrix, gb.haar_unitary(9, rng=4)[:, :3]
        )


@pytest.mark.parametrize("name", ["a.npz", "a.csv"])
@pytest.mark.parametrize("shots", [0, 150_000])
def test_out_streams_to_a_file(cli, matrix, name, shots):
    assert cli(f"sample u.txt --photons 3 --shots {shots} --seed 1 --out {name}").stdout == ""
    expected = gb.sample(matrix, 3, shots=shots, rng=1)
    np.testing.assert_array_equal(gb.load_samples(name).modes, expected.modes)
    assert sorted(os.listdir()) == [name, "u.txt"]


def test_permanent(cli, matrix):
    assert complex(*table(cli("permanent u.txt"))[0]) == pytest.approx(
        permanent_by_definition(matrix)
    )


def test_permanent_prints_only_the_reliable_digits(cli):
    def printed(matrix):
        np.savetxt("a.txt", matrix, "%d")
        result = cli("permanent a.txt")
        return result.stdout.splitlines()[1].split(",")[0], result.stderr

    def menage(n):
        return 1 - np.eye(n) - np.roll(np.eye(n), 1, axis=0)

    text, said = printed(menage(17))
    last_digit = 10 ** Decimal(text).as_tuple().exponent
    assert abs(Decimal(text) - 45226435601207) < last_digit <= 10**5
    assert "e+13" in text
    assert "rounding error" in said
    assert printed([[10**8 + 1, 10**8], [-(10**8), 10**8 - 1]])[0].startswith("0e+")  # it is -1
    for matrix, exact in (
        (menage(12), 59216642),
        (2 * np.ones((14, 14)), 2**14 * math.factorial(14)),
    ):
        text, said = printed(matrix)
        assert Decimal(text) == exact
        assert "error" not in said


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (123456.789, 0.3, "1.23457e+5"),
        (-0.99996, 4e-4, "-1.000e+0"),
        (3e-17, 2e-15, "0e-14"),
        (1.5e-300, 1e-302, "1.5e-300"),
        (0.1, 0, "0.1"),
        (math.inf, math.inf, "inf"),
    ],
)
def test_reliable_digits(value, error, text):
    assert reliable_digits(value, error) == text


def test_info_and_version(cli, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1000")
    assert "memory:   1.05 GB" in cli("info").stdout
    assert "portable" in cli("info").stdout
    assert cli("--version").stdout == f"gpuboson {gb.__version__}\n"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sample", "--haar"),
        ("sample missing.txt", "cannot read missing.txt"),
        ("sample u.txt --haar 4", "only one"),
        ("sample u.txt --photons 2 --input-modes 1", "only one of"),
        ("sample u.txt --input 1,-1", "--input must"),
        ("sample u.txt --input 1,0.5", "--input must"),
        ("sample u.txt --input 0,3", "--input-modes"),
        ("sample u.txt --input-modes 6", "from 0 to 5"),
        ("sample u.txt --shots 1.5", "--shots must"),
        ("sample u.txt -n 3 --seed -1", "seed"),
        ("sample u.txt --format kets", "'occupations'"),
        ("sample u.txt --out u.txt", "overwrite"),
        ("sample u.txt --out a.xlsx", ".npz"),
        ("sample --haar 3000 --photons 55 --out no/a.csv", "does not exist"),
        ("sample --haar 90000 --photons 70", "2^62"),
        ("permanent --haar 70", "2^62"),
    ],
)
def test_bad_input_gives_one_line_and_status_2(cli, line, message):
    result = cli(line, status=2)
    assert message in result.stderr
    error = result.stderr.removeprefix("u.txt: a complex matrix of 6 x 6\n")
    assert (result.stdout, error.count("\n")) == ("", 1)
    assert os.listdir() == ["u.txt"]
