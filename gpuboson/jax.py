"""The differentiable functions, for JAX. It needs the extra ``jax``.

They are `permanent`, `amplitude`, `probability`, `outcome_table`, `mean_occupations`,
`correlations`, `parities`, `expectation`, `mesh` and `loops`, with gpuboson's own arguments.

They take real or complex arrays, and return arrays of the same precision on the same device. The
work itself is done in double, by gpuboson's engines. They work under ``jit``, ``vmap``, ``grad``
and ``jacrev``. A complex gradient follows JAX's convention, and so is the conjugate of that from
`vjp`. Second derivatives and forward mode are refused.

Examples:
    >>> import jax, gpuboson as gb
    >>> coincidence = lambda t: gb.jax.probability(gb.jax.mesh(2, [t], [0]), [1, 1], [1, 1])
    >>> print(f"{jax.jit(jax.grad(coincidence))(1.0):.4f}")  # the slope of cos(t)^2
    -0.9093
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ._api.expectation import Cost
from ._base.errors import InputError
from ._base.stream import as_seed
from ._base.types import Ints
from ._gradients import wrappers as _shared
from ._gradients.calls import Arrays, Call
from ._gradients.table import OWN_AXES, TABLE, Entry

try:
    import jax
    import jax.numpy as jnp
    from jax.experimental.buffer_callback import buffer_callback
except ImportError as error:
    raise ImportError(
        'gpuboson.jax needs a recent JAX; run `pip install ".[jax]"` in the gpuboson source folder.'
    ) from error

__all__ = list(TABLE)

_STOP = "pass it through jax.lax.stop_gradient"


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _on_device(array: Any, beside: Any) -> jax.Array:
    """Returns an array that is not traced, on the device to which `beside` is bound, if any."""
    is_bound = not _is_traced(beside) and getattr(beside, "committed", False)
    with jax.ensure_compile_time_eval():
        if is_bound and len(devices := beside.devices()) == 1:
            return jax.device_put(array, *devices)
        return jnp.asarray(array)


def _on_host(
    entry: Entry,
    function: Callable[[Arrays], Arrays],
    describe: Callable[[], list[tuple[Any, Any]]],
    arrays: Sequence[jax.Array],
) -> Any:
    """Applies a function of NumPy's arrays, which refuses to be differentiated.

    `describe` returns the shapes and types of the results. Only compiled code needs that, and a
    callback. Elsewhere a callback would be compiled for each call, and would hide our errors' type.
    """

    def callback(*given: Any) -> Arrays:
        return function([np.asarray(array) for array in given])

    def in_place(_: Any, buffers: Sequence[Any], *given: Any) -> None:
        for buffer, result in zip(buffers, callback(*given), strict=True):
            np.asarray(buffer)[...] = result

    if not any(map(_is_traced, arrays)):
        return [_on_device(result, arrays[0]) for result in callback(*arrays)]

    @jax.custom_batching.custom_vmap
    def staged(*given: Any) -> Any:
        results = [jax.ShapeDtypeStruct(*result) for result in describe()]
        # On a CPU, pure_callback copies large arrays on the very threads that run it, and so
        # hangs if there are few cores.
        return jax.lax.platform_dependent(
            *given,
            cpu=buffer_callback(in_place, results),
            default=functools.partial(jax.pure_callback, callback, results),
        )

    @staged.def_vmap
    def _mapped(size: int, is_mapped: Sequence[bool], *given: Any) -> Any:
        def describe_batch() -> list[tuple[Any, Any]]:
            return [((size, *shape), dtype) for shape, dtype in describe()]

        batched = [
            x if mapped else jnp.expand_dims(x, 0)
            for x, mapped in zip(given, is_mapped, strict=True)
        ]
        results = _on_host(entry, function, describe_batch, batched)
        return results, [True] * len(results)

    def refuse(*_: Any) -> Any:
        raise _shared.no_second_derivative(entry)

    guarded = jax.custom_jvp(lambda *given: staged(*given))
    guarded.defjvp(refuse)
    return guarded(*arrays)


def _without_fillers(operands: Arrays, has_run: Any) -> Arrays:
    """Returns the operands with real ones in the places of a batch where `has_run` is false.

    Under vmap, `lax.cond` also goes backwards through the branch that was not taken. It gives that
    branch zeros for all that the forward pass saved, and then discards the result.
    """
    if has_run.all():
        return operands
    filled = []
    for operand in operands:
        batch = np.broadcast_shapes(has_run.shape, operand.shape[: has_run.ndim])
        whole = np.array(np.broadcast_to(operand, batch + operand.shape[has_run.ndim :]))
        is_real = np.broadcast_to(has_run, batch)
        whole[~is_real] = whole[is_real][0]
        filled.append(whole)
    return filled


def _differentiable(call: Call) -> Callable[..., Any]:
    """Returns the function from a call's operands to its values."""
    entry, count = call.entry, len(call.names)
    describe = functools.cache(call.describe)

    def values(arrays: Sequence[jax.Array], keep: bool) -> Any:
        return _on_host(
            entry, functools.partial(call.evaluate, keep=keep), lambda: describe(keep), arrays
        )

    def forward(*primals: Any) -> Any:
        for name, primal in zip(call.names, primals, strict=True):
            if primal.perturbed and name not in entry.differentiated:
                raise _shared.no_gradient(entry, name, _STOP)
        operands = [primal.value for primal in primals]
        found = values(operands, True)
        # This flag is always true. It is computed from the value, so that the backward pass waits
        # for the forward pass, and can use its pullback.
        return found, (operands, jnp.isnan(found[0]).sum() >= 0)

    def backward(saved: Any, cotangents: Any) -> Any:
        operands, has_run = saved
        wanted = [
            (x.shape, x.dtype if jnp.issubdtype(x.dtype, jnp.inexact) else np.dtype(np.float32))
            for x in operands[: len(entry.differentiated)]
        ]

        def gradients(given: Arrays) -> Arrays:
            if not given[-1].any():
                batch = np.broadcast_shapes(*(x.shape[: given[-1].ndim] for x in given))
                return [np.zeros(batch + shape, dtype) for shape, dtype in wanted]
            # JAX's cotangents are the conjugates of ours.
            conjugates = [g.conj() for g in given[count:-1]]
            found = call.pull_back(_without_fillers(given[:count], given[-1]), conjugates)
            return [
                (x.conj() if dtype.kind == "c" else x.real).astype(dtype)
                for x, (_, dtype) in zip(found, wanted, strict=True)
            ]

        zero = jax.custom_derivatives.SymbolicZero
        dense = [jnp.zeros(g.shape, g.dtype) if isinstance(g, zero) else g for g in cotangents]
        found = _on_host(entry, gradients, lambda: wanted, [*operands, *dense, has_run])
        kept = [
            x if x.dtype == operand.dtype else None
            for x, operand in zip(found, operands, strict=False)
        ]
        return *kept, *[None] * (count - len(kept))

    function = jax.custom_vjp(lambda *operands: values(operands, False))
    function.defvjp(forward, backward, symbolic_zeros=True)
    return function  # type: ignore[no-any-return]


class _Jax:
    """JAX, as a `Library`."""

    title = "JAX"
    array_type: type = jax.Array
    note_on_shots = (
        "``cost`` runs outside JAX: it gets a NumPy array, and must use no traced value. ``rng`` "
        "may also be\na JAX key or a traced integer. Under ``jit`` it cannot be None or a "
        "Generator."
    )

    def untraced(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return function

    def stack(self, items: list[Any]) -> jax.Array:
        return jnp.asarray(items)

    def seed(self, rng: Any) -> Any:
        if isinstance(rng, jax.Array):
            is_key = jnp.issubdtype(rng.dtype, jax.dtypes.prng_key)
            return jax.random.key_data(rng) if is_key else rng
        is_fresh = rng is None or isinstance(rng, np.random.Generator | np.random.BitGenerator)
        if is_fresh and self.is_transforming():
            raise InputError(
                f"rng is {'None' if rng is None else 'a Generator'}, but compiled code would draw "
                "from it once and then repeat the same shots; pass in a JAX key, or an integer "
                "such as the step's number."
            )
        return as_seed(rng)

    def costs(self, cost: Cost) -> Cost:
        def checked(occupations: Ints) -> Any:
            try:
                with jax.ensure_compile_time_eval():
                    found = cost(occupations)
                if not _is_traced(found):
                    return found
            except (jax.errors.UnexpectedTracerError, jax.errors.TracerArrayConversionError):
                pass
            raise InputError(
                "cost uses a traced value, but it runs outside JAX and is not differentiated; let "
                "it use only constants, such as NumPy's arrays."
            )

        return checked

    def is_transforming(self) -> bool:
        return _is_traced(jax.lax.add(0, 0))  # only while compiling is everything traced

    def apply(
        self, entry: Entry, arguments: dict[str, Any], operands: dict[str, Any]
    ) -> tuple[Call, list[Any]]:
        given = [x for name in entry.differentiated if isinstance(x := operands[name], jax.Array)]
        for name, operand in list(operands.items()):
            if _is_traced(operand):
                _shared.refuse_varying(entry, name, "give plain numbers, or make it static in jit")
            elif name not in OWN_AXES:  # `Call.describe` may need its numbers
                arguments[name] = np.asarray(operands.pop(name))[()]
        real = jnp.finfo(jnp.result_type(float, *given)).dtype
        call = Call(entry, arguments, operands, real != np.float64)
        with jax.ensure_compile_time_eval():
            arrays = [x if isinstance(x, jax.Array) else jnp.asarray(x) for x in operands.values()]
        arrays = [
            x.astype(np.float32) if x.dtype in (jnp.bfloat16, jnp.float16) else x for x in arrays
        ]
        return call, _differentiable(call)(*arrays)

    def constant(self, array: Ints, beside: jax.Array) -> jax.Array:
        return _on_device(array, beside)


globals().update(_shared.wrappers(__name__, _Jax()))

if TYPE_CHECKING:

    def __getattr__(name: str) -> Callable[..., Any]: ...
