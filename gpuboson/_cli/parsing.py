"""Reads flags, and lets several commands share groups of them.

A group is a dataclass. A command that is wrapped in `with_groups` and has a parameter of that type
gets the group's fields as flags. If a group has a field `given`, that field is set to the names of
the flags that the user typed. If it has a method `check_other_flags`, that method is called with
the values of all the command's flags.
"""

import dataclasses
import functools
import inspect
import math
import re
from collections.abc import Callable
from typing import Any

from typer import CallbackParam, Context

from .._base.checks import whole_number
from .._base.errors import InputError


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Returns the command with each group's fields as its own parameters, as Typer needs."""
    parameters: list[inspect.Parameter] = []
    groups: dict[str, Any] = {}
    for name, parameter in inspect.signature(command).parameters.items():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            parameters += inspect.signature(groups[name]).parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def with_flat_flags(context: Context, **options: Any) -> None:
        values = dict(options)
        for name, group in groups.items():
            flags = inspect.signature(group).parameters
            options[name] = group(**{flag: options.pop(flag) for flag in flags})
            if hasattr(group, "given"):
                options[name].given = frozenset(flag for flag in flags if _was_typed(context, flag))
            if hasattr(group, "check_other_flags"):
                options[name].check_other_flags(values)
        command(**options)

    parameters.append(
        inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=Context)
    )
    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    with_flat_flags.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    with_flat_flags.__annotations__ = {
        parameter.name: parameter.annotation for parameter in parameters
    }
    return with_flat_flags


def _was_typed(context: Context, flag: str) -> bool:
    source = context.get_parameter_source(flag)
    return source is not None and source.name == "COMMANDLINE"


def none_unless_typed(context: Context, flag: CallbackParam, value: str) -> str | None:
    """The callback of a flag for which giving the default differs from leaving it out."""
    return value if _was_typed(context, str(flag.name)) else None


def parse_count(flag: str, text: str) -> int:
    """Reads 1000, 1_000 or 1e3."""
    for kind in int, float:
        try:
            value = kind(text)
        except ValueError:
            continue
        if value == math.inf:
            raise InputError(f"{flag} exceeds every limit; give a smaller number.")
        return whole_number(flag, value)
    return whole_number(flag, text)


def parse_counts(flag: str, text: str) -> list[int]:
    """Reads 1,0,2, also with spaces, in brackets or as a ket."""
    inner = text.strip().strip("[]()|>").strip()
    cells = re.split(r"\s*,\s*|\s+", inner) if inner else []
    if not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
        raise InputError(
            f"{flag} must list whole numbers, 0 or more, but is {text!r}; write it as 1,0,2,0."
        )
    return [int(cell) for cell in cells]
