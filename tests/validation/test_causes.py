"""The causes that a report gives for a failure, and the agreement of the verdict's sentences."""

import math

import numpy as np
import pytest

import gpuboson as gb

from ..oracles import unitary

pytestmark = pytest.mark.usefixtures("_shared_references")


def shots(matrix, state, **keywords):
    return gb.sample(matrix, state, shots=2000, rng=1, **keywords).occupations


def with_efficiencies(matrix, n):
    detectors = gb.Detectors(np.linspace(0.4, 1, len(matrix)))
    return shots(matrix, n, detectors=detectors, postselect=gb.PostSelect(detected=n))


MISTAKES = {
    "--transpose": lambda matrix, n: shots(matrix.T, n),
    "counted from 1": lambda matrix, n: np.roll(shots(matrix, n), 1, axis=1),
    "reverse order": lambda matrix, n: shots(matrix, n)[:, ::-1],
    "--input-modes 0,1,4.": lambda matrix, n: shots(matrix[:, [0, 1, 4]], n),
    "undeclared efficiencies": with_efficiencies,
    "recorded twice": lambda matrix, n: np.tile(shots(matrix, n)[:1000], (2, 1)),
    "the visibility is 0.": lambda matrix, n: shots(matrix, n, noise=gb.Noise(1, 0, 0.7)),
}


@pytest.mark.parametrize("modes", [pytest.param(6, marks=pytest.mark.slow), 24])
@pytest.mark.parametrize("cause", MISTAKES)
def test_a_failure_names_its_cause_and_no_other(cause, modes):
    matrix = unitary(modes, 1)
    report = gb.validate(matrix, 3, MISTAKES[cause](matrix, 3), rng=1)
    assert not report.consistent
    assert [cause in note for note in report.notes] == [True]
    assert "indistinguishable" not in report.verdict


def test_a_part_recorded_twice_is_found_where_outcomes_seldom_repeat():
    matrix = unitary(60, 1)
    events = shots(matrix, 6)
    report = gb.validate(matrix, 6, np.vstack([events, events[:100]]), rng=1, budget=0.5)
    assert "failed: repeats." in report.verdict


@pytest.mark.parametrize("fit", [False, True])
@pytest.mark.slow
def test_a_wrong_matrix_shows_no_visibility(fit):
    matrix = unitary(24, 1)
    report = gb.validate(matrix, 4, shots(matrix.T, 4), rng=1, fit=fit, budget=2)
    assert not report.verdict.startswith("CONSISTENT")
    assert "--transpose" in report.notes[0]
    assert math.isnan(report.indistinguishability.estimate)


def test_events_of_another_chip_are_not_blamed_on_a_common_mistake():
    report = gb.validate(unitary(6, 1), 3, shots(unitary(6, 2), 3), rng=1, budget=3)
    assert ["neither single modes nor pairs" in note for note in report.notes] == [True]


def test_photons_that_the_input_lacks_are_pointed_out():
    report = gb.validate(unitary(6, 1), 3, shots(unitary(6, 1), 4), rng=1)
    assert "more than the input's 3 photons" in report.notes[0]


@pytest.mark.parametrize(("visibility", "best"), [(0, "distinguishable"), (0.7, None)])
def test_the_verdict_favours_only_what_it_does_not_reject(visibility, best):
    matrix = unitary(24, 1)
    events = shots(matrix, 4, noise=gb.Noise(indistinguishability=visibility))
    report = gb.validate(matrix, 4, events, rng=1)
    assert report.verdict.endswith(f"{best} sampling fits best." if best else "are rejected too.")
    assert report.favoured != "mean-field"
