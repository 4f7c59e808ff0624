"""What `vjp` does for every rule: it finds the rule, and checks the cotangent."""

import inspect

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._gradients.table import TABLE

from ..oracles import unitary

U = unitary(3, 1)


@pytest.mark.parametrize("entry", TABLE.values(), ids=TABLE)
def test_a_rule_takes_the_arguments_of_its_function(entry):
    def parameters(function):
        found = inspect.signature(function).parameters.values()
        return [(one.name, one.kind, one.default) for one in found]

    assert parameters(entry.rule) == parameters(entry.function)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (gb.sample, "`sample`"),
        (lambda u: u, "`<lambda>`"),
        ("permanent", "'permanent'"),
        (U, "arr"),
    ],
)
def test_another_function_is_refused_by_name(function, message):
    with pytest.raises(gb.InputError, match=f"no gradient for {message}.* mesh, loops"):
        gb.vjp(function, U)


@pytest.mark.parametrize(
    ("g", "message"),
    [
        (1, r"g has the shape \(\), but .* has \(2, 2\)"),
        (np.full((2, 2), np.nan), "g, .* must be finite"),
        (None, "g must be a rectangular array"),
    ],
)
def test_a_bad_cotangent_is_refused(g, message):
    with pytest.raises(gb.InputError, match=message):
        gb.vjp(gb.circuits.loops, 2, 1, [0.5])[1](g)


def test_a_loss_may_depend_on_the_acceptance_alone():
    rules = gb.PostSelect(heralds={0: 1})
    table, pullback = gb.vjp(gb.outcome_table, gb.haar_unitary(3, rng=1), 2, postselect=rules)
    expected = pullback(np.zeros(table.probabilities.shape), 1)
    assert expected.any()
    np.testing.assert_array_equal(pullback(acceptance=1), expected)
    with pytest.raises(gb.InputError, match="give g, acceptance or both"):
        pullback()
