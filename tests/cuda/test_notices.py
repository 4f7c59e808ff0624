"""A GPU has no sweep, so a sum that the host does at once may take it months."""

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._base import progress


def test_a_long_permanent_says_so_but_an_estimate_does_not(backend, monkeypatch):
    def interrupt(message):
        raise TimeoutError(message)

    monkeypatch.setattr(progress, "say", interrupt)
    monkeypatch.setattr("gpuboson._sampling.job_time.measured_rate", lambda *_: 1e9)
    assert gb.permanent(np.tri(60, k=1), backend="cpu") == 2**59
    with pytest.raises(TimeoutError, match="over an hour"):
        gb.permanent(np.tri(60, k=1), backend=backend)
    found = gb.estimate(np.eye(100)[::-1], 100, backend=backend)
    assert "CUDA engine has none" in str(found)
