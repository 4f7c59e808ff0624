"""Pipes, signals, terminals and full disks, which need a real process."""

import os
import pty
import resource
import signal
import time
from pathlib import Path

import numpy as np
import pytest

import gpuboson as gb

from ..processes import environment, finish, start

ENDLESS = "sample", "u.txt", "--photons", 3, "--shots", "1e12", "--seed", 1


def assert_first_shots(path, matrix):
    kept = gb.load_samples(path)
    assert len(kept) > 0
    np.testing.assert_array_equal(kept.modes, gb.sample(matrix, 3, shots=len(kept), rng=1).modes)


def written(process):
    """The files that a process has open in the working folder, nameless ones included."""
    links = Path(f"/proc/{process.pid}/fd").iterdir()
    return [link for link in links if os.path.realpath(link).startswith(os.getcwd())]


def test_a_closed_pipe_ends_it_quietly(matrix):
    process = start(*ENDLESS)
    assert process.stdout.readline().startswith("photon_0")
    process.stdout.close()
    assert process.wait(timeout=60) == 0
    with process.stderr:
        assert process.stderr.read().splitlines()[3:] == []  # the file, the seed, the long wait


@pytest.mark.parametrize(("ending", "number"), [("csv", signal.SIGINT), ("npz", signal.SIGTERM)])
def test_an_interruption_keeps_the_old_file_and_the_finished_shots(matrix, ending, number):
    Path(f"a.{ending}").write_text("precious")
    process = start(*ENDLESS, "--out", f"a.{ending}")
    process.stderr.readline()
    while not any(path.stat().st_size > 10**5 for path in written(process)):
        time.sleep(0.02)
    time.sleep(0.2)
    process.send_signal(number)
    status, _, err = finish(process)
    assert (status, Path(f"a.{ending}").read_text()) == (130, "precious")
    assert f"a.partial.{ending}" in err
    assert_first_shots(f"a.partial.{ending}", matrix)


@pytest.mark.parametrize("ending", ["csv", "npz"])
def test_a_full_disk_keeps_the_old_file_and_the_finished_shots(matrix, ending):
    Path(f"a.{ending}").write_text("precious")
    limit = resource.RLIMIT_FSIZE, (10**7, 10**7)
    status, _, err = finish(
        start(*ENDLESS, "--out", f"a.{ending}", preexec_fn=lambda: resource.setrlimit(*limit))
    )
    assert (status, Path(f"a.{ending}").read_text()) == (1, "precious")
    assert "free space" in err
    assert "Traceback" not in err
    assert_first_shots(f"a.partial.{ending}", matrix)


def test_a_terminal_shows_the_time_left_within_one_shot():
    ours, theirs = pty.openpty()
    process = start(
        "sample", "--haar", 2000, "--photons", 45, stderr=theirs, env=environment(TERM="xterm")
    )
    os.close(theirs)
    shown = b""
    while b" left" not in shown:
        shown += os.read(ours, 1000)
    process.send_signal(signal.SIGINT)
    assert finish(process)[0] == 130
    os.close(ours)
