"""How near the estimate comes is measured in benchmarks/estimates.py. Here the clock is a fake."""

import pytest

import gpuboson as gb
from gpuboson._sampling import estimate


@pytest.fixture
def _steady(monkeypatch):
    monkeypatch.setattr(estimate, "measured_rate", lambda *_: 1e9)


@pytest.mark.usefixtures("_steady")
def test_it_follows_the_cost_of_the_algorithm():
    def seconds(n, m, shots=1):
        return gb.estimate(n, m, shots=shots, backend="cpu").seconds

    assert seconds(30, 10**5) == pytest.approx(29 * 2**29 / 1e9, rel=0.02)  # sum of k 2^(k - 2)
    assert seconds(41, 41) / seconds(40, 40) == pytest.approx(1.69 * 41 / 40, rel=0.02)
    assert seconds(20, 400, 1000) == pytest.approx(1000 * seconds(20, 400))
    assert seconds(0, 5) == seconds(5, 5, 0) == 0
    assert gb.estimate(10, 100, shots=10**9).bytes == pytest.approx(48e9, rel=0.01)


@pytest.mark.parametrize(("photons", "modes"), [(1, 1), (40, 1600), (300, 3), (12, 100_000)])
def test_the_calibration_runs_at_any_size(photons, modes, monkeypatch):
    monkeypatch.setattr(estimate, "_CALIBRATION_SECONDS", 0.01)
    found = gb.estimate(photons, modes, backend="cpu")
    assert 0 < found.seconds < float("inf")
    assert str(found).endswith("on cpu")


@pytest.mark.parametrize("job", [(70, 5000), (600, 2), (-1, 5), (3, 0), (2.5, 5)])
def test_a_job_that_cannot_run_has_no_estimate(job):
    with pytest.raises(gb.InputError):
        gb.estimate(*job)
