"""Sampling a superposition: its physics, its selection, its large jobs and its limits."""

import itertools
import math
import pickle

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import binom

import gpuboson as gb
from gpuboson._sampling import live_terms, superposed

from ..checker import assert_follows
from ..devices import U
from ..engines.test_superposed_shots import assert_right_probabilities, neighbours
from ..oracles import SPLITTER, unitary
from ..stacks import assert_matches_single_calls, leaky, unitaries
from ..superpositions import (
    BELL,
    BUNCHED,
    CASES,
    SHARED,
    UNEQUAL,
    arguments,
    exact_distribution,
    kept_distribution,
    normalised,
    random_terms,
)
from .test_stacks import shallow


def rotation(angle):
    return np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])


def noon(photons, modes=2):
    return normalised({tuple(row): 1 for row in (photons * np.eye(modes, dtype=int)).tolist()})


@pytest.mark.parametrize("name", CASES)
def test_enumerated_shots_follow_the_definition(name):
    matrix, state, keywords = arguments(name)
    shots = gb.sample(matrix, state, shots=10_000, rng=1, **keywords)
    assert_follows(shots.counts(), exact_distribution(name))
    assert shots.trials == 10_000


@pytest.mark.usefixtures("_enumerated_or_not")
def test_a_bell_state_violates_the_chsh_inequality():
    def correlation(a, b):
        matrix = block_diag(rotation(a), rotation(b))
        shots = gb.sample(matrix, gb.Superposition(BELL), shots=20_000, rng=1).occupations
        return np.mean((shots[:, 0] - shots[:, 1]) * (shots[:, 2] - shots[:, 3]))

    assert correlation(0.7, 0.7) == 1  # a mixture would have cos(1.4)^2
    a, b = (0, math.pi / 4), (math.pi / 8, 3 * math.pi / 8)
    (e00, e01), (e10, e11) = [[correlation(x, y) for y in b] for x in a]
    assert e00 - e01 + e10 + e11 == pytest.approx(2 * math.sqrt(2), abs=0.05)


@pytest.mark.parametrize(("photons", "count"), [(3, 2000), (50, 2000), (200, 60)])
@pytest.mark.usefixtures("_enumerated_or_not")
def test_a_noon_state_has_fringes_as_fine_as_its_photons_are_many(photons, count):
    matrix = SPLITTER * [1, np.exp(1j / photons)]
    shots = gb.sample(matrix, gb.Superposition(noon(photons)), shots=count, rng=1)
    sign = np.prod(np.sign(SPLITTER.real[:, 1] / SPLITTER.real[:, 0]) ** shots.occupations, axis=1)
    exact = binom.pmf(shots.occupations[:, 0], photons, 0.5) * (1 + sign * math.cos(1))
    np.testing.assert_allclose(shots.probabilities, exact, rtol=1e-9)
    assert sign.mean() == pytest.approx(math.cos(1), abs=3 / count**0.5)


@pytest.mark.usefixtures("_never_enumerated")
def test_one_lost_photon_ends_the_fringes_of_a_noon_state():
    noise = gb.Noise(transmittance=0.99)
    shots = gb.sample(SPLITTER, gb.Superposition(noon(60)), shots=1000, rng=1, noise=noise)
    is_whole, is_odd = shots.occupations.sum(axis=1) == 60, shots.occupations[:, 1] % 2
    assert is_whole.mean() == pytest.approx(0.99**60, abs=0.06)
    assert not is_odd[is_whole].any()
    assert is_odd[~is_whole].mean() == pytest.approx(0.5, abs=0.09)


@pytest.mark.parametrize(
    ("matrix", "terms"),
    [
        (unitary(30, 1)[:, :8], noon(100, 8)),
        (unitary(30, 1)[:, :3], neighbours([10, 8, 12], 4, 1)),
        (shallow(40, 2, 1), neighbours([1, 0] * 20, 4, 2)),
    ],
    ids=["NOON", "bunched", "shallow"],
)
def test_swept_terms_keep_their_probabilities(host_backend, sweeps, matrix, terms):
    shots = gb.sample(matrix, gb.Superposition(terms), shots=2, rng=1, backend=host_backend)
    assert sweeps
    assert_right_probabilities(shots, matrix, terms)


@pytest.mark.parametrize("method", ["_free_look_ahead", "_free_sweeps"])
@pytest.mark.parametrize("loss", [1, np.linspace(0.8, 1, 8)])
@pytest.mark.usefixtures("_never_enumerated")
def test_the_method_of_the_sums_changes_no_shot(host_backend, request, method, loss):
    matrix = block_diag(unitary(5, 1), unitary(3, 2)) * loss
    state = gb.Superposition(neighbours([2, 1, 0, 1, 1, 1, 0, 1], 6, 3))
    keywords = {"shots": 25, "rng": 1, "lossy": np.ndim(loss) > 0}
    expected = gb.sample(matrix, state, **keywords)
    request.getfixturevalue(method)
    used = request.getfixturevalue("sweeps" if "sweeps" in method else "look_ahead_sums")
    found = gb.sample(matrix, state, backend=host_backend, **keywords)
    assert used
    np.testing.assert_array_equal(found.modes, expected.modes)


def test_terms_that_begin_late_look_less_far_ahead(look_ahead_sums):
    matrix = gb.haar_unitary(2000, columns=23, rng=1)
    terms = random_terms([[1] * 20 + [0] * 3, [0] * 3 + [1] * 20, [1, 0] * 3 + [1] * 17], 1)
    shots = gb.sample(matrix, gb.Superposition(terms), shots=12, rng=1, precision="mixed")
    depths = {sums.last - sums.modes.shape[1] for sums in look_ahead_sums if sums.last == 20}
    assert depths == {2, 3, 4}
    assert_right_probabilities(shots, matrix, terms)


@pytest.mark.parametrize("loss", [1, np.linspace(0.9, 1, 20)])
def test_merging_terms_changes_no_shot(host_backend, loss, monkeypatch, look_ahead_sums):
    qubits = itertools.product([(1, 0, 0), (0, 1, 0), (0, 0, 1)], [(1, 0), (0, 1)])
    states = [(2, 0) + (1,) * 13 + a + b for a, b in qubits]
    terms = random_terms([*states, (1, 0) + (1,) * 13 + (1, 1, 0, 1, 0), (0, 2, *states[0][2:])], 1)
    job = gb.haar_unitary(900, columns=20, rng=1), gb.Superposition(terms)
    keywords = {"rng": 1, "noise": gb.Noise(transmittance=loss)}
    merged = gb.Sampler(*job, backend=host_backend, **keywords)
    assert merged._job.host_plan.slots.matrices.shape[1] > 20
    found = merged.sample(40 if host_backend == "cpu" else 3)
    assert look_ahead_sums
    monkeypatch.setattr(live_terms, "_MOST_MERGED_TERMS", 0)
    expected = gb.sample(*job, shots=len(found), **keywords)
    np.testing.assert_array_equal(found.modes, expected.modes)
    if found.probabilities is not None:
        assert_right_probabilities(found, job[0], terms)


def test_a_product_of_bell_pairs_is_correlated_pair_by_pair():
    halves = itertools.product(BELL, repeat=10)
    state = gb.Superposition({sum(parts, ()): 2**-5 for parts in halves})
    shots = gb.sample(np.kron(np.eye(20), rotation(0.7)), state, shots=20, rng=1)
    qubits = shots.occupations[:, ::2].reshape(-1, 10, 2)
    np.testing.assert_array_equal(qubits[..., 0], qubits[..., 1])
    np.testing.assert_allclose(shots.probabilities, 2**-10, rtol=1e-10)


def test_one_term_gives_the_shots_of_its_fock_state():
    matrix, state = unitary(20, 1), (2, 0, *[1] * 12, *[0] * 6)
    found = gb.sample(matrix, gb.Superposition({state: 1j}), shots=50, rng=1)
    expected = gb.sample(matrix, state, shots=50, rng=1)
    np.testing.assert_array_equal(found.modes, expected.modes)
    np.testing.assert_allclose(found.probabilities, expected.probabilities, rtol=1e-10)


@pytest.mark.usefixtures("_enumerated_or_not")
def test_the_vacuum_alone_and_no_shots_are_sampled():
    shots = gb.sample(U, gb.Superposition({(0, 0, 0, 0): 1}), shots=3)
    assert (shots.counts(), shots.probabilities.tolist()) == ({(0, 0, 0, 0): 3}, [1, 1, 1])
    assert gb.sample(U, gb.Superposition(UNEQUAL), shots=0).modes.shape == (0, 3)


@pytest.mark.parametrize(
    ("name", "rules"),
    [
        ("Bell", {"collision_free": True}),
        ("bunched terms", {"heralds": {0: 1}}),
        ("unequal photon numbers", {"min_photons": 2}),
        ("unequal photon numbers", {"detected": 1}),
        ("unequal photon numbers", {"heralds": {0: 0, 1: 0, 2: 0}, "collision_free": True}),
        ("unequal transmittance", {"detected": 2}),
        ("lossy unequal photon numbers", {"detected": (1, 2)}),
        ("lossy matrix", {"detected": 2, "heralds": {3: 1}}),
        ("clicks", {"detected": 3}),
        ("everything", {"detected": (2, 3), "heralds": {1: 1}}),
    ],
)
@pytest.mark.usefixtures("_enumerated_or_not")
def test_selected_shots_follow_the_definition_and_count_a_labs_trials(name, rules):
    matrix, state, keywords = arguments(name)
    selection = gb.PostSelect(**rules)
    shots = gb.sample(matrix, state, shots=10_000, rng=1, postselect=selection, **keywords)
    distribution, rate = kept_distribution(name, **rules)
    assert_follows(shots.counts(), distribution)
    assert shots.trials * rate == pytest.approx(10_000, rel=0.04)


@pytest.mark.usefixtures("_enumerated_or_not")
def test_heavy_loss_costs_no_trials_with_detected():
    noise, three = gb.Noise(transmittance=1e-20), gb.PostSelect(detected=3, max_trials=1)
    shots = gb.sample(
        U, gb.Superposition(BUNCHED), shots=5000, rng=1, noise=noise, postselect=three
    )
    assert_follows(shots.counts(), exact_distribution("bunched terms"))
    assert shots.trials == pytest.approx(5000 * 1e60, rel=0.05)


def test_trials_that_stop_early_leave_the_accepted_ones_as_they_are():
    matrix, state = unitary(60, 1)[:, :18], gb.Superposition(neighbours([1] * 15 + [0] * 3, 4, 1))
    first = gb.sample(matrix, state, shots=300, rng=1)
    kept = gb.sample(
        matrix, state, shots=300, rng=1, postselect=gb.PostSelect(heralds={0: 0, 1: 0})
    )
    is_accepted = ~first.occupations[:, :2].any(axis=1)
    assert 100 < is_accepted.sum() < 250
    assert not kept.occupations[:, :2].any()
    np.testing.assert_array_equal(kept.modes[is_accepted], first.modes[is_accepted])


@pytest.mark.parametrize("name", ["unequal photon numbers", "everything"])
@pytest.mark.usefixtures("_enumerated_or_not")
def test_neither_batches_nor_pickles_change_a_shot(name, monkeypatch):
    matrix, state, keywords = arguments(name)
    whole = gb.sample(matrix, state, shots=60, rng=1, **keywords)
    monkeypatch.setattr(superposed, "_MOST_NUMBERS", 100)
    sampler = gb.Sampler(matrix, state, rng=1, **keywords)
    parts = [sampler.sample(1), *pickle.loads(pickle.dumps(sampler)).batches(59)]
    np.testing.assert_array_equal(np.vstack([part.modes for part in parts]), whole.modes)
    if whole.probabilities is not None:
        found = np.hstack([part.probabilities for part in parts])
        np.testing.assert_array_equal(found, whole.probabilities)


@pytest.mark.usefixtures("_enumerated_or_not")
def test_a_stack_gives_the_shots_of_single_calls():
    stack, unequal, bunched = unitaries(4, 5), gb.Superposition(UNEQUAL), gb.Superposition(BUNCHED)
    dimmed = stack * np.random.default_rng(1).uniform(0.5, 1, (5, 1, 4))
    assert_matches_single_calls(stack, unequal, 8, "cpu")
    assert_matches_single_calls(dimmed, gb.Superposition(SHARED), 8, "cpu", lossy=True)
    assert_matches_single_calls(leaky(stack), unequal, 8, "cpu", lossy=True)
    assert_matches_single_calls(dimmed, bunched, 8, "cpu", lossy=True)
    two = gb.PostSelect(detected=2)
    assert_matches_single_calls(dimmed, bunched, 8, "cpu", lossy=True, postselect=two)
    noise = gb.Noise(transmittance=[0.5, 0.6, 0.7, 0.8])
    assert_matches_single_calls(stack, bunched, 8, "cpu", noise=noise, postselect=two)


def test_expectation_is_the_mean_over_the_shots():
    matrix, state, keywords = arguments("lossy matrix")
    exact = sum(p * s[0] * s[1] for s, p in exact_distribution("lossy matrix").items())
    job = matrix, state, lambda s: s[:, 0] * s[:, 1]
    assert gb.expectation(*job, shots=20_000, rng=1, **keywords) == pytest.approx(exact, abs=0.02)
    with pytest.raises(gb.InputError, match="Superposition"):
        gb.vjp(gb.expectation, *job, shots=10, **keywords)


def test_only_algorithm_b_samples_a_superposition():
    job = shallow(160, 2, 1), gb.Superposition(neighbours([1, 0] * 80, 2, 1))
    for algorithm in None, "fastest":
        assert gb.Sampler(*job, algorithm=algorithm).algorithm == "b"
    for function in gb.sample, gb.estimate:
        with pytest.raises(gb.InputError, match="'progressive' does not support a Superposition"):
            function(*job, algorithm="progressive")


def test_a_job_beyond_the_limits_is_refused_at_once_and_still_estimated():
    matrix, state = unitary(140, 1), gb.Superposition(random_terms([(1, 0) * 70, (0, 1) * 70], 1))
    with pytest.raises(gb.InputError, match=r"70 photons.*limit is 2\^62"):
        gb.Sampler(matrix, state)
    assert "would refuse" in str(gb.estimate(matrix, state))
    with pytest.raises(gb.InputError, match="range of a double"):
        gb.Sampler(U, gb.Superposition(normalised({**noon(512, 4), (128,) * 4: 1})))


def test_the_plan_counts_the_live_terms():
    def work(state):
        return gb.Sampler(gb.haar_unitary(900, columns=28, rng=1), state)._job.host_plan.work

    rows = 1 - np.eye(28, dtype=int)[:16]
    near = gb.Superposition(random_terms(rows.tolist(), 1))
    assert 6 < work(near) / work(27) < 9  # its terms are merged in twos
    apart = gb.Superposition(random_terms([(1, 0) * 14, (0, 1) * 14], 1))
    assert 1.2 < work(apart) / work(14) < 2


def test_many_independent_blocks_keep_their_probabilities():
    matrix = block_diag(*(unitary(60, seed)[:, :13] for seed in range(4)))
    state = ([1] * 12 + [0]) * 4
    swapped = [np.roll(state[:13], 1).tolist() + state[13:], state[:39] + state[39:][::-1]]
    terms = random_terms([state, *swapped], 1)
    assert_right_probabilities(
        gb.sample(matrix, gb.Superposition(terms), shots=4, rng=1), matrix, terms
    )
