"""The gradients of exact results for a superposed input, against finite differences."""

import numpy as np
import pytest

import gpuboson as gb

from ..devices import LEAKY, U
from ..oracles import outcomes, unitary
from ..superpositions import BELL, BUNCHED, CASES, UNEQUAL, arguments
from .differences import check_gradient

OUTPUTS = [(0, 0, 0, 0), (0, 1, 0, 0), (1, 0, 1, 0), (0, 1, 1, 1), (1, 0, 1, 0), (2, 0, 0, 1)]
MASKS = [[1, 0, 0, 0], [0, 1, 1, 0]]
FUNCTIONS = {
    "outcome_table": (),
    "probability": (OUTPUTS,),
    "mean_occupations": (),
    "correlations": (),
    "parities": (MASKS,),
}


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if len(case[0]) == 4])
def test_each_case(function, name):
    matrix, state, keywords = arguments(name)
    check_gradient(
        getattr(gb, function), matrix, state, *FUNCTIONS[function], directions=1, **keywords
    )


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("lossy", [False, True])
def test_a_stack_with_post_selection(function, lossy):
    stack = [LEAKY, 0.5 * U] if lossy else [U, unitary(4, 5)]
    for rules in None, gb.PostSelect(heralds={1: 0}, min_photons=1):
        keywords = {"lossy": lossy, "postselect": rules, "directions": 1}
        state = gb.Superposition(UNEQUAL)
        check_gradient(getattr(gb, function), stack, state, *FUNCTIONS[function], **keywords)


def test_unequal_detectors():
    detectors = gb.Detectors(efficiency=[1, 0.5, 0, 0.9], dark_count=0.01)
    keywords = {"detectors": detectors, "noise": gb.Noise(transmittance=[1, 0, 0.5, 0.9])}
    for function in gb.outcome_table, gb.correlations:
        check_gradient(function, U, gb.Superposition(BUNCHED), **keywords)


@pytest.mark.parametrize("function", [gb.amplitude, gb.probability])
def test_amplitudes(function):
    state = gb.Superposition(UNEQUAL)
    check_gradient(function, [U, unitary(4, 5)], state, OUTPUTS)
    check_gradient(function, U, state, np.array(OUTPUTS[2]))
    check_gradient(function, LEAKY, state, list(outcomes(4, 3)), lossy=True)


def test_the_probability_of_a_device_that_has_no_full_distribution():
    terms = {(1,) * 10 + (0,) * 2: 0.6, (0,) * 2 + (1,) * 10: 0.8}
    matrix, state, output = unitary(60, 1)[:, :12], gb.Superposition(terms), [1] * 10 + [0] * 50
    value, pullback = gb.vjp(gb.probability, matrix, state, output)
    # A probability is homogeneous in the matrix, of twice the degree of its photons.
    assert np.vdot(pullback(1.0), matrix).real == pytest.approx(20 * value, rel=1e-10, abs=0)
    with pytest.raises(gb.InputError, match="gradient of `probability` for a Superposition"):
        gb.vjp(gb.probability, matrix, state, output, noise=gb.Noise(transmittance=0.5))


def test_a_column_of_zeros_has_a_gradient():
    """Its terms interfere with the others to first order, which no Fock state's photons do."""
    matrix, state = U * [0.9, 0, 0.5, 0.8], gb.Superposition(UNEQUAL | {(1, 0, 1, 0): 1e-4})
    check_gradient(gb.outcome_table, matrix, state, lossy=True)
    check_gradient(gb.outcome_table, U * [0.9, 0.8, 0, 0.5], state, lossy=True)


def test_shots_give_no_gradient():
    with pytest.raises(gb.InputError, match="gradient of `expectation` .* a Superposition"):
        gb.vjp(gb.expectation, U, gb.Superposition(BELL), lambda s: s[:, 0], shots=10)
