"""``fit=True``: the fitted values against the true ones of simulated devices."""

import json
import math

import numpy as np
import pytest
from scipy.linalg import expm

import gpuboson as gb

from ..oracles import unitary
from .labs import has_note

NOISE = gb.Noise(indistinguishability=0.85)


def relative(values):
    return np.array(values) / np.mean(values)


def off_diagonal(matrix):
    return matrix[~np.eye(len(matrix), dtype=bool)]


# The first three are fitted by maximum likelihood, and the last by the method of moments.
@pytest.mark.parametrize(
    ("modes", "threshold", "detected", "budget"),
    [
        (8, False, None, 15),
        (8, False, 4, 15),
        (8, True, 4, 15),
        pytest.param(30, False, 4, 4, marks=pytest.mark.slow),
    ],
)
def test_an_imperfect_device_passes_once_it_is_fitted(modes, threshold, detected, budget):
    matrix, efficiency = unitary(modes, 1), np.random.default_rng(1).uniform(0.5, 1, modes)
    true = {
        "noise": NOISE,
        "detectors": gb.Detectors(efficiency, threshold=threshold),
        "postselect": gb.PostSelect(detected=detected),
    }
    events = gb.sample(matrix, 4, shots=20_000, rng=2, **true).occupations
    declared = {"detectors": gb.Detectors(threshold=threshold), "rng": 1, "budget": budget}
    report = gb.validate(matrix, 4, events, fit=True, **declared)
    found = report.indistinguishability
    assert report.verdict.startswith(
        f"CONSISTENT with a device of visibility {found.estimate:.2f} "
        f"({found.low:.2f} to {found.high:.2f})"
    )
    assert found.estimate == pytest.approx(0.85, abs=0.04)
    assert found.high - found.low < 0.08
    fitted = relative(report.fitted["detectors"].efficiency)
    assert np.std(fitted / relative(efficiency)) < 0.05
    assert has_note(report, "transmittances are not determined") == bool(detected)
    assert not has_note(report, "stands out")
    assert not has_note(report, "further off")

    # The fitted settings simulate the device: new shots have its mean occupation in every mode.
    again = gb.sample(matrix, 4, shots=100_000, rng=3, **report.fitted).occupations
    np.testing.assert_allclose(again.mean(axis=0), events.mean(axis=0), atol=0.025)


@pytest.mark.parametrize("modes", [8, 40])
@pytest.mark.slow
def test_unequal_sources_are_found_from_the_events_that_lost_photons(modes):
    matrix, transmittance = unitary(modes, 2)[:, :4], [0.8, 0.3, 0.6, 0.5]
    noise = gb.Noise(indistinguishability=0.9, transmittance=transmittance)
    events = gb.sample(matrix, 4, shots=100_000, rng=1, noise=noise)
    report = gb.validate(matrix, 4, events, fit=True, rng=1)
    assert report.consistent
    efficiency = np.mean(report.fitted["detectors"].efficiency)
    found = efficiency * np.array(report.fitted["noise"].transmittance)
    np.testing.assert_allclose(found, transmittance, atol=0.05)


@pytest.mark.parametrize("modes", [10, pytest.param(40, marks=pytest.mark.slow)])
def test_a_poor_source_stands_out(modes):
    purity = np.array([0.97, 0.97, 0.55, 0.97])
    matrix, true = unitary(modes, 3), np.outer(purity, purity)
    state = np.bincount([0, 2, 5, 7], minlength=modes)
    events = gb.sample(matrix, state, shots=50_000, rng=1, noise=gb.Noise(visibilities=true))
    report = gb.validate(matrix, state, events, fit=True, rng=1)
    estimate, low, high = report.visibilities
    assert report.consistent
    assert has_note(report, "the source at input mode 5 stands out")
    assert off_diagonal(abs(estimate - true) <= high - low).all()
    assert off_diagonal(high - low).max() < 0.3
    assert "visibility 2 with 5" in str(report)
    assert report.indistinguishability.estimate == pytest.approx(
        off_diagonal(true).mean(), abs=0.03
    )


def test_two_photons_at_a_splitter_give_the_depth_of_their_dip():
    splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    report = gb.validate(splitter, 2, {(1, 1): 501, (2, 0): 4750, (0, 2): 4749}, fit=True, rng=1)
    estimate, low, high = report.indistinguishability
    assert estimate == pytest.approx(0.9, abs=0.01)
    assert (high - low) / 2 == pytest.approx(1.96 * 2 * math.sqrt(0.05 * 0.95 / 6666), rel=0.2)
    assert [matrix[0, 1] for matrix in report.visibilities] == [estimate, low, high]
    assert has_note(report, "cannot show all errors of this matrix")  # such as a 45:55 splitter


def test_errors_in_a_matrix_that_is_called_exact_fail_the_fit_with_a_note_on_its_values():
    matrix, error = unitary(6, 1), np.random.default_rng(1).normal(0, 0.05, (6, 6))
    events = gb.sample(expm(error - error.T) @ matrix, 3, shots=20_000, rng=1, noise=NOISE)
    report = gb.validate(matrix, 3, events.occupations, fit=True, rng=1, matrix_error=0)
    assert not report.consistent
    assert report.indistinguishability.high < NOISE.indistinguishability
    assert has_note(report, "further off than their intervals say")


def test_a_dead_detector_is_found():
    matrix, detectors = unitary(6, 1), gb.Detectors([1, 1, 0, 1, 1, 1])
    events = gb.sample(matrix, 3, shots=10_000, rng=1, detectors=detectors)
    report = gb.validate(matrix, 3, events, fit=True, rng=1)
    assert report.consistent
    np.testing.assert_allclose(
        report.fitted["detectors"].efficiency, detectors.efficiency, atol=0.02
    )


def test_the_fit_keeps_declared_g2_and_postselection():
    matrix = unitary(6, 1)
    declared = {"noise": gb.Noise(g2=0.04), "postselect": gb.PostSelect(heralds={0: 0}, detected=2)}
    true = {**declared, "noise": gb.Noise(g2=0.04, indistinguishability=0.8, transmittance=0.5)}
    report = gb.validate(
        matrix, 2, gb.sample(matrix, 2, shots=9000, rng=1, **true), fit=True, rng=1, **declared
    )
    assert report.consistent
    assert (report.fitted["noise"].g2, report.fitted["postselect"]) == (
        0.04,
        declared["postselect"],
    )
    assert has_note(report, "heralds")


def test_events_without_empty_trials_are_taken_as_postselected():
    matrix, noise = unitary(6, 1), gb.Noise(transmittance=0.2)
    events = gb.sample(matrix, 3, shots=30_000, rng=1, noise=noise).occupations
    report = gb.validate(matrix, 3, events[events.any(axis=1)], fit=True, rng=1)
    assert (report.consistent, report.fitted["postselect"].detected) == (True, (1, None))
    assert report.fitted["noise"].transmittance == pytest.approx(0.2, abs=0.015)


def test_events_without_pairs_give_no_visibility():
    matrix, noise = unitary(6, 1), gb.Noise(transmittance=0.01)
    events = gb.sample(matrix, 3, shots=5000, rng=1, noise=noise)
    report = gb.validate(matrix, 3, events, fit=True, rng=1)
    assert (report.consistent, report.conclusive) == (True, False)
    assert "two photons" in report.left_out["indistinguishability"]
    plain = json.loads(json.dumps(report.to_dict(), allow_nan=False))
    assert plain["visibilities"]["estimate"][0] == [1, None, None]
    assert plain["fitted"]["noise"]["transmittance"] == pytest.approx(0.01, rel=0.3)


@pytest.mark.parametrize(
    ("shots", "budget", "why"), [(50, 15, "150 events"), (500, 1e-4, "budget")]
)
def test_a_fit_that_cannot_be_made_is_left_out_by_name(shots, budget, why):
    matrix, declared = unitary(12, 1), {"postselect": gb.PostSelect(collision_free=True)}
    events = gb.sample(matrix, 3, shots=shots, rng=1, **declared)
    report = gb.validate(matrix, 3, events, fit=True, rng=1, budget=budget, **declared)
    assert (report.fitted, report.visibilities) == (None, None)
    assert why in report.left_out["fit"]


@pytest.mark.slow
def test_a_seed_repeats_the_fit():
    matrix, declared = unitary(30, 1), {"detectors": gb.Detectors(threshold=True), "budget": 1}
    events = gb.sample(matrix, 4, shots=1000, rng=1, noise=NOISE, detectors=declared["detectors"])
    first = gb.validate(matrix, 4, events, fit=True, **declared)
    assert gb.validate(matrix, 4, events, fit=True, rng=first.seed, **declared) == first
