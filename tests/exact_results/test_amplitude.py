"""`amplitude`: its phase convention, its large and sparse cases, and its refusals."""

import math

import numpy as np
import perceval as pcvl
import pytest

import gpuboson as gb
from gpuboson._exact.amplitude import amplitude

from ..oracles import SPLITTER, outcomes, unitary


@pytest.mark.parametrize("state", [(1, 0, 1, 1), (2, 0, 2, 0)])
def test_the_phases_are_those_of_perceval(state):
    matrix, every = unitary(4, 2), list(outcomes(4, sum(state)))
    peer = pcvl.SLOSBackend()
    peer.set_circuit(pcvl.Unitary(matrix))
    peer.set_input_state(pcvl.BasicState(list(state)))
    expected = [peer.prob_amplitude(pcvl.BasicState(list(each))) for each in every]
    assert amplitude(matrix, state, every) == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize(
    ("matrix", "state"),
    [
        (unitary(12, 1), [1] * 8 + [0] * 4),  # Glynn's formula
        (unitary(12, 1), [4, 4] + [0] * 10),  # the same on the columns
        (np.kron(np.eye(6), unitary(3, 1)), [1] * 18),  # the sweep
    ],
)
def test_many_outcomes_have_the_phases_of_their_permanents(matrix, state):
    shots = gb.sample(matrix, state, shots=300, rng=1)
    permanents = gb.permanent(matrix.repeat(state, axis=1)[shots.modes[:20]])
    mu = [math.prod(map(math.factorial, [*state, *each])) for each in shots.occupations[:20]]
    found = amplitude(matrix, state, shots)
    assert found[:20] == pytest.approx(permanents / np.sqrt(mu), rel=1e-9, abs=0)
    assert np.abs(found) ** 2 == pytest.approx(shots.probabilities, rel=1e-9, abs=0)


@pytest.mark.parametrize("photons", [20, 150])
def test_bunched_outcomes_have_their_phases_and_their_zeros(photons):
    """Mode 1 gets the phase i from the first matrix, and a binomial's signs from both."""
    stack = np.array([SPLITTER * [[1], [1j]], SPLITTER])
    counts = [0, 1, 2, photons, photons + 1]
    expected = np.array(
        [
            (-1) ** (k // 2)
            * math.sqrt(
                math.comb(k, k // 2) * math.comb(2 * photons - k, photons - k // 2) / 4**photons
            )
            * (k % 2 == 0)
            for k in counts
        ]
    )
    every = [[2 * photons - k, k] for k in counts]
    found = amplitude(stack, [photons] * 2, every)
    assert found == pytest.approx(
        np.array([expected * 1j ** np.array(counts), expected]), abs=1e-11
    )
    assert amplitude(stack[1], [photons] * 2, every) == pytest.approx(expected, abs=1e-11)


def test_an_amplitude_whose_square_would_underflow():
    found = amplitude(1e-3j * np.eye(2), [70, 0], [70, 0], lossy=True)
    assert found == pytest.approx(-1e-210, rel=1e-9, abs=0)


def test_shapes_and_other_photon_numbers():
    assert isinstance(amplitude(SPLITTER, 2, [2, 0]), complex)
    assert amplitude(SPLITTER, 2, [[[1, 0], [3, 0], [0, 0]]]).tolist() == [[0, 0, 0]]
    assert amplitude(SPLITTER, 0, [0, 0]) == 1
    assert amplitude([SPLITTER], 2, {0: 2}) == pytest.approx([0.5**0.5])
    assert amplitude(np.zeros((0, 2, 2)), 2, [[2, 0]] * 3).shape == (0, 3)


@pytest.mark.parametrize("matrix", [SPLITTER, [SPLITTER] * 2])
@pytest.mark.parametrize(("outcome", "count"), [([1, 0], "1"), ([5, 0], "more")])
def test_with_loss_an_outcome_must_hold_all_the_photons(matrix, outcome, count):
    with pytest.raises(gb.InputError, match=f"lossy=True.*all 2 photons.*outcome 1 has {count};"):
        amplitude(0.9 * np.array(matrix), 2, [[2, 0], outcome], lossy=True)
