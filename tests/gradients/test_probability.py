"""The gradient of `probability`, by each of its methods."""

import itertools
import math

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._gradients import identical, patterns, reports

from ..devices import DEVICES, LEAKY, SOURCE, THREE, U, arguments
from ..oracles import fourier
from .differences import check_gradient, random_like

OUTCOMES = np.array([each for each in itertools.product(range(4), repeat=4) if sum(each) <= 4])
SOME = OUTCOMES[[0, 1, 2, 5, 7, 15, 16, 19, 20, 20, 22, 34, 40, 47]]
CLICKS = gb.Detectors(threshold=True)


def force(monkeypatch, method):
    """Makes the gradient take this method wherever it can."""
    monkeypatch.setattr(
        reports, "work_of_each_table", lambda _: 0 if method == "table" else math.inf
    )
    for name in "paired", "permanent":
        work = 0 if name == method else math.inf
        monkeypatch.setattr(
            identical.IdenticalGradient, f"_{name}_work", lambda *_, work=work: work
        )
    if method != "table":
        works = (math.inf, math.inf) if method == "patterns" else (0, 0)
        monkeypatch.setattr(identical.IdenticalGradient, "work", lambda *_: works)


@pytest.fixture(params=["table", "patterns", "survivors", "permanent"])
def _method(request, monkeypatch):
    force(monkeypatch, request.param)


each_method = pytest.mark.usefixtures("_method")


@each_method
@pytest.mark.parametrize("name", DEVICES)
def test_each_device(name):
    matrix, state, keywords = arguments(name)
    check_gradient(gb.probability, matrix, state, SOME, directions=1, **keywords)
    stack = np.array([0.9 * matrix, 0.8 * np.eye(4), 0.7 * fourier(4)])
    check_gradient(gb.probability, stack, state, SOME, directions=1, **keywords | {"lossy": True})


@each_method
@pytest.mark.parametrize("state", [THREE, (2, 0, 2, 0)])
@pytest.mark.parametrize("matrix", [0.9 * U, U * [0.9, 0.5, 0, 0.7], 0.9 * LEAKY])
def test_the_loss_of_a_matrix_is_differentiated_in_all_directions(matrix, state):
    check_gradient(gb.probability, matrix, state, OUTCOMES, lossy=True, directions=1)


@each_method
@pytest.mark.parametrize("matrix", [U, np.eye(4), fourier(4)])
@pytest.mark.parametrize("device", [{}, {"detectors": CLICKS}, {"noise": gb.Noise(g2=0.1)}])
def test_a_lossless_matrix_has_the_one_sided_derivative_of_loss(matrix, device):
    rng = np.random.default_rng(0)
    root, g = random_like(U, rng), rng.normal(size=len(SOME))
    tangent = -matrix @ root @ root.conj().T / 20
    _, pullback = gb.vjp(gb.probability, matrix, THREE, SOME, lossy=True, **device)
    points = matrix + 1e-4 * np.arange(4)[:, None, None] * tangent
    losses = gb.probability(points, THREE, SOME, lossy=True, **device) @ g
    slope = losses @ [-11, 18, -9, 2] / 6e-4
    assert np.vdot(pullback(g), tangent).real == pytest.approx(slope, abs=1e-7)


@each_method
@pytest.mark.parametrize("name", ["ideal", "unequal loss", "unequal detectors", "everything"])
@pytest.mark.parametrize(
    "rules", [{"heralds": {3: 1}}, {"heralds": {0: 0, 2: 1}, "min_photons": 0}]
)
def test_post_selection(name, rules):
    matrix, state, keywords = arguments(name)
    keywords["postselect"] = gb.PostSelect(**rules)
    check_gradient(gb.probability, [matrix, matrix[::-1]], state, SOME, directions=1, **keywords)


@pytest.mark.parametrize("state", [THREE, (2, 0, 3, 1)])
@pytest.mark.parametrize("accuracy", [1e-8, 1e-30])
@pytest.mark.parametrize("method", ["paired", "permanent"])
def test_sums_that_can_cancel_and_what_replaces_them(method, state, accuracy, monkeypatch):
    force(monkeypatch, method)
    monkeypatch.setattr(identical, "GRADIENT_ACCURACY", accuracy)
    noise = gb.Noise(transmittance=[0.3, 1, 0.6, 0], brightness=0.9)
    check_gradient(gb.probability, [U, np.eye(4), fourier(4)], state, SOME, noise=noise)


@pytest.mark.parametrize("rules", [{"collision_free": True}, {"detected": 2}])
def test_post_selection_on_all_the_modes(rules):
    matrix, state, keywords = arguments("noisy sources")
    check_gradient(
        gb.probability, matrix, state, SOME, postselect=gb.PostSelect(**rules), **keywords
    )


@each_method
@pytest.mark.parametrize("state", [3, gb.Scattershot(2, 3)])
@pytest.mark.parametrize(
    "device",
    [{}, {"noise": gb.Noise(transmittance=0.7), "postselect": gb.PostSelect(min_photons=1)}],
)
def test_shots_as_outputs(state, device):
    stack = gb.haar_unitary(4, size=3, rng=1)
    shots = gb.sample(stack, state, shots=6, rng=2, **device)
    for matrix, outputs in (stack, shots), (stack, shots[0]), (U, shots), (U, shots[1]):
        check_gradient(gb.probability, matrix, state, outputs, directions=1, **device)


@pytest.mark.parametrize("device", [{}, {"noise": gb.Noise(**SOURCE)}])
def test_other_forms_of_outputs(device):
    for outputs in {0: 2, 3: 1}, [1, 1, 0, 1], SOME.reshape(2, 7, 4), SOME[:0], [9, 0, 0, 0]:
        check_gradient(gb.probability, U, 3, outputs, directions=1, **device)
    check_gradient(gb.probability, U, 0, SOME, directions=1, **device)
    check_gradient(gb.probability, np.zeros((0, 4, 4)), 3, SOME, directions=1, **device)
    check_gradient(gb.probability, [U, np.eye(4)], 3, np.tile(OUTCOMES, (9, 1)), **device)


RARE = {
    "heavy loss": (U, {"noise": gb.Noise(transmittance=1e-9, indistinguishability=0.9)}),
    "dim clicks": (np.diag([0.9, 1e-7, 0.8, 1e-3]) @ U, {"lossy": True, "detectors": CLICKS}),
    "slight loss": ((1 - 1e-9) * U, {"lossy": True, "noise": gb.Noise(g2=1e-8)}),
    "rare dark counts": (U, {"detectors": gb.Detectors(dark_count=1e-12, pixels=2)}),
}


@pytest.mark.parametrize("name", RARE)
def test_each_rare_outcome_keeps_the_digits_of_its_gradient(name, monkeypatch):
    """The full distribution, which adds no negative term, is the reference."""
    matrix, device = RARE[name]
    force(monkeypatch, "patterns")
    _, by_patterns = gb.vjp(gb.probability, matrix, THREE, SOME, **device)
    force(monkeypatch, "table")
    _, by_table = gb.vjp(gb.probability, matrix, THREE, SOME, **device)
    for g in np.eye(len(SOME)):
        found, expected = by_patterns(g), by_table(g)
        tolerance = 1e-9 * np.abs(found).max()
        if not device.get("lossy"):
            found, expected = (x @ U.conj().T - U @ x.conj().T for x in (found, expected))
        np.testing.assert_allclose(found, expected, 0, tolerance)


def test_a_dim_outcome_is_refined_and_never_read_from_a_grid(monkeypatch):
    """A grid is the quickest way to this table, but would lose this outcome's digits."""
    matrix, outcome = np.diag([1] * 8 + [1e-5]) @ gb.haar_unitary(9, rng=1), {0: 1, 8: 1}
    device = {"lossy": True, "detectors": CLICKS, "noise": gb.Noise(indistinguishability=0.9)}
    gradients = []
    for method in "table", "patterns":
        force(monkeypatch, method)
        value, pullback = gb.vjp(gb.probability, matrix, 8, outcome, **device)
        gradients.append(pullback(1 / value))
    np.testing.assert_allclose(*gradients, rtol=1e-8, atol=1e-7)


def test_an_impossible_outcome_with_dark_counts_overflows_nothing():
    state, outcome = dict.fromkeys(range(10, 16), 1), dict.fromkeys(range(4), 2)
    detectors = gb.Detectors(dark_count=0.1, efficiency=0.5)
    value, pullback = gb.vjp(gb.probability, np.eye(40), state, outcome, detectors=detectors)
    assert value == 0
    assert not pullback(1.0).any()


def test_a_sum_that_cancels_is_replaced_or_refused(monkeypatch):
    noise = gb.Noise(**SOURCE)
    expected = gb.vjp(gb.probability, U, 3, [1, 1, 0, 0], noise=noise)[1](1.0)
    force(monkeypatch, "patterns")
    monkeypatch.setattr(patterns, "GRADIENT_ACCURACY", 1e-30)
    with pytest.raises(gb.InputError, match="gradient .* would cancel too far"):
        gb.vjp(gb.probability, U, 3, [1, 1, 0, 0], noise=noise)[1](1.0)
    monkeypatch.setattr(reports, "work_of_each_table", lambda _: 1e12)
    found = gb.vjp(gb.probability, U, 3, [1, 1, 0, 0], noise=noise)[1](1.0)
    np.testing.assert_allclose(found, expected, atol=1e-13)


LARGE = {
    "noisy clicks": (7, 5, {"noise": gb.Noise(**SOURCE, transmittance=0.6), "detectors": CLICKS}),
    "heralds": (8, 8, {"postselect": gb.PostSelect(heralds={0: 1, 30: 0})}),
    "all of 16 arrive": (16, 16, {"noise": gb.Noise(transmittance=0.9)}),
    "one of 15 is lost": (15, 14, {"lossy": True}),
    "two of 36 arrive": (36, 2, {"noise": gb.Noise(transmittance=0.1)}),
    "five of 40 arrive": (40, 5, {"noise": gb.Noise(transmittance=0.1)}),
    "two clicks merge": (14, 13, {"detectors": CLICKS}),
}


@pytest.mark.parametrize("name", LARGE)
def test_devices_too_large_for_their_distribution(name):
    photons, reported, device = LARGE[name]
    matrix, outcome = gb.haar_unitary(40, columns=photons, rng=1), 1 * (np.arange(40) < reported)
    if device.get("lossy"):
        matrix *= np.linspace(0.9, 0.98, 40)[:, None]
    # The check's least tolerance is absolute, and these outcomes are rare.
    tolerance = 1e-3 * gb.probability(matrix, photons, outcome, **device)
    check_gradient(
        gb.probability, matrix, photons, outcome, directions=1, tolerance=tolerance, **device
    )


def test_lost_photons_in_a_shallow_circuit_of_30_photons():
    angles = np.random.default_rng(0).uniform(0, 6, size=(2, 89))
    state, noise = [1, 0] * 30, gb.Noise(transmittance=0.8)
    matrix = gb.circuits.mesh(60, *angles)
    shot = gb.sample(matrix, state, noise=noise, rng=1)
    value, pullback = gb.vjp(gb.probability, matrix, state, shot, noise=noise)
    # The path keeps the circuit shallow, but leaves its zeros.
    turn = np.kron(np.eye(30), [[0, 1j], [1j, 0]])
    path = [(np.cos(t) * np.eye(60) + np.sin(t) * turn) @ matrix for t in (1e-6, -1e-6)]
    after, before = (gb.probability(each, state, shot, noise=noise) / value for each in path)
    found = np.vdot(pullback(1 / value), turn @ matrix).real
    assert found == pytest.approx((after - before).item() / 2e-6, rel=1e-6)


@pytest.mark.filterwarnings("ignore:the matri.* more columns")
def test_two_rows_of_a_device_of_forty_photons(monkeypatch):
    rows = 0.95 * gb.haar_unitary(100, rng=1)[:2, :40]
    check_gradient(gb.probability, rows, 40, [[1, 1], [0, 2]], directions=1, lossy=True)
    monkeypatch.setattr(reports, "ACCURACY", -1)
    with pytest.raises(gb.InputError, match="gradient of a probability .* would cancel too far"):
        gb.vjp(gb.probability, rows, 40, [1, 1], lossy=True)


def test_a_quick_value_whose_gradient_would_take_years_is_refused():
    matrix, outcome = 0.3 * gb.haar_unitary(100, columns=70, rng=1), dict.fromkeys(range(7), 1)
    assert gb.probability(matrix, 70, outcome, lossy=True) > 0
    with pytest.raises(gb.InputError, match="gradient of `probability` would take too long"):
        gb.vjp(gb.probability, matrix, 70, outcome, lossy=True)


def test_a_pullback_keeps_its_own_copy_of_the_arguments():
    stack, outcomes = np.array([U, U.T]), SOME.copy()
    device = {"noise": gb.Noise(**SOURCE), "postselect": gb.PostSelect(heralds={3: 1})}
    value, pullback = gb.vjp(gb.probability, stack, 3, outcomes, **device)
    before = pullback(np.ones(value.shape))
    stack[:], outcomes[:], value[:] = 0, 0, 0
    np.testing.assert_array_equal(pullback(np.ones(value.shape)), before)


def test_the_rounding_residues_of_a_mesh_count_as_zeros():
    """Each of the 455 sums over the survivors would otherwise be planned by itself."""
    matrix = 0.9 * gb.circuits.mesh(15, np.full(105, np.pi), np.zeros(105))
    assert np.count_nonzero(matrix) > 100
    found, expected = (
        gb.vjp(gb.probability, one, 15, [0] * 3 + [1] * 12, lossy=True)[1](1)
        for one in (matrix, np.diag(matrix.diagonal()))
    )
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-17)
    assert not found[3:, 3:][~np.eye(12, dtype=bool)].any()
    # Each photon that arrives has the factor |a|^2, and each that is lost 1 - |a|^2.
    slopes = 2 * 0.81**12 * 0.19**3 * np.repeat([-1 / 0.19, 1 / 0.81], [3, 12])
    np.testing.assert_allclose(found.diagonal(), slopes * matrix.diagonal())
