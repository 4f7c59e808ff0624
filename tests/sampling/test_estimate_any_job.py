"""`estimate` for post-selection, for each algorithm, and for jobs that are too large to run."""

import dataclasses
import math
import pickle
import re

import numpy as np
import pytest
from scipy import stats

import gpuboson as gb
from gpuboson._sampling import acceptance, job_time
from gpuboson._sampling.estimate_result import time_text

from ..released.jobs import mesh

U = gb.haar_unitary(256, columns=100, rng=1)
SMALL = gb.haar_unitary(12, rng=1)
SPLITTER = np.array([[1, 1], [1, -1]]) / math.sqrt(2)
CLICKS = gb.Detectors(threshold=True)
YEAR = 365.25 * 86_400


@pytest.fixture(autouse=True)
def _quick_and_at_a_fixed_rate(monkeypatch):
    monkeypatch.setattr(job_time, "measured_rate", lambda *_: 1e9)
    monkeypatch.setattr(job_time, "_CALIBRATION_SECONDS", 0.02)
    monkeypatch.setattr(acceptance, "_MODEL_SECONDS", 0)


def on_cpu(*job, **keywords):
    return gb.estimate(*job, backend="cpu", **keywords)


def stated_rate(found):
    text = " ".join(found.notes)
    if percent := re.search(r"(\d+)% of the trials", text):
        return int(percent[1]) / 100
    return 1 / int(re.search(r"1 trial in ([\d,]+\d)", text)[1].replace(",", ""))


def log_last_stage(n, m):
    """The log of the work of stage n, by Clifford and Clifford (2020)."""
    terms = math.log(math.comb(2 * m + n - 2, n - 1)) - math.log(math.comb(m + n - 2, n - 1))
    return terms + math.log(n / 2)


@pytest.mark.parametrize(("n", "m"), [(70, 4900), (100, 200), (500, 250_000), (900, 1800)])
def test_a_shot_beyond_the_limits_takes_a_little_longer_than_its_last_stage(n, m, capsys):
    found = on_cpu(n, m)
    assert 1 < math.exp(math.log(found.seconds * 1e9) - log_last_stage(n, m)) < 2.6
    assert re.match(r"about [^.]{1,8}\.?.{0,20} years and .*`sample` would refuse", str(found))
    assert not capsys.readouterr().err


def test_a_time_beyond_a_double_is_infinite():
    found = on_cpu(5000, 10**6)
    assert found.seconds == math.inf
    assert str(found).startswith("at least 10^300 years")


@pytest.mark.parametrize("sources", [70, 100])
@pytest.mark.parametrize("transmittance", [0.3, 0.5])
def test_lossy_sources_cost_the_mean_of_their_photon_numbers(sources, transmittance):
    noise = gb.Noise(transmittance=transmittance)
    found = on_cpu(U, sources, noise=noise)
    chances = stats.binom.pmf(range(sources + 1), sources, transmittance)
    expected = chances @ [on_cpu(n, 256).seconds for n in range(sources + 1)]
    assert found.seconds == pytest.approx(expected, rel=1e-3)
    assert on_cpu(sources, 256, noise=noise).seconds == pytest.approx(found.seconds)
    is_refused = stats.binom.sf(64, sources, transmittance) > 1e-10
    assert ("would refuse" in str(found)) == is_refused
    assert "rare shots" in str(found)


def test_a_few_perfect_sources_do_not_brighten_the_others():
    noise = gb.Noise(transmittance=[1] * 30 + [0] * 70)
    assert on_cpu(U, 100, noise=noise).seconds == pytest.approx(on_cpu(30, 256).seconds, rel=1e-3)


def test_a_sweep_that_would_not_fit_is_still_estimated():
    found = on_cpu(mesh(200, 25), 100)
    assert found.bytes > 1e15
    assert 1e6 < found.seconds < on_cpu(100, 124).seconds / 1e3
    assert "A sweep" in found.notes[0]


def test_a_progressive_state_that_would_not_fit_is_still_estimated(monkeypatch):
    found = on_cpu(mesh(200, 25), 100, algorithm="progressive")
    assert found.algorithm == "progressive"
    assert found.bytes > 1e13
    assert re.match("at least .*by progressive sampling. `sample` would refuse", str(found))
    monkeypatch.setattr("gpuboson._progressive.cost.memory_bytes", lambda: 2e6)
    assert "outgrow the memory" in str(on_cpu(mesh(40, 7), 40, shots=100, algorithm="progressive"))


@pytest.mark.parametrize("algorithm", [None, "b", "progressive", "fastest"])
def test_the_algorithm_is_the_one_that_would_run(algorithm):
    loop = gb.circuits.loops(100, [1], np.full(99, 0.7))
    found = on_cpu(loop, [1, 0] * 50, algorithm=algorithm)
    assert found.algorithm == ("b" if algorithm in (None, "b") else "progressive")
    assert found.seconds > 0


def test_rejected_trials_count():
    """With a Haar matrix, all outcomes are equally likely."""
    rules = gb.PostSelect(collision_free=True)
    found, rate = on_cpu(U, 32, postselect=rules), math.comb(256, 32) / math.comb(287, 32)
    assert stated_rate(found) == pytest.approx(rate, rel=0.5)
    assert "from a model" in str(found)
    # Most of them stop at their first collision, long before their longest sum.
    assert 1 < found.seconds / on_cpu(32, 256).seconds < 0.2 / rate


def test_trials_with_too_many_clicks_stop_early():
    job = {"noise": gb.Noise(transmittance=0.25), "detectors": CLICKS}
    twenty = on_cpu(U, 100, postselect=gb.PostSelect(detected=20), **job)
    assert on_cpu(20, 256).seconds < twenty.seconds < on_cpu(U, 100, **job).seconds / 10


def test_with_detected_alone_no_trial_is_rejected():
    found = on_cpu(
        U, 100, noise=gb.Noise(transmittance=0.01), postselect=gb.PostSelect(detected=30)
    )
    assert found.seconds == pytest.approx(on_cpu(30, 256).seconds, rel=1e-3)
    assert not found.notes


def test_a_rate_too_low_to_be_seen_follows_from_the_loss():
    job = {"noise": gb.Noise(transmittance=0.05), "postselect": gb.PostSelect(min_photons=6)}
    found = on_cpu(SMALL, 6, **job)
    assert stated_rate(found) == pytest.approx(0.05**6, rel=0.05)
    assert "raise max_trials" in str(found)


def test_short_trials_give_the_rate_with_all_their_interference():
    rules = gb.PostSelect(heralds={0: 1})
    exact = gb.outcome_table(SMALL, 4, postselect=rules).acceptance
    assert stated_rate(on_cpu(SMALL, 4, shots=10**5, postselect=rules)) == pytest.approx(
        exact, rel=0.5
    )
    found = on_cpu(SPLITTER, 2, shots=10**5, postselect=gb.PostSelect(collision_free=True))
    assert re.match("at least .*kept none of .* may be impossible", str(found))


@pytest.mark.parametrize("algorithm", ["b", "progressive"])
@pytest.mark.parametrize(
    "device",
    [
        {"detectors": CLICKS, "postselect": gb.PostSelect(detected=3)},
        {"detectors": gb.Detectors(dark_count=0.1), "postselect": gb.PostSelect(min_photons=1)},
        {
            "detectors": gb.Detectors([0.5, 0.9] * 6, pixels=2),
            "postselect": gb.PostSelect(detected=3),
        },
        {"noise": gb.Noise(g2=0.05, brightness=0.5), "postselect": gb.PostSelect(heralds={1: 1})},
        {"noise": gb.Noise(indistinguishability=0), "postselect": gb.PostSelect(heralds={1: 1})},
    ],
)
def test_every_kind_of_selection_has_an_estimate(device, algorithm):
    for state in 4, gb.Scattershot(4):
        assert 0 < on_cpu(SMALL, state, shots=100, algorithm=algorithm, **device).seconds < math.inf


def test_an_estimate_keeps_its_old_uses():
    old = gb.Estimate(1.5, 2000, "cpu")
    assert dataclasses.astuple(old) == (1.5, 2000, "cpu", "b")
    assert str(old) == "about 1.5 s and 2 kB on cpu"
    refused = on_cpu(70, 4900)
    assert pickle.loads(pickle.dumps(refused)).notes == refused.notes != ()


@pytest.mark.parametrize(
    ("years", "text"),
    [
        (312, "312 years"),
        (123_456, "120,000 years"),
        (999_999, "1 million years"),
        (4.56e10, "46 billion years"),
        (2.34e40, "2.3 x 10^40 years"),
        (9.99e40, "10^41 years"),
    ],
)
def test_long_times_have_few_digits(years, text):
    assert time_text(years * YEAR) == text


@pytest.mark.parametrize("sizes", [(60, 60), (44, 150)])
def test_a_kept_shot_takes_no_less_than_an_unselected_one(sizes):
    selected = on_cpu(*sizes, shots=10, postselect=gb.PostSelect(collision_free=True))
    assert selected.seconds >= 0.9 * on_cpu(*sizes, shots=10).seconds


def test_more_sources_than_a_job_may_have_cost_what_their_photons_do():
    many = on_cpu(1000, 2000, noise=gb.Noise(transmittance=0.02))
    assert "limit is 512" in str(many)
    fewer = on_cpu(500, 2000, noise=gb.Noise(transmittance=0.04))
    assert 1 / 3 < many.seconds / fewer.seconds < 3
    rules = gb.PostSelect(detected=40)
    selected = on_cpu(1000, 2000, noise=gb.Noise(transmittance=0.02), postselect=rules)
    assert selected.seconds == pytest.approx(on_cpu(40, 2000).seconds, rel=0.1)


def test_dark_counts_alone_have_an_estimate():
    device = {"detectors": gb.Detectors(dark_count=0.1), "postselect": gb.PostSelect(detected=2)}
    assert 0 < on_cpu(np.eye(5), 0, **device).seconds < 1
