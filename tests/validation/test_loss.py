"""Validation under heavy loss, with post-selection and with threshold detectors."""

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._engines.selector import EngineSelector
from gpuboson._model.experiment_checks import check_experiment
from gpuboson._model.occupations import modes_of
from gpuboson._model.settings import Settings
from gpuboson._sampling.device import Device
from gpuboson._validation.events import Events
from gpuboson._validation.evidence import evidence_by_event
from gpuboson._validation.likelihoods import Likelihoods

from ..oracles import perceval_distribution, unitary

CLICKS = gb.Detectors(threshold=True)


@pytest.fixture
def trials_run(monkeypatch):
    """Counts the trials whose sources are fired, which is what a budget mostly pays for."""
    counts, fire = [], Device.fire
    monkeypatch.setattr(
        Device, "fire", lambda self, draws: counts.append(len(draws)) or fire(self, draws)
    )
    return counts


@pytest.mark.parametrize("transmittance", [0.08, 0.3, 1e-9])
def test_rare_coincidences_are_validated_without_running_the_lost_trials(trials_run, transmittance):
    matrix, device = unitary(24, 1), {"noise": gb.Noise(transmittance=transmittance)}
    device["detectors"] = CLICKS
    events = gb.sample(matrix, 6, shots=1000, rng=1, postselect=gb.PostSelect(detected=6), **device)
    rules = gb.PostSelect(min_photons=6)
    report = gb.validate(matrix, 6, events, rng=1, postselect=rules, **device)
    assert (report.consistent, report.conclusive) == (True, True)
    assert report.favoured == "indistinguishable"
    assert sum(trials_run) < 300_000  # a lab would need 10^7 or more


def test_a_rare_herald_stays_within_the_budget_and_is_reported(trials_run):
    matrix, rules = unitary(12, 1), gb.PostSelect(heralds={0: 4, 1: 4})
    events = np.tile([4, 4] + [0] * 10, (100, 1))
    report = gb.validate(matrix, 8, events, postselect=rules, rng=1, budget=0.2)
    assert sum(trials_run) < 200_000
    assert "the selection keeps so few trials" in report.left_out["binned modes"]
    assert report.verdict.startswith("UNDECIDED")


@pytest.mark.parametrize("seed", range(4))
def test_uninformative_events_give_the_widest_interval(seed):
    matrix, noise = unitary(8, seed), gb.Noise(transmittance=0.01)
    events = gb.sample(matrix, 4, shots=500, rng=seed, noise=noise)
    report = gb.validate(matrix, 4, events, noise=noise, rng=seed)
    assert report.indistinguishability[1:] == (0, 1)
    assert "two photons" in report.left_out["indistinguishability"]
    assert (report.consistent, report.favoured) == (True, "indistinguishable")


@pytest.mark.parametrize(
    ("seed", "events", "transmittance"),
    [(461, 30_000, 0.07), (414, 500, 0.028)],
)
@pytest.mark.slow
def test_noise_in_references_with_few_pairs_favours_no_rival(seed, events, transmittance):
    matrix, noise = gb.haar_unitary(8, rng=seed), gb.Noise(transmittance=transmittance)
    shots = gb.sample(matrix, 4, shots=events, rng=seed, noise=noise)
    report = gb.validate(matrix, 4, shots, noise=noise, rng=10**6 + seed)
    assert report.favoured == "indistinguishable"
    # A true likelihood ratio for a false hypothesis exceeds e^12 once in 160,000 times at most.
    totals = [logs.sum() for logs in evidence_by_event(report._data).values()]
    assert max(totals) - totals[0] < 12


def test_single_photons_reject_uniform_sampling():
    matrix, noise = unitary(8, 1), gb.Noise(transmittance=0.1)
    events = gb.sample(matrix, 4, shots=3000, rng=1, noise=noise)
    report = gb.validate(matrix, 4, events, noise=noise, rng=1)
    assert (report.consistent, report.tests[0].rival) == (True, "uniform")
    assert report.tests[0].rival_p_value < 1e-6
    assert "uniform" not in report.verdict or report.conclusive


def test_a_perfect_dip_in_few_events_has_an_interval_that_extends_below_1():
    splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    report = gb.validate(splitter, 2, {(2, 0): 21, (0, 2): 20}, rng=1)
    # 41 events without a coincidence exclude a rate above 7% or so, which is (1 - V) / 2.
    assert report.indistinguishability == pytest.approx((1, 1 - 2 * 0.07, 1), abs=0.06)


def test_a_wrong_loss_fails_only_the_photon_number_test():
    matrix = unitary(12, 1)
    events = gb.sample(matrix, 4, shots=5000, rng=1, noise=gb.Noise(transmittance=0.5))
    report = gb.validate(matrix, 4, events, noise=gb.Noise(transmittance=0.8), rng=1)
    assert "failed: photon number." in report.verdict
    assert report.indistinguishability.low > 0.8
    assert "--transmittance" in report.notes[0]


@pytest.mark.parametrize("lossy", [False, True])
def test_clicks_get_their_true_probabilities(lossy):
    matrix, state = unitary(6, 1)[:4, :4] if lossy else unitary(4, 1), [2, 1, 1, 0]
    experiment = check_experiment(matrix, state, Settings(lossy, detectors=CLICKS))
    distributions = [
        perceval_distribution(matrix, state, {"indistinguishability": v}, lossy=lossy)
        for v in (1, 0)
    ]
    patterns = np.unique(np.clip(list(distributions[1]), 0, 1), axis=0)
    expected = [
        [sum(p for s, p in distribution.items() if (np.clip(s, 0, 1) == x).all()) for x in patterns]
        for distribution in distributions
    ]
    logs = Likelihoods(experiment, EngineSelector(), np.inf).log_probabilities(
        Events(modes_of(patterns))
    )
    np.testing.assert_allclose(np.exp(logs), expected, 1e-8)
