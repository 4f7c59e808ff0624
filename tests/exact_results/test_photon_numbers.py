"""The exact results for sources of several identical photons."""

import itertools
import math
from collections import defaultdict

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._exact import multiphoton_clicks, multiphoton_tables
from gpuboson.sources import coherent, spdc, thermal

from ..devices import (
    LEAKY,
    PHOTON_NUMBER_DEVICES,
    UNEQUAL,
    VISIBILITIES,
    U,
    arguments,
    exact_distribution,
    kept_distribution,
)
from ..oracles import SPLITTER, assert_same_distribution, device_distribution, selected, unitary

each_device = pytest.mark.parametrize("name", PHOTON_NUMBER_DEVICES)
CLICKS = gb.Detectors(threshold=True)
RULES = [{"detected": (3, 4)}, {"heralds": {0: 1}}, {"collision_free": True, "min_photons": 1}]


def moments_of(distribution):
    outcomes, p = np.array(list(distribution), float), np.array(list(distribution.values()))
    means = p @ outcomes
    return means, (outcomes - means).T * p @ (outcomes - means)


def forbid(monkeypatch, *methods):
    """Makes these methods seem too expensive."""
    if "fock" in methods:
        monkeypatch.setattr(multiphoton_tables, "multiphoton_fock_work", lambda _: math.inf)
        monkeypatch.setattr(multiphoton_tables.CountedOutcomes, "work", math.inf)
    if "grid" in methods:
        monkeypatch.setattr(multiphoton_tables.MultiphotonGrid, "work", math.inf)


@each_device
@pytest.mark.parametrize("forbidden", ["fock", "grid"])
def test_distributions_follow_the_definition(name, forbidden, monkeypatch):
    forbid(monkeypatch, forbidden)
    matrix, state, keywords = arguments(name)
    expected = exact_distribution(name)
    assert_same_distribution(gb.distribution(matrix, state, **keywords), expected, 1e-13)
    found = gb.probability(matrix, state, list(expected), **keywords)
    np.testing.assert_allclose(found, list(expected.values()), rtol=1e-9)
    binned = gb.binned_distribution(matrix, state, [[0, 2], [1]], **keywords)
    for s, p in expected.items():
        binned[s[0] + s[2], s[1]] -= p
    assert np.abs(binned).max() < 1e-13
    for rules in RULES:
        kept, acceptance = kept_distribution(name, **rules)
        table = gb.outcome_table(matrix, state, postselect=gb.PostSelect(**rules), **keywords)
        assert_same_distribution(dict(zip(map(tuple, table[0]), table[1], strict=True)), kept)
        assert table.acceptance == pytest.approx(acceptance, rel=1e-10)


@each_device
def test_single_patterns_follow_the_definition(name, monkeypatch):
    forbid(monkeypatch, "fock", "grid")
    matrix, state, keywords = arguments(name)
    for rules in {}, RULES[1]:
        kept, _ = kept_distribution(name, **rules)
        outcomes = [*list(kept)[:: 1 + len(kept) // 5], (1, 40, 0, 0)]
        found = gb.probability(
            matrix, state, outcomes, postselect=gb.PostSelect(**rules), **keywords
        )
        np.testing.assert_allclose(found, [kept.get(s, 0) for s in outcomes], rtol=1e-9)


def test_a_short_table_goes_pattern_by_pattern(monkeypatch):
    forbid(monkeypatch, "fock", "grid")
    matrix, state, keywords = arguments("pairs and everything")
    found = gb.distribution(matrix, state, postselect=gb.PostSelect(detected=2), **keywords)
    assert_same_distribution(found, kept_distribution("pairs and everything", detected=2)[0])


@each_device
def test_moments_and_parities_follow_the_definition(name):
    matrix, state, keywords = arguments(name)
    masks = np.array([[1, 0, 0, 0], [1, 0, 1, 1]])
    for rules in {}, RULES[1]:
        kept, _ = kept_distribution(name, **rules)
        keywords["postselect"] = gb.PostSelect(**rules)
        means, covariances = moments_of(kept)
        np.testing.assert_allclose(gb.mean_occupations(matrix, state, **keywords), means, rtol=1e-9)
        assert np.abs(gb.correlations(matrix, state, **keywords) - covariances).max() < 1e-11
        parities = sum(p * (-1.0) ** (masks @ s) for s, p in kept.items())
        assert np.abs(gb.parities(matrix, state, masks, **keywords) - parities).max() < 1e-11


@pytest.mark.parametrize("method", ["_ByRecurrence", "_ByMixture"])
@pytest.mark.parametrize("detectors", [{"threshold": True}, {"pixels": 3, "efficiency": 1e-7}])
@pytest.mark.parametrize(
    ("state", "noise"),
    [
        ((2, 0, 1, 0), {"photon_numbers": UNEQUAL, "indistinguishability": 0.7}),
        ((1, 1, 1, 0), {"photon_numbers": UNEQUAL, "visibilities": np.full((3, 3), 0.6)}),
        ((1, 1, 0, 0), {"photon_numbers": [[0.999, 0, 0, 0.001], [0.9999, 0, 0.0001]]}),
    ],
)
def test_each_method_for_the_moments_of_clicks(method, detectors, state, noise, monkeypatch):
    monkeypatch.setattr(getattr(multiphoton_clicks, method), "work", -1)
    means, covariances = moments_of(device_distribution(LEAKY, state, True, noise, detectors))
    keywords = {"lossy": True, "noise": gb.Noise(**noise), "detectors": gb.Detectors(**detectors)}
    np.testing.assert_allclose(gb.mean_occupations(LEAKY, state, **keywords), means, rtol=1e-9)
    assert np.abs(gb.correlations(LEAKY, state, **keywords) - covariances).max() < 1e-9 * min(means)


@pytest.mark.parametrize("detectors", [gb.Detectors(), gb.Detectors(pixels=2, dark_count=0.01)])
def test_a_stack_gives_the_results_of_its_matrices(detectors):
    stack = np.array([U, LEAKY, 0.1 * U])
    noise = gb.Noise(photon_numbers=[spdc(0.1), thermal(0.02)], indistinguishability=0.9)
    keywords = {"lossy": True, "noise": noise, "detectors": detectors}
    selection = {"postselect": gb.PostSelect(detected=2)}
    for function, more in [
        (lambda *job, **given: gb.outcome_table(*job, **given)[1], ()),
        (lambda *job, **given: gb.outcome_table(*job, **given, **selection)[1], ()),
        (gb.probability, ([[1, 0, 1, 0], [0, 2, 1, 0]],)),
        (lambda *job, **given: gb.probability(*job, **given, **selection), ([1, 0, 1, 0],)),
        (gb.binned_distribution, ([[0, 1], [3]],)),
        (gb.parities, ([1, 1, 0, 0],)),
        (gb.correlations, ()),
    ]:
        singly = np.array([function(matrix, 2, *more, **keywords) for matrix in stack])
        np.testing.assert_allclose(function(stack, 2, *more, **keywords), singly, atol=1e-11)
        assert function(stack[:0], 2, *more, **keywords).shape == singly[:0].shape


@pytest.mark.parametrize("rules", [{}, {"detected": 2}])
def test_each_scattershot_source_has_its_own_list(rules):
    sources, visibilities = gb.Scattershot(2, sources=[0, 1, 3]), np.array(VISIBILITIES)
    shots = gb.sample(
        U, sources, shots=12, rng=1, detectors=CLICKS, postselect=gb.PostSelect(**rules)
    )
    noise = gb.Noise(photon_numbers=UNEQUAL, visibilities=visibilities)
    found = gb.probability(
        U, sources, shots, noise=noise, detectors=CLICKS, postselect=gb.PostSelect(**rules)
    )
    for p, inputs, outcome in zip(found, shots.inputs, shots.occupations, strict=True):
        fired = np.searchsorted([0, 1, 3], np.sort(inputs))
        own = {
            "photon_numbers": [UNEQUAL[j] for j in fired],
            "visibilities": visibilities[np.ix_(fired, fired)],
        }
        state = np.bincount(inputs, minlength=4)
        expected, _ = selected(
            device_distribution(U, state, False, own, {"threshold": True}), **rules
        )
        assert p == pytest.approx(expected[tuple(outcome)], rel=1e-9)


@pytest.mark.parametrize("mean", [0.02, 0.4])
def test_equal_thermal_sources_stay_thermal(mean):
    matrix, noise = unitary(3, 5), gb.Noise(photon_numbers=thermal(mean))
    outcomes, found, _ = gb.outcome_table(matrix, 3, noise=noise)
    expected = (mean / (1 + mean)) ** outcomes.sum(axis=1) / (1 + mean) ** 3
    assert np.abs(found - expected).max() < 2e-12
    assert 0 <= 1 - found.sum() < 2e-12


def test_an_outcome_beyond_the_table_still_has_its_probability():
    noise = gb.Noise(photon_numbers=[0.5, 0.499, 0.001], transmittance=0.01)
    assert gb.outcome_table(U, 4, noise=noise).outcomes.sum(axis=1).max() < 8
    expected = gb.probability(U, [2, 2, 2, 2], [3, 1, 2, 2]) * (0.001 * 0.01**2) ** 4
    for detectors in gb.Detectors(), gb.Detectors(pixels=10**6):
        found = gb.probability(U, 4, [3, 1, 2, 2], noise=noise, detectors=detectors)
        assert found == pytest.approx(expected, rel=1e-5, abs=0)


def test_heavy_loss_costs_no_digits():
    """So few photons survive that four clicks are four photons, and each input is a Fock state."""
    matrix, lists, loss = unitary(6, 2), np.array(spdc(0.3)), 1e-14
    keywords = {"noise": gb.Noise(photon_numbers=lists, transmittance=loss), "detectors": CLICKS}
    moments = [sum(p * math.comb(k, t) for k, p in enumerate(lists)) for t in range(5)]
    outcome = 1, 0, 1, 1, 0, 1
    expected = loss**4 * sum(
        math.prod(moments[t] for t in state) * gb.probability(matrix, [*state, 0, 0], outcome)
        for state in itertools.product(range(5), repeat=4)
        if sum(state) == 4
    )
    assert gb.probability(matrix, 4, outcome, **keywords) == pytest.approx(expected, 1e-9, 0)
    assert gb.distribution(matrix, 4, **keywords)[outcome] == pytest.approx(expected, 1e-9, 0)


@pytest.mark.parametrize("pairs", [1e-4, 1e-7])
@pytest.mark.parametrize("threshold", [True, False])
@pytest.mark.filterwarnings("ignore:.*the ends of photon_numbers matter")
def test_a_selection_that_interference_suppresses_gets_more_inputs(pairs, threshold):
    """Two photons never leave a splitter by both sides, so only the rare extra ones are kept."""
    noise = {"photon_numbers": [0, 1 - pairs - 1e-13, pairs, 1e-13]}
    matrix, rules = np.array([[1, 1], [0.6, -0.6], [0.8, -0.8]]) / np.sqrt(2), {0: 1, 1: 1}
    whole = device_distribution(matrix, (1, 1), False, noise, {"threshold": threshold})
    kept, acceptance = selected(whole, heralds=rules)
    keywords = {
        "noise": gb.Noise(**noise),
        "detectors": gb.Detectors(threshold=threshold),
        "postselect": gb.PostSelect(heralds=rules),
    }
    assert_same_distribution(gb.distribution(matrix, 2, **keywords), kept, 1e-9)
    assert gb.outcome_table(matrix, 2, **keywords).acceptance == pytest.approx(acceptance, 1e-9, 0)
    found = gb.probability(matrix, 2, list(kept), **keywords)
    np.testing.assert_allclose(found, list(kept.values()), rtol=0, atol=1e-9)


def test_a_selection_that_needs_outcomes_beyond_the_table_is_refused():
    matrix, herald = gb.nearest_isometry(np.eye(4) + 1e-6 * U), gb.PostSelect(heralds={3: 1})
    keywords = {"noise": gb.Noise(photon_numbers=spdc(0.2)), "postselect": herald}
    with pytest.raises(gb.InputError, match="give `detected` an upper limit"):
        gb.distribution(matrix, 2, **keywords)
    weights = np.abs(matrix[3, :2]) ** 2
    assert 0.1 < gb.probability(matrix, 2, [0, 1, 0, 1], **keywords) * sum(weights) / weights[0] < 1


def test_a_selection_that_interference_forbids_is_refused():
    noise, both = gb.Noise(photon_numbers=[0.5, 0.5]), gb.PostSelect(heralds={0: 1, 1: 1})
    with pytest.raises(gb.InputError, match="cannot succeed"):
        gb.distribution(SPLITTER, 2, noise=noise, postselect=both)
    with pytest.raises(gb.InputError, match="cannot succeed"):
        gb.probability(SPLITTER, 2, [1, 1], noise=noise, postselect=both)


def test_bright_coherent_light_with_random_phases():
    matrix, means, outcome = LEAKY[:3, :2], np.array([9.0, 5.0]), np.array([4, 2, 5])
    phases = np.exp(2j * np.pi * np.outer([0, 1], range(64)) / 64)
    light = np.abs(matrix @ (np.sqrt(means)[:, None] * phases)).T ** 2
    keywords = {"lossy": True, "noise": gb.Noise(photon_numbers=list(map(coherent, means)))}
    poisson = np.exp(-light) * light**outcome / [math.factorial(s) for s in outcome]
    found = gb.probability(matrix, 2, outcome, **keywords)
    assert found == pytest.approx(poisson.prod(axis=1).mean(), rel=1e-9)
    parity = np.exp(-2 * light[:, 0]).mean()
    assert gb.parities(matrix, 2, [1, 0, 0], **keywords) == pytest.approx(parity, abs=1e-10)
    clicks = gb.mean_occupations(matrix, 2, detectors=CLICKS, **keywords)
    np.testing.assert_allclose(clicks, 1 - np.exp(-light).mean(axis=0), rtol=1e-9)


def test_hundreds_of_photons_neither_overflow_nor_exceed_the_engine():
    noise = gb.Noise(photon_numbers=thermal(10), transmittance=0.9)
    outcomes, found, _ = gb.outcome_table([[1]], [30], noise=noise)
    assert outcomes.max() > 512
    expected = [math.comb(k + 29, k) * 0.9**k * 0.1**30 for k in outcomes[:, 0].tolist()]
    assert np.abs(found - expected).max() < 1e-11
    noise = gb.Noise(photon_numbers=coherent(360), transmittance=0.4)
    assert gb.parities(np.eye(2), 2, [[0, 0], [1, 0]], noise=noise) == pytest.approx(
        [1, 0], abs=1e-9
    )


@pytest.mark.parametrize(("sources", "brightest"), [(150, 1.5), (3, 4)])
@pytest.mark.filterwarnings("ignore:the matrix has more columns")
def test_the_moments_of_thermal_light_are_those_of_a_gaussian_state(sources, brightest):
    matrix, means = unitary(sources, 1)[:4], np.linspace(0.05, brightest, sources)
    coherences = 0.8 * (matrix * means) @ matrix.conj().T
    n, squares = coherences.diagonal().real, np.abs(coherences) ** 2
    noise = gb.Noise(photon_numbers=list(map(thermal, means)), transmittance=0.8)
    job, keywords = (matrix, sources), {"lossy": True, "noise": noise}
    np.testing.assert_allclose(gb.mean_occupations(*job, **keywords), n, rtol=1e-9)
    np.testing.assert_allclose(gb.correlations(*job, **keywords), squares + np.diag(n), atol=1e-8)
    keywords["detectors"], both = CLICKS, np.outer(1 + n, 1 + n)
    np.testing.assert_allclose(gb.mean_occupations(*job, **keywords), n / (1 + n), rtol=1e-9)
    expected = np.where(np.eye(len(n)), n / both, 1 / (both - squares) - 1 / both)
    np.testing.assert_allclose(gb.correlations(*job, **keywords), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("threshold_heralds", [True, False])
def test_heralded_down_conversion_agrees_with_the_walrus(threshold_heralds, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")  # compiling would take longer than these sums
    from thewalrus import quantum, symplectic, threshold_detection_prob

    squeezings, herald_efficiency, transmittance = [0.3, 0.2], 0.6, 0.7
    transfer = np.zeros((6, 4), complex)  # from two idlers and two signals to the detectors
    transfer[:2, :2] = math.sqrt(herald_efficiency) * np.eye(2)
    transfer[2:, 2:] = math.sqrt(transmittance) * LEAKY[:, :2]
    covariance = np.eye(8)
    for j, r in enumerate(squeezings):
        squeezer = symplectic.expand(symplectic.two_mode_squeezing(r, 0), [j, j + 2], 4)
        covariance = squeezer @ covariance @ squeezer.T
    _, covariance = symplectic.passive_transformation(np.zeros(8), covariance, transfer)

    def gaussian(modes, counts=None, clicks=None):
        """The probability of these counts in the first `modes`, or of these clicks."""
        mean, reduced = quantum.reduced_gaussian(np.zeros(12), covariance, modes)
        if clicks:
            return threshold_detection_prob(mean, reduced, np.array(clicks)).real
        return quantum.density_matrix_element(mean, reduced, counts, counts).real

    def counted(outcome):
        """The probability that both heralds fire, and that the other modes count this."""
        rest = list(range(2, 2 + len(outcome)))
        if not threshold_heralds:
            return gaussian([0, 1, *rest], [1, 1, *outcome])
        return sum(
            (-1) ** len(dark) * (gaussian(modes, [0] * len(dark) + outcome) if modes else 1)
            for dark in ([], [0], [1], [0, 1])
            for modes in [dark + rest]
        )

    lists = [
        spdc(r, herald_efficiency=herald_efficiency, threshold=threshold_heralds)
        for r in squeezings
    ]
    keywords = {"lossy": True, "noise": gb.Noise(photon_numbers=lists, transmittance=transmittance)}
    table = gb.distribution(LEAKY, 2, **keywords)
    for outcome in [0, 0, 0, 0], [1, 0, 1, 0], [0, 2, 0, 1], [1, 1, 1, 1]:
        expected = counted(outcome) / counted([])
        assert gb.probability(LEAKY, 2, outcome, **keywords) == pytest.approx(expected, rel=1e-7)
        assert table[tuple(outcome)] == pytest.approx(expected, rel=1e-7)
    if threshold_heralds:
        for clicks, p in gb.distribution(LEAKY, 2, detectors=CLICKS, **keywords).items():
            expected = gaussian(list(range(6)), clicks=[1, 1, *clicks]) / counted([])
            assert p == pytest.approx(expected, rel=1e-7)


def test_identical_second_photons_agree_with_perceval():
    import perceval as pcvl

    brightness, g2 = 0.8, 0.1
    pair = (1 - brightness * g2 - math.sqrt(1 - 2 * brightness * g2)) / g2
    model = pcvl.NoiseModel(
        brightness=brightness, g2=g2, g2_distinguishable=False, transmittance=0.7
    )
    processor = pcvl.Processor("SLOS", pcvl.Unitary(pcvl.Matrix(U)), noise=model)
    processor.min_detected_photons_filter(0)
    processor.with_input(pcvl.BasicState([2, 0, 1, 0]))
    expected = defaultdict(float)
    for outcome, p in processor.probs(precision=0)["results"].items():
        expected[tuple(outcome)] += p
    noise = gb.Noise(photon_numbers=[1 - brightness, brightness - pair, pair], transmittance=0.7)
    assert_same_distribution(gb.distribution(U, [2, 0, 1, 0], noise=noise), expected)


def test_the_methods_agree_for_long_lists(monkeypatch):
    noise = gb.Noise(photon_numbers=spdc(0.33), transmittance=0.6, indistinguishability=0.9)
    matrix, keywords = unitary(10, 3), {"noise": noise, "detectors": CLICKS}
    table = gb.distribution(matrix, 4, **keywords)
    kept = gb.distribution(matrix, 4, postselect=gb.PostSelect(detected=4), **keywords)
    assert_same_distribution(kept, selected(table, detected=4)[0])
    assert np.abs(gb.correlations(matrix, 4, **keywords) - moments_of(table)[1]).max() < 1e-10
    forbid(monkeypatch, "fock", "grid")
    outcomes = list(table)[100::300]
    found = gb.probability(matrix, 4, outcomes, **keywords)
    np.testing.assert_allclose(found, [table[s] for s in outcomes], rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("visibility", [1, 0.8])
def test_a_counted_outcome_of_many_sources(visibility, monkeypatch):
    matrix, outcome = unitary(40, 1), [2, 1, 1, 1, 1] + [0] * 35
    noise = gb.Noise(photon_numbers=spdc(0.15), transmittance=0.6, indistinguishability=visibility)
    backwards = gb.probability(matrix, 7, outcome, noise=noise)
    forbid(monkeypatch, "fock", "grid")
    assert gb.probability(matrix, 7, outcome, noise=noise) == pytest.approx(backwards, 1e-9, 0)


@pytest.mark.parametrize(("state", "lists"), [(0, spdc(0.1)), (2, [1])])
def test_without_light_there_are_only_dark_counts(state, lists):
    noise, detectors = gb.Noise(photon_numbers=lists), gb.Detectors(pixels=2, dark_count=0.1)
    assert gb.distribution(U, state, noise=noise) == {(0, 0, 0, 0): 1}
    assert gb.probability(U, state, [[0] * 4, [1] * 4], noise=noise).tolist() == [1, 0]
    found = gb.correlations(U, state, noise=noise, detectors=detectors)
    np.testing.assert_allclose(found, 0.09 * np.eye(4), atol=1e-12)


@pytest.mark.parametrize(
    ("function", "more"),
    [
        (gb.distribution, ()),
        (gb.probability, ([1] * 30 + [0] * 30,)),
        (gb.binned_distribution, ([[0], [1]],)),
        (gb.parities, ([1] * 60,)),
    ],
)
def test_too_many_sources_are_refused_with_a_remedy(function, more):
    with pytest.raises(gb.InputError, match=r"fewer or weaker sources.*`sample`"):
        function(unitary(60, 1), 30, *more, noise=gb.Noise(photon_numbers=spdc(0.15)))
