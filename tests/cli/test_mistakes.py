"""The hints for a new user's mistakes, and the escaping of control characters in file names."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest

import gpuboson as gb

FORGOTTEN = "no input was given, so one photon enters each of the"


@pytest.fixture
def shots(matrix):
    shots = gb.sample(matrix, 3, shots=200, rng=1)
    shots.save("modes.csv")
    shots.save("shots.npz")
    np.save("occupations.npy", shots.occupations)
    counts = {"".join(map(str, pattern)): count for pattern, count in shots.counts().items()}
    Path("counts.json").write_text(json.dumps(counts))
    return shots


@pytest.mark.parametrize("command", ["sample", "run --dir job", "distribution", "moments"])
def test_a_forgotten_input_is_noted(cli, command):
    assert cli(f"{command} u.txt").stderr.count(f"{FORGOTTEN} 6 modes") == 1
    assert FORGOTTEN not in cli(f"{command} u.txt -n 6").stderr


def test_a_forgotten_input_is_noted_before_the_job_is_refused(cli):
    assert f"{FORGOTTEN} 100 modes" in cli("sample --haar 100", 2).stderr


def test_a_stored_input_is_not_called_forgotten(cli, shots):
    for line in "probability shots.npz", "probability u.txt shots.npz":
        assert "note" not in cli(line).stderr


def test_a_number_without_its_flag(cli):
    assert "write -n 3" in cli("sample u.txt 3", 2).stderr


def test_zeros_from_a_wrong_input_are_explained(cli, shots):
    said = cli("probability u.txt modes.csv -n 4").stderr
    assert "0 for 200 outcomes without the input's 4 photons" in said
    assert "note" not in cli("probability u.txt modes.csv -n 4 --transmittance 0.5").stderr


@pytest.mark.parametrize("command", ["validate", "probability", "plot -o a.png"])
@pytest.mark.parametrize("events", ["modes.csv", "shots.npz", "occupations.npy", "counts.json"])
def test_swapped_files(cli, shots, command, events):
    said = cli(f"{command} {events} u.txt -n 3", 2).stderr
    assert f"swapped: {events} holds the events, and u.txt the matrix" in said


@pytest.mark.parametrize("line", ["validate u.txt", "validate u.txt u.txt", "plot u.txt -o a.png"])
def test_a_matrix_in_the_place_of_the_events(cli, line):
    said = cli(line, 2).stderr
    assert "u.txt holds a matrix, where the events are expected" in said
    assert "swapped" not in said


@pytest.mark.parametrize(
    "files",
    ["missing.txt shots.npz", "u.txt missing.csv", "--haar 5 shots.npz", "shots.npz --count n"],
)
def test_other_errors_are_not_blamed_on_the_order_of_the_files(cli, shots, files):
    said = cli(f"validate {files}", 2).stderr
    assert "swapped" not in said
    assert "holds a matrix" not in said


def test_events_as_the_matrix_of_sample(cli, shots):
    assert "If these are the events" in cli("sample occupations.npy -n 3", 2).stderr


@pytest.mark.parametrize("flags", ["--input-modes 1,6", "-n 2 --output-modes 1,6"])
def test_modes_counted_from_one(cli, flags):
    assert "seem to count from 1" in cli(f"probability u.txt --output-modes 0,1 {flags}", 2).stderr


NAME = "a\x1b]0;title\x07\n[bold]\u202eb"
SHOWN = r"a\x1b]0;title\x07\n[bold]\u202eb"


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("sample {}.txt", 0),
        ("sample {}.missing", 2),
        ("sample u.txt {}.txt", 2),
        ("sample u.txt -o {}/a.csv", 2),
        ("sample {0}.txt -o {0}.txt", 2),
        ("validate u.txt {}.txt", 2),
        ("run u.txt --dir {}", 0),
        ("status {}", 2),
    ],
)
def test_a_files_name_is_escaped(cli, matrix, line, status):
    np.savetxt(f"{NAME}.txt", matrix)
    said = cli(line.format(shlex.quote(NAME)), status).stderr
    assert SHOWN in said
    assert said.replace("\n", "").isprintable()


def test_a_files_name_is_escaped_in_a_status_and_in_a_traceback(cli):
    cli(f"run u.txt --dir {shlex.quote(NAME)}")
    next(Path(NAME, "chunks").iterdir()).write_bytes(b"")
    assert f"damaged:   {SHOWN}" in str(gb.status(NAME))
    with pytest.raises(gb.InputError) as caught:
        gb.load_matrix(NAME)
    assert SHOWN in str(caught.value)
