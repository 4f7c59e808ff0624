import os

import pytest

from gpuboson._engines.cpu import CpuEngine
from gpuboson._runs import schedule


@pytest.fixture(autouse=True)
def _no_wait_for_the_disk(monkeypatch):
    """Skips ``fsync``, which takes milliseconds and matters only if the machine itself crashes."""
    monkeypatch.setattr(os, "fsync", lambda handle: None)


@pytest.fixture
def summed(monkeypatch):
    """Records how many terms each piece has that the vector engine sums.

    Once their total reaches `summed.limit`, the next piece raises ``KeyboardInterrupt``.
    """

    class Counter(list):
        limit = float("inf")

    counter, add_up = Counter(), CpuEngine.add_up

    def counted(engine, wanted, on_progress):
        if sum(counter) >= counter.limit:
            raise KeyboardInterrupt
        counter.append(len(wanted.terms))
        return add_up(engine, wanted, on_progress)

    monkeypatch.setattr(CpuEngine, "add_up", counted)
    monkeypatch.setattr(schedule, "PIECE_SECONDS", 1e-3)
    return counter
