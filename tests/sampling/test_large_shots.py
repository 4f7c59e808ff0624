"""Shots of hundreds of photons, against exact results that need no large permanent."""

import _thread
import collections
import threading

import numpy as np
import pytest
import scipy.linalg

import gpuboson as gb
from gpuboson._engines.selector import EngineSelector
from gpuboson._model.experiment_checks import check_experiment
from gpuboson._sampling.job import Job
from gpuboson._sums import sweep_cost

from ..checker import assert_follows
from ..exact import exact_probability
from ..oracles import SPLITTER, detected, distribution_by_definition, splitter_distribution, unitary
from ..released.jobs import dense, mesh

EVERY_OTHER = np.array([1, 0] * 80)
MESH = mesh(160, 3)
UNEQUAL = np.random.default_rng(1).uniform(0.75, 1, 160)


def counts_of(columns):
    return collections.Counter(map(tuple, columns.tolist()))


def assert_means(values, expected):
    """Each column's mean is within five standard errors, and the errors have the right variance."""
    seen = values.std(axis=0) > 0.1
    scores = (values.mean(axis=0) - expected)[seen] / values.std(axis=0)[seen] * len(values) ** 0.5
    assert seen.mean() > 0.5
    assert abs(scores).max() < 5
    assert np.mean(scores**2) < 1.5


def assert_moments(occupations, transfer, state, visibility=1):
    """Checks the mean photons in each mode, and the mean product of neighbouring modes."""
    a, t = transfer[:, state > 0], state[state > 0]
    p = abs(a) ** 2
    means = p @ t
    assert_means(occupations, means)
    exchange = abs((a[:-1] * a[1:].conj()) @ t) ** 2 - (p[:-1] * p[1:]) @ t**2
    pairs = means[:-1] * means[1:] - (p[:-1] * p[1:]) @ t + visibility * exchange
    assert_means(occupations[:, :-1] * occupations[:, 1:], pairs)


@pytest.mark.parametrize("state", [EVERY_OTHER, np.ones(160, int), np.array([3, 0, 0, 1] * 40)])
@pytest.mark.slow
def test_means_and_correlations(state):
    occupations = gb.sample(MESH, state, shots=400, rng=1).occupations
    assert_moments(occupations, MESH, state)
    with pytest.raises(AssertionError):  # the test can tell photons that do not interfere
        assert_moments(occupations, MESH, state, visibility=0)


@pytest.mark.parametrize(
    ("matrix", "settings", "transfer"),
    [
        (MESH, {"noise": gb.Noise(transmittance=0.8)}, MESH * 0.8**0.5),
        (MESH, {"noise": gb.Noise(transmittance=UNEQUAL)}, MESH * UNEQUAL**0.5),
        (MESH, {"detectors": gb.Detectors(UNEQUAL)}, UNEQUAL[:, None] ** 0.5 * MESH),
        (MESH * UNEQUAL, {"lossy": True}, MESH * UNEQUAL),
        (lossy := mesh(160, 2) * UNEQUAL @ mesh(160, 2).T, {"lossy": True}, lossy),
    ],
    ids=["uniform", "by input", "by detector", "by column", "by path"],
)
def test_loss_of_every_kind_in_any_numbering(matrix, settings, transfer):
    order = np.arange(160) * 37 % 160 if "lossy" in settings else np.arange(160)
    job = matrix[order][:, order], EVERY_OTHER[order]
    occupations = gb.sample(*job, shots=1000, rng=1, **settings).occupations
    assert_moments(occupations[:, np.argsort(order)], transfer, EVERY_OTHER)


def test_photons_that_are_partly_distinguishable():
    shots = gb.sample(
        MESH, EVERY_OTHER, shots=1000, rng=1, noise=gb.Noise(indistinguishability=0.6)
    )
    assert_moments(shots.occupations, MESH, EVERY_OTHER, 0.6)


def test_scattershot_and_heralds():
    rules = gb.PostSelect(heralds={40: 1, 41: 0})
    shots = gb.sample(MESH, gb.Scattershot(80), shots=5, rng=1, postselect=rules)
    assert (shots.occupations[:, 40:42] == [1, 0]).all()
    assert shots.trials > 5
    for inputs, outcome, q in zip(
        shots.inputs, shots.occupations, shots.probabilities, strict=True
    ):
        state = np.bincount(inputs, minlength=160)
        assert q == pytest.approx(exact_probability(MESH, state, outcome), 1e-10, 0)


def test_independent_blocks_follow_their_own_distributions():
    blocks = [unitary(3, seed) for seed in range(40)]
    shots = gb.sample(scipy.linalg.block_diag(*blocks), [2, 1, 0] * 40, shots=1000, rng=1)
    distributions = [distribution_by_definition(block, [2, 1, 0]) for block in blocks]
    outcomes = shots.occupations.reshape(-1, 40, 3)
    for block in 0, 17, 39:
        assert_follows(counts_of(outcomes[:, block]), distributions[block])
    both = {a + b: p * q for a, p in distributions[0].items() for b, q in distributions[1].items()}
    assert_follows(counts_of(outcomes[:, :2].reshape(-1, 6)), both)
    expected = [
        np.prod(
            [
                distribution[tuple(part)]
                for distribution, part in zip(distributions, shot, strict=True)
            ]
        )
        for shot in outcomes
    ]
    np.testing.assert_allclose(shots.probabilities, expected, rtol=1e-10)


def test_sparse_loss_modes_give_the_same_distribution():
    block, efficiency = unitary(3, 1), [1, 0.7, 0.9]
    detectors = gb.Detectors(efficiency * 30)
    shots = gb.sample(np.kron(np.eye(30), block), shots=100, rng=1, detectors=detectors)
    distribution = detected(distribution_by_definition(block, [1, 1, 1]), efficiency)
    assert_follows(counts_of(shots.occupations.reshape(-1, 3)), distribution)


def test_pinned_shots_with_sparse_loss_modes(host_backend):
    """The shots depend on the order in which those modes are built, so it must not change."""
    order = np.arange(160) * 37 % 160
    matrix = (0.9 + 0.1 * np.sin(np.arange(160) ** 2))[:, None] * MESH
    job = matrix[order][:, order], EVERY_OTHER[order]
    shots = gb.sample(*job, shots=3, rng=1, lossy=True, backend=host_backend)
    assert (shots.occupations @ np.arange(160)).tolist() == [4745, 5639, 5708]


def test_unequal_detectors_do_not_prevent_a_sweep_within_the_term_limit(sweeps):
    """By Glynn's formula, each of these shots would take days."""
    detectors = gb.Detectors(0.8 + UNEQUAL[:110] / 5)
    shots = gb.sample(np.kron(np.eye(55), SPLITTER)[:, :55], rng=1, shots=2, detectors=detectors)
    assert shots.modes.max() <= 55
    assert not shots.occupations[:, :54].reshape(-1, 2).all(axis=1).any()
    assert len(gb.sample(mesh(110, 4), [1, 0] * 55, rng=1, detectors=detectors)) == 1
    assert sweeps[-1].rows.shape[1] > 40


def test_the_identity_and_separate_splitters(host_backend):
    shots = gb.sample(np.eye(70), rng=1, backend=host_backend)
    assert shots.modes.tolist() == [list(range(70))]
    assert shots.probabilities == pytest.approx([1])
    shots = gb.sample(np.kron(np.eye(35), SPLITTER), shots=3, rng=1, backend=host_backend)
    assert set(shots.occupations.ravel()) == {0, 2}
    assert shots.probabilities == pytest.approx([2.0**-35] * 3, 1e-12, 0)


def test_large_dense_blocks_are_sampled_one_by_one(sweeps):
    blocks = [dense(30, 18), dense(25, 19), dense(40, 18), dense(20, 17)]
    shots = gb.sample(scipy.linalg.block_diag(*blocks), shots=4, rng=1)
    assert not sweeps
    parts = np.split(shots.occupations, [30, 55, 95], axis=1)
    each = [gb.probability(block, None, part) for block, part in zip(blocks, parts, strict=True)]
    np.testing.assert_allclose(shots.probabilities, np.prod(each, axis=0), rtol=1e-9)


@pytest.mark.slow
def test_the_splitters_distribution_at_200_photons(sweeps):
    """Each output fans out into 50 modes, so Glynn's formula would need over 2^100 terms."""
    matrix = np.kron(SPLITTER, dense(50, 1))
    sides = gb.sample(matrix, [100, 100], shots=1500, rng=1).occupations.reshape(-1, 2, 50)
    assert sweeps
    assert_follows(counts_of(sides.sum(axis=2)), splitter_distribution(100, 100))


@pytest.mark.parametrize("photons", [12, 20, 100])
def test_repeated_inputs_along_a_band_keep_their_digits(photons):
    """Two more photons give the two sides of the splitter other zeros, and so other ranks."""
    fan = dense(20, 2)
    matrix = np.hstack([np.kron(SPLITTER, fan[:, :1]), np.kron(np.eye(2), fan[:, 1:])])
    state = [photons, photons, 1, 1]
    shots = gb.sample(matrix, state, shots=2, rng=1)
    expected = [exact_probability(matrix, state, outcome) for outcome in shots.occupations]
    np.testing.assert_allclose(shots.probabilities, expected, rtol=1e-9)


def test_500_photons():
    matrix = mesh(1000, 4)
    shots = gb.sample(matrix, [1, 0] * 500, shots=2, rng=1)
    # A photon moves at most one mode in each layer, and sorting keeps that true.
    assert abs(shots.modes - np.arange(0, 1000, 2)).max() <= 4


def test_engines_threads_and_precisions_agree():
    job = {"matrix": MESH, "input_state": EVERY_OTHER, "shots": 2, "rng": 3}
    one = gb.sample(**job, threads=1)
    for engine in {"threads": 3}, {"threads": 8}, {"precision": "mixed"}, {"backend": "numpy"}:
        other = gb.sample(**job, **engine)
        np.testing.assert_array_equal(other.modes, one.modes)
        tolerance = 1e-11 * ("backend" in engine)
        np.testing.assert_allclose(other.probabilities, one.probabilities, rtol=tolerance)


def test_progress_is_reported_within_a_shot(host_backend):
    job, reported = Job(check_experiment(MESH, EVERY_OTHER), seed=1), []
    job.bind(EngineSelector(host_backend)).make_batch(range(1), reported.append)
    assert np.diff([0, *reported, 1]).max() < 0.2
    assert np.diff(reported).min() > -1e-12


def test_rounding_does_not_hide_the_zeros():
    noisy = MESH + 1e-17 * np.random.default_rng(1).normal(size=MESH.shape)
    found, expected = (gb.sample(matrix, 100, rng=1).modes for matrix in (noisy, MESH))
    np.testing.assert_array_equal(found, expected)
    printed = np.random.default_rng(1).permutation(np.kron(np.eye(50), unitary(4, 1)).round(4))
    with pytest.warns(UserWarning, match="is used. Give more digits"):
        assert gb.sample(printed, rng=1).modes.shape == (1, 200)
    with pytest.warns(UserWarning, match="fewer zeros"):
        gb.Sampler(MESH.round(4), 20)


def test_dense_jobs_are_not_analysed_for_a_sweep(monkeypatch):
    monkeypatch.setattr("gpuboson._sums.shot_planner.Structure", None)
    for state in 30, [2, 2] + [1] * 26 + [0, 0]:
        assert gb.Sampler(dense(900, 30), state, rng=1).seed == 1


@pytest.mark.parametrize(
    ("matrix", "state"),
    [(mesh(200, 25), 100), (dense(300, 10), [20] * 10)],
    ids=["deep", "ten inputs"],
)
def test_a_job_that_no_method_can_do_is_refused(matrix, state):
    with pytest.raises(gb.InputError, match=r"2\^62; use at most 64.*A sweep.*would need"):
        gb.Sampler(matrix, state)


def test_the_limit_follows_the_memory_and_the_loss(monkeypatch):
    matrix = mesh(200, 12)
    monkeypatch.setattr(sweep_cost, "memory_bytes", lambda: 1e11)
    gb.Sampler(matrix, 100)
    monkeypatch.setattr(sweep_cost, "memory_bytes", lambda: 1e9)
    with pytest.raises(gb.InputError, match="may use 500 MB"):
        gb.Sampler(matrix, 100)
    assert len(gb.sample(mesh(400, 14), 400, rng=1, noise=gb.Noise(transmittance=0.1))) == 1


def test_ctrl_c_ends_a_long_sweep(host_backend):
    matrix = np.random.default_rng(1).random((400, 400)) * (np.tri(400, k=10) - np.tri(400, k=-12))
    assert gb.permanent(np.tri(30)) == 1  # SciPy is imported before the timer starts
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        gb.permanent(np.array([matrix / 5] * 4), backend=host_backend)
