"""An exact sum that will take over an hour says so as it starts, with or without `progress`."""

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._base import progress
from gpuboson._engines import selector

U = gb.haar_unitary(120, rng=1)
CALLS = {
    "permanent": lambda n: gb.permanent(U[:n, :n], return_error=True),
    "permanent_minors": lambda n: gb.permanent_minors(U[: n - 1, :n]),
    "probability": lambda n: gb.probability(U, n, dict.fromkeys(range(n), 1)),
    "amplitude": lambda n: gb.amplitude(U, n, dict.fromkeys(range(n), 1)),
    "a stack": lambda n: gb.probability(np.stack([U, U.T]), n, dict.fromkeys(range(n), 1)),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_notice_comes_before_the_work(name, monkeypatch):
    def interrupt(message):
        raise TimeoutError(message)

    monkeypatch.setattr(progress, "say", interrupt)
    with pytest.raises(TimeoutError, match="over an hour"):
        CALLS[name](55)


@pytest.mark.parametrize("name", CALLS)
def test_each_long_call_has_one_notice(name, monkeypatch, capsys):
    CALLS[name](22)
    assert not capsys.readouterr().err
    for module in progress, selector:
        monkeypatch.setattr(module, "LONG_SECONDS", 0)
    for _ in range(2):
        CALLS[name](22)
        assert capsys.readouterr().err.count("over an hour") == 1
