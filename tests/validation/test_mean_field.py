"""Classical light with random phases, which has the correlations of identical photons."""

import collections
import itertools
import math

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._model.experiment import check_experiment
from gpuboson._model.occupations import occupations_of
from gpuboson._model.settings import Settings
from gpuboson._validation import mean_field as sampler

from ..checker import assert_follows
from ..oracles import mean_field, outcomes, unitary

LAB = {
    "noise": gb.Noise(transmittance=0.4),
    "detectors": gb.Detectors(threshold=True),
    "postselect": gb.PostSelect(min_photons=7),
}


def law_over_phases(transfer, coherence):
    """Five phases a source average its polynomials exactly. The last mode holds lost photons."""
    modes, photons = transfer.shape
    law = collections.Counter()
    for turns in itertools.product(range(5), repeat=photons):
        light = abs(transfer @ np.exp(2j * np.pi * np.array(turns) / 5)) ** 2
        light = (coherence * light + (1 - coherence) * (abs(transfer) ** 2).sum(axis=1)) / photons
        light = np.append(light, 1 - light.sum())
        for outcome in outcomes(modes + 1, photons):
            ways = math.factorial(photons) / math.prod(map(math.factorial, outcome))
            law[tuple(outcome[:-1])] += ways * np.prod(light ** np.array(outcome)) / 5**photons
    return law


@pytest.mark.parametrize(
    ("noise", "coherence"),
    [({}, 1), ({"indistinguishability": 0.25}, 0.5), ({"visibilities": np.ones((3, 3))}, 1)],
)
def test_the_rival_follows_its_definition_with_loss_and_selection(noise, coherence):
    matrix, efficiency = unitary(4, 1), np.array([1, 0.5, 0.8, 0.9])
    settings = Settings(
        noise=gb.Noise(transmittance=0.3, **noise),
        detectors=gb.Detectors(efficiency),
        postselect=gb.PostSelect(min_photons=2),
    )
    drawn = sampler.mean_field(check_experiment(matrix, 3, settings), 30_000, 1e10, 1)
    law = law_over_phases(np.sqrt(0.3 * efficiency)[:, None] * matrix[:, :3], coherence)
    kept = {outcome: p for outcome, p in law.items() if sum(outcome) >= 2}
    counts = collections.Counter(map(tuple, occupations_of(drawn.modes, 4).tolist()))
    assert_follows(counts, {outcome: p / sum(kept.values()) for outcome, p in kept.items()})


@pytest.mark.parametrize(
    ("photons", "modes", "made", "told"),
    [
        (24, 100, (), {}),
        pytest.param(14, 60, (0.4, True, 7), LAB, marks=pytest.mark.slow),
        (3, 6, (), {}),
    ],
    ids=["24 photons", "a lab's 14 sources", "3 photons"],
)
def test_it_is_rejected_and_shows_no_visibility(photons, modes, made, told):
    matrix = unitary(modes, 1)
    events = mean_field(matrix[:, :photons], 3000, 1, *made)
    report = gb.validate(matrix, photons, events, rng=1, **told)
    assert (report.consistent, report.favoured) == (False, "mean-field")
    assert "source reuse" in report.verdict
    assert math.isnan(report.indistinguishability.estimate)
    assert "mean-field" in report.left_out["indistinguishability"]


@pytest.mark.slow
def test_the_labs_true_events_reject_it():
    matrix = unitary(60, 1)
    made = {**LAB, "postselect": gb.PostSelect(detected=(7, None))}
    report = gb.validate(matrix, 14, gb.sample(matrix, 14, shots=5000, rng=1, **made), rng=1, **LAB)
    assert report.verdict.startswith("CONSISTENT")


def test_light_of_another_coherence_shows_no_visibility_either():
    matrix = unitary(12, 1)
    told = gb.Noise(indistinguishability=0.6)
    report = gb.validate(matrix, 4, mean_field(matrix[:, :4], 5000, 1), noise=told, rng=1)
    assert (report.consistent, report.favoured) == (False, "mean-field")
    assert math.isnan(report.indistinguishability.estimate)


def test_a_fit_does_not_let_it_pass():
    matrix = unitary(8, 1)
    report = gb.validate(matrix, 4, mean_field(matrix[:, :4], 20_000, 1), fit=True, rng=1)
    assert not report.consistent
    assert np.isnan(report.visibilities.estimate[0, 1:]).all()


def test_nothing_is_consistent_while_it_stands():
    matrix = unitary(100, 1)
    report = gb.validate(matrix, 16, gb.sample(matrix, 16, shots=100, rng=1), rng=1, budget=0.02)
    assert (report.consistent, report.conclusive) == (True, False)
    assert "cannot tell it from mean-field sampling" in report.verdict


@pytest.mark.slow
def test_with_clicks_beyond_exact_samples_the_verdict_says_what_was_not_tested():
    matrix, told = unitary(120, 1), {"detectors": gb.Detectors(threshold=True)}
    events = mean_field(matrix[:, :30], 6000, 1, threshold=True)
    report = gb.validate(matrix, 30, events, rng=1, **told)
    assert (report.consistent and report.conclusive, report.favoured) == (False, "mean-field")
