"""On every host engine and instruction set, the Fock recurrence goes backwards correctly."""

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._engines.selector import EngineSelector
from gpuboson._sums import fock

from ..gradients.differences import check_gradient, random_like, slope
from ..oracles import SPLITTER


def gradient(matrix, state=None, **keywords):
    table, pullback = gb.vjp(gb.outcome_table, matrix, state, **keywords)
    return pullback(np.random.default_rng(0).normal(size=table.probabilities.shape))


@pytest.mark.parametrize("count", [1, 2, 11])
@pytest.mark.parametrize(
    ("modes", "state"),
    [(1, (3,)), (19, (0, 1)), (17, (1, 1)), (9, (1, 1, 1)), (5, (1, 1, 1, 1)), (3, (3, 0, 2))],
)
def test_any_matrix_has_the_slope_of_its_polynomials(backend, modes, state, count):
    rng = np.random.default_rng(1)
    stack, direction = random_like(np.zeros((2, count, modes, len(state)), complex), rng) / 3
    engine, creation = EngineSelector(backend).select().host, fock.plan_creation(state)

    def probabilities_at(t):
        return engine.interfere(stack + t * direction, creation, lambda _: None)

    cotangents = random_like(probabilities_at(0), rng)
    probabilities = np.empty_like(cotangents)
    found = engine.interfere_backwards(stack, creation, cotangents, probabilities, lambda _: None)
    np.testing.assert_allclose(probabilities, probabilities_at(0), rtol=1e-13)
    expected = slope(lambda t: (cotangents * probabilities_at(t)).sum(axis=1), 1e-4)
    np.testing.assert_allclose((found.conj() * direction).real.sum(axis=(1, 2)), expected, 1e-7)


@pytest.mark.parametrize(("modes", "photons"), [(1, 2), (2, 0), (19, 0), (19, 2), (4, 5)])
def test_a_distinguishable_photon_is_transposed_in_both_factors(backend, modes, photons):
    rng, engine = np.random.default_rng(1), EngineSelector(backend).select().host
    before, chances = rng.random((3, fock.layer_size(modes, photons))), rng.random((3, modes))
    after = engine.add_distinguishable(before, photons, chances)
    cotangents = rng.random(after.shape)
    for factor, found in [
        (before, engine.cotangent_of_distributions(cotangents, photons, chances)),
        (chances, engine.cotangent_of_chances(cotangents, photons, before, modes)),
    ]:
        np.testing.assert_allclose((factor * found).sum(axis=1), (cotangents * after).sum(axis=1))


def test_a_noisy_device(backend):
    stack = 0.9 * gb.haar_unitary(5, size=5, rng=1)[:, :4, :3]
    noise = gb.Noise(g2=0.1, indistinguishability=0.8)
    check_gradient(gb.outcome_table, stack, lossy=True, noise=noise, backend=backend)


@pytest.mark.parametrize("count", [1, 8])
@pytest.mark.parametrize("state", [(200, 0), (150, 100)])
def test_hundreds_of_photons_keep_their_digits(backend, state, count):
    """The mean of mode 0 is the sum of t |A_0j|^2, and each probability has the degree 2n."""
    table, pullback = gb.vjp(gb.outcome_table, [SPLITTER] * count, state, backend=backend)
    found = pullback(np.tile(table.outcomes[:, 0] / 1.0, (count, 1)))[-1]
    turn = np.array([[0, 1], [-1, 0]]) @ SPLITTER
    expected = 2 * (SPLITTER[0] * turn[0]).real @ state
    assert np.vdot(found, turn).real == pytest.approx(expected, rel=1e-11)
    assert np.vdot(found, SPLITTER).real == pytest.approx(sum(state) ** 2, rel=1e-11)


@pytest.mark.parametrize(
    ("modes", "photons", "count"), [(10, 3, 1001), (17, 5, 3), (17, 5, 11), (13, 7, 1), (200, 2, 5)]
)
def test_threads_change_no_bit(fast_backend, modes, photons, count):
    stack = gb.haar_unitary(modes, columns=photons, size=count, rng=1)
    found = gradient(stack, threads=1)
    for threads in 2, 7:
        np.testing.assert_array_equal(gradient(stack, threads=threads), found)
    np.testing.assert_allclose(found, gradient(stack, backend="numpy"), rtol=0, atol=1e-12)
