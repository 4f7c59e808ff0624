"""Makes the functions of `gpuboson.torch` and `gpuboson.jax` from the table."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from .._api.expectation import Cost
from .._base.checks import complex_array, is_plain
from .._base.errors import InputError
from .._base.types import Ints
from .._exact.outcome_table import OutcomeTable
from .calls import Call
from .late_cost import guarded
from .table import OWN_AXES, TABLE, Entry

_NOTE = """This is `{source}` for {title}, differentiable in {arguments}.
It takes and returns {title}'s arrays, as `{module}` describes."""


class Library(Protocol):
    """What the wrappers need of PyTorch or JAX.

    Attributes:
        title: the library's name, for messages.
        array_type: the class of its arrays.
        note_on_shots: what the docstring of `expectation` says about ``rng``.
    """

    title: str
    array_type: type
    note_on_shots: str

    def untraced(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Returns the function, hidden from any compiler that would trace gpuboson's own code."""

    def stack(self, items: list[Any]) -> Any:
        """Returns one array from a list of its arrays, NumPy's and numbers."""

    def seed(self, rng: Any) -> Any:
        """Returns the argument ``rng`` as an int, or as an array of them."""

    def costs(self, cost: Cost) -> Cost:
        """Returns a function that calls `cost`, and refuses a result that needs a gradient."""

    def is_transforming(self) -> bool:
        """Whether this code runs within a transformation that `cost` would not see."""

    def apply(
        self, entry: Entry, arguments: dict[str, Any], operands: dict[str, Any]
    ) -> tuple[Call, list[Any]]:
        """Returns the call, and its values as the library's arrays."""

    def constant(self, array: Ints, beside: Any) -> Any:
        """Returns a copy of `array` on the device of another."""


def wrappers(module: str, library: Library) -> dict[str, Callable[..., Any]]:
    """Returns the functions of the `module` for this library, by name."""
    return {name: _wrapper(module, library, entry) for name, entry in TABLE.items()}


def _wrapper(module: str, library: Library, entry: Entry) -> Callable[..., Any]:
    signature, name = inspect.signature(entry.function), entry.name

    @library.untraced
    def run(positional: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        try:
            bound = signature.bind(*positional, **keywords)
        except TypeError as error:
            raise TypeError(f"{name}() {error}") from None
        bound.apply_defaults()
        arguments = {key: _gathered(library, key, x) for key, x in bound.arguments.items()}
        if arguments.get("return_error"):
            raise InputError(f"`{module}.{name}` has no return_error; call `gpuboson.{name}`.")
        if entry.is_random:
            arguments["rng"] = library.seed(arguments["rng"])
        operands = _operands(entry, arguments, library.array_type)
        if entry.is_random and callable(arguments["cost"]):
            arguments["cost"] = _checked_cost(library, arguments["cost"], operands["matrix"].shape)
        call, values = library.apply(entry, arguments, operands)
        if call.outcomes is None:
            return values[0]
        return OutcomeTable(library.constant(call.outcomes, values[0]), *values)

    def wrapper(*positional: Any, **keywords: Any) -> Any:
        return run(positional, keywords)  # torch.compile(run) would undo `untraced`

    wrapper.__name__ = wrapper.__qualname__ = name
    wrapper.__module__, wrapper.__doc__ = module, _docstring(module, library, entry)
    wrapper.__signature__ = signature.replace(return_annotation=signature.empty)  # type: ignore[attr-defined]
    return wrapper


def _docstring(module: str, library: Library, entry: Entry) -> str | None:
    """Returns the function's own docstring, with a note for the library and without examples."""
    if (text := inspect.getdoc(entry.function)) is None:  # python -OO
        return None
    summary, _, rest = text.partition("\n\nExamples:")[0].partition("\n\n")
    note = _NOTE.format(
        source=f"gpuboson.{'' if 'matrix' in entry.differentiated else 'circuits.'}{entry.name}",
        title=library.title,
        arguments=" and ".join(f"``{name}``" for name in entry.differentiated),
        module=module,
    )
    if "return_error" in rest:
        note += " It refuses ``return_error``."
    return "\n\n".join([summary, note, *[library.note_on_shots] * entry.is_random, rest])


def _gathered(library: Library, name: str, value: Any) -> Any:
    """Returns an argument with any lists that hold the library's arrays made into one array."""
    if not isinstance(value, list | tuple) or is_plain(value):
        return value
    items = [_gathered(library, name, item) for item in value]
    if not any(isinstance(item, library.array_type) for item in items):
        return value
    try:
        return library.stack(items)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{name} is a list that does not make one array ({error}); give parts of one shape."
        ) from None


def _checked_cost(library: Library, cost: Cost, shape: tuple[int, ...]) -> Cost:
    """Returns the argument ``cost`` for a matrix of this shape, or refuses one with a gradient."""
    in_numpy = library.costs(guarded(cost))
    if library.is_transforming() and len(shape) > 1:
        # The real calls run outside the transformation, where a gradient would silently be 0.
        try:
            with np.errstate(all="ignore"):
                in_numpy(np.zeros((1, shape[-2]), np.int32))
        except InputError:
            raise
        except Exception:  # it need not be defined for an outcome without photons
            pass
    return in_numpy


def _operands(entry: Entry, arguments: dict[str, Any], array_type: type) -> dict[str, Any]:
    """Returns the arguments that are the library's arrays, or may be stacks, in `Call`'s order.

    Those that are not the library's are NumPy's arrays.
    """
    operands = {}
    for name in dict.fromkeys([*entry.differentiated, *arguments]):
        value = arguments[name]
        if isinstance(value, array_type):
            operands[name] = value
        elif name in entry.differentiated or (name in OWN_AXES and value is not None):
            array = complex_array(name, value)
            operands[name] = array if array.imag.any() else np.array(array.real)
    return operands


def refuse_varying(entry: Entry, name: str, remedy: str) -> None:
    """Refuses an argument that is traced or mapped, unless the value's shape does not follow it."""
    is_data = name in (*OWN_AXES, "outputs", "masks", "transmittance", "rng", "input_state")
    if not is_data or (name, entry.name) == ("input_state", "outcome_table"):
        raise InputError(f"{name} must be a constant in `{entry.name}`; {remedy}.")


def no_gradient(entry: Entry, name: str, remedy: str) -> InputError:
    """Returns the error for an argument that needs a gradient, but is not differentiated."""
    return InputError(
        f"{name} needs a gradient, but `{entry.name}` is differentiable only in "
        f"{' and '.join(entry.differentiated)}; {remedy}."
    )


def no_second_derivative(entry: Entry) -> InputError:
    """Returns the error for differentiating a gradient."""
    return InputError(
        f"`{entry.name}` has no second derivative; use a method that needs only gradients, such as "
        "L-BFGS, or take finite differences of the gradient. To treat a gradient as a constant, "
        "stop the gradient of the point at which it is taken."
    )
