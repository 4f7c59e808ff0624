"""`gpuboson.torch`, against PyTorch's own checks and against `vjp`."""

import numpy as np
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.checkpoint import checkpoint

import gpuboson as gb
from gpuboson._gradients import calls

from .cases import (
    ANGLES,
    EXACT,
    LOSSY,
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


def tensors(arrays, requires_grad=False):
    return [torch.tensor(np.array(array), requires_grad=requires_grad) for array in arrays]


def by_backward(function, arrays, cotangents):
    """Returns a function's values, and the gradients that these cotangents give."""
    point = tensors(arrays, True)
    values = function(*point)
    given = [g.to(value) for g, value in zip(tensors(cotangents), values, strict=True)]
    return values, torch.autograd.grad(values, point, given)


def by_func(function):
    def both(point, cotangents):
        values, pullback = torch.func.vjp(function, *point)
        return values, pullback(tuple(cotangents))

    return both


def coincidence(angles):
    return gb.torch.probability(gb.torch.loops(3, [1, 2], angles), STATE, [1, 0, 1])


@each_exact_case
@pytest.mark.parametrize("stack", [(), (2,)], ids=str)
def test_gradcheck(case, stack):
    assert torch.autograd.gradcheck(case.function(gb.torch), tensors(case.arrays(*stack), True))


def test_gradcheck_of_shots():
    point = tensors([ANGLES], True)
    assert torch.autograd.gradcheck(lambda x: mean_cost(gb.torch, x), point, eps=0.05, atol=0.02)
    assert torch.autograd.grad(mean_cost(gb.torch, *point), point)[0].norm() > 0.2


@each_case
@pytest.mark.parametrize("is_single", [False, True])
@pytest.mark.parametrize("is_real", [False, True])
def test_the_precision_follows_the_arguments(case, is_single, is_real):
    arrays = case.arrays()
    if is_real and "matrix" in case.point:
        arrays = [np.linalg.qr(U.real)[0] * np.linalg.norm(arrays[0], axis=0)]
    values, cotangents, gradients = case.expected(*arrays)
    if is_single:
        arrays = [x.astype(np.complex64 if np.iscomplexobj(x) else np.float32) for x in arrays]
    found, slopes = by_backward(case.function(gb.torch), arrays, cotangents)
    assert_close([*found, *slopes], [*values, *gradients], 1e-5 if is_single else 1e-11)
    assert {x.real.dtype for x in found} == {torch.float32 if is_single else torch.float64}


@pytest.mark.parametrize("lossy", [False, True])
def test_a_unitary_with_the_errors_of_single_precision_is_accepted(lossy):
    matrix = torch.tensor(U * (1 + 2e-5), dtype=torch.complex64)
    found = gb.torch.probability(matrix, STATE, OUTPUTS, lossy=lossy)
    assert_close([found], [gb.probability(U, STATE, OUTPUTS)], 1e-6)
    with pytest.raises(gb.InputError, match="singular values"):
        gb.torch.probability(1.1 * matrix, STATE, OUTPUTS, lossy=lossy)


@each_case
@pytest.mark.parametrize("stack", [(2,), (3, 2)], ids=str)
def test_vmap_gives_what_a_loop_gives(case, stack):
    arrays, function = case.arrays(*stack), case.function(gb.torch)
    values, cotangents, gradients = by_member(case, arrays)
    outside = by_backward(torch.vmap(function), arrays, cotangents)
    inside = torch.vmap(by_func(function))(tensors(arrays), tensors(cotangents))
    around = by_func(torch.vmap(function))(tensors(arrays), tensors(cotangents))
    for found, slopes in outside, inside, around:
        assert_close([*found, *slopes], [*values, *gradients])


@pytest.mark.parametrize("stack", [(), (2,)], ids=str)
def test_vmap_over_one_of_two_angles(stack):
    theta, phi = ANGLES, np.random.default_rng(1).normal(size=(4, *stack, 3))
    for dims, point in (
        ((None, -1), [theta, np.moveaxis(phi, 0, -1)]),
        ((None, 0), [phi[0], phi[:, 0] if stack else phi]),
    ):
        function = torch.vmap(lambda theta, phi: gb.torch.mesh(3, theta, phi), dims)
        assert torch.autograd.gradcheck(function, tensors(point, True), fast_mode=True)


def test_nested_vmaps_make_one_call(monkeypatch):
    made = []
    monkeypatch.setattr(
        calls, "vjp", lambda f, **own: made.append(own["matrix"].shape) or gb.vjp(f, **own)
    )
    (stack,) = tensors(EXACT[0].arrays(4, 5, 2), True)
    torch.vmap(torch.vmap(gb.torch.permanent))(stack).abs().sum().backward()
    assert made == [(40, 3, 3)]


def test_vmap_over_data_and_a_jacobian_agree():
    (angles,), (outputs,) = tensors([ANGLES]), tensors([OUTPUTS])

    def function(angles, outputs):
        return gb.torch.probability(gb.torch.loops(3, [1, 2], angles), STATE, outputs)

    rows = torch.vmap(torch.func.grad(function), (None, 0))(angles, outputs)
    expected = torch.autograd.functional.jacobian(lambda x: function(x, outputs), angles)
    assert_close([rows, torch.func.jacrev(function)(angles, outputs)], [expected.numpy()] * 2)


# Those are PyTorch's own, as it compiles.
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:The .grad attribute")
@each_case
def test_compile(case):
    torch.compiler.reset()
    function = case.function(gb.torch)
    compiled = torch.compile(
        lambda *x: [y + 0 for y in function(*(y * 1 for y in x))], backend="aot_eager"
    )
    for arrays in zip(*case.arrays(2), strict=True):
        values, cotangents, gradients = case.expected(*arrays)
        found, slopes = by_backward(compiled, arrays, cotangents)
        assert_close([*found, *slopes], [*values, *gradients])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_compile_never_traces_our_numpy_code():
    graphs = []
    compiled = torch.compile(
        gb.torch.permanent, backend=lambda graph, _: graphs.append(graph) or graph
    )
    assert compiled(torch.ones(3, 3)) == 6
    assert not graphs


@each_case
def test_a_value_may_be_changed_in_place(case):
    _, cotangents, gradients = case.expected(*case.arrays())
    function = case.function(gb.torch)
    _, slopes = by_backward(lambda *x: [y.add_(1) for y in function(*x)], case.arrays(), cotangents)
    assert_close(slopes, gradients)


def test_without_a_seed_pytorchs_generator_gives_one():
    def draw(rng=None):
        return mean_cost(gb.torch, torch.tensor(ANGLES), shots=10_000, rng=rng).item()

    torch.manual_seed(1)
    first, second = draw(), draw()
    torch.manual_seed(1)
    assert first == draw() == draw(torch.Generator().manual_seed(1)) != second
    assert draw(torch.tensor(5)) == draw(5)
    for randomness, distinct in ("same", 1), ("different", 2):
        mapped = torch.vmap(
            lambda x: mean_cost(gb.torch, x, shots=10_000, rng=None), randomness=randomness
        )
        assert len(mapped(torch.tensor(ANGLES).expand(2, 3)).unique()) == distinct


def test_the_gradient_comes_from_the_shots_of_the_value():
    seen, (matrix,) = [], tensors([U], True)
    value = gb.torch.expectation(
        matrix, STATE, lambda s: seen.append(len(s)) or torch.tensor(cost(s)), shots=50
    )
    first, second = (torch.autograd.grad(value, matrix, retain_graph=True)[0] for _ in range(2))
    assert sum(seen) == 50
    assert torch.equal(first, second)


def test_a_later_change_of_an_argument_does_not_reach_the_gradient():
    outputs, (matrix,) = OUTPUTS.copy(), tensors([LOSSY], True)
    value = gb.torch.probability(matrix, STATE, outputs, lossy=True).sum()
    outputs[:] = 0
    first, second = (torch.autograd.grad(value, matrix, retain_graph=True)[0] for _ in range(2))
    assert first.any()
    assert torch.equal(first, second)


def test_a_list_may_hold_tensors():
    (angles,) = tensors([ANGLES], True)
    assert torch.autograd.gradcheck(lambda x: coincidence([x[0], 0.3, x[1] * x[2]]), angles)


def test_the_outcomes_of_a_table_are_a_tensor():
    table = gb.torch.outcome_table(torch.tensor(U), STATE)
    assert torch.equal(table.outcomes, torch.tensor(gb.outcome_table(U, STATE).outcomes))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # PyTorch's own, in forward mode
@pytest.mark.parametrize(
    "second",
    [
        torch.autograd.functional.hessian,
        lambda f, x: torch.func.hessian(f)(x),
        lambda f, x: torch.func.jacrev(torch.func.grad(f))(x),
        lambda f, x: torch.func.jacfwd(f)(x),
    ],
)
def test_a_second_derivative_is_refused_by_name(second):
    with pytest.raises(gb.InputError, match=r"`(loops|probability)` has .*no second derivative"):
        second(coincidence, torch.tensor(ANGLES))


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("splitter_errors", lambda x: gb.torch.mesh(2, [1], [2], splitter_errors=x).real.sum()),
        (
            "transmittance",
            lambda x: gb.torch.loops(2, [1, 1], [1, 2], transmittance=[x[0], 1]).real.sum(),
        ),
        (
            "cost",
            lambda x: gb.torch.expectation(
                U, STATE, lambda s: torch.tensor(s[:, 0]) * x[0], shots=9, rng=1
            ),
        ),
        ("g2", lambda x: gb.torch.mean_occupations(U, STATE, noise=gb.Noise(g2=x[0] / 9)).sum()),
    ],
)
def test_another_argument_that_needs_a_gradient_is_refused_by_name(name, function):
    point = torch.tensor([0.5, 0.25])
    assert function(point).isfinite()
    for attempt in (
        lambda: function(point.clone().requires_grad_()),
        lambda: torch.func.grad(function)(point),
    ):
        with pytest.raises(gb.InputError, match=f"{name} needs a gradient"):
            attempt()


def test_other_mistakes_are_named():
    with pytest.raises(gb.InputError, match="input_state must be a constant in `outcome_table`"):
        torch.vmap(lambda state: gb.torch.outcome_table(U, state))(torch.tensor(OUTPUTS))
    with pytest.raises(gb.InputError, match="has no return_error"):
        gb.torch.permanent(U, return_error=True)
    with pytest.raises(TypeError, match=r"mesh\(\) missing a required argument: 'phi'"):
        gb.torch.mesh(2, [1])
    with pytest.raises(AttributeError, match="cost gets the occupations as a NumPy array"):
        gb.torch.expectation(U, STATE, lambda s: s.float(), shots=5)


def test_a_jacobian_uses_the_costs_that_gave_the_value():
    calls = []

    def means(theta):
        matrix = gb.torch.mesh(3, theta, np.zeros(3))
        return torch.stack(
            [
                gb.torch.expectation(
                    matrix,
                    [2, 1, 0],
                    lambda s: calls.append(len(s)) or s[:, i],  # noqa: B023
                    shots=50,
                    rng=1,
                )
                for i in range(3)
            ]
        )

    theta = torch.tensor([0.3, 1.0, 2.0], dtype=torch.float64)
    found = torch.func.jacrev(means)(theta)
    assert calls.count(50) == 3
    assert_close(found, torch.autograd.functional.jacobian(means, theta).numpy())


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoint_repeats_its_shots_or_is_refused(reentrant):
    def gradient(rng, run=lambda f, x: checkpoint(f, x, use_reentrant=reentrant)):
        torch.manual_seed(1)
        (matrix,) = tensors([U], True)
        run(lambda x: gb.torch.expectation(x, STATE, cost, shots=50, rng=rng), matrix).backward()
        return matrix.grad.numpy()

    for rng in None, 1:
        assert_close(gradient(rng), gradient(rng, lambda f, x: f(x)))
    for rng in torch.Generator(), np.random.default_rng(1):
        with pytest.raises(gb.InputError, match="does not rewind"):
            gradient(rng)


@pytest.mark.filterwarnings("ignore:.*torch.jit.trace.*")
@pytest.mark.parametrize("record", [lambda f, x: make_fx(f)(x), lambda f, x: torch.jit.trace(f, x)])
def test_a_result_is_never_recorded_as_a_constant(record):
    with pytest.raises(gb.InputError, match="record its result as a constant"):
        record(lambda x: gb.torch.permanent(x), torch.ones(2, 2))


def test_plain_functions_take_parameters_where_no_gradient_is_recorded():
    """As they did in 0.2.0."""
    matrix, share = tensors([[[1.0, 2.0], [3.0, 4.0]], 0.5], True)
    with torch.no_grad():
        assert gb.permanent(matrix) == 10
        assert gb.Noise(transmittance=share).transmittance == 0.5
