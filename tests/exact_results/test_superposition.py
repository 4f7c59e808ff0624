"""Exact results for a superposed input, against the definition, Perceval and known physics."""

import functools
import itertools
import math

import numpy as np
import pytest
import scipy.linalg

import gpuboson as gb
from gpuboson._exact import superposed_outcomes

from ..devices import LEAKY, U
from ..oracles import SPLITTER, assert_same_distribution, outcomes, selected, unitary
from ..superpositions import (
    BELL,
    BUNCHED,
    CASES,
    SHARED,
    UNEQUAL,
    amplitude_by_definition,
    arguments,
    exact_distribution,
    kept_distribution,
    normalised,
    random_terms,
    superposed_distribution,
)

each_case = pytest.mark.parametrize("name", CASES)
RULES = [
    {"collision_free": True},
    {"min_photons": 2},
    {"heralds": {0: 1}},
    {"detected": 2},
    {"detected": (0, 1)},
]
close = functools.partial(np.testing.assert_allclose, rtol=0, atol=1e-12)


@pytest.fixture
def _without_tables(monkeypatch):
    """Makes `probability` take the sums that a large device needs, wherever they apply."""
    monkeypatch.setattr(superposed_outcomes, "work_of_each_table", lambda _: 1e12)


def as_arrays(distribution):
    return np.array(list(distribution)), np.array(list(distribution.values()))


def moments_of(distribution):
    occupations, probabilities = as_arrays(distribution)
    centred = occupations - probabilities @ occupations
    return probabilities @ occupations, (centred.T * probabilities) @ centred


def bell_pairs(pairs):
    """The product of so many Bell states, each in four modes."""
    choices = itertools.product(BELL, repeat=pairs)
    return gb.Superposition({sum(states, ()): 2 ** (-pairs / 2) for states in choices})


def noon(n, phase=0.0):
    return gb.Superposition(normalised({(n, 0): 1, (0, n): np.exp(1j * phase)}))


# The definition


@each_case
def test_the_distribution_is_that_of_the_definition(name):
    matrix, state, keywords = arguments(name)
    assert_same_distribution(
        gb.distribution(matrix, state, **keywords), exact_distribution(name), 1e-13
    )


@each_case
@pytest.mark.parametrize("by_sums", [False, True])
def test_probabilities_are_those_of_the_definition(name, by_sums, request):
    if by_sums:
        request.getfixturevalue("_without_tables")
    matrix, state, keywords = arguments(name)
    expected = exact_distribution(name)
    outputs = [s for photons in range(6) for s in outcomes(len(matrix), photons)]
    found = gb.probability(matrix, state, outputs, **keywords)
    close(found, [expected.get(s, 0) for s in outputs])
    one = max(expected, key=expected.get)
    assert gb.probability(matrix, state, one, **keywords) == pytest.approx(expected[one], 1e-12)


@each_case
def test_moments_bins_and_parities_are_those_of_the_definition(name):
    matrix, state, keywords = arguments(name)
    occupations, probabilities = as_arrays(exact_distribution(name))
    means, covariance = moments_of(exact_distribution(name))
    close(gb.mean_occupations(matrix, state, **keywords), means)
    close(gb.correlations(matrix, state, **keywords), covariance)
    masks = np.tril(np.ones((len(matrix),) * 2))
    close(
        gb.parities(matrix, state, masks, **keywords),
        probabilities @ (-1) ** (occupations @ masks.T),
    )
    binned = gb.binned_distribution(matrix, state, [[0], range(1, len(matrix))], **keywords)
    expected = np.zeros(binned.shape)
    np.add.at(expected, (occupations[:, 0], occupations[:, 1:].sum(axis=1)), probabilities)
    close(binned, expected)


@pytest.mark.parametrize("rules", RULES, ids=str)
@pytest.mark.parametrize("name", ["unequal photon numbers", "lossy NOON", "clicks", "everything"])
def test_post_selection(name, rules):
    matrix, state, keywords = arguments(name)
    keywords["postselect"] = gb.PostSelect(**rules)
    expected, acceptance = kept_distribution(name, **rules)
    assert_same_distribution(gb.distribution(matrix, state, **keywords), expected, 1e-12)
    close(gb.outcome_table(matrix, state, **keywords).acceptance, acceptance)
    outputs = list(exact_distribution(name))
    close(gb.probability(matrix, state, outputs, **keywords), [expected.get(s, 0) for s in outputs])
    close(gb.mean_occupations(matrix, state, **keywords), moments_of(expected)[0])


@pytest.mark.parametrize("terms", [BELL, SHARED, BUNCHED, UNEQUAL])
def test_amplitudes_are_those_of_the_definition(terms):
    outputs = [s for photons in range(5) for s in outcomes(4, photons)]
    expected = [amplitude_by_definition(U, terms, s) for s in outputs]
    close(gb.amplitude(U, gb.Superposition(terms), outputs), expected)
    close(gb.amplitude(U, gb.Superposition(terms), np.array(outputs[-40])), expected[-40])


def test_with_loss_only_the_outcomes_of_the_largest_terms_have_an_amplitude():
    state, outputs = gb.Superposition(UNEQUAL), list(outcomes(4, 3))
    expected = [amplitude_by_definition(LEAKY, UNEQUAL, s) for s in outputs]
    close(gb.amplitude(LEAKY, state, outputs, lossy=True), expected)
    with pytest.raises(gb.InputError, match="only outcomes that hold all 3 photons"):
        gb.amplitude(LEAKY, state, [1, 1, 0, 0], lossy=True)


@pytest.mark.parametrize("by_sums", [False, True])
@pytest.mark.parametrize("threshold", [False, True])
def test_each_matrix_of_a_stack_has_its_own_loss(by_sums, threshold, request):
    if by_sums:
        request.getfixturevalue("_without_tables")
    stack = np.array([LEAKY, U, 0.5 * U, U * [0.9, 0, 0.5, 1], 0 * U])
    state, detectors = gb.Superposition(UNEQUAL), {"threshold": threshold}
    keywords = {"lossy": True, "detectors": gb.Detectors(**detectors)}
    table = gb.outcome_table(stack, state, **keywords)
    distributions = [superposed_distribution(a, UNEQUAL, 1, detectors) for a in stack]
    expected = np.array([[one.get(tuple(s), 0) for s in table.outcomes] for one in distributions])
    close(table.probabilities, expected)
    close(gb.probability(stack, state, table.outcomes, **keywords), expected)
    close(gb.mean_occupations(stack, state, **keywords), expected @ table.outcomes)
    close(gb.correlations(stack, state, **keywords), [moments_of(d)[1] for d in distributions])


@pytest.mark.parametrize("by_sums", [False, True])
@pytest.mark.parametrize("matrix", [LEAKY, [LEAKY] * 3], ids=["one matrix", "stack"])
def test_the_probabilities_of_shots(matrix, by_sums, request):
    if by_sums:
        request.getfixturevalue("_without_tables")
    shots = gb.sample([LEAKY] * 3, gb.Superposition(SHARED), shots=20, rng=1, lossy=True)
    exact = exact_distribution("lossy matrix")
    expected = [[exact[tuple(s)] for s in one.occupations] for one in shots]
    close(gb.probability(matrix, gb.Superposition(SHARED), shots, lossy=True), expected)
    close(gb.probability(LEAKY, shots[1].input_state, shots[1], lossy=True), expected[1])


def test_an_empty_stack_and_no_outcomes():
    state, none = gb.Superposition(UNEQUAL), np.zeros((0, 4, 4))
    assert gb.outcome_table(none, state, lossy=True).probabilities.shape == (0, 35)
    assert gb.probability(none, state, [[1, 0, 0, 0]], lossy=True).shape == (0, 1)
    assert gb.amplitude(none, state, [[1, 0, 0, 0]]).shape == (0, 1)
    assert gb.correlations(none, state).shape == (0, 4, 4)
    assert gb.binned_distribution(none, state, [[0]]).shape == (0, 4)
    assert gb.probability(U, state, np.zeros((0, 4), int)).shape == (0,)


@pytest.mark.parametrize("state", [(0, 0, 0, 0), (0, 1, 0, 0), (1, 1, 0, 1), (2, 0, 3, 0)])
@pytest.mark.parametrize("name", ["Bell", "unequal transmittance", "lossy matrix", "everything"])
def test_one_term_gives_the_results_of_its_fock_state(state, name):
    matrix, _, keywords = arguments(name)
    one = gb.Superposition({state: 1j})
    table, expected = (gb.outcome_table(matrix, x, **keywords) for x in (one, state))
    assert table.outcomes.tolist() == expected.outcomes.tolist()
    close(table.probabilities, expected.probabilities)
    close(gb.probability(matrix, one, table.outcomes, **keywords), expected.probabilities)
    close(*(gb.correlations(matrix, x, **keywords) for x in (one, state)))
    close(gb.amplitude(U, one, table.outcomes), 1j * gb.amplitude(U, state, table.outcomes))


# Perceval


@pytest.mark.parametrize("terms", [BELL, BUNCHED, UNEQUAL], ids=["Bell", "bunched", "unequal"])
@pytest.mark.parametrize("is_real", [False, True])
def test_percevals_exact_probabilities(terms, is_real):
    pcvl = pytest.importorskip("perceval")
    vector = pcvl.StateVector()
    for state, amplitude in terms.items():
        vector += pcvl.StateVector(list(state)) * amplitude
    processor = pcvl.Processor("SLOS", 4)
    before, after = ([0.3, 0, 0.1, 0], [0, 0.2, 0, 0.5]) if is_real else np.zeros((2, 4))
    for losses in before, None, after:
        if losses is None:
            processor.add(0, pcvl.Unitary(pcvl.Matrix(U)))
            continue
        for mode in np.flatnonzero(losses).tolist():
            processor.add(mode, pcvl.LC(losses[mode]))
    if is_real:
        processor.add(0, pcvl.Detector.threshold())
        processor.add(2, pcvl.Detector.ppnr(2))
    processor.min_detected_photons_filter(0)
    processor.with_input(vector)
    expected = {tuple(s): p for s, p in processor.probs(precision=0)["results"].items()}
    found = gb.distribution(
        U,
        gb.Superposition(terms),
        noise=gb.Noise(transmittance=1 - np.array(before)),
        detectors=gb.Detectors(
            efficiency=1 - np.array(after), pixels=[1, None, 2, None] if is_real else None
        ),
    )
    assert_same_distribution(found, expected)


# Known physics


@pytest.mark.parametrize("transmittance", [1, 0.01])
def test_a_bell_state_reaches_tsirelsons_bound(transmittance):
    def rotation(angle):
        return [[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]]

    angles = np.array([(0, 1), (0, 3), (2, 1), (2, 3)]) * math.pi / 8
    stack = [scipy.linalg.block_diag(rotation(a), rotation(b)) for a, b in angles]
    state, noise = gb.Superposition(BELL), gb.Noise(transmittance=transmittance)
    found = gb.parities(
        stack, state, [0, 1, 0, 1], noise=noise, postselect=gb.PostSelect(detected=2)
    )
    close(found, np.cos(2 * (angles[:, 0] - angles[:, 1])))
    close(found @ [1, -1, 1, 1], 2 * math.sqrt(2))
    close(gb.correlations(stack, state, noise=noise)[:, 0, 2], found * transmittance**2 / 4)
    close(gb.mean_occupations(stack, state, noise=noise), transmittance / 2)


@pytest.mark.parametrize("n", [1, 2, 5, 50, 200])
@pytest.mark.parametrize("arms", [(1, 1), (0.99, 0.99), (1, 0.98)])
def test_noon_fringes_lose_their_visibility_with_loss(n, arms):
    """Only the shots with all n photons show the fringe, and the rest have an even chance."""
    phase, (a, b) = 0.7, arms
    noise = gb.Noise(transmittance=arms)
    table = gb.outcome_table(SPLITTER, noon(n, phase), noise=noise)
    seen, k = table.outcomes.sum(axis=1), table.outcomes[:, 1]
    ways = np.array([math.comb(int(s), int(j)) / 2 ** int(s) for s, j in zip(seen, k, strict=True)])
    thinned = [
        math.comb(n, s) * sum(t**s * (1 - t) ** (n - s) for t in arms) / 2 for s in range(n + 1)
    ]
    fringe = (seen == n) * (-1.0) ** k * (a * b) ** (n / 2) * math.cos(phase)
    expected = ways * (np.array(thinned)[seen] + fringe)
    np.testing.assert_allclose(table.probabilities, expected, rtol=1e-10, atol=1e-250)
    some = [0, n // 2, n, len(seen) // 20, len(seen) // 8]
    found = gb.probability(SPLITTER, noon(n, phase), table.outcomes[some], noise=noise)
    np.testing.assert_allclose(found, expected[some], rtol=1e-9)


def test_bunched_terms_keep_their_digits():
    """The splitter is its own inverse, so it turns the image of |a, b> back into that state."""
    a, b = 70, 50
    outputs = list(outcomes(2, a + b))
    plus = np.array([math.comb(a, j) for j in range(a + 1)], object)
    minus = np.array([math.comb(b, j) * (-1) ** j for j in range(b + 1)], object)
    coefficients = np.convolve(plus, minus)
    terms = {
        s: c * math.sqrt(math.comb(a + b, a) / math.comb(a + b, s[0]) / 2 ** (a + b))
        for s, c in zip(outputs, coefficients, strict=True)
    }
    found = gb.distribution(SPLITTER, gb.Superposition(terms))
    assert found.pop((a, b)) == pytest.approx(1, abs=1e-13)
    assert max(found.values()) < 1e-26


def test_the_noise_of_a_forbidden_bunched_term_does_not_reach_another():
    """|50, 50> gives no odd outcome, so there only the other term is left, however rare it is."""
    state, odd = gb.Superposition({(50, 50): 0.6, (100, 0): 0.8}), range(1, 100, 2)
    expected = [0.8 * math.sqrt(math.comb(100, k) / 2**100) for k in odd]
    found = gb.amplitude(SPLITTER, state, [(100 - k, k) for k in odd])
    np.testing.assert_allclose(found, expected, rtol=1e-9)


# Cancellation between terms


def test_post_selection_does_not_magnify_the_noise_of_terms_that_cancel():
    matrix = unitary(4, 7)
    # This state leaves the matrix as |2, 0, 0, 0>.
    terms = {
        s: np.conj(amplitude_by_definition(matrix, {s: 1}, (2, 0, 0, 0))) for s in outcomes(4, 2)
    }
    state, rules = gb.Superposition(terms), gb.PostSelect(heralds={1: 1})
    assert 0 < gb.probability(matrix, state, list(outcomes(4, 2)))[1:].max() < 1e-30
    for noise in None, gb.Noise(transmittance=0.5):
        with pytest.raises(gb.InputError, match="keeps no outcome that can occur"):
            gb.distribution(matrix, state, noise=noise, postselect=rules)
        with pytest.raises(gb.InputError, match="keeps no outcome that can occur"):
            gb.probability(matrix, state, [1, 1, 0, 0], noise=noise, postselect=rules)
    dark = gb.Detectors(dark_count=[0, 1e-40, 0, 0])
    close(gb.distribution(matrix, state, detectors=dark, postselect=rules)[2, 1, 0, 0], 1)


def test_a_selection_that_the_terms_all_but_forbid_is_refused():
    rules = gb.PostSelect(collision_free=True)
    matrix = scipy.linalg.block_diag(1, unitary(2, 1)) @ scipy.linalg.block_diag(SPLITTER, 1)
    found = gb.distribution(matrix, noon_in_three_modes(1e-3), postselect=rules)
    expected = selected(superposed_distribution(matrix, noon_in_three_modes(1e-3).terms), True)[0]
    assert_same_distribution(found, expected, 1e-9)
    with pytest.raises(gb.InputError, match="all but forbids"):
        gb.distribution(
            matrix, noon_in_three_modes(1e-12), postselect=gb.PostSelect(heralds={0: 1})
        )


def noon_in_three_modes(phase):
    return gb.Superposition({(*state, 0): c for state, c in noon(2, phase).terms.items()})


def test_a_rare_term_keeps_its_digits_under_post_selection():
    terms = {(0, 0, 0, 0): 1} | {state: 1e-30 * c for state, c in BELL.items()}
    found = gb.distribution(U, gb.Superposition(terms), postselect=gb.PostSelect(min_photons=1))
    assert_same_distribution(found, exact_distribution("Bell"), 1e-13)


# Large inputs


def test_independent_bell_pairs_multiply():
    pairs, noise = 7, gb.Noise(transmittance=0.7)
    blocks = [unitary(4, seed) for seed in range(pairs)]
    matrix, state = scipy.linalg.block_diag(*blocks), bell_pairs(pairs)
    singles = [superposed_distribution(block, BELL, 0.7) for block in blocks]
    parts = [(1, 0, 1, 0), (0, 2, 0, 0)] * 3
    for last in (0, 1, 0, 1), (0, 0, 0, 1):
        expected = math.prod(one[s] for one, s in zip(singles, [*parts, last], strict=True))
        found = gb.probability(matrix, state, sum([*parts, last], ()), noise=noise)
        assert found == pytest.approx(expected, rel=1e-10, abs=0)
    means, covariances = zip(*map(moments_of, singles), strict=True)
    close(gb.mean_occupations(matrix, state, noise=noise), np.hstack(means))
    close(gb.correlations(matrix, state, noise=noise), scipy.linalg.block_diag(*covariances))


def test_the_sums_and_the_full_distribution_agree_on_a_larger_device(request):
    matrix = unitary(8, 2) @ np.diag(np.linspace(0.7, 1, 8)) @ unitary(8, 3)
    state = gb.Superposition(random_terms(list(outcomes(8, 5))[::40], 5))
    keywords = {"lossy": True, "noise": gb.Noise(transmittance=np.linspace(1, 0.6, 8))}
    table = gb.outcome_table(matrix, state, **keywords)
    close(table.probabilities @ table.outcomes, gb.mean_occupations(matrix, state, **keywords))
    request.getfixturevalue("_without_tables")
    found = gb.probability(matrix, state, table.outcomes[::-97], **keywords)
    np.testing.assert_allclose(found, table.probabilities[::-97], rtol=1e-10)


def test_jobs_that_are_too_large_are_refused():
    matrix, state = unitary(40, 1), bell_pairs(10)
    with pytest.raises(gb.InputError, match="outcomes of 20 photons in 40 modes"):
        gb.outcome_table(matrix, state)
    with pytest.raises(gb.InputError, match="with dark_count, .* need the full distribution"):
        gb.probability(matrix, state, [1, 0] * 20, detectors=gb.Detectors(dark_count=0.1))
    with pytest.raises(gb.InputError, match="ones in which no photon is lost"):
        gb.probability(matrix, state, [1, 0, 0] * 13 + [1], noise=gb.Noise(transmittance=0.5))
    bright = gb.Superposition(normalised({(100, 0, 0, 0): 1, (0, 40, 30, 30): 1}))
    with pytest.raises(gb.InputError, match="Superposition of 2 terms and with 4 loss modes"):
        gb.outcome_table(LEAKY, bright, lossy=True)
