"""The differentiable functions, for PyTorch. It needs the extra ``torch``.

They are `permanent`, `amplitude`, `probability`, `outcome_table`, `mean_occupations`,
`correlations`, `parities`, `expectation`, `mesh` and `loops`, with gpuboson's own arguments.

They take real or complex tensors, and return tensors of the same precision on the same device. The
work itself is done in double, by gpuboson's engines. They work with ``backward``, with
``torch.func``'s ``grad``, ``jacrev`` and ``vmap``, and under ``torch.compile``, where a call is a
break in the graph. Second derivatives and forward mode are refused.

Examples:
    >>> import torch, gpuboson as gb
    >>> theta = torch.tensor([1.0], requires_grad=True)
    >>> gb.torch.probability(gb.torch.mesh(2, theta, [0]), [1, 1], [1, 1]).backward()
    >>> theta.grad  # the slope of cos(theta)^2
    tensor([-0.9093])
"""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ._api.expectation import Cost
from ._base.errors import InputError
from ._base.stream import as_seed
from ._base.types import Ints
from ._gradients import wrappers as _shared
from ._gradients.calls import Call
from ._gradients.table import TABLE, Entry

try:
    import torch
except ImportError as error:
    raise ImportError(
        'gpuboson.torch needs PyTorch; run `pip install ".[torch]"` in the gpuboson source folder.'
    ) from error

__all__ = list(TABLE)

_DETACH = "pass it after .detach()"
_WIDENED = {
    torch.float16: torch.float32,
    torch.bfloat16: torch.float32,
    torch.complex32: torch.cfloat,
}


def _to_numpy(tensors: Sequence[torch.Tensor]) -> list[NDArray[Any]]:
    return [
        (x.to(_WIDENED[x.dtype]) if x.dtype in _WIDENED else x).numpy(force=True) for x in tensors
    ]


def _batched(dims: Sequence[int | None], tensors: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    """Returns the tensors with vmap's axis first, as `Call` takes them."""
    pairs = zip(dims, tensors, strict=True)
    return [x.unsqueeze(0) if dim is None else x.movedim(dim, 0) for dim, x in pairs]


class _Values(torch.autograd.Function):
    """Maps a call's operands to its values, on a device. With `keep`, it keeps the pullback."""

    @staticmethod
    def forward(call: Call, device: torch.device, keep: bool, *operands: torch.Tensor) -> Any:
        values = call.evaluate(_to_numpy(operands), keep)
        return tuple(torch.from_numpy(value).to(device) for value in values)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.call = inputs[0]
        ctx.save_for_backward(*inputs[3:])

    @staticmethod
    @torch.compiler.disable
    def backward(ctx: Any, *cotangents: torch.Tensor) -> Any:
        call, operands = ctx.call, ctx.saved_tensors
        _refuse_other_gradients(call, ctx.needs_input_grad[3:])
        gradients = _Gradients.apply(call, *operands, *cotangents)
        found = [None] * len(operands)
        for index, (gradient, operand) in enumerate(zip(gradients, operands, strict=False)):
            if ctx.needs_input_grad[3 + index]:
                part = gradient if operand.is_complex() else gradient.real
                found[index] = part.sum_to_size(operand.shape).to(operand)
        return None, None, None, *found

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        raise InputError(
            f"`{ctx.call.entry.name}` has no forward-mode derivative, and no second derivative; "
            "use backward, torch.func.grad or torch.func.jacrev, once."
        )

    @staticmethod
    def vmap(info: Any, dims: Any, call: Call, device: Any, keep: bool, *operands: Any) -> Any:
        for name, dim in zip(call.names, dims[3:], strict=True):
            if dim is not None:
                _shared.refuse_varying(call.entry, name, "loop over its values, in place of vmap")
        keep = keep or _needs_pullback(call, operands)  # a mapped tensor hides that it needs one
        return _Values.apply(call, device, keep, *_batched(dims[3:], operands)), 0


class _Gradients(torch.autograd.Function):
    """Maps a call's operands and cotangents to its gradients, and refuses to be differentiated."""

    @staticmethod
    def forward(call: Call, *tensors: torch.Tensor) -> Any:
        arrays, count = _to_numpy(tensors), len(call.names)
        return tuple(map(torch.from_numpy, call.pull_back(arrays[:count], arrays[count:])))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.entry = inputs[0].entry

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise _shared.no_second_derivative(ctx.entry)

    jvp = backward

    @staticmethod
    def vmap(info: Any, dims: Any, call: Call, *tensors: torch.Tensor) -> Any:
        return _Gradients.apply(call, *_batched(dims[1:], tensors)), 0


# PyTorch inspects these at every call, which takes as long as building a small mesh.
for _forward in _Values.forward, _Gradients.forward:
    _forward.__signature__ = inspect.signature(_forward)  # type: ignore[union-attr]


def _needs_pullback(call: Call, operands: Sequence[torch.Tensor]) -> bool:
    needs = [torch.is_grad_enabled() and x.requires_grad for x in operands]
    _refuse_other_gradients(call, needs)
    return any(needs)


def _refuse_other_gradients(call: Call, needs: Sequence[bool]) -> None:
    for name, is_needed in zip(call.names, needs, strict=True):
        if is_needed and name not in call.entry.differentiated:
            raise _shared.no_gradient(call.entry, name, _DETACH)


def _is_recording_a_graph() -> bool:
    tracing = sys.modules.get("torch.fx.experimental.proxy_tensor")
    return bool(torch.jit.is_tracing() or (tracing and tracing.get_proxy_mode()))


class _Torch:
    """PyTorch, as a `Library`."""

    title = "PyTorch"
    array_type: type = torch.Tensor
    note_on_shots = (
        "``cost`` gets a NumPy array, and may return a tensor. ``rng`` may also be an integer "
        "tensor or a\n``torch.Generator``. None draws a seed from PyTorch's own generator."
    )

    def untraced(self, function: Callable[..., Any]) -> Any:
        return torch.compiler.disable(function)

    def stack(self, items: list[Any]) -> torch.Tensor:
        tensor = next(item for item in items if isinstance(item, torch.Tensor))
        # Adding a number or an array to the tensor's zero finds their type as PyTorch would.
        zero = torch.zeros((), dtype=tensor.dtype, device=tensor.device)
        parts = [
            torch.tensor(np.asarray(x), device=zero.device)
            if isinstance(x, Sequence | np.ndarray)
            else x
            for x in items
        ]
        return torch.stack([zero + part for part in parts])

    def seed(self, rng: Any) -> Any:
        if rng is None:
            return torch.randint(2**62, (), device="cpu")
        is_generator = isinstance(
            rng, torch.Generator | np.random.Generator | np.random.BitGenerator
        )
        if is_generator and torch._C._current_graph_task_id() != -1:  # within a backward pass
            raise InputError(
                "rng is a generator, which torch.utils.checkpoint does not rewind, so the gradient "
                "would come from other shots than the value; give an integer, or None."
            )
        if isinstance(rng, torch.Generator):
            return torch.randint(2**62, (), generator=rng, device=rng.device)
        return rng if isinstance(rng, torch.Tensor) else as_seed(rng)

    def costs(self, cost: Cost) -> Cost:
        is_recording = torch.is_grad_enabled()

        def checked(occupations: Ints) -> Any:
            with torch.set_grad_enabled(is_recording):
                found = cost(occupations)
            if not isinstance(found, torch.Tensor):
                return found
            if is_recording and found.requires_grad:
                raise _shared.no_gradient(TABLE["expectation"], "cost", "detach what it uses")
            return _to_numpy([found])[0]

        return checked

    def is_transforming(self) -> bool:
        return bool(torch._C._are_functorch_transforms_active())

    def apply(
        self, entry: Entry, arguments: dict[str, Any], operands: dict[str, Any]
    ) -> tuple[Call, list[Any]]:
        if _is_recording_a_graph():
            raise InputError(
                f"`{entry.name}` runs outside PyTorch, so make_fx, torch.export and "
                "torch.jit.trace would record its result as a constant; use torch.compile."
            )
        given = [
            x for name in entry.differentiated if isinstance(x := operands[name], torch.Tensor)
        ]
        device = given[0].device if given else torch.device("cpu")
        types = [x.dtype for x in given]
        real = functools.reduce(torch.promote_types, types) if types else torch.float64
        if not (real.is_floating_point or real.is_complex):
            real = torch.get_default_dtype()
        call = Call(entry, arguments, operands, real not in (torch.float64, torch.complex128))
        tensors = [
            torch.from_numpy(x) if isinstance(x, np.ndarray) else x for x in operands.values()
        ]
        return call, list(_Values.apply(call, device, _needs_pullback(call, tensors), *tensors))

    def constant(self, array: Ints, beside: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(array.copy()).to(beside.device)


globals().update(_shared.wrappers(__name__, _Torch()))

if TYPE_CHECKING:

    def __getattr__(name: str) -> Callable[..., Any]: ...
