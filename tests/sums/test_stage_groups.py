"""How a shot's stages are grouped for look-ahead, and the jobs that must work with the groups."""

import _thread
import itertools
import threading

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._engines.cpu import CpuEngine
from gpuboson._engines.numpy_engine import NumpyEngine
from gpuboson._model.experiment_checks import check_experiment
from gpuboson._sampling.job import Job
from gpuboson._sums.plan import MatrixOutline, plan_shot, plan_stage_groups

from ..oracles import unitary

MANY_MODES = MatrixOutline.dense(10**5)


@pytest.mark.parametrize("photons", range(14, 64))
def test_groups_follow_each_other_to_the_last_stage_and_can_check_themselves(photons):
    found = plan_shot(MANY_MODES, photons, looks_ahead=True).stage_groups
    assert (found[0].first in (13, 14), found[-1].last) == (True, photons)
    assert all(one.last + 1 == after.first for one, after in itertools.pairwise(found))
    assert all(2 <= one.depth <= 4 and one.width <= 2**17 + 1 for one in found)


def test_collisions_decide_whether_a_shot_looks_ahead():
    assert not plan_shot(MatrixOutline.dense(24), 24, looks_ahead=True).stage_groups
    assert not plan_shot(MatrixOutline.dense(3), 300, looks_ahead=True).stage_groups
    last = plan_shot(MatrixOutline.dense(576), 24, looks_ahead=True).stage_groups[-1]
    drawn = np.tile(np.arange(last.first - 1, dtype=np.int32), (7, 1))
    for collisions in range(7):
        drawn[collisions, 1 : 2 * collisions : 2] -= 1
    assert last.suits(drawn).tolist() == [True] * 3 + [False] * 4


def test_no_group_holds_a_swept_stage():
    swept = frozenset({16, 17, 19, 25})
    stages = [
        k
        for one in plan_stage_groups(MANY_MODES, 28, swept)
        for k in range(one.first, one.last + 1)
    ]
    assert set(range(20, 25)) - {20} | {26, 27, 28} <= set(stages)
    assert swept.isdisjoint(stages)


@pytest.mark.parametrize(("repeated", "looks_ahead"), [(3, True), (4, False)])
def test_many_equal_columns_rule_out_look_ahead(repeated, looks_ahead, monkeypatch):
    monkeypatch.setattr("gpuboson._sums.shot_planner.LEAST_PLANNED_WORK", np.inf)
    state = [2] * repeated + [1] * 12
    job = Job(check_experiment(gb.haar_unitary(900, columns=len(state), rng=1), state), seed=1)
    assert (
        bool(job.interferometer.planner.plan(sum(state), can_sweep=True).stage_groups)
        == looks_ahead
    )
    assert (
        bool(job.interferometer.planner.plan(sum(state), can_sweep=False).stage_groups)
        == looks_ahead
    )


@pytest.mark.parametrize("engine", [NumpyEngine(), CpuEngine(2)], ids=["numpy", "cpu"])
def test_progress_only_rises_and_moves_within_a_look_ahead_sum(engine):
    photons = 19 if engine.name == "numpy" else 23
    job = Job(check_experiment(unitary(90, 1)[:, :photons], None), seed=1)
    reports = []
    job.on(engine).make_batch(range(5), reports.append)
    assert min(np.diff([0, *reports, 1])) > -1e-12
    assert sum(0.2 < done < 0.95 for done in reports) >= 1


def test_ctrl_c_ends_a_look_ahead_sum_that_would_take_years(backend):
    rows = unitary(60, 1)[:, :57]
    batch_plan = plan_shot(MatrixOutline.dense(60), 60, looks_ahead=False)
    engine = NumpyEngine() if backend == "numpy" else CpuEngine(2)
    columns = np.arange(60, dtype=np.int32)[None]
    batch = engine.load(rows.T).start(batch_plan, columns, np.zeros((1, 60, 3)))
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        batch.sum_look_ahead(columns[:, :57].copy(), 60, False, lambda _: None)


DEVICES = {
    "collision-free": {"postselect": gb.PostSelect(collision_free=True)},
    "noisy": {"noise": gb.Noise(0.97, 0.02, 0.95, 0.97), "detectors": gb.Detectors(0.9)},
    "unequal detectors": {
        "detectors": gb.Detectors(np.linspace(0.9, 1, 150)),
        "postselect": gb.PostSelect(min_photons=17),
    },
    "scattershot": {"input_state": gb.Scattershot(16)},
}


@pytest.mark.parametrize("precision", ["double", "mixed"])
@pytest.mark.parametrize("name", DEVICES)
def test_real_devices_keep_their_shots(name, precision, look_ahead_sums, without_look_ahead):
    job = {"matrix": unitary(150, 1)[:, :18], "shots": 20, "rng": 1, **DEVICES[name]}
    found = gb.sample(**job, precision=precision)
    assert look_ahead_sums
    with without_look_ahead():
        expected = gb.sample(**job)
    np.testing.assert_array_equal(found.modes, expected.modes)
    assert found.trials == expected.trials


def test_no_group_reaches_the_stages_that_most_heralded_trials_skip(look_ahead_sums):
    """A trial with none of three heralded photons by stage 18 of 20 stops there."""
    matrix = np.linalg.qr(unitary(300, 1)[:, :20] * np.where(np.arange(300) < 3, 4, 1)[:, None])[0]
    rules = gb.PostSelect(heralds={0: 1, 1: 1, 2: 1})
    assert gb.sample(matrix, rng=1, postselect=rules).trials > 1
    assert max(one.last for one in look_ahead_sums) == 18


def test_groups_are_short_where_any_photon_may_end_the_trial(look_ahead_sums):
    job = {"matrix": unitary(300, 1)[:, :18], "shots": 3, "rng": 1}
    gb.sample(**job, postselect=gb.PostSelect(collision_free=True))
    assert {one.last - one.modes.shape[1] for one in look_ahead_sums} == {2}
    gb.sample(**job, noise=gb.Noise(transmittance=0.95), postselect=gb.PostSelect(min_photons=18))
    assert look_ahead_sums[-1].last - look_ahead_sums[-1].modes.shape[1] > 2


def test_a_batch_holds_few_moments():
    plan = plan_shot(MANY_MODES, 30, looks_ahead=True)
    shots = CpuEngine(2).load(unitary(30, 1)).most_shots(plan)
    assert 8e6 < 16 * shots * plan.stage_groups[-1].width < 17e6
