"""The NumPy side of `gpuboson.torch` and `gpuboson.jax`: one call's values and gradients."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._base.types import Ints
from .._exact.outcome_table import OutcomeTable
from .._model.shot_stack import ShotStack
from .float32 import without_float32_errors
from .table import OWN_AXES, Entry
from .vjp import vjp

Arrays: TypeAlias = Sequence[NDArray[Any]]
Shape: TypeAlias = tuple[int, ...]
_Pullback: TypeAlias = Callable[[Arrays], Arrays]


class Call:
    """A call of a differentiable function, some of whose arguments are a library's arrays.

    Those are its *operands*, which the methods take as NumPy arrays. Under vmap they all have the
    same number of further first axes, the *batch*, with the size 1 where they are not mapped.

    Args:
        entry: the function.
        arguments: all its arguments, by name.
        operands: by name, the differentiated ones first. Only their shapes are read.
        is_single: whether the values are to have single precision.

    Attributes:
        names: those of the operands.
        outcomes: those of an `outcome_table`, once `evaluate` or `describe` has run.
    """

    def __init__(
        self,
        entry: Entry,
        arguments: Mapping[str, Any],
        operands: Mapping[str, Any],
        is_single: bool,
    ) -> None:
        self.entry, self.names, self._is_single = entry, list(operands), is_single
        self.outcomes: Ints | None = None
        self._shapes = {name: tuple(operand.shape) for name, operand in operands.items()}
        # The call may run much later, when the caller has changed its lists and arrays.
        self._constants: dict[str, Any] = {
            name: copy.deepcopy(value) if isinstance(value, np.ndarray | list | dict) else value
            for name, value in arguments.items()
            if name not in operands
        }
        self._stacks = {
            name: shape[: -OWN_AXES[name]]
            for name, shape in self._shapes.items()
            if name in OWN_AXES
        } | {name: (len(x),) for name, x in arguments.items() if isinstance(x, ShotStack)}
        self._stack = max(self._stacks.values(), key=lambda axes: (len(axes), axes != (1,)))
        self._kept: tuple[Arrays, list[_Pullback]] | None = None

    def describe(self, keep: bool) -> list[tuple[Shape, np.dtype[Any]]]:
        """Returns the shape and type of each value without a batch, or refuses the settings.

        It calls the function on an empty stack, with zeros for the operands. With `keep`, it also
        refuses settings that have no gradient.
        """
        arguments = self._constants | {name: np.zeros(s) for name, s in self._shapes.items()}
        if "rng" in self._shapes:
            arguments["rng"] = 0
        if "input_state" in self._shapes:  # these settings would be checked against no photons
            arguments |= {name: None for name in ("noise", "postselect") if name in arguments}
        for name, stack in self._stacks.items():
            if stack:
                arguments[name] = arguments[name][:0]
            elif name in self.entry.differentiated:
                arguments[name] = arguments[name][None][:0]
        values = self._call(arguments, keep)[0]
        return [(self._stack + x.shape[max(1, len(self._stack)) :], x.dtype) for x in values]

    def evaluate(self, arrays: Arrays, keep: bool) -> Arrays:
        """Returns the values for the operands. With `keep`, it keeps their pullbacks."""
        batch = self._batch(arrays)
        if not math.prod(batch):
            return [np.zeros(batch + shape, dtype) for shape, dtype in self.describe(keep)]
        calls = self._calls(arrays)
        values, pullbacks = zip(*(self._run(x, keep) for x in _cut(arrays, calls)), strict=True)
        if keep:
            self._kept = [np.array(array) for array in arrays], list(pullbacks)
        return _joined(values, calls)

    def pull_back(self, arrays: Arrays, cotangents: Arrays) -> Arrays:
        """Returns the gradient of each differentiated operand, with the whole batch's axes.

        If the kept pullbacks are for other operands, as within a compiled loop, it computes the
        values again. The seed is fixed, so the shots are the same.
        """
        own = self._batch(arrays)
        batch = np.broadcast_shapes(own, *(g.shape[: len(own)] for g in cotangents)) if own else ()
        if not math.prod(batch):
            return [np.zeros(batch + self._shapes[name]) for name in self.entry.differentiated]
        pullbacks, calls = self._kept_pullbacks(arrays), self._calls(arrays)
        # A caller may hold on to its graph, so the memory is freed. But a cost might not give the
        # same numbers again.
        if not self.entry.is_random:
            self._kept = None
        if pullbacks is None:
            pullbacks = [self._run(part, True)[1] for part in _cut(arrays, calls)]
        if not batch:
            return pullbacks[0](cotangents)
        # A Jacobian maps over the cotangents alone, which then share the pullbacks.
        repeats = tuple(size if one == 1 else 1 for one, size in zip(own, batch, strict=True))
        found = []
        for row in _cut(
            [np.broadcast_to(g, batch + g.shape[len(own) :]) for g in cotangents], repeats
        ):
            parts = zip(pullbacks, _cut(row, calls), strict=True)
            found.append(_joined([pullback(part) for pullback, part in parts], calls))
        return _joined(found, repeats)

    def _kept_pullbacks(self, arrays: Arrays) -> list[_Pullback] | None:
        """Returns those that were kept, if they are for these operands.

        A Jacobian gives the operands further first axes of size 1, which its gradients need too.
        """
        if (kept := self._kept) is None:
            return None
        axes = (None,) * (arrays[0].ndim - kept[0][0].ndim)
        if not all(map(np.array_equal, (x[(*axes, ...)] for x in kept[0]), arrays)):
            return None

        def with_axes(pullback: _Pullback) -> _Pullback:
            return lambda cotangents: [x[(*axes, ...)] for x in pullback(cotangents)]

        return list(map(with_axes, kept[1]))

    def _batch(self, arrays: Arrays) -> Shape:
        rank = arrays[0].ndim - len(self._shapes[self.names[0]])
        return np.broadcast_shapes(*(array.shape[:rank] for array in arrays)) if rank else ()

    def _calls(self, arrays: Arrays) -> Shape:
        """Returns the shape of the grid of calls that a batch needs, or () if it is one stack."""
        batch = self._batch(arrays)
        # In a stack each matrix has shots of its own, where vmap promises those of a single call.
        if not batch or self.entry.is_random or len(self._stack) > 1:
            return batch
        for name, stack in self._stacks.items():
            if stack not in ((), self._stack if name in self.entry.differentiated else ()):
                return batch
        for name, array in zip(self.names, arrays, strict=True):
            if name in self.entry.differentiated:
                if len(self._shapes[name]) < OWN_AXES[name]:
                    return batch
            elif math.prod(array.shape[: len(batch)]) != 1:
                return batch
        return ()

    def _run(self, arrays: Arrays, keep: bool) -> tuple[Arrays, _Pullback]:
        """Calls the function once. Returns its values, and a pullback that needs `keep`."""
        entry, batch = self.entry, self._batch(arrays)
        is_merged = math.prod(batch) > 1
        arguments = dict(self._constants)
        for name, array in zip(self.names, arrays, strict=True):
            if is_merged and name in entry.differentiated:
                arguments[name] = self._as_one_stack(name, array, batch)
            else:
                array = array.reshape(self._shapes[name])
                arguments[name] = array if array.ndim or name in OWN_AXES else array.item()
        if "lossy" in arguments and arguments["matrix"].dtype in (np.float32, np.complex64):
            arguments["matrix"] = without_float32_errors(
                arguments["matrix"], arguments["input_state"], arguments["lossy"]
            )
        values, pullback = self._call(arguments, keep)
        shapes = [value.shape for value in values]

        def with_batch(array: NDArray[Any]) -> NDArray[Any]:
            rest = self._stack + array.shape[1:] if is_merged else array.shape
            return array.reshape(batch + rest)

        def pull_back(cotangents: Arrays) -> Arrays:
            g, *more = map(np.reshape, cotangents, shapes)
            found = pullback(g, *(x for x in more if x.any()))
            parts = found if len(entry.differentiated) > 1 else [found]
            gradients = list(map(with_batch, parts))
            for index, name in enumerate(entry.differentiated):
                if is_merged and self._stacks[name] != self._stack:
                    gradients[index] = gradients[index].sum(len(batch))
            return gradients

        return list(map(with_batch, values)), pull_back

    def _as_one_stack(self, name: str, array: NDArray[Any], batch: Shape) -> NDArray[Any]:
        """Returns an operand with one first axis, in place of the batch's and the stack's."""
        if self._stacks[name] != self._stack:
            array = np.expand_dims(array, len(batch))
        own, stack = array.shape[-OWN_AXES[name] :], batch + self._stack
        return np.broadcast_to(array, stack + own).reshape(math.prod(stack), *own)

    def _call(self, arguments: dict[str, Any], keep: bool) -> tuple[Arrays, Any]:
        """Returns the result's differentiable parts in the wanted precision, and any pullback."""
        function = self.entry.function
        result, pullback = vjp(function, **arguments) if keep else (function(**arguments), None)
        parts = [result]
        if isinstance(result, OutcomeTable):
            self.outcomes, *parts = result
        real, complex_ = (np.float32, np.complex64) if self._is_single else (float, complex)
        with np.errstate(over="ignore"):  # as in the libraries' own arithmetic
            values = [np.asarray(x, complex_ if np.iscomplexobj(x) else real) for x in parts]
        return values, pullback


def _place(index: Shape, grid: Shape, shape: Shape) -> tuple[slice, ...]:
    """Returns the slices of an array of this `shape` that belong to one cell of a grid."""
    return tuple(
        slice(i, i + 1) if cells > 1 and size > 1 else slice(None)
        for i, cells, size in zip(index, grid, shape, strict=False)
    )


def _cut(arrays: Arrays, grid: Shape) -> list[Arrays]:
    """Returns the arrays' part for each cell of a grid over their first axes, which it keeps."""
    if not grid:
        return [arrays]
    return [[x[_place(index, grid, x.shape)] for x in arrays] for index in np.ndindex(grid)]


def _joined(cells: Sequence[Arrays], grid: Shape) -> Arrays:
    """Undoes `_cut`."""
    if len(cells) == 1:
        return cells[0]
    wholes = [
        np.empty(np.broadcast_shapes(grid, x.shape[: len(grid)]) + x.shape[len(grid) :], x.dtype)
        for x in cells[0]
    ]
    for index, parts in zip(np.ndindex(grid), cells, strict=True):
        for whole, part in zip(wholes, parts, strict=True):
            whole[_place(index, grid, whole.shape)] = part
    return wholes
