"""`probability` of many photons in circuits with zeros, and of outcomes that nearly cancel."""

import math
import tracemalloc

import numpy as np
import pytest
import scipy.linalg

import gpuboson as gb
from gpuboson._sums.plan import suits_table

from ..exact import exact_probability
from ..oracles import SPLITTER, distribution_by_definition, unitary
from ..released.jobs import mesh

STATE = [1, 0] * 45 + [2, 0] * 5


def copies_of(outcome, count, backend):
    """Repeats an outcome, since a large batch of small outcomes is planned by other methods.

    The plan of a large outcome does not depend on the batch, and the NumPy engine is slow to sweep
    it, so that engine gets only a few copies.
    """
    is_slow = backend == "numpy" and not suits_table(sum(outcome))
    return [outcome] * (min(count, 4) if is_slow else count)


def test_a_shallow_mesh_against_exact_arithmetic(host_backend):
    matrix = mesh(100, 3)
    shots = gb.sample(matrix, STATE, shots=3, rng=1)
    expected = [exact_probability(matrix, STATE, outcome) for outcome in shots.occupations]
    np.testing.assert_allclose(shots.probabilities, expected, rtol=1e-10)
    noisy = matrix + 1e-18 * unitary(100, 1)
    found = gb.probability(noisy, STATE, shots, backend=host_backend)
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("photons", [6, 16, 20, 80])
def test_an_outcome_outside_the_light_cone_has_probability_0(host_backend, photons):
    """Each mode can be reached, but the first three photons cannot all reach the first mode."""
    outcome = [3, 0, 0] + [1] * (photons - 3)
    found = gb.probability(
        mesh(photons, 1 + (photons > 6)),
        None,
        copies_of(outcome, 500, host_backend),
        backend=host_backend,
    )
    assert not found.any()


@pytest.mark.parametrize("count", [1, 40])
def test_a_chain_of_splitters_whose_terms_cancel_to_22_digits(host_backend, count):
    matrix = np.eye(20)
    for top in range(19):
        matrix[top : top + 2] = [[0.6, -0.8], [0.8, 0.6]] @ matrix[top : top + 2]
    outcome = [0] + [1] * 18 + [2]
    found = gb.probability(
        matrix, 20, copies_of(outcome, count, host_backend), backend=host_backend
    )
    np.testing.assert_allclose(found, exact_probability(matrix, [1] * 20, outcome), rtol=1e-12)
    # That is the value for 3/5 and 4/5. Rounding the matrix to doubles moves its sixth digit.
    np.testing.assert_allclose(found, 4.852790400087115e-44, rtol=1e-4)


def test_a_rare_outcome_of_a_circuit_without_zeros(host_backend):
    """Weak couplings between neighbours must move nearly every photon by two modes."""
    hops = np.eye(9, k=1) + np.eye(9, k=-1)
    matrix = scipy.linalg.expm(0.01j * hops)
    outcome = [0, 0, 1, 1, 1, 1, 1, 1, 3]
    found = gb.probability(matrix, 9, [outcome] * 500, backend=host_backend)
    np.testing.assert_allclose(found, exact_probability(matrix, [1] * 9, outcome), rtol=1e-9)


@pytest.mark.parametrize("loss", [[0.9, 0.9], [0.95, 0.7]], ids=["uniform", "by output"])
def test_loss_in_separate_splitters(loss):
    block = np.array(loss)[:, None] * SPLITTER
    with_loss_modes = np.vstack([block, np.sqrt(1 - np.square(loss))[:, None] * SPLITTER])
    of_one_splitter = {}
    for outcome, p in distribution_by_definition(with_loss_modes, [1, 1]).items():
        of_one_splitter[outcome[:2]] = of_one_splitter.get(outcome[:2], 0) + p
    parts = [(2, 0), (0, 1), (0, 2), (0, 0), (1, 0)] * 8
    found = gb.probability(np.kron(np.eye(40), block), 80, np.ravel(parts), lossy=True)
    assert found == pytest.approx(math.prod(of_one_splitter[part] for part in parts), 1e-10, 0)


def test_scattershot_in_a_shallow_mesh():
    matrix, state = mesh(120, 4), gb.Scattershot(70)
    shots = gb.sample(matrix, state, shots=10, rng=1)
    np.testing.assert_allclose(gb.probability(matrix, state, shots), shots.probabilities, 1e-10)


def test_an_outcome_that_no_method_can_sum_is_refused():
    with pytest.raises(gb.InputError, match=r"an outcome of 100 photons.*2\^62"):
        gb.probability(mesh(100, 30), 100, [1] * 100)


def test_many_outcomes_of_heavy_loss_take_little_memory():
    """One matrix for the permanents of all 2,000 modes would take 65 MB, and is not needed."""
    matrix = gb.haar_unitary(2000, columns=20, rng=1) * 0.05**0.5
    outcomes = np.eye(2000, dtype=np.int8)
    tracemalloc.start()
    try:
        found = gb.probability(matrix, 20, outcomes, lossy=True)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert found.sum() == pytest.approx(20 * 0.05 * 0.95**19)
    assert peak < 30e6
