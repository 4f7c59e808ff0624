"""Runs all the checks and timings, and writes a report that can be sent to the developers.

The report is a JSON object with these members:

    format, version: "gpuboson selftest report", and 1.
    started, seconds, complete: when it began, how long it took, and whether it ran to its end.
    host, cards: the versions and the hardware.
    failures, left_out: a line for each step that failed, and for what was not checked or timed.
    steps: each step's engine, kind, name, seconds and `worker.Outcome`.
    published: another package's times for the same sizes of shots, with their hardware.
"""

from __future__ import annotations

import contextlib
import datetime
import functools
import json
import time
from collections.abc import Iterable
from pathlib import Path

from .._base.errors import InputError
from .._base.signals import uninterrupted
from .._engines.cuda import probe
from .._files.atomic import Draft
from .._files.leftovers import partial_names
from . import haar_shots, machine
from .findings import Findings, Keywords
from .privacy import without_names
from .steps import Step, all_steps, quick_steps
from .worker import FAILURES, LEFT_OUT, PASSED, Outcome, Worker

FORMAT, VERSION = "gpuboson selftest report", 1


def write_report(path: Path, backend: str | None) -> int:
    """Runs the steps, prints a line for each, and returns how many failed.

    As with the other commands' files, the path is checked first, and is replaced only by a complete
    report. An interrupted one is kept under another name.

    Args:
        path: the file to write.
        backend: the one kind of engine to test, which must be available; or None for all.
    """
    draft = Draft(path)
    try:
        report = _Report()
        try:
            report.run(backend)
        except BaseException as error:
            with uninterrupted(), contextlib.suppress(OSError, InputError):
                spare = next(partial_names(draft.path))
                draft.file.write(report.to_json(is_complete=False))
                draft.publish(spare)
                error.add_note(f"The report of the finished steps is in {spare}.")
            raise
        with uninterrupted():
            draft.file.write(report.to_json(is_complete=True))
            draft.publish()
    finally:
        draft.discard()
    return len(report.failures)


class _Report:
    """The steps that have been run so far."""

    def __init__(self) -> None:
        self._started = datetime.datetime.now(datetime.UTC)
        self._host = machine.describe_host()
        self._cards: list[Findings] = []
        self._steps: list[Outcome] = []
        self._left_out: list[str] = []
        self.failures: list[str] = []
        self._worker = Worker()
        self._engine = ""

    def run(self, backend: str | None) -> None:
        """Tests the GPUs in full or, if none works, the best engine on the host."""
        print(", ".join(f"{name}: {value}" for name, value in self._host.items()))
        with contextlib.closing(self._worker):
            is_tested = backend in (None, "cuda") and self._test_cards(backend == "cuda")
            for host in ("cpu", "numpy") if backend is None else {backend} - {"cuda"}:
                self._start(host)
                if host == "cpu":
                    step = Step("set-up", "open", machine.open_vector_engine)
                    if self._run(step, may_fail=backend is None) is None:
                        continue
                self._run_all((quick_steps if is_tested else all_steps)({"backend": host}))
                if is_tested:
                    self._left_out.append(f"{host}: all but the quick checks; see --backend {host}")
                is_tested = True

    def _test_cards(self, is_required: bool) -> bool:
        """Tests each GPU, and then all together. Returns whether any could be opened."""
        probe.choose_cache()  # so that all the workers share a temporary one, which we remove
        self._start("cuda")
        count = functools.partial(machine.count_cards, is_required)
        found = self._run(Step("set-up", "count the GPUs", count))
        numbers = []
        for number in range(found["count"] if found else 0):
            self._start(f"cuda on device {number}")
            open_card = functools.partial(machine.open_card, number)
            if card := self._run(Step("set-up", "open", open_card)):
                self._cards.append({name: card[name] for name in card if name != "summary"})
                numbers.append(number)
                self._run_all(all_steps(_on_cards([number])))
        if len(numbers) > 1:
            self._start(machine.ALL_CARDS)
            self._run_all(all_steps(_on_cards(numbers)))
        return bool(numbers)

    def _start(self, engine: str) -> None:
        self._engine = engine
        print(f"\n{engine}", flush=True)

    def _run_all(self, steps: Iterable[Step]) -> None:
        for step in steps:
            self._run(step)

    def _run(self, step: Step, may_fail: bool = False) -> Findings | None:
        """Runs a step, and records it. Returns its findings if it passed."""
        # If the step is interrupted, this record stays as it is.
        record = {"engine": self._engine, "kind": step.kind, "name": step.name}
        self._steps.append(record | {"status": "interrupted"})
        started = time.perf_counter()
        outcome = self._worker.run(step.call, step.limit)
        for key in outcome.keys() & {"problem", "details"}:
            outcome[key] = without_names(outcome[key])
        if "warnings" in outcome:
            outcome["warnings"] = list(map(without_names, outcome["warnings"]))
        if may_fail and outcome["status"] in FAILURES:
            outcome["status"] = LEFT_OUT
        self._steps[-1] |= {"seconds": round(time.perf_counter() - started, 3), **outcome}

        findings: Findings = outcome.get("findings", {})
        where = f"{self._engine}: {step.name}"
        if outcome["status"] in FAILURES:
            self.failures.append(f"{where}: {outcome['problem']}")
        elif reason := outcome.get("problem") or findings.get("left_out"):
            self._left_out.append(f"{where}: {reason}")
        print(line_of(step, outcome), flush=True)
        return findings if outcome["status"] == PASSED else None

    def to_json(self, is_complete: bool) -> bytes:
        elapsed = datetime.datetime.now(datetime.UTC) - self._started
        report = {
            "format": FORMAT,
            "version": VERSION,
            "started": self._started.isoformat(timespec="seconds"),
            "seconds": round(elapsed.total_seconds(), 1),
            "complete": is_complete,
            "host": self._host,
            "cards": self._cards,
            "failures": self.failures,
            "left_out": self._left_out,
            "steps": self._steps,
            "published": {
                "package": haar_shots.PEER,
                "source": haar_shots.PEER_SOURCE,
                "hardware": haar_shots.PEER_HARDWARE,
                "shots": [
                    {"photons": photons, "modes": modes, "seconds_per_shot": seconds}
                    for (photons, modes), seconds in haar_shots.PEER_SECONDS.items()
                ],
            },
        }
        return json.dumps(report, indent=1).encode() + b"\n"


def _on_cards(numbers: list[int]) -> Keywords:
    return {"backend": "cuda", "devices": numbers}


def line_of(step: Step, outcome: Outcome) -> str:
    """Returns the line that tells the user what became of a step."""
    findings = outcome.get("findings", {})
    passed = "time" if step.kind == "timing" else "ok"
    word = {PASSED: passed, LEFT_OUT: "skip"}.get(outcome["status"], "FAILED")
    remark = outcome.get("problem") or findings.get("summary")
    line = f"  {word:<7}{step.name}{f': {remark}' if remark else ''}"
    return f"{line} (left out: {findings['left_out']})" if "left_out" in findings else line
