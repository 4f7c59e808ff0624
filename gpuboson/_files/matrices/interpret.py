"""Works out the matrix that a table holds."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.errors import InputError
from ..decode.table import Table
from ..labels import is_numbering, names_a_setting, numbered_series, stem_and_number
from ..read_summary import ReadSummary, short_list
from . import axes
from .entry_list import (
    from_entry_list,
    is_header_of_a_list,
    names_its_inputs,
    refuse_list_below_sizes,
    refuse_unnamed_list,
)
from .grid import LabelledEntries, grid_of, without_margins
from .parts import (
    combined,
    from_three_axes,
    is_real,
    named_parts,
    without_part,
)
from .physics import is_isometry
from .unlabelled import interpret_unlabelled, refuse_a_flat_list, refuse_sums

_PHASE = re.compile("phase|angle|theta|phi", re.IGNORECASE)


@dataclass(frozen=True)
class MatrixHints:
    """The arguments of `load_matrix` that say how to read one file."""

    key: str | None = None
    parts: str | None = None
    degrees: bool | None = None
    transpose: bool = False


@dataclass
class StoredMatrix:
    """A matrix with its modes in order, and its axes as the file has them.

    Attributes:
        rows_are_inputs: what its labels say, or None if they do not say.
        is_numbered: whether labels gave the order of any modes.
        was_reordered: whether that order is not the file's.
    """

    values: NDArray[Any]
    rows_are_inputs: bool | None = None
    is_numbered: bool = False
    was_reordered: bool = False


def matrix_of(table: Table, hints: MatrixHints, summary: ReadSummary) -> StoredMatrix:
    """Returns the matrix in a table, and notes in `summary` how it was read."""
    summary.skipped += table.ignored
    if table.numbers.ndim != 2:
        return StoredMatrix(from_three_axes(table.numbers, hints.parts, summary))
    if hints.parts is None and _has_only_entries(table):
        refuse_unnamed_list(table)
        refuse_sums(table.numbers, table, [[], []])
        return StoredMatrix(interpret_unlabelled(table.numbers, table, hints.transpose, summary))
    if table.names and table.header_may_be_prose and _is_a_title(table.names):
        table.names = []
        summary.skipped += table.header_lines
    if hints.parts is None and not table.names:
        refuse_list_below_sizes(table)
    table = without_margins(table)
    _refuse_several_settings(table)
    listed_entries = from_entry_list(table, hints.degrees, summary)
    if listed_entries is not None:
        return StoredMatrix(listed_entries, False if names_its_inputs(table) else None, True)
    if hints.parts is None:
        refuse_unnamed_list(table)

    grid = grid_of(table, summary)
    _refuse_decimal_commas(grid)
    if hints.parts is None:
        refuse_sums(grid.values, grid.table, [grid.row_labels, grid.column_labels])
    stored = StoredMatrix(grid.values, axes.rows_are_inputs(grid, hints.transpose))
    if table.may_be_transposed and stored.rows_are_inputs is None:
        raise InputError(
            "its keys do not say whether the rows or the columns are outermost; save it with "
            "orient='split', or as a list of rows."
        )
    if hints.parts in (None, "whole"):
        _follow_labels(stored, grid, hints, summary)
    else:
        for axis, labels in enumerate([grid.row_labels, grid.column_labels]):
            has_parts = axis == (hints.parts != "stacked")
            series = numbered_series(labels).values()
            if not has_parts or any(
                len(set(numbers.values())) == len(labels) for numbers in series
            ):
                _order(stored, labels, axis)
        stored.values = combined(stored.values, hints.parts)
    if stored.was_reordered:
        summary.steps.append("modes put in the order of their labels")
    return stored


def _has_only_entries(table: Table) -> bool:
    """Whether it is a bare rectangle of finite numbers, with nothing that could be a label."""
    has_more = table.names or table.words or table.typed or table.may_be_transposed
    return not has_more and table.numbers.size > 0 and bool(np.isfinite(table.numbers).all())


def _refuse_several_settings(table: Table) -> None:
    """Refuses a column such as `setting` that divides the rows into groups."""
    positions = [j for j, name in enumerate(table.names) if names_a_setting(name)]
    parts = named_parts(table.names) if positions else None
    for j in positions:
        is_entry = _PHASE.search(table.names[j]) and (
            parts or len(positions) > 1 or table.width < 3
        )
        is_entry = is_entry or stem_and_number(table.names[j])[1] is not None
        if not is_entry and 1 < len(set(table.texts(j)) - {""}) < table.height:
            raise InputError(
                f"its rows differ in {table.names[j]!r}, so it holds several settings; keep the "
                "rows of one setting in a file. If they are one matrix, delete that column."
            )


def _refuse_decimal_commas(grid: LabelledEntries) -> None:
    """0,5,0,25 is far more likely 0.5 and 0.25 than four entries."""
    values, table = grid.values, grid.table
    if not table.typed or table.separator != "," or values.shape[1] % 2 or values[:, ::2].any():
        return
    has_points = any("." in cell for cells in table.typed for cell in cells)
    if np.abs(values.real.astype(float)).max() >= 2 and not has_points:
        table.refuse(0, "may use commas both as decimal points and as separators; use points")


def _is_a_title(names: list[str]) -> bool:
    """Whether the supposed header is a title that happens to have a word for each column."""
    if not names[0] or named_parts(names) or is_header_of_a_list(names):
        return False
    for stem, numbers in numbered_series(names).items():
        is_valid = bool(stem) or is_numbering(list(numbers.values()))
        if is_valid and 2 * len(numbers) > len(names):
            return False
    return True


def _follow_labels(
    stored: StoredMatrix, grid: LabelledEntries, hints: MatrixHints, summary: ReadSummary
) -> None:
    """Joins the parts that the labels name, and puts the modes in the order that they give."""
    labels = [grid.row_labels, grid.column_labels]
    has_parts = False
    for axis in (1, 0) if any(labels) else ():
        if not has_parts and is_real(stored.values) and named_parts(labels[axis]):
            if hints.parts is None:
                _join_parts(stored, labels[axis], axis, hints.degrees)
                has_parts = True
            labels[axis] = []
    if not numbered_series(labels[0]):
        axes.check_same_order(*labels)
    for axis, axis_labels in enumerate(labels):
        if not axis_labels:
            continue
        strays = axes.outsiders(axis_labels)
        if strays and hints.parts is None and not is_isometry(stored.values):
            raise InputError(
                f"its {('rows', 'columns')[axis]} are labelled as modes, except for "
                f"{short_list([label or 'a blank' for label in strays])}; delete any that is not a "
                "mode. If all are modes, use --parts whole."
            )
        _order(stored, axis_labels, axis)
    if not has_parts and hints.parts is None:
        transposed = hints.transpose or bool(stored.rows_are_inputs)
        stored.values = interpret_unlabelled(stored.values, grid.table, transposed, summary)
    elif has_parts and stored.values.shape[1] == 1:
        refuse_a_flat_list(stored.values)


def _order(stored: StoredMatrix, labels: list[str], axis: int) -> None:
    """Puts one axis in the order of the numbers in its labels, if they have any."""
    order = axes.order_of(labels, ("rows", "columns")[axis])
    if order is not None:
        stored.is_numbered = True
        if order != sorted(order):
            stored.values, stored.was_reordered = stored.values.take(order, axis), True


def _join_parts(stored: StoredMatrix, labels: list[str], axis: int, degrees: bool | None) -> None:
    """Joins the columns, or rows, that `labels` call the two parts of the same modes."""
    parts = named_parts(labels)
    assert parts is not None
    name = ("rows", "columns")[axis]
    halves, numbers = [], []
    for positions in parts.first, parts.second:
        rests = [without_part(labels[position]) for position in positions]
        order = axes.order_of(rests, name) or list(range(len(positions)))
        stored.was_reordered = stored.was_reordered or order != sorted(order)
        halves.append([positions[index] for index in order])
        numbers.append([stem_and_number(rests[index])[1] for index in order])
    if None in numbers[0] or None in numbers[1]:  # without numbers, they are paired in order
        do_pair = halves == [parts.first, parts.second] and len(halves[0]) == len(halves[1])
    else:
        do_pair = numbers[0] == numbers[1]
    if not do_pair or sorted(halves[0] + halves[1]) != list(range(len(labels))):
        raise InputError(
            f"the parts in its {name} {short_list(labels)} do not pair up; correct the labels, or "
            "use --parts."
        )
    stored.is_numbered = stored.is_numbered or None not in numbers[0]
    first, second = (stored.values.take(half, axis) for half in halves)
    stored.values = parts.join(first, second, degrees)
