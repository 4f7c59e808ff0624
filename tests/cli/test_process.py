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

pytestmark = pytest.mark.slow

ENDLESS = "sample", "u.txt", "--photons", 3, "--shots", "1e12", "--seed", 1


def assert_first_shots(path, matrix):
    kept = gb.load_samples(path)
    assert len(kept) > 0
    np.testing.assert_array_equal(kept.modes, gb.sample(matrix, 3, shots=len(kept), rng=1).modes)


def open_files(process):
    """The files that a process has open in the working folder, nameless ones included."""
    links = Path(f"/proc/{process.pid}/fd").iterdir()
    return [link for link in links if os.path.realpath(link).startswith(os.getcwd())]


def test_a_closed_pipe_ends_the_command_quietly(matrix):
    process = start(*ENDLESS)
    assert process.stdout.readline().startswith("photon_0")
    process.stdout.close()
    assert process.wait(timeout=60) == 0
    with process.stderr:
        assert (
            process.stderr.read().splitlines()[3:] == []
        )  # after the file, seed and long-job notes


def start_writing(ending, **options):
    """Starts an endless job that would replace a file, and returns once it has written shots."""
    Path(f"a.{ending}").write_text("precious")
    process = start(*ENDLESS, "--out", f"a.{ending}", **options)
    process.stderr.readline()
    while not any(path.stat().st_size > 10**5 for path in open_files(process)):
        time.sleep(0.02)
    time.sleep(0.2)
    return process


def assert_rescued(process, ending, matrix):
    status, _, err = finish(process)
    assert (status, Path(f"a.{ending}").read_text()) == (130, "precious")
    assert f"a.partial.{ending}" in err
    assert "Traceback" not in err
    assert set(os.listdir()) == {f"a.{ending}", f"a.partial.{ending}", "u.txt"}
    assert_first_shots(f"a.partial.{ending}", matrix)


@pytest.mark.parametrize(
    ("ending", "name"),
    [
        ("csv", "SIGINT"),
        ("npz", "SIGTERM"),
        *(
            (ending, name)
            for ending in ("csv", "npz")
            for name in ("SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU")
        ),
    ],
)
def test_a_signal_keeps_the_old_file_and_the_finished_shots(matrix, ending, name):
    process = start_writing(ending)
    process.send_signal(getattr(signal, name))
    assert_rescued(process, ending, matrix)


@pytest.mark.parametrize("ending", ["csv", "npz"])
def test_repeated_ctrl_c_keeps_the_finished_shots(matrix, ending):
    process = start_writing(ending)
    while process.poll() is None:
        process.send_signal(signal.SIGINT)
        time.sleep(0.001)
    assert_rescued(process, ending, matrix)


def test_a_signal_during_the_last_write_lets_it_end(matrix):
    code = """if True:
        import signal
        from gpuboson._cli import main
        from gpuboson._files import samples_npz
        write = samples_npz.write
        samples_npz.write = lambda *given: signal.raise_signal(signal.SIGTERM) or write(*given)
        main()
    """
    flags = "sample", "u.txt", "--photons", 3, "--shots", 50, "--seed", 1, "--out", "a.npz"
    status, _, err = finish(start(*flags, code=code))
    assert (status, "All 50 shots were written" in err) == (130, True)
    assert sorted(os.listdir()) == ["a.npz", "u.txt"]
    assert_first_shots("a.npz", matrix)


def test_a_closed_terminal_keeps_the_finished_shots(matrix):
    ours, theirs = pty.openpty()
    process = start(*ENDLESS, "--out", "a.csv", stderr=theirs, env=environment(TERM="xterm"))
    os.close(theirs)
    shown = b""
    while b" left" not in shown:
        shown += os.read(ours, 1000)
    os.close(ours)
    process.send_signal(signal.SIGHUP)
    assert finish(process)[0] == 130
    assert_first_shots("a.partial.csv", matrix)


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
