import pytest

from gpuboson._engines.cpu import CpuEngine
from gpuboson._runs import schedule


@pytest.fixture
def summed(monkeypatch):
    """The terms that the engine has summed in pieces. It is interrupted at `summed.limit`."""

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
