"""`validate` on true devices and on classical samplers: its verdicts, scores and input checks."""

import functools
import json

import exqalibur
import numpy as np
import pytest
from scipy import stats

import gpuboson as gb
from gpuboson._engines.selector import EngineSelector
from gpuboson._model.experiment_checks import check_experiment
from gpuboson._model.settings import Settings
from gpuboson._validation import hypotheses
from gpuboson._validation.events import Events
from gpuboson._validation.scores import Scorer

from ..checker import assert_follows
from ..oracles import fourier, outcomes, perceval_distribution, selected, unitary

U, COLLISION_FREE = unitary(30, 1), gb.PostSelect(collision_free=True)


@functools.cache
def perceval_events(count, transposed=False):
    exqalibur.set_seed(1)
    sampler = exqalibur.Clifford2017()
    sampler.set_unitary(np.ascontiguousarray(U.T if transposed else U))
    sampler.set_input_state(exqalibur.FockState([1] * 6 + [0] * 24))
    return np.array([list(state) for state in sampler.samples(count)])


def independent_photons(probabilities, count):
    """Returns occupations of photons that each pick a mode by one column of `probabilities`."""
    rng = np.random.default_rng(1)
    return sum(rng.multinomial(1, p / p.sum(), count) for p in probabilities.T)


SAMPLERS = {
    "perceval": lambda count: perceval_events(count),
    "distinguishable": lambda count: independent_photons(abs(U[:, :6]) ** 2, count),
    "uniform": lambda count: independent_photons(np.ones((30, 6)), count),
    "transposed": lambda count: perceval_events(count, transposed=True),
}


@pytest.mark.parametrize("postselect", [None, COLLISION_FREE], ids=["all", "collision-free"])
@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.usefixtures("_shared_references")
def test_perceval_passes_and_other_samplers_fail(sampler, postselect):
    events = SAMPLERS[sampler](11_000)  # enough for 3,000 without collisions
    events = events[events.max(axis=1) <= (1 if postselect else 6)][:3000]
    report = gb.validate(U, 6, events, postselect=postselect, rng=1)
    assert (report.events, report.consistent, report.conclusive) == (
        3000,
        sampler == "perceval",
        True,
    )
    if sampler == "perceval":
        assert (report.favoured, report.notes) == ("indistinguishable", [])
        assert report.indistinguishability.estimate > 0.8
    elif sampler != "transposed":
        assert report.favoured == sampler


@pytest.mark.slow
@pytest.mark.parametrize("postselect", [None, COLLISION_FREE], ids=["all", "collision-free"])
def test_false_alarms_and_intervals_are_calibrated(postselect):
    """benchmarks/calibration.py does the same with many more data sets."""
    alarms, missed, p_values = 0, 0, []
    for seed in range(40):
        job, visibility = (unitary(8, seed), 3), 0.6 if seed % 2 else 1
        noise = gb.Noise(indistinguishability=visibility)
        events = gb.sample(*job, shots=300, rng=seed, noise=noise, postselect=postselect)
        report = gb.validate(
            *job, events, noise=noise, postselect=postselect, rng=99 + seed, level=0.05
        )
        alarms += not report.consistent
        missed += (
            not report.indistinguishability.low <= visibility <= report.indistinguishability.high
        )
        p_values.append(report.tests[1].p_value)
    assert max(alarms, missed) <= 5  # more has a probability of 1.4%, at 5% each
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


DEVICES = {
    "loss by path": (U[:12, :4] * 0.99, 4, {"lossy": True}),
    "threshold": (U, 4, {"detectors": gb.Detectors(threshold=True)}),
    "a real lab": (
        unitary(12, 1),
        gb.Scattershot(4, 6),
        {
            "noise": gb.Noise(0.9, 0.02),
            "detectors": gb.Detectors(np.linspace(0.7, 1, 12), 2.5e-3, True),
            "postselect": gb.PostSelect(min_photons=3, heralds={0: 0}),
        },
    ),
    "bunched": (unitary(6, 2), [2, 0, 2, 1, 0, 0], {}),
    "fourier": (fourier(5), 5, {}),
}


@pytest.mark.parametrize("name", DEVICES)
@pytest.mark.usefixtures("_shared_references")
def test_the_device_is_part_of_the_model(name):
    matrix, state, settings = DEVICES[name]
    events = gb.sample(matrix, state, shots=2000, rng=1, **settings)
    report = gb.validate(matrix, state, events, rng=2, **settings)
    assert (report.consistent, report.conclusive, report.favoured) == (
        True,
        True,
        "indistinguishable",
    ), str(report)
    noise = gb.Noise(**{**vars(settings.get("noise", gb.Noise())), "indistinguishability": 0})
    distinguishable_events = gb.sample(
        matrix, state, shots=2000, rng=1, **{**settings, "noise": noise}
    )
    report = gb.validate(matrix, state, distinguishable_events, rng=2, **settings)
    assert (report.consistent, report.favoured) == (False, "distinguishable")


def test_the_scores_are_the_true_log_probabilities():
    matrix, state = unitary(5, 1)[:3, :2], [2, 1]
    distributions = [
        perceval_distribution(matrix, state, {"indistinguishability": v}, lossy=True)
        for v in (1, 0)
    ]
    scorer = Scorer(check_experiment(matrix, state, Settings(lossy=True)), EngineSelector())
    rows = [[*np.repeat(range(3), s), -1, -1, -1][:3] for s in distributions[0]]
    scores = scorer.score(Events(np.array(rows, np.int32)), np.arange(len(rows)))
    p, q = (np.array([distribution[s] for s in distributions[0]]) for distribution in distributions)
    np.testing.assert_allclose(np.exp([scores.ideal, scores.classical]), [p, q], 1e-9)
    exact = scorer.mean_scores()
    assert (p @ scores.row_norm, q @ scores.pairs) == pytest.approx(exact[:2])
    assert (p - q) @ scores.pairs == pytest.approx(exact.pairs_gain)
    assert (q @ scores.reuse, p @ scores.reuse) == pytest.approx(
        [exact.mean("reuse", visibility) for visibility in (0, 1)]
    )


@pytest.mark.parametrize("rules", [{}, {"collision_free": True, "heralds": {1: 1}}])
def test_the_uniform_rival_is_uniform(rules):
    experiment = check_experiment(unitary(5, 1), 3, Settings(postselect=gb.PostSelect(**rules)))
    drawn = hypotheses.uniform(experiment, Events(np.array([[0, 1, 2]], np.int32)), 5000, 1)
    rows, counts = np.unique(
        (drawn.modes[:, :, None] == range(5)).sum(axis=1), axis=0, return_counts=True
    )
    distribution = selected(dict.fromkeys(outcomes(5, 3), 1.0), **rules)[0]
    assert_follows(dict(zip(map(tuple, rows.tolist()), counts, strict=True)), distribution)


@pytest.mark.parametrize(
    "extra", [[1, 1, 1, 2, 0], [1, 0, 0, 0, 0]], ids=["by interference", "by count"]
)
@pytest.mark.usefixtures("_shared_references")
def test_one_forbidden_outcome_is_enough(extra):
    events = np.vstack([gb.sample(fourier(5), shots=500, rng=1).occupations, extra])
    report = gb.validate(fourier(5), 5, events, rng=1)
    assert (report.consistent, report.tests[-2].statistic) == (False, 1)
    assert "failed: forbidden outcomes." in report.verdict


@pytest.mark.parametrize("count", [1, 5])
def test_too_few_events_are_called_too_few(count):
    report = gb.validate(U, 6, gb.sample(U, 6, shots=count, rng=1), rng=1)
    assert not report.conclusive
    assert "TOO FEW" in str(report)
    assert (
        json.loads(json.dumps(report.to_dict(), allow_nan=False))["indistinguishability"]["low"]
        == 0
    )


@pytest.mark.parametrize(
    ("matrix", "photons"), [(np.eye(4), 3), (unitary(4, 1), 1), ([[1]], 1), (np.eye(2), 0)]
)
def test_a_job_with_no_interference_cannot_show_any(matrix, photons):
    report = gb.validate(matrix, photons, gb.sample(matrix, photons, shots=500, rng=1), rng=2)
    assert (report.consistent, report.conclusive, report.favoured) == (
        True,
        False,
        "indistinguishable",
    )
    assert "UNDECIDED" in report.verdict


@pytest.mark.parametrize(
    ("actual", "declared", "flag"),
    [
        ({"postselect": COLLISION_FREE}, {}, "--collision-free"),
        ({}, {"noise": gb.Noise(transmittance=0.8)}, "--min-photons 6"),
        ({"noise": gb.Noise(transmittance=0.8)}, {}, "--lossy"),
        ({"postselect": gb.PostSelect(heralds={7: 1})}, {}, "--heralds 7:1"),
    ],
)
@pytest.mark.usefixtures("_shared_references")
def test_a_missing_setting_is_pointed_out(actual, declared, flag):
    report = gb.validate(U, 6, gb.sample(U, 6, shots=300, rng=1, **actual), rng=1, **declared)
    assert not report.consistent
    assert [flag in note for note in report.notes] == [True]


def test_only_impossible_events_fail_as_forbidden_outcomes():
    report = gb.validate(U, 6, np.eye(30), rng=1)
    assert (report.consistent, len(report.tests)) == (False, 1)
    assert report.verdict.endswith("failed: forbidden outcomes.")  # the rivals are not mentioned


@pytest.mark.parametrize("visibility", [1, 0])
def test_correlations_detect_interference_without_permanents(visibility):
    matrix, noise = unitary(60, 1), gb.Noise(indistinguishability=visibility)
    events = gb.sample(matrix, 16, shots=1000, rng=1, noise=noise)
    report = gb.validate(matrix, 16, events, rng=1, budget=0.001)
    assert set(report.left_out) == {"likelihood ratio", "log-probability", "binned modes"}
    assert (report.consistent, report.favoured) == (
        bool(visibility),
        "in" * visibility + "distinguishable",
    )
    assert report.indistinguishability.estimate == pytest.approx(visibility, abs=0.1)


def test_eighty_photons_are_tested_by_closed_forms():
    matrix = unitary(120, 1)[:, :80]
    report = gb.validate(matrix, 80, independent_photons(abs(matrix) ** 2, 200), rng=1, budget=1)
    assert (report.consistent, report.favoured) == (False, "distinguishable")


def test_events_left_out_by_the_budget_are_reported():
    matrix = unitary(4, 1)
    report = gb.validate(matrix, 2, gb.sample(matrix, 2, shots=30_000, rng=1), rng=1, budget=0.1)
    assert (report.events, report.consistent) == (30_000, True)
    assert report.notes == ["the budget leaves 5,000 events out of the tests."]


def test_a_seed_repeats_the_report():
    events = gb.sample(U, 4, shots=100, rng=1)
    first = gb.validate(U, 4, events, postselect=None, budget=0.02)
    assert gb.validate(U, 4, events, rng=first.seed, budget=0.02).to_dict() == first.to_dict()


@pytest.mark.parametrize(
    ("state", "events", "options", "message"),
    [
        (6, np.zeros((0, 30)), {}, "no events"),
        (6, np.ones((9, 6)), {}, "30 rows"),
        (6, np.eye(30), {"level": 5}, "level"),
        (6, np.eye(30), {"budget": 0}, "budget"),
        (6, np.eye(30), {"fit": "yes"}, "fit"),
        (gb.Scattershot(1), np.eye(30), {}, "input modes"),
    ],
)
def test_bad_input_is_refused(state, events, options, message):
    with pytest.raises(gb.InputError, match=message):
        gb.validate(U, state, events, **options)
