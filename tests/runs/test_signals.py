"""The signals that end a job, sent to the command and to a script."""

import signal
import subprocess
import sys
import threading
import time

import pytest

import gpuboson as gb
from gpuboson._runs import chunks, saver

from ..oracles import unitary
from ..processes import environment, finish, start
from .common import assert_plain_shots, wait_for

# A program that saves only as it exits, and prints a line for each short batch of shots.
NEVER_DUE = """if True:
    import signal, sys, time
    import gpuboson as gb
    from gpuboson._runs import chunks, saver
    from gpuboson._cli import main
    from gpuboson._sampling import job_time, job
    job.BATCH_SECONDS = job_time._CALIBRATION_SECONDS = 0.02
    saver.FIRST_SECONDS = 1e9
    saver.Saver.batch_ended = lambda self: print(flush=True)
    {}
"""
SLOW_DISK = "save = chunks.ChunkWriter.save; "
SLOW_DISK += "chunks.ChunkWriter.save = lambda self: time.sleep(0.2) or save(self); "
COMMAND = "main()"
SCRIPT = "gb.run(gb.haar_unitary(99, columns=16, rng=0), dir=sys.argv[-1], shots=1e9, rng=1)"


def under_way(folder, code, **options):
    flags = "run", "--haar", 99, "--photons", 16, "--shots", "1e9", "--seed", 1, "--dir", folder
    process = start(*flags, code=NEVER_DUE.format(code), **options)
    process.stdout.readline()
    assert not list(folder.glob("chunks/*"))
    return process


def assert_kept(folder):
    done = gb.status(folder).done
    assert done > 0
    gb.run(dir=folder, shots=done)
    assert_plain_shots(folder, gb.haar_unitary(99, columns=16, rng=0), None, done)


@pytest.mark.parametrize(
    "name",
    [
        "SIGTERM",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("SIGINT", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU")
        ),
    ],
)
def test_a_signal_keeps_shots_that_were_not_yet_due_to_be_saved(tmp_path, name):
    process = under_way(tmp_path, COMMAND)
    process.send_signal(getattr(signal, name))
    status, _, err = finish(process)
    assert (status, "resumes" in err, "Traceback" in err) == (130, True, False)
    assert name == "SIGINT" or f"interrupted by {name}" in err
    assert_kept(tmp_path)


@pytest.mark.slow
def test_sigterm_keeps_the_sums_of_a_long_shot(tmp_path):
    process = start("run", "--haar", 3000, "--photons", 45, "--threads", 1, "--dir", tmp_path)
    wait_for(lambda: list(tmp_path.glob("progress/*.npz")))
    before = gb.status(tmp_path).stage
    process.terminate()
    assert finish(process)[0] == 130
    assert gb.status(tmp_path).stage >= before


@pytest.mark.slow
@pytest.mark.parametrize("code", [COMMAND, SCRIPT], ids=["command", "script"])
def test_more_signals_do_not_cut_the_saving_short(tmp_path, code):
    process = under_way(tmp_path, SLOW_DISK + code)
    while process.poll() is None:
        process.send_signal(signal.SIGINT)
        process.send_signal(signal.SIGTERM)
        time.sleep(0.002)
    status, _, err = finish(process)
    assert code == SCRIPT or (status, "Traceback" in err) == (130, False)
    assert_kept(tmp_path)


@pytest.mark.slow
def test_under_nohup_a_hangup_changes_nothing(tmp_path):
    nohup = {"preexec_fn": lambda: signal.signal(signal.SIGHUP, signal.SIG_IGN)}
    process = under_way(tmp_path, COMMAND, **nohup)
    process.send_signal(signal.SIGHUP)
    assert [process.stdout.readline() for _ in range(3)] == 3 * ["\n"]
    process.terminate()
    assert "by SIGTERM" in finish(process)[2]


def test_sigterm_ends_a_script_once_it_has_saved(tmp_path):
    process = under_way(tmp_path, SCRIPT)
    process.terminate()
    status, _, err = finish(process)
    assert (status, [line for line in err.splitlines() if "over an hour" not in line]) == (130, [])
    assert_kept(tmp_path)


SIGTERM_IN_A_RUN = """
import atexit, signal, sys
import gpuboson as gb
from gpuboson._runs import saver
saver.Saver.batch_ended = lambda self: signal.raise_signal(signal.SIGTERM)
sys.excepthook = lambda kind, *_: print("hook:", kind.__name__)
atexit.register(print, "exit")
log, sampler = open("log", "w"), gb.Sampler(gb.haar_unitary(20, rng=1), 14)
print(len(sampler.sample(1)), file=log)
def run():
    inner_log = open("inner", "w")
    print(2, file=inner_log)
    gb.run([[1]], dir="job")
"""


@pytest.mark.slow
@pytest.mark.parametrize("how", [["script.py"], ["-m", "script"]], ids=["file", "module"])
@pytest.mark.parametrize(
    ("code", "status", "printed"),
    [
        ("run()", 130, "exit\n"),
        ("try: run()\nexcept KeyboardInterrupt: print('caught')", 0, "caught\nexit\n"),
        ("try: run()\nexcept SystemExit: 1 / 0", 1, "hook: ZeroDivisionError\nexit\n"),
    ],
    ids=["uncaught", "caught", "a later error"],
)
def test_sigterm_leaves_the_script_its_own_ending(tmp_path, how, code, status, printed):
    (tmp_path / "script.py").write_text(SIGTERM_IN_A_RUN + code)
    done = subprocess.run(
        [sys.executable, *how], cwd=tmp_path, env=environment(), capture_output=True, text=True
    )
    assert (done.returncode, done.stdout, done.stderr) == (status, printed, "")
    assert [(tmp_path / name).read_text() for name in ("log", "inner")] == ["1\n", "2\n"]


@pytest.fixture
def own_handler():
    """The caller's handler of SIGTERM. `calls` counts its calls."""

    def handler(number, frame):
        handler.calls += 1

    handler.calls = 0
    before = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}
    signal.signal(signal.SIGTERM, handler)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    yield handler
    after = [signal.signal(number, old) for number, old in before.items()]
    assert after == [handler, signal.default_int_handler]


def test_the_callers_handler_is_put_back_whatever_happens(tmp_path, own_handler):
    gb.run(unitary(4, 1), dir=tmp_path, rng=1)
    assert signal.getsignal(signal.SIGTERM) is own_handler
    with pytest.raises(gb.InputError, match="another job"):
        gb.run(unitary(4, 1), dir=tmp_path, rng=2)
    assert own_handler.calls == 0


@pytest.mark.parametrize(
    "where", [(saver.Saver, "batch_ended"), (chunks.ChunkWriter, "save")], ids=["work", "saving"]
)
def test_the_callers_handler_is_called_for_sigterm(tmp_path, own_handler, monkeypatch, where):
    real = getattr(*where)
    monkeypatch.setattr(*where, lambda self: signal.raise_signal(signal.SIGTERM) or real(self))
    with pytest.raises(SystemExit) as stop:
        gb.run(unitary(4, 1), dir=tmp_path, shots=10, rng=1)
    assert (stop.value.code, own_handler.calls) == (130, 1)
    assert_plain_shots(tmp_path, unitary(4, 1), None, 10)


def test_a_run_begun_after_ctrl_c_can_be_stopped_too(tmp_path, own_handler, monkeypatch):
    monkeypatch.setattr(saver.Saver, "batch_ended", lambda _: signal.raise_signal(signal.SIGINT))
    try:
        raise KeyboardInterrupt
    except KeyboardInterrupt:
        with pytest.raises(KeyboardInterrupt):
            gb.run(unitary(4, 1), dir=tmp_path)


def test_a_run_in_another_thread(tmp_path):
    thread = threading.Thread(target=lambda: gb.run(unitary(4, 1), dir=tmp_path, shots=5, rng=1))
    thread.start()
    thread.join()
    assert_plain_shots(tmp_path, unitary(4, 1), None, 5)
