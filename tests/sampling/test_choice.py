"""The argument ``algorithm``: its default, "fastest", and what a result records of it."""

import pickle

import numpy as np
import perceval as pcvl
import pytest
import scipy.linalg
from scipy.special import comb

import gpuboson as gb
from gpuboson._base import memory
from gpuboson._model.experiment_checks import check_experiment
from gpuboson._model.settings import Settings
from gpuboson._sampling import choice, default_algorithm, progressive

from ..checker import assert_follows
from ..circuits import every_other, loops
from ..devices import THREE, U
from ..oracles import SPLITTER, device_distribution, unitary
from ..released.jobs import mesh
from ..stacks import assert_matches_single_calls, assert_same_shots, leaky, unitaries

LOSS = {"noise": gb.Noise(transmittance=0.2)}


def chosen(matrix, state, **keywords):
    return gb.Sampler(matrix, state, **keywords).algorithm


def assert_mean_occupations(shots, intensities):
    """Compares the shots' means with those that the squared moduli give, within 5.5 errors."""
    errors = np.sqrt((shots.occupations.var(axis=0) + 0.01) / len(shots))
    assert (np.abs(shots.occupations.mean(axis=0) - intensities) < 5.5 * errors).all()


@pytest.fixture
def set_memory(monkeypatch):
    """A function that gives the machine so many bytes."""

    def set_memory(size):
        monkeypatch.setattr(memory, "_machine_bytes", lambda: size)
        monkeypatch.setattr(memory, "cgroup_limits", lambda: ())

    return set_memory


@pytest.fixture
def plans(monkeypatch):
    """A list that records each plan of progressive sampling."""
    made, real = [], progressive.Progressive.make_plan
    counted = staticmethod(lambda *arguments: made.append(arguments) or real(*arguments))
    monkeypatch.setattr(progressive.Progressive, "make_plan", counted)
    return made


# The default


# 0.2.0 accepted the first six, and refused the others.
DEFAULTS = {
    "64 photons in a loop": ("b", loops(128, 1), every_other(64), {}),
    "a shallow mesh": ("b", mesh(400, 6), every_other(200), {}),
    "two bunched inputs": ("b", SPLITTER, [100, 100], {}),
    "a very lossy loop": ("b", loops(200, 1), every_other(100), {"noise": gb.Noise(0.1)}),
    "two loops apart": (
        "b",
        scipy.linalg.block_diag(loops(100, 1), loops(100, 1)),
        every_other(100),
        {},
    ),
    "a mesh and a loop apart": (
        "b",
        scipy.linalg.block_diag(mesh(140, 4), loops(100, 1)),
        every_other(120),
        {},
    ),
    "a long loop and a short one": (
        "progressive",
        scipy.linalg.block_diag(loops(140, 1), loops(20, 1)),
        every_other(80),
        {},
    ),
    "65 photons in a loop": ("progressive", loops(130, 1), every_other(65), {}),
    "three loops": ("progressive", loops(140, 1, 2, 4), every_other(70), {}),
    "a lossy loop": ("progressive", loops(200, 1), every_other(100), LOSS),
    "loss in the loop": (
        "progressive",
        loops(140, 1, transmittance=0.9),
        every_other(70),
        {"lossy": True},
    ),
    "a register of 18 modes": ("b", loops(200, 1, 16), every_other(100), LOSS),
    "a large state": ("b", loops(200, 1, 3, 9), 100, {}),
    "a dense lossy matrix": ("b", unitary(128, 1), 100, LOSS),
}


@pytest.mark.parametrize("name", DEFAULTS)
@pytest.mark.parametrize("size", [2**28, 2**35], ids=["256 MiB", "32 GiB"])
def test_the_default_is_a_fixed_rule_on_any_machine(set_memory, size, name):
    expected, matrix, state, keywords = DEFAULTS[name]
    experiment = check_experiment(matrix, state, Settings.of(**keywords))
    set_memory(size)
    assert default_algorithm.default_algorithm(experiment) == expected


def test_a_loop_that_the_release_refused_just_works():
    matrix, state = loops(400, 1), every_other(200)
    shots = gb.sample(matrix, state, shots=1000, rng=1)
    assert shots.algorithm == "progressive"
    assert_mean_occupations(shots, np.abs(matrix) ** 2 @ state)
    few = gb.sample(matrix, state, shots=3, rng=1, backend="numpy")
    np.testing.assert_array_equal(few.modes, shots.modes[:3])


def leaking_loop(open_bins):
    """Returns a loop whose light falls below 1e-15 within so many bins, which suits the sweep."""
    return gb.circuits.loops(140, 1, np.full(139, np.arcsin(1e-15 ** (1 / open_bins))))


def test_a_sweep_that_fits_only_other_machines_is_refused_and_not_replaced(set_memory):
    job = leaking_loop(50), every_other(70)
    set_memory(2**36)
    assert chosen(*job) == "b"
    set_memory(2**29)
    with pytest.raises(gb.InputError, match="sweep.* can run with algorithm='progressive'"):
        chosen(*job)
    assert chosen(*job, algorithm="fastest") == "progressive"


def test_a_job_that_the_release_accepted_on_a_very_large_machine_keeps_b_there(set_memory):
    job = leaking_loop(70), every_other(70)
    set_memory(2**36)
    assert chosen(*job) == "progressive"
    set_memory(2**46)
    assert chosen(*job) == "b"


def test_a_refusal_names_the_other_algorithm_only_if_that_can_run():
    for matrix in loops(140, 1), loops(140, 1, size=[2]):
        with pytest.raises(gb.InputError, match=r"limit is 2\^62.*\(--algorithm progressive\)"):
            gb.sample(matrix, every_other(70), algorithm="b")
    with pytest.raises(gb.InputError, match="photons in flight.*algorithm='b'"):
        gb.sample(unitary(80, 1), 30, algorithm="progressive")
    for algorithm in None, "fastest":
        with pytest.raises(gb.InputError, match=r"limit is 2\^62") as refusal:
            gb.sample(unitary(140, 1), 70, algorithm=algorithm)
        assert "algorithm=" not in str(refusal.value)
        assert ("photons in flight" in str(refusal.value)) == (algorithm == "fastest")


@pytest.mark.parametrize("algorithm", ["a", "fast", "", 1, True, ["b"]], ids=repr)
def test_an_unknown_algorithm_is_refused(algorithm, tmp_path):
    calls = gb.sample, gb.Sampler, lambda *job, **named: gb.run(*job, dir=tmp_path, **named)
    for call in calls:
        with pytest.raises(gb.InputError, match="choose 'b', 'progressive' or 'fastest'"):
            call(U, THREE, algorithm=algorithm)
    assert not list(tmp_path.iterdir())


# "fastest"


def test_fastest_samples_a_loop_of_100_bins():
    matrix, state = loops(100, 1), every_other(50)
    shots = gb.sample(matrix, state, shots=2000, rng=1, algorithm="fastest")
    assert shots.algorithm == "progressive"
    assert_mean_occupations(shots, np.abs(matrix) ** 2 @ state)


@pytest.mark.parametrize("photons", [40, 50, 60])
def test_fastest_has_no_cliff_in_a_mesh_with_half_its_detectors(photons):
    matrix, state = mesh(2 * photons, 4), every_other(photons)
    keywords = {"detectors": gb.Detectors(efficiency=state), "algorithm": "fastest"}
    assert gb.sample(matrix, state, **keywords).algorithm == "progressive"
    shots = gb.sample(matrix, state, shots=2000, rng=1, **keywords)
    assert_mean_occupations(shots, np.abs(matrix) ** 2 @ state * state)
    assert not shots.occupations[:, 1::2].any()


def test_fastest_samples_200_photons_on_a_splitter():
    shots = gb.sample(SPLITTER, [100, 100], shots=400, rng=1, algorithm="fastest")
    assert shots.algorithm == "progressive"
    arcsine_law = {
        (2 * k, 200 - 2 * k): comb(2 * k, k) * comb(200 - 2 * k, 100 - k) / 4.0**100
        for k in range(101)
    }
    np.testing.assert_allclose(shots.probabilities, [arcsine_law[s] for s in shots], rtol=1e-9)
    more = gb.sample(SPLITTER, [100, 100], shots=4000, rng=1, algorithm="fastest")
    assert_follows(more.counts(), arcsine_law)


def test_fastest_counts_the_shots_and_the_set_up(plans):
    job = loops(28, 1), every_other(14)
    assert gb.sample(*job, shots=1, algorithm="fastest").algorithm == "b"
    assert not plans
    assert gb.sample(*job, shots=20_000, algorithm="fastest").algorithm == "progressive"
    assert len(plans) == 1
    assert chosen(*job, algorithm="fastest") == "progressive"


def test_fastest_keeps_algorithm_b_for_a_dense_matrix_without_planning_the_other(plans):
    assert chosen(unitary(60, 1), 24, algorithm="fastest") == "b"
    assert chosen(unitaries(40, 3), 16, algorithm="fastest") == "b"
    assert not plans


def test_fastest_risks_running_out_of_memory_only_for_a_large_gain(set_memory):
    set_memory(2**40)
    assert chosen(loops(52, 1, 2, 6), every_other(26), algorithm="fastest") == "progressive"
    set_memory(2**27)
    assert chosen(loops(52, 1, 2, 6), every_other(26), algorithm="fastest") == "b"
    for bins in 100, 140:  # Algorithm B would take days for a shot, and then refuse
        job = loops(bins, 1, 2, 6), every_other(bins // 2)
        assert chosen(*job, algorithm="fastest") == "progressive"


# Stacks


STACK_JOBS = {
    "ideal": (unitaries(5, 3), [2, 0, 1, 1, 0], {}),
    "lossy": (leaky(unitaries(5, 3)), 3, {"lossy": True, "noise": gb.Noise(g2=0.05)}),
    "scattershot": (
        unitaries(5, 3),
        gb.Scattershot(2),
        {"postselect": gb.PostSelect(collision_free=True)},
    ),
    "detected": (
        unitaries(5, 3),
        3,
        {
            "detectors": gb.Detectors(efficiency=[0.9, 0.5, 0.7, 1, 0.6], threshold=True),
            "postselect": gb.PostSelect(detected=2),
        },
    ),
}


@pytest.mark.parametrize("name", STACK_JOBS)
def test_a_progressive_stack_has_the_shots_of_its_matrices(name, host_backend):
    stack, state, device = STACK_JOBS[name]
    found = assert_matches_single_calls(
        stack, state, 20, host_backend, algorithm="progressive", **device
    )
    assert found.algorithm == found[1].algorithm == found[1:].algorithm == "progressive"


def test_each_matrix_of_a_progressive_stack_follows_its_own_distribution():
    stack, state = loops(5, 1, 2, size=[2]), (1, 0, 2, 0, 1)
    stack[1] = stack[1][::-1]
    shots = gb.sample(stack, state, shots=2000, rng=1, algorithm="progressive")
    for matrix, samples in zip(stack, shots, strict=True):
        assert_follows(samples.counts(), device_distribution(matrix, state, False, {}, {}))


@pytest.mark.parametrize("algorithm", [None, "progressive", "fastest"])
def test_an_empty_stack_has_no_shots(algorithm):
    shots = gb.sample(np.zeros((0, 70, 70)), 66, shots=3, algorithm=algorithm)
    assert shots.modes.shape == (0, 3, 66)


@pytest.mark.parametrize("algorithm", [None, "progressive", "fastest"])
def test_a_refusal_names_the_matrix_of_the_stack(algorithm):
    stack = np.array([np.eye(70), np.eye(70)[::-1]])
    with pytest.raises(gb.InputError, match="^matrix 1 of the stack"):
        gb.sample(stack, 66, postselect=gb.PostSelect(heralds={0: 1}), algorithm=algorithm)


def test_a_sampler_plans_each_matrix_of_a_small_stack_once(plans):
    sampler = gb.Sampler(loops(12, 1, size=[4]), every_other(6), rng=1, algorithm="progressive")
    parts = [sampler.sample(3), *sampler.batches(7)]
    assert len(plans) == 4
    whole = gb.sample(parts[0].matrix, every_other(6), shots=10, rng=1, algorithm="progressive")
    np.testing.assert_array_equal(np.hstack([part.modes for part in parts]), whole.modes)


def test_one_algorithm_serves_a_whole_stack():
    stack = loops(140, 1, size=[2])
    stack[0] = mesh(140, 2)
    assert chosen(stack[0], every_other(70)) == chosen(stack[:1], every_other(70)) == "b"
    assert chosen(stack, every_other(70)) == "progressive"


def test_fastest_counts_the_set_up_of_each_matrix_and_looks_at_them_all():
    stack, state = loops(32, 1, size=[5]), every_other(16)
    assert gb.sample(stack, state, shots=2, algorithm="fastest").algorithm == "b"
    assert chosen(stack, state, algorithm="fastest") == "progressive"
    stack[1] = unitary(32, 1)
    assert chosen(stack, state, algorithm="fastest") == "b"


# What a result records


def repeated(shots, count):
    return gb.sample(shots.matrix, shots.input_state, shots=count, rng=shots.seed, **shots.settings)


@pytest.mark.parametrize("algorithm", ["b", "progressive"])
@pytest.mark.parametrize("matrix", [U, np.array([U, U.T])], ids=["matrix", "stack"])
def test_a_result_can_be_repeated_from_any_copy_of_it(algorithm, matrix, tmp_path):
    shots = gb.sample(matrix, THREE, shots=30, algorithm=algorithm, **LOSS)
    assert ("algorithm" in shots.settings) == ("algorithm" in repr(shots)) == (algorithm != "b")
    shots.save(tmp_path / "shots.npz")
    for copy in (
        shots[:],
        pickle.loads(pickle.dumps(shots)),
        gb.load_samples(tmp_path / "shots.npz"),
    ):
        assert copy.algorithm == algorithm
        np.testing.assert_array_equal(repeated(copy, 30).modes, shots.modes)
    with np.load(tmp_path / "shots.npz") as stored:
        assert stored["format_version"] == (1 if algorithm == "b" and matrix.ndim == 2 else 3)


def test_algorithm_b_is_among_the_settings_where_it_overrules_the_default():
    shots = gb.sample(loops(200, 1), every_other(100), shots=2, rng=1, algorithm="b", **LOSS)
    assert shots.settings == {**LOSS, "algorithm": "b"}
    assert_same_shots(repeated(shots, 2), shots)
    assert gb.sample(mesh(140, 2), 70, algorithm="b").settings == {}


def test_a_pickled_sampler_keeps_what_fastest_chose(monkeypatch):
    sampler = gb.Sampler(loops(28, 1), every_other(14), rng=1, algorithm="fastest")
    sampler.sample(5)
    monkeypatch.setattr(choice, "_MANY_SHOTS", 1)
    copy = pickle.loads(pickle.dumps(sampler))
    assert copy.algorithm == "progressive"
    assert_same_shots(copy.sample(5), sampler.sample(5))


def test_joined_shots_keep_their_device_and_name_their_algorithms(tmp_path):
    by_b, by_other = (gb.Sampler(U, THREE, rng=1, algorithm=name) for name in ("b", "progressive"))
    same = gb.Samples.concatenate([by_other.sample(5), by_other.sample(5)])
    assert_same_shots(repeated(same, 10), same)
    mixed = gb.Samples.concatenate([by_b.sample(5), by_other.sample(5)])
    mixed.save(tmp_path / "mixed.npz")
    mixed = gb.Samples.concatenate([gb.load_samples(tmp_path / "mixed.npz"), by_b.sample(1)])
    assert (mixed.algorithm, mixed.seed, mixed.settings) == ("b+progressive", None, {})
    np.testing.assert_array_equal(mixed.matrix, U)
    lossy = gb.sample(U, THREE, algorithm="progressive", **LOSS)
    assert gb.Samples.concatenate([same, lossy]).algorithm == "progressive"


def test_shots_from_elsewhere_name_their_algorithm_if_it_is_known(tmp_path):
    shots = gb.reference.sample_algorithm_a(U, THREE, shots=3)
    shots.save(tmp_path / "shots.csv")
    assert (shots.algorithm, gb.load_samples(tmp_path / "shots.csv").algorithm) == ("a", None)


def test_progressive_shots_can_be_validated_and_plotted(tmp_path):
    device = {"detectors": gb.Detectors(efficiency=np.linspace(0.6, 1, 8))}
    matrix, state = loops(8, 1, 2), every_other(4)
    shots = gb.sample(matrix, state, shots=2000, rng=1, algorithm="progressive", **device)
    assert gb.validate(matrix, state, shots, rng=1, budget=0.1, **device).consistent
    shots.plot(tmp_path / "shots.png")
    assert (tmp_path / "shots.png").stat().st_size


@pytest.mark.parametrize(("bins", "algorithm"), [(140, None), (6, "progressive")])
def test_a_perceval_experiment_takes_the_same_algorithms(bins, algorithm):
    matrix, state = loops(bins, 1), every_other(bins // 2)
    experiment = pcvl.Experiment(pcvl.Unitary(pcvl.Matrix(matrix)))
    experiment.with_input(pcvl.BasicState(state))
    found = gb.perceval.sample(experiment, 20, rng=1, algorithm=algorithm)["results"]
    expected = gb.sample(matrix, state, shots=20, rng=1, algorithm="progressive")
    assert list(map(tuple, found)) == list(expected)
