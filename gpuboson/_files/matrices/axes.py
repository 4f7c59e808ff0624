"""Reads the order of the modes, and which axis has the inputs, from a matrix's labels."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

from ..._base.errors import InputError
from ..labels import is_only_an_aggregate_name, numbered_series, stem_and_number, words_of
from ..read_summary import short_list
from .grid import LabelledEntries

INPUT_WORDS = frozenset(["in", "inp", "input", "inputs", "source", "src", "from"])
OUTPUT_WORDS = frozenset(["out", "output", "outputs", "det", "detector", "to"])

_NORMS = "norm", "norm2", "norm^2", "rms"
_STATE = re.compile(r"[|(]?[01](?:[01]|, ?[01])+[>)]?")  # |10> is the first mode, not the tenth


def order_of(labels: Sequence[str], axis: str) -> list[int] | None:
    """Returns the positions of the labels, sorted by their numbers, or None if they have none.

    `axis` is "rows" or "columns", for errors.
    """
    if all(map(_STATE.fullmatch, labels)):
        return None
    series = numbered_series(labels)
    for numbers in series.values():
        if len(set(numbers.values())) < len(numbers):
            # As for the two parts of one port.
            if list(numbers.values()) == sorted(numbers.values()):
                return None
            raise InputError(
                f"two of its {axis} have one number, among "
                f"{short_list([labels[j] for j in numbers])}; give each mode one label."
            )
        if len(numbers) == len(labels):
            return sorted(numbers, key=numbers.__getitem__)
    for numbers in series.values():
        if any(later < earlier for earlier, later in itertools.pairwise(numbers.values())):
            raise InputError(
                f"its {axis} {short_list([labels[j] for j in numbers])} are out of order, and "
                "other labels stand among them; put them in the order of the modes."
            )
    return None


def check_same_order(rows: Sequence[str], columns: Sequence[str]) -> None:
    """Refuses names such as a, b, c that stand on both axes, but in two orders."""
    if rows and list(rows) != list(columns) and sorted(rows) == sorted(columns):
        raise InputError(
            f"its rows are {short_list(rows)}, but its columns are {short_list(columns)}; put "
            "both in one order, or number the modes."
        )


def outsiders(labels: Sequence[str]) -> list[str]:
    """Returns the labels that may not be modes: aggregates, or unnumbered among numbered ones."""
    if aggregates := [
        label for label in labels if is_only_an_aggregate_name(label) or label.lower() in _NORMS
    ]:
        return aggregates
    series = numbered_series(labels)
    unnumbered = [label for label in labels if stem_and_number(label)[1] is None]
    return unnumbered if series and len(unnumbered) < len(labels) / 2 + 1 else []


def rows_are_inputs(grid: LabelledEntries, transpose: bool) -> bool | None:
    """Returns whether the labels call the rows inputs, or None if they do not say.

    `transpose` is the caller's argument of that name.
    """
    rows, columns = _side(grid.row_labels), _side(grid.column_labels)
    if rows is not None and rows == columns:
        side = "inputs" if rows else "outputs"
        raise InputError(f"its labels call both the rows and the columns {side}; correct them.")
    if rows is not None or columns is not None:
        return not columns if rows is None else rows
    # The corner is the top left cell. One such as out\in names the rows first.
    sides = [_side([word]) for word in words_of(grid.corner)]
    sides = [is_input for is_input in sides if is_input is not None]
    is_printed = grid.table.separator == " "  # pandas prints the name of the columns there
    is_unclear = sides[:2] == [True, False] or (sides == [True] and is_printed)
    if is_unclear and "\\" not in grid.corner and not transpose:
        raise InputError(
            f"its corner {grid.corner[:40]!r} may mean that the rows are inputs. If they are, use "
            "--transpose (transpose=True); if they are outputs, write out\\in there."
        )
    return sides[0] if sides else None


def _side(labels: Sequence[str]) -> bool | None:
    """Returns True if all the labels name inputs, False if all name outputs, else None."""
    sides = set()
    for stem in {stem_and_number(label)[0] for label in labels}:
        words = set(words_of(stem))
        is_input, is_output = bool(words & INPUT_WORDS), bool(words & OUTPUT_WORDS)
        if is_input != is_output:
            sides.add(is_input)
        elif is_input:
            return None
    return sides.pop() if len(sides) == 1 else None
