"""`gpuboson.jax`, against JAX's own checks and against `vjp`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import gpuboson as gb
from gpuboson._gradients import calls
from gpuboson._gradients.table import TABLE

from ..processes import finish, start
from .cases import (
    ANGLES,
    EXACT,
    LOSSY,
    MASKS,
    OUTPUTS,
    STATE,
    U,
    assert_close,
    by_member,
    cost,
    each_case,
    each_exact_case,
    mean_cost,
)


@pytest.fixture(autouse=True)
def _double_precision():
    jax.config.update("jax_enable_x64", True)


def with_gradients(function):
    """Returns a function of a point and its cotangents, which gives the values and the gradients.

    Its cotangents and gradients are those of `vjp`, and so the conjugates of JAX's.
    """

    def both(point, cotangents):
        values, pullback = jax.vjp(function, *map(jnp.asarray, point))
        given = (jnp.asarray(g, x.dtype).conj() for g, x in zip(cotangents, values, strict=True))
        return *values, *map(jnp.conj, pullback(tuple(given)))

    return both


def coincidence(angles):
    return gb.jax.probability(gb.jax.loops(3, [1, 2], angles), STATE, [1, 0, 1])


@each_exact_case
@pytest.mark.parametrize("stack", [(), (2,)], ids=str)
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_check_grads(case, stack, transform):
    check_grads(transform(case.function(gb.jax)), case.arrays(*stack), order=1, modes=["rev"])


def test_check_grads_of_shots():
    function = jax.jit(lambda x: mean_cost(gb.jax, x))
    check_grads(function, [ANGLES], order=1, modes=["rev"], eps=0.05, atol=0.02, rtol=0.02)
    assert jnp.linalg.norm(jax.grad(function)(ANGLES)) > 0.2


@each_case
@pytest.mark.parametrize(("is_single", "has_double"), [(False, True), (True, True), (True, False)])
@pytest.mark.parametrize("is_real", [False, True])
def test_the_precision_follows_the_arguments(case, is_single, has_double, is_real):
    jax.config.update("jax_enable_x64", has_double)
    arrays = case.arrays()
    if is_real and "matrix" in case.point:
        arrays = [np.linalg.qr(U.real)[0] * np.linalg.norm(arrays[0], axis=0)]
    values, cotangents, gradients = case.expected(*arrays)
    if is_single:
        arrays = [x.astype(np.complex64 if np.iscomplexobj(x) else np.float32) for x in arrays]
    found = jax.jit(with_gradients(case.function(gb.jax)))(arrays, cotangents)
    assert_close(found, [*values, *gradients], 1e-5 if is_single else 1e-11)
    assert {x.real.dtype.name for x in found} == {"float32" if is_single else "float64"}


@each_case
@pytest.mark.parametrize("stack", [(2,), (3, 2)], ids=str)
def test_vmap_and_scan_give_what_a_loop_gives(case, stack):
    arrays, function = case.arrays(*stack), case.function(gb.jax)
    values, cotangents, gradients = by_member(case, arrays)
    for both in (
        jax.jit(jax.vmap(with_gradients(function))),
        with_gradients(jax.vmap(function)),
        with_gradients(lambda *point: jax.lax.map(lambda member: function(*member), point)),
    ):
        assert_close(both(arrays, cotangents), [*values, *gradients])


def test_nested_vmaps_make_one_call_for_the_value_and_the_gradient(monkeypatch):
    made = []
    monkeypatch.setattr(
        calls, "vjp", lambda f, **own: made.append(own["matrix"].shape) or gb.vjp(f, **own)
    )
    mapped = jax.vmap(jax.vmap(gb.jax.permanent))
    both = jax.jit(jax.value_and_grad(lambda stack: mapped(stack).real.sum()))
    jax.block_until_ready(both(*EXACT[0].arrays(4, 5, 2)))
    assert made == [(0, 3, 3), (40, 3, 3)]  # the first only finds the shape


def test_vmap_over_data_and_a_jacobian_agree():
    def function(angles, outputs):
        return gb.jax.probability(gb.jax.loops(3, [1, 2], angles), STATE, outputs)

    rows = jax.vmap(jax.grad(function), (None, 0))(ANGLES, OUTPUTS)
    expected = np.array([jax.grad(function)(ANGLES, outcome) for outcome in OUTPUTS])
    assert_close([rows, jax.jit(jax.jacrev(function))(ANGLES, OUTPUTS)], [expected] * 2)


@pytest.mark.parametrize(
    ("name", "traced", "static"),
    [
        ("amplitude", [LOSSY, STATE, OUTPUTS], {"lossy": True}),
        ("probability", [U, STATE, OUTPUTS[None]], {"postselect": gb.PostSelect(heralds={0: 1})}),
        ("parities", [U, STATE, MASKS], {}),
        ("parities", [U, STATE, MASKS[0] > 0], {}),
        ("correlations", [U, 2], {"noise": gb.Noise(visibilities=[[1, 0.5], [0.5, 1]])}),
        ("permanent", [EXACT[0].arrays(2, 3)[0]], {}),
        ("permanent", [np.ones((3, 3), int)], {}),
        ("probability", [U], {"input_state": 2, "outputs": gb.sample([U, U], 2, shots=3, rng=1)}),
        (
            "mesh",
            [],
            {"modes": 3, "theta": ANGLES, "phi": ANGLES, "splitter_errors": np.ones((4, 3, 2))},
        ),
    ],
)
def test_data_may_be_traced(name, traced, static):
    found = jax.jit(lambda *given: getattr(gb.jax, name)(*given, **static))(*traced)
    assert_close([found], [TABLE[name].function(*traced, **static)])


def test_a_compiled_table_has_its_outcomes():
    assert_close(jax.jit(lambda u: gb.jax.outcome_table(u, STATE))(U), gb.outcome_table(U, STATE))


@pytest.mark.parametrize("seed", [jax.random.key, jax.random.PRNGKey, int])
def test_compiled_code_takes_new_shots_for_each_seed(seed):
    def function(angles, rng):
        return mean_cost(gb.jax, angles, shots=10_000, rng=rng)

    both = jax.value_and_grad(function)
    compiled = jax.jit(both)
    first, second = compiled(ANGLES, seed(1)), compiled(ANGLES, seed(2))
    assert first[0] != second[0]
    assert_close(second, both(ANGLES, seed(2)))
    seeds = jnp.stack([seed(1), seed(2)])
    assert_close([jax.vmap(function, (None, 0))(ANGLES, seeds)], [[first[0], second[0]]])


@pytest.mark.parametrize("rng", [None, np.random.default_rng(1)])
def test_a_seed_that_compiling_would_freeze_is_refused(rng):
    seen = []

    def function(matrix):
        return gb.jax.expectation(
            matrix, STATE, lambda s: seen.append(len(s)) or cost(s), shots=50, rng=rng
        )

    jax.grad(function)(U)
    assert sum(seen) == 50
    with pytest.raises(gb.InputError, match="repeat the same shots; pass in a JAX key"):
        jax.jit(lambda: function(U))()


@pytest.mark.parametrize(
    "second",
    [jax.hessian, lambda f: jax.jacrev(jax.grad(f)), lambda f: jax.jacrev(jax.jit(jax.grad(f)))],
)
def test_a_second_derivative_is_refused_by_name(second):
    with pytest.raises(gb.InputError, match=r"`(loops|probability)` has no second derivative"):
        second(coincidence)(ANGLES)


@pytest.mark.parametrize(
    ("message", "function"),
    [
        (
            "splitter_errors needs a gradient",
            lambda x: gb.jax.mesh(2, [1], [2], splitter_errors=x).real.sum(),
        ),
        (
            "transmittance needs a gradient",
            lambda x: gb.jax.loops(2, [1, 1], [1, 2], transmittance=[x[0], 1]).real.sum(),
        ),
        (
            "cost uses a traced value",
            lambda x: gb.jax.expectation(U, STATE, lambda s: s[:, 0] * x[0], shots=9, rng=1),
        ),
        (
            "g2 is traced",
            lambda x: gb.jax.mean_occupations(U, STATE, noise=gb.Noise(g2=x[0] / 9)).sum(),
        ),
    ],
)
def test_another_argument_that_needs_a_gradient_is_refused_by_name(message, function):
    point = jnp.array([0.5, 0.25])
    assert jnp.isfinite(function(point))
    for attempt in jax.grad(function), jax.grad(jax.jit(function)), jax.jit(jax.grad(function)):
        with pytest.raises(gb.InputError, match=message):
            attempt(point)


def test_bad_settings_are_refused_while_compiling():
    with pytest.raises(gb.InputError, match="input_state must be a constant in `outcome_table`"):
        jax.jit(gb.jax.outcome_table)(U, STATE)
    with pytest.raises(gb.InputError, match="modes must be a constant in `mesh`"):
        jax.jit(gb.jax.mesh)(3, ANGLES, ANGLES)
    with pytest.raises(gb.InputError, match="input_state has 2 entries"):
        jax.jit(lambda u: gb.jax.outcome_table(u, [1, 1]))(U)
    one_kept_shot = {"shots": 1, "postselect": gb.PostSelect(collision_free=True)}
    with pytest.raises(gb.InputError, match="the gradient of `expectation`"):
        jax.jit(jax.grad(lambda x: mean_cost(gb.jax, x, **one_kept_shot)))(ANGLES)


def test_compiled_code_does_not_hang_on_one_core():
    """`jax.pure_callback` would, with arrays so large that JAX copies them on another thread."""
    code = """if True:
        import os
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        import jax, numpy as np, gpuboson as gb

        def loss(angles):
            stack = gb.jax.mesh(12, angles, angles)
            return (gb.jax.outcome_table(stack, 2).probabilities ** 2).sum()

        step, angles = jax.jit(jax.grad(loss)), np.ones((2000, 66))
        for _ in range(5):
            angles = angles - step(angles)
        print(angles.block_until_ready().shape)
    """
    assert finish(start(code=code))[:2] == (0, "(2000, 66)\n")


def means_in_a_loop(theta, bound=False):
    matrix, found = gb.jax.mesh(3, theta, np.zeros(3)), []
    for mode in range(3):
        own = (lambda s, mode=mode: s[:, mode]) if bound else (lambda s: s[:, mode])  # noqa: B023
        found.append(gb.jax.expectation(matrix, [2, 1, 0], own, shots=200, rng=1))
    return jnp.stack(found)


def test_costs_that_share_a_loops_variable_never_see_its_last_value():
    theta = jnp.array([0.3, 1.0, 2.0])
    shots = gb.sample(gb.circuits.mesh(3, theta, np.zeros(3)), [2, 1, 0], shots=200, rng=1)
    assert_close(means_in_a_loop(theta), shots.occupations.mean(axis=0))
    rows = [jax.grad(lambda t, i=i: means_in_a_loop(t, True)[i])(theta) for i in range(3)]
    assert_close(jax.jacrev(means_in_a_loop)(theta), np.array(rows))
    assert_close(jax.jit(lambda t: means_in_a_loop(t, True))(theta), means_in_a_loop(theta))
    with pytest.raises(Exception, match="`mode`, which has been reassigned"):
        jax.jit(means_in_a_loop)(theta).block_until_ready()


@pytest.mark.parametrize("angles", [[1.0, -1.0, 0.4], [-1.0, -2.0]], ids=["some", "none"])
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_mapped_gradient_goes_through_a_branch_that_only_some_take(angles, transform):
    def coincidence(t):
        return gb.jax.probability(gb.jax.mesh(2, t[None], [0]), [1, 1], [1, 1])

    slope = jax.grad(lambda t: jax.lax.cond(t > 0, coincidence, lambda t: 3 * t, t))
    t = np.array(angles)
    assert_close(transform(jax.vmap(slope))(t), np.where(t > 0, -np.sin(2 * t), 3))
