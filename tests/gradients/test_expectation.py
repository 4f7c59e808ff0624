"""`expectation`, and its gradient from shots against finite differences of exact distributions."""

import numpy as np
import pytest

import gpuboson as gb

from ..devices import DEVICES, LEAKY, OVERLAPS, SOURCE, THREE, U, arguments
from ..oracles import random_overlaps, unitary
from .differences import slope, straight_path, unitary_path

COPIES, SHOTS = 40, 2500  # the copies of a stack give independent gradients, and so their error


def cost(occupations):
    """Sees interference and the number of photons, and has a mean far from 0."""
    first, second = occupations[:, 0], occupations[:, 1]
    return 4 + 2 * first - np.sqrt(second) + np.sin(first * second + occupations.sum(axis=1) ** 2)


def exact_mean(matrix, state, **keywords):
    outcomes, probabilities, _ = gb.outcome_table(matrix, state, **keywords)
    return probabilities @ cost(outcomes)


def gradients_of_copies(matrix, state, copies=COPIES, shots=SHOTS, **keywords):
    stack = np.tile(matrix, (copies, 1, 1))
    return gb.vjp(gb.expectation, stack, state, cost, shots=shots, rng=5, **keywords)[1](
        np.ones(copies)
    )


def check_slopes(gradients, matrix, mean, lossy=False, precision=0.1):
    """Asserts that the gradients' mean has the slopes of `mean`, and is precise enough to tell."""
    rng = np.random.default_rng(0)
    paths = [(straight_path if lossy else unitary_path)(matrix + 0j, rng) for _ in range(8)]
    exact = np.array([slope(lambda t, at=at: mean(at(t))) for at, _ in paths])
    found = np.einsum("bij,pij->bp", gradients.conj(), np.array([path[1] for path in paths])).real
    errors = found.std(axis=0, ddof=1) / np.sqrt(len(found))
    assert (np.abs(found.mean(axis=0) - exact) < 4.5 * errors).all()
    assert np.linalg.norm(errors) < precision * np.linalg.norm(exact)


def check_device(matrix, state, algorithm=None, precision=0.1, **keywords):
    gradients = gradients_of_copies(matrix, state, algorithm=algorithm, **keywords)
    mean = lambda moved: exact_mean(moved, state, **keywords)  # noqa: E731
    check_slopes(gradients, matrix, mean, keywords.get("lossy"), precision)


@pytest.mark.parametrize("name", DEVICES)
def test_each_device(name):
    matrix, state, keywords = arguments(name)
    check_device(matrix, state, **keywords)


@pytest.mark.parametrize(
    ("name", "rules"),
    [
        ("ideal", {"collision_free": True}),
        ("ideal", {"heralds": {3: 1}}),
        ("everything", {"min_photons": 2, "heralds": {0: 1}}),
        ("visibilities and loss", {"detected": 2}),
        ("noisy sources", {"detected": (2, 3)}),
        ("dark clicks", {"detected": 2}),
        ("ideal", {"detected": 3, "heralds": {1: 1}}),  # an enumerated job
    ],
)
def test_post_selection(name, rules):
    matrix, state, keywords = arguments(name)
    check_device(matrix, state, postselect=gb.PostSelect(**rules), **keywords)


@pytest.mark.parametrize(
    ("matrix", "state", "noise"),
    [
        (0.8 * U, THREE, {}),
        (0.8 * np.eye(4)[:, ::-1] @ gb.circuits.loops(4, [1], [0.5, 1, 2]), THREE, {}),
        (0.8 * U, (2, 0, 3, 0), {}),
        (0.9 * LEAKY, (2, 1, 0, 0), {"overlaps": random_overlaps(2, 3), **SOURCE}),
        (0.7 * U, THREE, {"overlaps": OVERLAPS}),
        (0.7 * U, THREE, {"brightness": 0.9, "g2": 0.5, "indistinguishability": 0.5}),
        (0.9 * U[:2, :2], (1, 2), {}),
        (LEAKY * [1, 0, 1, 1], THREE, {}),
    ],
    ids=["even", "zeros", "bunched", "noisy", "overlaps", "pairs", "few rows", "dark input"],
)
def test_a_lossy_matrix_along_all_directions(matrix, state, noise):
    check_device(matrix, state, lossy=True, noise=gb.Noise(**noise))


@pytest.mark.parametrize("efficiency", [[0.3, 0.9, 0.6, 0.8], [1, 1, 0.4, 1], [1, 0, 1, 0.5]])
def test_unequal_detectors_even_where_some_light_is_never_lost(efficiency):
    check_device(U, THREE, detectors=gb.Detectors(efficiency=efficiency))


@pytest.mark.parametrize(
    ("name", "rules"),
    [
        ("pairs", {}),
        ("pairs in one mode", {"min_photons": 3}),
        ("pairs and clicks", {}),
        ("pairs and everything", {}),
        ("pairs and everything", {"detected": (2, None)}),
    ],
)
def test_sources_of_several_photons(name, rules):
    matrix, state, keywords = arguments(name)
    check_device(matrix, state, postselect=gb.PostSelect(**rules), **keywords)


@pytest.mark.parametrize("visibility", [1, 0.3])
def test_the_photons_that_such_sources_lose_at_the_inputs(visibility):
    lists = [[0.2, 0.2, 0.2, 0.4], [0.5, 0, 0.5], [0, 1]]
    noise = gb.Noise(photon_numbers=lists, indistinguishability=visibility)
    check_device(0.7 * U, (2, 0, 1, 0), lossy=True, noise=noise)


def test_scattershot_with_a_list_for_each_source():
    lists = np.array([[0.2, 0.2, 0.6], [0.5, 0, 0.5], [0, 1, 0]])

    def mean(moved):
        means = []
        for chosen in [0, 1], [0, 2], [1, 2]:
            noise = gb.Noise(photon_numbers=lists[chosen])
            means.append(exact_mean(moved, dict.fromkeys(chosen, 1), lossy=True, noise=noise))
        return np.mean(means)

    noise = gb.Noise(photon_numbers=lists)
    gradients = gradients_of_copies(0.8 * LEAKY, gb.Scattershot(2, 3), lossy=True, noise=noise)
    check_slopes(gradients, 0.8 * LEAKY, mean, lossy=True)


def test_a_fourier_matrix_whose_outcomes_are_partly_suppressed():
    check_device(gb.circuits.fourier(4), (1, 0, 1, 0))


@pytest.mark.parametrize("lossy", [False, True])
def test_scattershot(lossy):
    matrix = LEAKY if lossy else U
    states = [1, 1, 0, 0], [1, 0, 0, 1], [0, 1, 0, 1]
    check_slopes(
        gradients_of_copies(matrix, gb.Scattershot(2, sources=[0, 1, 3]), lossy=lossy),
        matrix,
        lambda moved: np.mean([exact_mean(moved, state, lossy=lossy) for state in states]),
        lossy,
    )


@pytest.mark.parametrize(
    ("shots", "rules"), [(1, None), (2, None), (2, gb.PostSelect(heralds={3: 0}))]
)
def test_the_fewest_shots_have_no_bias(shots, rules):
    gradients = gradients_of_copies(U, THREE, 100_000 // shots**2, shots, postselect=rules)
    mean = lambda moved: exact_mean(moved, THREE, postselect=rules)  # noqa: E731
    check_slopes(gradients, U, mean, precision=0.3)


def test_progressive_sampling():
    matrix = gb.circuits.loops(5, [1], [0.5, 1, 2, 0.7])
    check_device(matrix, [1, 0, 1, 1, 0], "progressive", noise=gb.Noise(transmittance=0.8))
    with pytest.raises(gb.InputError, match="does not support progressive .* use algorithm='b'"):
        gb.vjp(gb.expectation, LEAKY, THREE, cost, shots=5, lossy=True, algorithm="progressive")


@pytest.mark.parametrize(
    ("m", "lengths"), [(30, [1, 3, 9]), (52, [])], ids=["15 photons in loops", "26 in a mesh"]
)
def test_many_photons_against_the_gradient_of_a_mean_occupation(m, lengths):
    rng = np.random.default_rng(2)
    if lengths:
        matrix = gb.circuits.loops(m, lengths, rng.uniform(0, 6, 3 * m - sum(lengths)))
    else:
        matrix = gb.circuits.mesh(m, *rng.uniform(0, 6, (2, 2 * (m - 1))))
    state, weights = [1, 0] * (m // 2), rng.normal(size=m)
    stack = np.tile(matrix, (COPIES, 1, 1))
    _, pullback = gb.vjp(gb.expectation, stack, state, lambda s: s @ weights, shots=100, rng=1)
    gradients = pullback(np.ones(COPIES))
    check_slopes(gradients, matrix, lambda u: gb.mean_occupations(u, state) @ weights, False, 0.7)


@pytest.mark.parametrize("name", ["ideal", "everything"])
@pytest.mark.parametrize("rules", [None, {"min_photons": 2}, {"detected": 3, "heralds": {0: 1}}])
def test_a_seed_gives_the_shots_of_sample_and_one_matrix_those_of_a_stack(name, rules):
    matrix, state, keywords = arguments(name)
    keywords |= {"shots": 50, "rng": 3, "postselect": rules and gb.PostSelect(**rules)}
    expected = cost(gb.sample(matrix, state, **keywords).occupations).mean()
    value, pullback = gb.vjp(gb.expectation, matrix, state, cost, **keywords)
    assert value == gb.expectation(matrix, state, cost, **keywords) == expected
    assert type(value) is np.float64
    values, of_stack = gb.vjp(gb.expectation, matrix[None], state, cost, **keywords)
    assert values.tolist() == [expected]
    np.testing.assert_allclose(of_stack([-2])[0], -2 * pullback(1), atol=1e-12)
    assert not pullback(1)[:, 3].any()


def test_each_matrix_of_a_stack_gets_its_own_gradient():
    """Only some of these have loss modes, so they are sampled by several jobs."""
    matrices = [0.8 * U, LEAKY, 0.7 * unitary(4, 8)]
    stack = np.tile(matrices, (COPIES, 1, 1))
    _, pullback = gb.vjp(gb.expectation, stack, THREE, cost, shots=1000, rng=1, lossy=True)
    gradients = pullback(np.ones(len(stack)))
    for index, matrix in enumerate(matrices):
        check_slopes(gradients[index::3], matrix, lambda u: exact_mean(u, THREE, lossy=True), True)


def test_the_engines_agree(backend):
    found, expected = (
        gradients_of_copies(unitary(14, 1), 13, 1, 6, backend=name) for name in (backend, "cpu")
    )
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_lossless_light_in_a_lossy_matrix_is_named_and_keeps_the_unitary_directions():
    matrix = np.diag([1, 1, 0.6, 0.8]) @ U
    with pytest.warns(UserWarning, match="with so little loss"):
        gradients = gradients_of_copies(matrix, THREE, lossy=True)
    check_slopes(gradients, matrix, lambda moved: exact_mean(moved, THREE, lossy=True))


def test_a_loss_is_too_small_for_few_shots_but_not_for_many():
    def slope(shots):
        matrix = np.sqrt(1 - 1e-3) * U
        arguments = matrix, 3, lambda s: s.sum(axis=1)
        pullback = gb.vjp(gb.expectation, *arguments, shots=shots, rng=1, lossy=True)[1]
        return np.vdot(pullback(1), matrix).real

    with pytest.warns(UserWarning, match="with so little loss"):
        slope(1000)
    assert slope(100_000) == pytest.approx(6, rel=0.25)  # three photons arrive with |scale|^2 each


def test_no_photons_no_matrices_and_a_constant_cost():
    value, pullback = gb.vjp(gb.expectation, U, 0, cost, shots=3)
    assert value == 4
    assert not pullback(1).any()
    value, pullback = gb.vjp(gb.expectation, np.zeros((0, 4, 4)), 2, cost, shots=3)
    assert (value.shape, pullback(value).shape) == ((0,), (0, 4, 4))
    assert not gb.vjp(gb.expectation, U, 3, lambda s: s.sum(axis=1), shots=9)[1](1).any()


@pytest.mark.parametrize(
    "untidy",
    [
        lambda s: s[:, 0] > 0,
        lambda s: [bool(shot[0]) for shot in s],
        lambda s: (s[:, 0] > 0).astype(np.uint8),
        lambda s: (s[:, 0] > 0) + 0j,
        lambda s: np.minimum(s, 1, out=s)[:, 0],  # it overwrites the occupations
    ],
)
def test_a_cost_may_return_any_real_numbers(untidy):
    (value, pullback), (expected, reference) = (
        gb.vjp(gb.expectation, U, 3, one, shots=30, rng=1)
        for one in (untidy, lambda s: np.where(s[:, 0], 1.0, 0.0))
    )
    assert value == expected
    np.testing.assert_array_equal(pullback(1), reference(1))


@pytest.mark.parametrize(
    ("bad", "shots", "message"),
    [
        (np.ones(4), 5, "cost must be a function"),
        (np.sum, 5, r"shape \(5,\), but it returned the shape \(\); .* axis=1"),
        (lambda s: s[:, :1], 5, r"returned the shape \(5, 1\)"),
        (lambda s: s[:, 0] * np.nan, 5, r"gave nan for the occupations \[\d, \d, \d, \d\]"),
        (lambda s: s[:, 0] + 1j, 5, "must return finite, real numbers"),
        (lambda s: None, 5, "the result of cost must be a rectangular array of numbers"),
        (lambda s: ["1"] * len(s), 5, "the result of cost must be a rectangular array of numbers"),
        (cost, 0, "shots must be a whole number, 1 or more"),
    ],
)
def test_a_bad_cost_or_no_shots_is_refused(bad, shots, message):
    with pytest.raises(gb.InputError, match=message):
        gb.expectation(U, 3, bad, shots=shots)


def test_one_post_selected_shot_has_a_mean_but_no_gradient():
    keywords = {"shots": 1, "postselect": gb.PostSelect(heralds={0: 1})}
    assert gb.expectation(U, 3, lambda s: s[:, 0], **keywords) == 1
    with pytest.raises(gb.InputError, match="shots is 1; ask for 2 or more"):
        gb.vjp(gb.expectation, U, 3, cost, **keywords)
