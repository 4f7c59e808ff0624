"""Runs the steps of a report in another process, which is replaced when one goes wrong.

After an illegal address, a process can never use CUDA again, and a kernel that does not end cannot
be interrupted. The process that writes the report therefore never starts CUDA. That also leaves a
GPU in exclusive mode to the worker.

Requests are pickled to the worker's standard input, and each answer is a line of JSON.
"""

from __future__ import annotations

import contextlib
import faulthandler
import json
import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
import warnings
from collections.abc import Callable
from typing import IO, Any

from .._base.signals import STOP_SIGNALS
from .findings import Findings, LeftOut, WrongAnswer

# What became of a step: its "status", and any "findings", "problem", "details" and "warnings".
Outcome = dict[str, Any]
PASSED, LEFT_OUT = "passed", "left out"
WRONG, ERROR, CRASHED, HUNG = FAILURES = "wrong", "error", "crashed", "hung"

# The worker takes this process's search path, so that both import the same package.
PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"

_START_SECONDS, _END_SECONDS = 30.0, 10.0  # what a worker may need for each
_MOST_OUTPUT_BYTES = 8000
_TIMEOUT_MARK = "Timeout ("  # faulthandler's first words about a step that has hung
_REPEAT_MARK = "failed its own check"  # in the warning about a sum that passed the second time


class Worker:
    """Runs calls one at a time, in a process that it starts when necessary."""

    def __init__(self) -> None:
        self._process: _Process | None = None

    def run(self, call: Callable[[], Findings], limit: float) -> Outcome:
        """Returns what became of a call, which is stopped after `limit` seconds."""
        self._process = self._process or _Process()
        outcome = self._process.ask(call, limit)
        if outcome["status"] in (ERROR, CRASHED, HUNG):
            self.close()
        return outcome

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process = None


class _Process:
    """One process that runs `serve`."""

    def __init__(self) -> None:
        self._output = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        command = [sys.executable, "-W", "always::UserWarning", "-c", PROGRAM, *sys.path]
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self._output
        )
        self._answers: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        # Only a thread can wait for a pipe with a time limit on every system.
        threading.Thread(target=self._listen, args=[self._process.stdout], daemon=True).start()

    def _listen(self, pipe: IO[bytes]) -> None:
        with pipe:
            for line in pipe:
                self._answers.put(line)
        self._answers.put(b"")

    def ask(self, call: Callable[[], Findings], limit: float) -> Outcome:
        assert self._process.stdin is not None
        self._output.seek(0)  # the worker shares this position
        self._output.truncate()
        with contextlib.suppress(OSError):  # a worker that has ended gives no answer
            self._process.stdin.write(pickle.dumps((call, limit)))
            self._process.stdin.flush()
        # A worker ends itself at the limit, and says where it was. A driver may prevent even that.
        with contextlib.suppress(queue.Empty, subprocess.TimeoutExpired):
            if (answer := self._answers.get(timeout=limit + _START_SECONDS)).endswith(b"\n"):
                outcome: Outcome = json.loads(answer)
                return outcome
            self._process.wait(_END_SECONDS)
        self._output.seek(0)
        output = self._output.read().decode(errors="replace")
        status = self._process.poll()
        if status is None or _TIMEOUT_MARK in output:
            outcome = {"status": HUNG, "problem": f"it did not end within {limit:g} s"}
        else:
            cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
            outcome = {"status": CRASHED, "problem": f"its process ended: {cause}"}
        # A line that was cut could hold part of a path, which `privacy` would not recognise.
        if len(output) > _MOST_OUTPUT_BYTES:
            output = output[-_MOST_OUTPUT_BYTES:].partition("\n")[2]
        return outcome | {"details": output}

    def kill(self) -> None:
        assert self._process.stdin is not None
        self._process.kill()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_END_SECONDS)
        with contextlib.suppress(OSError):
            self._process.stdin.close()
        self._output.close()


def serve() -> None:
    """The worker's main function. It answers requests until its input ends."""
    for number in STOP_SIGNALS:  # these reach the other process too, which then ends this one
        signal.signal(number, signal.SIG_IGN)
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # a library or a kernel may print
    faulthandler.enable()
    shown: list[str] = []
    warnings.showwarning = lambda message, *where, **more: shown.append(str(message))
    while True:
        try:
            call, limit = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        shown.clear()
        faulthandler.dump_traceback_later(limit, exit=True)
        outcome = attempt(call)
        faulthandler.cancel_dump_traceback_later()
        if shown:
            outcome["warnings"] = list(dict.fromkeys(shown))
        # A job goes on after a sum that was wrong once, but a test of the hardware has failed.
        repeated = [message for message in shown if _REPEAT_MARK in message]
        if repeated and outcome["status"] == PASSED:
            outcome |= {"status": WRONG, "problem": repeated[0]}
        print(json.dumps(outcome), file=answers, flush=True)


def attempt(call: Callable[[], Findings]) -> Outcome:
    """Runs a call in this process."""
    try:
        return {"status": PASSED, "findings": call()}
    except LeftOut as reason:
        return {"status": LEFT_OUT, "problem": str(reason)}
    except WrongAnswer as error:
        return {"status": WRONG, "problem": str(error)}
    except Exception as error:  # every kind of failure belongs in the report
        problem = f"{type(error).__name__}: {error}"
        return {"status": ERROR, "problem": problem, "details": traceback.format_exc()}
