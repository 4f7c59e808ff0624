"""A verdict says how deep it looked, and which rivals it ruled out."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import gpuboson as gb

from ..oracles import fourier, mean_field, unitary
from .labs import CLICKS, pairwise, row

SHALLOW = "CONSISTENT in one- and two-photon statistics only"
U = unitary(12, 1)


@pytest.mark.parametrize(
    ("photons", "modes", "count"),
    [(3, 12, 500), (8, 40, 500), pytest.param(24, 100, 5000, marks=pytest.mark.slow)],
)
def test_a_pairwise_sampler_is_rejected_by_the_permanents(photons, modes, count):
    matrix = unitary(modes, 1)[:, :photons]
    report = gb.validate(matrix, photons, pairwise(matrix, count, 1), rng=1)
    assert (row(report, "many photons").failed, report.interference_order) == (True, photons)


@pytest.mark.slow
def test_without_permanents_it_gets_no_full_pass():
    matrix = unitary(200, 1)[:, :30]
    report = gb.validate(matrix, 30, pairwise(matrix, 6000, 1), rng=1)
    assert report.interference_order == 2
    assert report.verdict.startswith((SHALLOW, "NOT CONSISTENT"))


@pytest.mark.parametrize(
    ("budget", "words", "order"), [(1, "CONSISTENT with", 6), (1e-5, SHALLOW, 2)]
)
def test_a_true_device_passes_as_deeply_as_the_budget_allows(budget, words, order):
    matrix = unitary(30, 1)
    report = gb.validate(matrix, 6, gb.sample(matrix, 6, shots=2000, rng=1), rng=1, budget=budget)
    assert (report.verdict[: len(words)], report.interference_order) == (words, order)
    assert report.full_pass == (order > 2)


def test_a_few_dozen_permanents_are_computed_rather_than_none():
    matrix = unitary(60, 1)
    report = gb.validate(matrix, 18, gb.sample(matrix, 18, shots=300, rng=1), rng=1, budget=0.05)
    assert 30 <= len(report._data.sample("observed", "ideal").values) < 100
    assert report.interference_order == 18


def test_events_of_two_photons_from_more_sources_show_only_pairs():
    device = {"noise": gb.Noise(transmittance=0.1), "postselect": gb.PostSelect(detected=2)}
    report = gb.validate(U, 4, gb.sample(U, 4, shots=8000, rng=1, **device), rng=1, **device)
    assert (report.verdict[: len(SHALLOW)], report.interference_order) == (SHALLOW, 2)


def test_a_few_exact_samples_without_a_closed_form_are_no_pass():
    matrix = unitary(60, 1)
    events = gb.sample(matrix, 18, shots=1000, rng=1, detectors=CLICKS)
    report = gb.validate(matrix, 18, events, detectors=CLICKS, rng=1, budget=0.05)
    assert (report.consistent, report.conclusive) == (True, False)
    assert "exact samples to compare" in report.verdict


def test_photons_that_interfere_in_threes_are_called_classically_easy():
    matrix = unitary(40, 1)
    groups = [gb.sample(matrix[:, j : j + 3], 3, shots=4000, rng=j).occupations for j in (0, 3, 6)]
    report = gb.validate(matrix, 9, sum(groups), fit=True, rng=1, budget=2)
    assert report.indistinguishability.estimate == pytest.approx(9 / 36, abs=0.1)
    assert "classically easy" in report.verdict


def test_the_table_shows_why_each_rival_is_rejected():
    # In a Fourier matrix, the tests that are aimed at two of the rivals see nothing.
    device = {"detectors": gb.Detectors(dark_count=2e-5)}
    events = gb.sample(fourier(4), 4, shots=2000, rng=1, **device)
    report = gb.validate(fourier(4), 4, events, rng=1, **device)
    assert report.verdict.startswith("CONSISTENT with")
    for rival in "distinguishable", "uniform", "mean-field":
        assert min(test.rival_p_value for test in report.tests if test.rival == rival) < 0.01
        assert f"* {rival}" in str(report)


def test_own_rivals_are_rejected_unless_they_made_the_events():
    rivals = {"greedy": pairwise(U[:, :4], 3000, 1), "light": mean_field(U[:, :4], 3000, 1)}
    report = gb.validate(U, 4, gb.sample(U, 4, shots=2000, rng=1), rivals=rivals, rng=1)
    assert "mean-field, greedy and light sampling are rejected" in report.verdict
    assert row(report, "against greedy").rival_p_value < 1e-6

    report = gb.validate(U, 4, pairwise(U[:, :4], 2000, 2), rivals=rivals, rng=1, budget=2)
    assert (report.consistent, report.favoured) == (False, "greedy")
    assert not row(report, "against greedy").rival_rejected


def test_a_rival_that_cannot_be_told_from_the_model_prevents_a_pass():
    events, twin = (gb.sample(U, 4, shots=2000, rng=seed) for seed in (1, 2))
    report = gb.validate(U, 4, events, rivals={"twin": twin.counts()}, rng=1)
    assert (report.consistent, report.conclusive) == (True, False)
    assert "cannot tell it from twin sampling" in report.verdict
    report = gb.validate(U, 4, events, rivals={"short": twin[:5]}, rng=1)
    assert "short sampling was not tested" in report.verdict


def test_other_frequencies_of_the_inputs_do_not_reject_a_rival():
    state = gb.Scattershot(3, 5)
    events, twin = (gb.sample(U, state, shots=20_000, rng=seed) for seed in (1, 2))
    classical = gb.sample(U, state, shots=2000, rng=3, noise=gb.Noise(indistinguishability=0))
    rivals = {"twin": twin[twin.inputs[:, 0] > 0], "classical": classical}
    report = gb.validate(U, state, events, rivals=rivals, rng=1, budget=2)
    assert [row(report, f"against {name}").rival_rejected for name in rivals] == [False, True]
    report = gb.validate(U, state, events[events.inputs[:, 0] == 0], rivals=rivals, rng=1, budget=1)
    assert "twin sampling was not tested" in report.verdict


@pytest.mark.parametrize(
    ("rivals", "message"),
    [
        ([np.eye(12)], "must map names to events"),
        ({1: np.eye(12)}, "must map names to events"),
        ({"uniform": np.eye(12)}, "already uses the name"),
        ({"a": np.eye(5)}, r"rivals\['a'\]"),
        ({"a": 2 * np.eye(12)}, "than its detector can report"),
    ],
)
def test_bad_rivals_are_refused(rivals, message):
    with pytest.raises(gb.InputError, match=message):
        gb.validate(U, 4, np.eye(12), detectors=CLICKS, rivals=rivals)


def test_photons_that_meet_only_in_pairs_get_no_full_pass():
    chips = block_diag(*(unitary(4, seed)[:, :2] for seed in range(3)))
    report = gb.validate(chips, 6, gb.sample(chips, 6, shots=3000, rng=1), rng=1, budget=2)
    assert (report.verdict[: len(SHALLOW)], report.full_pass) == (SHALLOW, False)
    assert report.interference_order == 2
    pairs = [gb.sample(U[:, j : j + 2], 2, shots=10_000, rng=j).occupations for j in (0, 2)]
    report = gb.validate(U, 4, sum(pairs), fit=True, rng=1)
    assert (report.consistent, report.full_pass, report.interference_order) == (True, False, 2)


@pytest.mark.slow
def test_a_sampler_with_the_right_rate_in_every_pair_of_modes_hides_behind_no_matrix_error():
    passes = 0
    for seed in range(20):
        matrix = unitary(8, seed)
        outcomes, ideal, _ = gb.outcome_table(matrix, 3)
        classical = gb.distribution(matrix, 3, noise=gb.Noise(indistinguishability=0))
        weights = np.array([classical[tuple(outcome)] for outcome in outcomes.tolist()])
        pairs = np.einsum("ki,kj->ijk", outcomes, outcomes).reshape(64, -1)
        for _ in range(1000):  # iterative scaling to the ideal second moments
            weights *= np.exp(np.log(pairs @ ideal / (pairs @ weights)) @ pairs / 9)
        events = outcomes.repeat(
            np.random.default_rng(seed).multinomial(3000, weights / weights.sum()), 0
        )
        passes += gb.validate(matrix, 3, events, matrix_error=0.1, rng=seed, budget=1).full_pass
    assert passes == 0
