"""A matrix that is known only to a few per cent: with its error declared, fitted or ignored."""

import json

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._engines.selector import EngineSelector
from gpuboson._model.experiment_checks import check_experiment
from gpuboson._model.settings import Settings
from gpuboson._validation.events import Events
from gpuboson._validation.fit import first_guess
from gpuboson._validation.fit.likelihood import Likelihood
from gpuboson._validation.fit.linearisation import Layout, Linearisation
from gpuboson._validation.fit.unknowns import Unknowns

from ..oracles import fourier, mean_field, unitary
from .labs import CLICKS, has_note, holds, measured

NOISE = gb.Noise(indistinguishability=0.95)


def four_clicks(seed, noise=NOISE):
    """Returns a chip's columns, and 20,000 of its events with unequal detectors."""
    true = unitary(12, seed)[:, :4]
    detectors = gb.Detectors(np.random.default_rng(seed).uniform(0.7, 1, 12), threshold=True)
    device = {"noise": noise, "detectors": detectors, "postselect": gb.PostSelect(detected=4)}
    return true, gb.sample(true, 4, shots=20_000, rng=seed, **device)


@pytest.mark.parametrize("count", [2, pytest.param(20, marks=pytest.mark.slow)])
def test_the_intervals_hold_and_no_source_is_accused(count):
    missed = accused = 0
    for seed in range(count):
        true, events = four_clicks(seed)
        matrix = measured(true, 0.05, 0.1, seed)
        report = gb.validate(matrix, 4, events, detectors=CLICKS, fit=True, rng=seed)
        assert report.verdict.startswith("CONSISTENT with a device")
        assert np.ptp(report.indistinguishability) < 2 * 0.02
        assert report.matrix_error == pytest.approx(np.hypot(0.05, 0.1) / 2**0.5, rel=0.4)
        assert "matrix_error" in str(report)
        missed += not holds(report.indistinguishability, 0.95)
        accused += has_note(report, "stands out")
    assert missed <= count * 0.15  # 4 of 20 have a probability of 1.6%
    assert accused <= count * 0.05


def test_a_poor_source_stands_out_beyond_the_errors():
    is_poor = np.arange(4) == 2
    true, events = four_clicks(1, gb.Noise(visibilities=0.95 - 0.15 * (is_poor | is_poor[:, None])))
    report = gb.validate(measured(true, 0.1, 0.1, 1), 4, events, detectors=CLICKS, fit=True, rng=1)
    assert has_note(report, "input mode 2 stands out")


def test_the_refined_matrix_predicts_the_device_and_stays_unitary():
    true = unitary(7, 1)
    given, state = measured(true, 0.1, 0.1, 1), [0, 1, 0, 1, 0, 0, 1]
    events = gb.sample(true, state, shots=30_000, rng=1, noise=NOISE)
    report = gb.validate(given, state, events, fit=True, rng=1)
    exact = gb.distribution(true, state, noise=NOISE)

    def distance(matrix):
        fitted = gb.distribution(matrix, state, **report.fitted)
        return sum(abs(p - fitted[outcome]) for outcome, p in exact.items()) / 2

    assert distance(report.matrix) < 0.025 < 0.05 < distance(given)
    np.testing.assert_allclose(report.matrix.conj().T @ report.matrix, np.eye(7), atol=1e-12)
    plain = json.loads(json.dumps(report.to_dict(), allow_nan=False))
    assert plain["matrix"]["imag"] == report.matrix.imag.tolist()
    assert plain["intervals"]["matrix_error"]["estimate"] == report.matrix_error


@pytest.mark.parametrize(("declared", "found"), [(0.1, 0.1), (0.01, pytest.approx(0.08, rel=0.4))])
def test_a_declared_error_stays_unless_the_events_show_a_larger_one(declared, found):
    true = unitary(8, 2)[:, :3]
    events = gb.sample(true, 3, shots=20_000, rng=1, noise=NOISE)
    matrix = measured(true, 0.08, 0.08, 1)
    report = gb.validate(matrix, 3, events, fit=True, matrix_error=declared, rng=1)
    assert (report.consistent, report.matrix_error) == (True, found)
    assert has_note(report, "further off than the declared") == (declared != found)


def test_without_a_fit_the_note_suspects_the_matrix_and_its_advice_works():
    true = unitary(12, 1)[:, :4]
    job = measured(true, 0.03, 0.05, 1), 4, gb.sample(true, 4, shots=20_000, rng=1, noise=NOISE)
    report = gb.validate(*job, noise=NOISE, rng=1)
    (note,) = report.notes
    assert not report.consistent
    assert note.startswith("the matrix seems to be off")
    advised = float(note.partition("--matrix-error ")[2].split()[0])
    assert 0.025 < advised < 0.06
    report = gb.validate(*job, noise=NOISE, rng=1, matrix_error=advised)
    assert (report.consistent, report.conclusive, report.matrix) == (True, True, None)
    assert holds(report.indistinguishability, 0.95)
    # The allowance does not excuse another visibility.
    lower = gb.Noise(indistinguishability=0.75)
    assert not gb.validate(*job, noise=lower, rng=1, matrix_error=advised).consistent


def test_an_inexact_fourier_matrix_may_give_suppressed_outcomes():
    events = gb.sample(measured(fourier(4), 0.05, 0.05, 1), 4, shots=5000, rng=1)
    assert not gb.validate(fourier(4), 4, events, rng=1, budget=0.1).consistent
    assert gb.validate(fourier(4), 4, events, rng=1, matrix_error=0.05).consistent


def test_wrong_phases_of_a_symmetric_matrix_widen_the_interval():
    chip = fourier(4)[:, :2]
    events = gb.sample(measured(chip, 0.1, 0.1, 3), 2, shots=30_000, rng=1, noise=NOISE)
    report = gb.validate(chip, 2, events, fit=True, matrix_error=0.1, rng=1)
    assert holds(report.indistinguishability, 0.95)


@pytest.mark.slow
def test_a_large_device_finds_its_error_and_allows_for_it():
    true = unitary(30, 1)[:, :6]
    job = measured(true, 0.12, 0.12, 1), 6, gb.sample(true, 6, shots=40_000, rng=1, noise=NOISE)
    report = gb.validate(*job, fit=True, rng=1)
    assert (report.consistent, report.matrix) == (True, None)
    assert report.matrix_error == pytest.approx(0.12, rel=0.3)
    assert holds(report.indistinguishability, 0.95)
    assert not has_note(report, "stands out")
    assert gb.validate(*job, fit=True, rng=1, matrix_error=0).indistinguishability.high < 0.95


def test_another_chip_is_not_refined_into_the_right_one():
    events = gb.sample(unitary(6, 2), 3, shots=5000, rng=1)
    report = gb.validate(unitary(6, 1), 3, events, fit=True, rng=1, budget=2)
    assert (report.consistent, report.matrix) == (False, None)


def test_a_declared_error_does_not_excuse_a_transposed_matrix():
    matrix, rules = unitary(8, 3), gb.PostSelect(detected=4)
    events = gb.sample(matrix, 4, shots=20_000, rng=1, detectors=CLICKS, postselect=rules)
    for fit in False, True:
        device = {"detectors": CLICKS, "postselect": rules, "matrix_error": 0.05}
        report = gb.validate(matrix.T, 4, events, fit=fit, rng=1, **device)
        assert not report.consistent
        assert has_note(report, "--transpose")
        assert not has_note(report, "stands out")


@pytest.mark.parametrize("count", [2, pytest.param(15, marks=pytest.mark.slow)])
def test_a_refined_matrix_gives_mean_field_clicks_no_full_pass(count):
    for seed in range(count):
        columns = unitary(8, seed)[:, :4]
        events = mean_field(columns, 20_000, seed, 1, True, 4)
        report = gb.validate(columns, 4, events, detectors=CLICKS, fit=True, rng=seed, budget=3)
        assert not report.full_pass
        assert not report.verdict.startswith("CONSISTENT") or "classically easy" in report.verdict


@pytest.mark.parametrize("count", [2, pytest.param(15, marks=pytest.mark.slow)])
def test_a_dead_detector_is_not_taken_for_a_wrong_matrix(count):
    for seed in range(count):
        true, detectors = unitary(8, seed)[:, :4], gb.Detectors(1.0 * (np.arange(8) != 3), 0, True)
        device = {"noise": NOISE, "detectors": detectors, "postselect": gb.PostSelect(detected=4)}
        events = gb.sample(true, 4, shots=20_000, rng=seed, **device)
        matrix = measured(true, 0.05, 0.05, seed)
        report = gb.validate(matrix, 4, events, detectors=CLICKS, fit=True, rng=seed)
        assert report.consistent
        assert report.matrix_error < 0.1


def test_the_exact_gradient_is_that_of_the_log_likelihood():
    noise = gb.Noise(g2=0.05, indistinguishability=0.8, transmittance=[0.5, 0.4, 0.6])
    device = {"noise": noise, "detectors": gb.Detectors([0.9, 0.7, 0.8, 0.6], 0.01, True)}
    job = unitary(4, 1)[:, :3], 3
    events = Events(gb.sample(*job, shots=2000, rng=1, **device).modes)
    experiment = check_experiment(*job, Settings(**device))
    (family,), start = first_guess.families(experiment, events)
    layout = Layout(family, Unknowns(experiment), refined=True)
    point = layout.point(start, np.random.default_rng(1).normal(0, 0.1, len(layout.matrix)))
    likelihood = Likelihood(point.device, events, EngineSelector())
    equations = Linearisation(layout, likelihood, point, True).equations(
        point, likelihood.probabilities(point.device), exact=True
    )
    gradient = equations.given(layout.vector(point)).gradient[layout.matrix]

    def value(errors):
        return likelihood.log_of(likelihood.probabilities(layout.point(start, errors).device))

    steps = 1e-5 * np.eye(len(gradient))
    differences = [(value(point.errors + x) - value(point.errors - x)) / 2e-5 for x in steps]
    np.testing.assert_allclose(gradient, differences, atol=0.05)


@pytest.mark.parametrize("error", [-0.1, 5, "0.05", True, float("nan"), [0.05, 0.1]])
def test_a_bad_error_is_refused(error):
    with pytest.raises(gb.InputError, match="matrix_error must be one number"):
        gb.validate(np.eye(2), 1, [[1, 0]], matrix_error=error)
