"""Scattershot events are judged given their own inputs, however often each occurs."""

import collections
import dataclasses

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._engines.selector import EngineSelector
from gpuboson._model.experiment_checks import check_experiment
from gpuboson._model.occupations import patterns_of
from gpuboson._model.settings import Settings
from gpuboson._validation.hypotheses import simulate
from gpuboson._validation.mean_field import mean_field

from ..checker import assert_follows
from ..oracles import unitary
from .labs import holds

U, STATE, NOISE = unitary(12, 1), gb.Scattershot(3, 6), gb.Noise(indistinguishability=0.9)


def unequal_sources():
    events = gb.sample(U, STATE, shots=20_000, rng=1, noise=NOISE)
    chances = np.array([1, 1, 0.8, 0.8, 0.6, 0.6])[events.inputs].prod(axis=1)
    return events[np.random.default_rng(1).random(len(events)) < chances]


def chosen_inputs():
    inputs = (0, 1, 2), (4, 3, 1), (0, 2, 5)
    runs = [gb.sample(U, dict.fromkeys(x, 1), shots=3000, rng=sum(x), noise=NOISE) for x in inputs]
    events = gb.Samples.concatenate(runs)
    events.inputs = [x for x in inputs for _ in range(3000)]
    return events


@pytest.mark.parametrize("events", [unequal_sources, chosen_inputs])
def test_a_declared_device_passes(events):
    report = gb.validate(U, STATE, events(), noise=NOISE, rng=1)
    assert report.verdict.startswith("CONSISTENT with")
    assert holds(report.distances["total_variation"][:3], report.distances["total_variation"][3])


# The lower budget leaves only the method of moments.
@pytest.mark.parametrize("budget", [15, 0.5])
@pytest.mark.parametrize("events", [unequal_sources, chosen_inputs])
def test_a_fit_finds_the_visibility_and_invents_no_detectors(events, budget):
    report = gb.validate(U, STATE, events(), fit=True, rng=1, budget=budget)
    assert report.consistent
    assert holds(report.indistinguishability, 0.9)
    assert np.ptp(report.indistinguishability) < 0.15
    assert report.fitted["detectors"].efficiency == 1


RECORDED = np.array([[0, 1], [0, 1], [0, 1], [1, 3], [2, 3]], np.int32)
LISTS = [[0.2, 0.7, 0.1], [0.5, 0.5], [0, 0.6, 0.4], [0.9, 0.1]]
SOURCES = {
    "equal": {"transmittance": 0.3, "g2": 0.05},
    "unequal": {"transmittance": [0.5, 0.1, 0.3, 0.05], "g2": 0.1, "indistinguishability": 0.7},
    "lists": {"transmittance": 0.4, "photon_numbers": LISTS},
}


def recorded_device(noise):
    device = {
        "noise": gb.Noise(**noise),
        "detectors": gb.Detectors([1, 0.6, 0.8, 0.9], 0.02, True),
        "postselect": gb.PostSelect(min_photons=2),
    }
    experiment = check_experiment(unitary(4, 1), gb.Scattershot(2), Settings(**device))
    return device, dataclasses.replace(experiment, recorded=RECORDED)


@pytest.mark.parametrize("name", SOURCES)
def test_a_reference_has_the_recorded_inputs_and_the_distribution_of_each(name):
    device, experiment = recorded_device(SOURCES[name])
    events = simulate(experiment, 30_000, 1e10, 1, EngineSelector()).events
    np.testing.assert_array_equal(events.inputs, np.tile(RECORDED, (6000, 1)))
    for place in 0, 3, 4:
        noise = dict(SOURCES[name])
        if "photon_numbers" in noise:
            noise["photon_numbers"] = [LISTS[source] for source in RECORDED[place]]
        state = dict.fromkeys(RECORDED[place].tolist(), 1)
        exact = gb.distribution(unitary(4, 1), state, **{**device, "noise": gb.Noise(**noise)})
        assert_follows(collections.Counter(patterns_of(events.modes[place::5], 4)), exact)


def test_selection_favours_no_input_of_mean_field_light():
    events = mean_field(recorded_device(SOURCES["unequal"])[1], 2000, 1e10, 1)
    np.testing.assert_array_equal(events.inputs, np.tile(RECORDED, (400, 1)))


@pytest.mark.parametrize(
    ("inputs", "message"),
    [([[0, 1, 2]], "a row of input modes for each"), ([[0, 1, 1]] * 5, "an input mode twice")],
)
def test_bad_inputs_are_refused(inputs, message):
    events = gb.sample(U, STATE, shots=5, rng=1)
    events.inputs = inputs
    with pytest.raises(gb.InputError, match=message):
        gb.validate(U, STATE, events)


def test_inputs_that_would_be_ignored_get_a_warning():
    with pytest.warns(UserWarning, match="records other inputs"):
        gb.validate(U, 3, gb.sample(U, STATE, shots=5, rng=1), rng=1, budget=0.01)


@pytest.mark.parametrize(("line", "inputs"), [("1,3,2,2", [0, 2]), ("0,2,2,2", [0, 2])])
def test_a_files_inputs_count_as_its_outputs_do_unless_one_is_0(tmp_path, line, inputs):
    (tmp_path / "a.csv").write_text(f"input_0,input_1,photon_0,photon_1\n{line}\n")
    events = gb.load_samples(tmp_path / "a.csv", one_based=True)
    assert (events.inputs.tolist(), events.modes.tolist()) == ([inputs], [[1, 1]])
