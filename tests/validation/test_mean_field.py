"""Classical light with random phases, which has the correlations of identical photons."""

import collections
import itertools
import math

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._model.experiment_checks import check_experiment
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


def phase_averaged_distribution(transfer, coherence):
    """Returns {occupations: probability} for mean-field light, from its definition.

    A probability is a trigonometric polynomial of degree 3 in each source's phase, for 3 photons,
    so the mean over four equally spaced phases is exact. An extra mode holds the lost photons.
    """
    modes, photons = transfer.shape
    turns = np.array(list(itertools.product(range(4), repeat=photons)))
    light = abs(1j**turns @ transfer.T) ** 2
    light = (coherence * light + (1 - coherence) * (abs(transfer) ** 2).sum(axis=1)) / photons
    light = np.column_stack([light, 1 - light.sum(axis=1)])
    distribution = {}
    for outcome in outcomes(modes + 1, photons):
        orderings = math.factorial(photons) / math.prod(map(math.factorial, outcome))
        distribution[tuple(outcome[:-1])] = orderings * np.prod(light**outcome, axis=1).mean()
    return distribution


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
    distribution = phase_averaged_distribution(
        np.sqrt(0.3 * efficiency)[:, None] * matrix[:, :3], coherence
    )
    kept = {outcome: p for outcome, p in distribution.items() if sum(outcome) >= 2}
    counts = collections.Counter(map(tuple, occupations_of(drawn.modes, 4).tolist()))
    assert_follows(counts, {outcome: p / sum(kept.values()) for outcome, p in kept.items()})


@pytest.mark.parametrize(
    ("photons", "modes", "actual", "declared"),
    [
        (24, 100, (), {"budget": 2}),
        pytest.param(14, 60, (0.4, True, 7), LAB, marks=pytest.mark.slow),
        (3, 6, (), {"budget": 1}),
    ],
    ids=["24 photons", "a lab's 14 sources", "3 photons"],
)
def test_mean_field_events_are_rejected_and_show_no_visibility(photons, modes, actual, declared):
    matrix = unitary(modes, 1)
    events = mean_field(matrix[:, :photons], 3000, 1, *actual)
    report = gb.validate(matrix, photons, events, rng=1, **declared)
    assert (report.consistent, report.favoured) == (False, "mean-field")
    assert "source reuse" in report.verdict
    assert math.isnan(report.indistinguishability.estimate)
    assert "mean-field" in report.left_out["indistinguishability"]


@pytest.mark.slow
def test_true_events_of_a_lossy_device_reject_the_mean_field_rival():
    matrix = unitary(60, 1)
    actual = {**LAB, "postselect": gb.PostSelect(detected=(7, None))}
    report = gb.validate(
        matrix, 14, gb.sample(matrix, 14, shots=5000, rng=1, **actual), rng=1, **LAB
    )
    assert report.verdict.startswith("CONSISTENT")


def test_light_of_another_coherence_shows_no_visibility_either():
    matrix = unitary(12, 1)
    declared = gb.Noise(indistinguishability=0.6)
    report = gb.validate(matrix, 4, mean_field(matrix[:, :4], 5000, 1), noise=declared, rng=1)
    assert (report.consistent, report.favoured) == (False, "mean-field")
    assert math.isnan(report.indistinguishability.estimate)


def test_mean_field_events_fail_even_after_a_fit():
    matrix = unitary(8, 1)
    events = mean_field(matrix[:, :4], 20_000, 1)
    report = gb.validate(matrix, 4, events, fit=True, rng=1, budget=2)
    assert report.fitted is not None
    assert not report.consistent
    assert np.isnan(report.visibilities.estimate[0, 1:]).all()


def test_the_verdict_is_inconclusive_until_the_mean_field_rival_is_rejected():
    matrix = unitary(100, 1)
    report = gb.validate(matrix, 16, gb.sample(matrix, 16, shots=100, rng=1), rng=1, budget=0.02)
    assert (report.consistent, report.conclusive) == (True, False)
    assert "cannot tell it from mean-field sampling" in report.verdict


@pytest.mark.slow
def test_mean_field_clicks_are_recognised_where_the_model_cannot_be_sampled():
    matrix, declared = unitary(120, 1), {"detectors": gb.Detectors(threshold=True)}
    events = mean_field(matrix[:, :30], 6000, 1, threshold=True)
    report = gb.validate(matrix, 30, events, rng=1, **declared)
    assert (report.consistent and report.conclusive, report.favoured) == (False, "mean-field")
