"""On every engine, a stack gives the shots of single calls."""

import pytest

import gpuboson as gb

from ..stacks import assert_matches_single_calls, leaky, unitaries

NOISE = gb.Noise(brightness=0.9, g2=0.05, indistinguishability=0.8, transmittance=0.8)


@pytest.mark.parametrize(
    ("modes", "state", "count", "shots"),
    [(8, 4, 11, 5), (20, 3, 3, 4), (3, [3, 0, 2], 4, 3), (24, 14, 3, 1), (5, 2, 1, 6)],
)
def test_ideal_shots_are_those_of_single_calls(backend, modes, state, count, shots):
    assert_matches_single_calls(unitaries(modes, count), state, shots, backend)


def test_noisy_and_lossy_shots_are_those_of_single_calls(backend):
    assert_matches_single_calls(unitaries(6, 5), 4, 8, backend, noise=NOISE)
    assert_matches_single_calls(leaky(unitaries(15, 3)), 3, 8, backend, lossy=True)


@pytest.mark.parametrize(("count", "shots"), [(0, 4), (3, 0), (0, 0)])
def test_a_stack_may_have_no_matrices_or_no_shots(backend, count, shots):
    found = gb.sample(unitaries(5, 3)[:count], 2, shots=shots, backend=backend)
    assert (len(found), found.backend) == (count, backend)
    assert found.modes.shape == (count, shots, 2)
    assert found.occupations.shape == (count, shots, 5)
    assert found.probabilities.shape == (count, shots)
