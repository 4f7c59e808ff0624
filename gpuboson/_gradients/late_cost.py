"""Guards the ``cost`` of `expectation`, which compiled code calls long after it was given."""

from __future__ import annotations

import contextlib
import dis
import functools
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType
from typing import Any

from .._api.expectation import Cost
from .._base.errors import InputError
from .._base.types import Ints

_UNSET = object()


def guarded(cost: Cost) -> Cost:
    """Returns `cost`, which then refuses to run if one of its outer variables has been reassigned.

    Costs that are made in a loop share its variable, and would otherwise all see the last value.
    Errors of a cost that expects a library's arrays also get a hint.
    """
    variables = [(name, read, read()) for name, read in _outer_variables(cost, set())]

    def checked(occupations: Ints) -> Any:
        for name, read, value in variables:
            if read() is not value:
                raise InputError(
                    f"cost uses the variable `{name}`, which has been reassigned since "
                    "`expectation` was called, and compiled code runs the cost only later; bind "
                    f"its value, as in `lambda occupations, {name}={name}: ...`, or compile again."
                )
        try:
            return cost(occupations)
        except (TypeError, AttributeError) as error:
            error.add_note("cost gets the occupations as a NumPy array of integers, (shots, m).")
            raise

    return checked


def _outer_variables(function: Any, seen: set[Any]) -> Iterator[tuple[str, Callable[[], Any]]]:
    """Yields each variable that a function reads from outside but never assigns, with its reader.

    It follows the functions among them that belong to the same module.
    """
    while isinstance(function, functools.partial):
        function = function.func
    if not isinstance(function, FunctionType) or function in seen:
        return
    seen.add(function)
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    for name in _names_only_read(function.__code__):
        read = functools.partial(function.__globals__.get, name, _UNSET)
        if name in cells:
            read = functools.partial(_contents, cells[name])
        yield name, read
        if getattr(read(), "__globals__", None) is function.__globals__:
            yield from _outer_variables(read(), seen)


def _contents(cell: Any) -> Any:
    with contextlib.suppress(ValueError):  # the variable has no value
        return cell.cell_contents
    return _UNSET


@functools.lru_cache(maxsize=64)
def _names_only_read(code: CodeType) -> list[str]:
    """Returns the global and enclosing variables that this code reads, and never assigns."""
    steps = [(step.opname, step.argval) for step in _instructions(code)]
    read = {name for operation, name in steps if operation == "LOAD_GLOBAL"}
    assigned = {name for operation, name in steps if operation in ("STORE_GLOBAL", "STORE_DEREF")}
    return sorted((read | set(code.co_freevars)) - assigned)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
