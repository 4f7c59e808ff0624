"""The caller's arguments that say how to read a file of events."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, KeysView
from dataclasses import dataclass
from typing import Any, Literal

from ..._base.checks import flag, unpacked, whole_number
from ..._base.errors import InputError
from ..members import check_key
from ..samples_csv import check_layout

ColumnName = str | int  # a header, or a position counted from 0


@dataclass(frozen=True)
class EventHints:
    """The arguments of `gpuboson.load_samples` that say how to read a file. None means unset."""

    modes: int | None = None
    layout: str | None = None
    one_based: bool | None = None
    key: str | None = None
    columns: tuple[ColumnName, ...] | None = None
    count: ColumnName | Literal[False] | None = None
    header: bool | None = None
    vacuum: bool | None = None

    @classmethod
    def checked(cls, **given: Any) -> EventHints:
        """Returns the hints with these fields, after checking each one."""
        fields = {name: value for name, value in given.items() if value is not None}
        for name in fields.keys() & {"one_based", "header", "vacuum"}:
            fields[name] = flag(name, fields[name])
        if "modes" in fields:
            fields["modes"] = whole_number("modes", fields["modes"], least=1)
        if "layout" in fields:
            check_layout(fields["layout"], "layout")
        check_key(fields.get("key"), "events")
        if fields.get("count", False) is not False:
            fields["count"] = _column_name("count", fields["count"])
        if "columns" in fields:
            columns = fields["columns"]
            if isinstance(columns, KeysView):  # the caller chose the order of the keys
                columns = list(columns)
            columns = unpacked("columns", columns, "give a list of them, in the order of the modes")
            if isinstance(columns, str) or not isinstance(columns, Iterable):
                columns = [columns]
            fields["columns"] = tuple(_column_name("each of columns", name) for name in columns)
            if not fields["columns"]:
                raise InputError("columns is empty; name at least one, or leave it out.")
        return cls(**fields)


def _column_name(argument: str, name: object) -> ColumnName:
    if isinstance(name, str):
        return name
    if isinstance(name, numbers.Integral) and not isinstance(name, bool):
        return int(name)
    raise InputError(
        f"{argument} must be a column's header or its position, but is {name!r}; give one such "
        "as 'n' or 0."
    )
