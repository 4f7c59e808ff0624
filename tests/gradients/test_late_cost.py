"""A cost that runs late notices reassigned variables, and nothing else."""

import functools

import pytest

import gpuboson as gb
from gpuboson._gradients.late_cost import guarded

SCRIPT = """
weight, calls, log = 2, 0, []
def inner(s): return [weight * x for x in s]
def outer(s, scale=1): return inner(s) * scale
def counting(s):
    global calls
    calls += 1
    log.append(s)
    return len(log)
"""


@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: functools.partial(f, scale=1)])
@pytest.mark.parametrize("name", ["weight", "inner"])
def test_a_global_of_a_function_that_the_cost_calls(wrap, name):
    exec(SCRIPT, scope := {})
    cost = guarded(wrap(scope["outer"]))
    assert cost([1, 2]) == [2, 4]
    scope[name] = 3
    with pytest.raises(gb.InputError, match=f"`{name}`, which has been reassigned"):
        cost([1, 2])


def test_a_cost_may_keep_its_own_records():
    exec(SCRIPT, scope := {})
    cost = guarded(scope["counting"])
    assert [cost(0), cost(0), scope["calls"]] == [1, 2, 2]


def test_any_callable_is_a_cost():
    assert guarded(sum)([1, 2]) == 3
