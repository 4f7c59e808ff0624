"""Sampling a stack of matrices, with every setting of the device."""

import sys

import numpy as np
import pytest
import scipy.linalg

import gpuboson as gb
from gpuboson._engines.selector import EngineSelector
from gpuboson._model import stack as stack_module
from gpuboson._model.experiment_checks import check_experiment
from gpuboson._sampling import job, stack_job

from ..checker import assert_follows
from ..devices import DEVICES, arguments
from ..oracles import distribution_by_definition, unitary
from ..stacks import assert_matches_single_calls, assert_same_shots, leaky, unitaries

SELECTIONS = {
    "all": {},
    "min_photons": {"min_photons": 2},
    "heralds": {"heralds": {0: 1}},
    "detected": {"detected": (2, None)},
    "enumerated": {"detected": (2, 4), "heralds": {1: 1}},
}
NOISY = {"noise": gb.Noise(brightness=0.9, g2=0.05, indistinguishability=0.8, transmittance=0.8)}


@pytest.fixture(params=["one block", "small blocks"])
def _blocks(request, monkeypatch):
    """Makes blocks of two or three matrices, whose batches end in the middle of a matrix."""
    if request.param == "small blocks":
        monkeypatch.setattr(stack_module, "_BLOCK_ENTRIES", 100)
        monkeypatch.setattr(job, "_MOST_NUMBERS_PER_ROUND", 150)


@pytest.mark.usefixtures("_blocks")
@pytest.mark.parametrize("selection", SELECTIONS)
@pytest.mark.parametrize("name", DEVICES)
def test_every_device_gives_the_shots_of_single_calls(name, selection):
    _, state, device = arguments(name)
    stack = leaky(unitaries(4, 3)) if device["lossy"] else unitaries(4, 3)
    postselect = gb.PostSelect(**SELECTIONS[selection])
    assert_matches_single_calls(stack, state, 4, postselect=postselect, **device)


@pytest.mark.usefixtures("_blocks")
@pytest.mark.parametrize(
    "device",
    [
        {},
        NOISY,
        {"postselect": gb.PostSelect(collision_free=True)},
        {
            "noise": gb.Noise(transmittance=[0.5, 0.6, 0.7, 0.8, 0.9, 1]),
            "postselect": gb.PostSelect(detected=2),
        },
    ],
)
def test_scattershot_records_each_shots_inputs(device):
    assert_matches_single_calls(unitaries(6, 5), gb.Scattershot(3, [0, 2, 3, 5]), 6, **device)


def test_each_matrix_follows_its_own_distribution():
    stack = unitaries(4, 3)
    for matrix, shots in zip(stack, gb.sample(stack, 3, shots=20_000, rng=1), strict=True):
        assert_follows(shots.counts(), distribution_by_definition(matrix, (1, 1, 1, 0)))


def test_only_some_matrices_may_have_loss_modes():
    """With 15 modes, the loss modes add a level to each draw."""
    stack = leaky(unitaries(15, 6))
    stack[1], stack[2], stack[4] = unitary(15, 1), 0.8 * unitary(15, 2), 0
    assert_matches_single_calls(stack, 3, 10, lossy=True)


def shallow(modes, depth, seed):
    """Returns a mesh of this many layers of random splitters."""
    matrix = np.eye(modes, dtype=complex)
    for layer in range(depth):
        for mode in range(layer % 2, modes - 1, 2):
            pair = slice(mode, mode + 2)
            matrix[pair] = unitary(2, 7 * seed + 3 * layer + mode % 5) @ matrix[pair]
    return matrix


@pytest.mark.parametrize(("photons", "is_swept"), [(15, False), (34, True), (80, True)])
def test_sparse_matrices_are_swept_where_that_pays(photons, is_swept, sweeps):
    stack = np.array([shallow(2 * photons, 3, seed) for seed in range(3)])
    gb.sample(stack, [1, 0] * photons, shots=2, backend="cpu")
    assert bool(sweeps) == is_swept
    assert_matches_single_calls(stack, [1, 0] * photons, 2)


@pytest.mark.parametrize(("photons", "rules"), [(24, {}), (18, {"collision_free": True})])
def test_sweeps_also_pay_without_collisions_or_with_many_trials(photons, rules, sweeps):
    gb.sample([np.eye(photons)] * 2, backend="cpu", postselect=gb.PostSelect(**rules))
    assert sweeps


def test_bunched_inputs_and_independent_blocks_keep_their_speed_and_shots():
    assert_matches_single_calls(unitaries(2, 3), [60, 50], 2)
    assert_matches_single_calls(unitaries(40, 2), {0: 20, 1: 20}, 2)
    blocks = [scipy.linalg.block_diag(*unitaries(16, 3)[order]) for order in ([0, 1, 2], [2, 0, 1])]
    assert_matches_single_calls(np.array(blocks), 48, 1)


def test_mixed_precision_and_threads_change_no_shot():
    stack = unitaries(40, 3)
    expected = gb.sample(stack, 17, shots=2, rng=1, threads=1).modes
    found = gb.sample(stack, 17, shots=2, rng=1, threads=3, precision="mixed").modes
    np.testing.assert_array_equal(found, expected)


def test_no_photons():
    assert gb.sample(unitaries(3, 2), 0, shots=4).occupations.tolist() == [[[0] * 3] * 4] * 2


@pytest.mark.usefixtures("_blocks")
@pytest.mark.parametrize("rules", [{"min_photons": 3}, {"detected": 3}])
def test_trials_are_counted_for_each_matrix(rules):
    stack, device = unitaries(5, 4), {**NOISY, "postselect": gb.PostSelect(**rules)}
    found = gb.sample(stack, 3, shots=3, rng=2, **device)
    for index, matrix in enumerate(stack):
        sampler = gb.Sampler(matrix, 3, rng=2, **device)
        trials = [sampler.sample(1).trials for _ in range(12)]
        assert found.trials[index] == found[index].trials == sum(trials[index::4])


def test_a_sampler_continues_each_matrixs_shots():
    stack = unitaries(5, 4)
    whole = gb.sample(stack, 3, shots=9, rng=2, **NOISY)
    sampler = gb.Sampler(stack, 3, rng=2, **NOISY)
    parts = [sampler.sample(2), *sampler.batches(4), sampler.sample(3)]
    assert parts[-1].first_shot == 6
    for index in range(4):
        assert_same_shots(gb.Samples.concatenate(part[index] for part in parts), whole[index])


@pytest.mark.parametrize(
    "device",
    [
        {},
        {**NOISY, "detectors": gb.Detectors(efficiency=0.9, dark_count=0.01, threshold=True)},
        {**NOISY, "postselect": gb.PostSelect(detected=3)},
        {"postselect": gb.PostSelect(detected=3, collision_free=True)},
        {"lossy": True, "detectors": gb.Detectors(efficiency=[0.9, 0.8, 0.7, 0.6, 0.5])},
    ],
)
def test_python_does_not_loop_over_the_matrices(device):
    stack, calls = gb.haar_unitary(5, size=6000, rng=1), []
    gb.sample(stack[:2], 3, **device)  # imports
    sys.setprofile(lambda _frame, event, _argument: event == "call" and calls.append(1))
    try:
        gb.sample(stack, 3, shots=2, rng=1, **device)
    finally:
        sys.setprofile(None)
    assert len(calls) < len(stack)


@pytest.mark.usefixtures("_blocks")
def test_progress_rises_to_the_end_and_may_stop_the_job():
    experiment = check_experiment(unitaries(5, 7), 3, stack=True)
    reports = []
    stack_job.StackJob(experiment, 1, EngineSelector()).make_shots(range(50), reports.append)
    assert reports == sorted(reports)
    assert reports[-1] == pytest.approx(1)


def test_an_interrupted_call_loses_no_shots(monkeypatch):
    sampler = gb.Sampler(unitaries(5, 4), 3, rng=2)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(job.BoundJob, "finish", interrupt)
        with pytest.raises(KeyboardInterrupt):
            sampler.sample(5)
    assert sampler.sample(5).first_shot == 0


@pytest.mark.usefixtures("_blocks")
@pytest.mark.parametrize(
    ("rules", "cause"),
    [
        ({"heralds": {3: 1}}, "heralds wants 1 photons in mode 3"),
        ({"collision_free": True, "max_trials": 50_000}, "rejected all 50,000 trials of shot 0"),
        ({"collision_free": True, "detected": 2}, "cannot succeed"),
    ],
)
def test_a_selection_that_one_matrix_cannot_meet_names_it(rules, cause, monkeypatch):
    monkeypatch.setattr(job, "_MOST_NUMBERS_PER_ROUND", 2**19)
    stack = unitaries(4, 7)
    stack[5] = scipy.linalg.block_diag([[1, 1], [1, -1]] / np.sqrt(2), np.eye(2))
    with pytest.raises(gb.InputError, match=f"^matrix 5 of the stack: .*{cause}"):
        gb.sample(stack, 2, postselect=gb.PostSelect(**rules))


def test_a_matrix_beyond_the_limits_is_refused_before_any_shot():
    stack = np.array([np.eye(70), np.eye(70), unitary(70, 1)])
    with pytest.raises(gb.InputError, match=r"^matrix 2 of the stack: a shot of 70 photons"):
        gb.Sampler(stack, 70)


def test_a_result_that_cannot_fit_is_refused():
    with pytest.raises(gb.InputError, match="shots of each of 3 matrices would take"):
        gb.sample(unitaries(4, 3), 2, shots=10**13)
