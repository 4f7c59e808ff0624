"""``load_matrix``: finds the matrix in a file, or joins its two parts from two files."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ..._base.checks import complex_array, flag
from ..._base.errors import InputError
from ..._base.limits import MAX_MODES
from ..._base.types import Complexes, PathLike
from ..atomic import as_path
from ..decode.formats import decode
from ..decode.syntax import EntrySyntax
from ..decode.table import Member, Members
from ..decode.values import side_by_side
from ..members import check_key, expanded_for_key, group_of, last_name, refuse_to_choose, under_key
from ..read_summary import ReadSummary
from ..reading import check_shape, opened, unpacked
from .interpret import MatrixHints, StoredMatrix, matrix_of
from .parts import PARTS, from_parts, is_real, named_parts, polar, without_part

_ENTRY_BYTES = 40  # for an entry as it is read, as a complex number, and in the transposed copy


def load_matrix(
    path: PathLike,
    *,
    imag: PathLike | None = None,
    phase: PathLike | None = None,
    transpose: bool = False,
    key: str | None = None,
    parts: str | None = None,
    degrees: bool | None = None,
) -> Complexes:
    """Reads a matrix from text, JSON, or a NumPy, MATLAB, HDF5 or Excel file. See docs/files.md.

    A warning names any line that is set aside, such as a title.

    Args:
        path: the file. Its content, not its ending, tells the format.
        imag: a second file with the imaginary part; `path` then holds the real part.
        phase: a second file with the phases; `path` then holds the amplitudes.
        transpose: whether the file is stored as [input, output]. Labels that say so are followed
            without it.
        key: the array or sheet to take from a file that holds several. A number picks an item of a
            JSON list, as in "settings/0/U".
        parts: how one table of real numbers holds real and imaginary parts, where no header says
            so: "interleaved", "side-by-side", "stacked", or "whole" if each number is an entry.
        degrees: whether phases are in degrees. By default they are radians, and at most 2 pi.

    Returns:
        complex128, indexed ``[output, input]``.
    """
    matrix, summary = _load(path, imag, phase, MatrixHints(key, parts, degrees, transpose))
    summary.warn_of_skipped_lines(path)
    return matrix


def load_matrix_and_tell(
    path: PathLike, imag: PathLike | None, phase: PathLike | None, hints: MatrixHints
) -> tuple[Complexes, str]:
    """Returns what `load_matrix` does, and a line that says what was read."""
    matrix, summary = _load(path, imag, phase, hints)
    kind = "real" if is_real(matrix) else "complex"
    found = f"a {kind} matrix of {len(matrix):,} x {matrix.shape[1]:,}"
    return matrix, summary.line(as_path("path", path), found)


def _load(
    path: PathLike, imag: PathLike | None, phase: PathLike | None, hints: MatrixHints
) -> tuple[Complexes, ReadSummary]:
    if imag is not None and phase is not None:
        raise InputError("give either imag (--imag) or phase (--phase), and only one of them.")
    if hints.parts not in (None, *PARTS):
        raise InputError(f"parts is {hints.parts!r}; choose one of {', '.join(PARTS)}.")
    check_key(hints.key, "U")
    hints = dataclasses.replace(hints, transpose=flag("transpose", hints.transpose))
    second = phase if imag is None else imag
    if second is not None:
        hints = dataclasses.replace(hints, parts="whole")

    summary = ReadSummary()
    path = as_path("path", path)
    with opened(path) as file:
        stored = read_matrix(file, path.name, hints, summary)
    if second is not None:
        second = as_path("phase" if imag is None else "imag", second)
        first_count = len(summary.skipped)
        with opened(second) as file:
            other = read_matrix(file, second.name, hints, summary)
            from_polar = functools.partial(polar, degrees=hints.degrees)
            stored = _joined(stored, other, from_parts if phase is None else from_polar)
        summary.skipped[first_count:] = [
            f"{location} of {second.name}" for location in summary.skipped[first_count:]
        ]
        summary.steps.append(f"{'imaginary part' if phase is None else 'phases'} from {second}")

    matrix = stored.values
    if hints.transpose or stored.rows_are_inputs:
        matrix = np.ascontiguousarray(matrix.T)
        why = "" if hints.transpose else ", as its rows are inputs"
        summary.steps.append(f"transposed{why}")
    return matrix, summary


def read_matrix(
    file: IO[bytes], name: str, hints: MatrixHints, summary: ReadSummary
) -> StoredMatrix:
    """Returns the matrix in an open file, as complex128."""
    file, inner_name = unpacked(file)
    with contextlib.ExitStack() as stack, np.errstate(all="ignore"):
        members = decode(file, inner_name or name, EntrySyntax(), stack)
        stored = _from_members(members, hints, summary)
        _check_size(members, stored, summary)
    stored.values = complex_array("the matrix", stored.values, copy=False)
    return stored


def _check_size(members: Members, stored: StoredMatrix, summary: ReadSummary) -> None:
    """Refuses a list of entries that gives another size than the `shape` stored beside it."""
    names = [name for name in summary.ignored if last_name(name) == "shape" and name in members]
    is_list = any(step.startswith("a list of") for step in summary.steps)
    if is_list and len(names) == 1 and members[names[0]].shape in ((2,), (1, 2)):
        shape = members[names[0]].load().numbers.real.ravel().tolist()
        if shape != list(stored.values.shape):
            raise InputError(
                f"its entries fill {stored.values.shape}, but its shape is ({shape[0]:g}, "
                f"{shape[1]:g}); list the matrix's first and last entries, even if they are 0."
            )


def _from_members(members: Members, hints: MatrixHints, summary: ReadSummary) -> StoredMatrix:
    members = chosen_members(members, hints.key, "--key", summary)
    chosen = list(members)
    parts = named_parts(list(map(last_name, chosen))) if len(chosen) == 2 else None
    if parts:
        whole = dataclasses.replace(hints, parts="whole")
        first, second = (
            _from_member(members[chosen[positions[0]]], whole, summary)
            for positions in (parts.first, parts.second)
        )
        return _joined(first, second, functools.partial(parts.join, degrees=hints.degrees))
    if len(chosen) > 1:
        columns = [members[name].load() for name in chosen]
        for column in columns:
            column.numbers = column.numbers.reshape(-1, 1)
        return matrix_of(side_by_side(columns, list(map(last_name, chosen))), hints, summary)
    return _from_member(members[chosen[0]], hints, summary)


def chosen_members(members: Members, key: str | None, flag: str, summary: ReadSummary) -> Members:
    """Returns the matrix, its two parts, or the columns of a list of its entries.

    `flag` is the key's name on the command line.
    """
    members = expanded_for_key(members, key)
    if key is not None:
        pair = None if key in members else _pairs_of_parts(members).get(key)
        members = {name: members[name] for name in pair} if pair else under_key(members, key, flag)
    elif {"format_version", "matrix"} <= members.keys():  # shots that gpuboson saved
        members = {"matrix": members["matrix"]}
        summary.ignored.append("the shots' input and settings")
    chosen = _choose(members, flag)
    summary.ignored += [name for name in members if name not in chosen]
    if chosen != [""]:
        summary.steps.append(f"from {' and '.join(chosen) if len(chosen) < 3 else 'its vectors'}")
    return {name: members[name] for name in chosen}


def _choose(members: Members, flag: str) -> list[str]:
    if len(members) == 1:
        return list(members)
    arrays = {name: member for name, member in members.items() if member.shape}
    tables = [name for name, member in arrays.items() if _may_be_matrix(member)]
    tables = [name for name in tables if not arrays[name].in_struct] or tables
    if len(tables) == 1:
        return tables
    pairs = _pairs_of_parts({name: arrays[name] for name in tables})
    if len(pairs) == 1:
        (pair,) = pairs.values()
        shapes = {arrays[name].shape for name in tables if name not in pair}
        if arrays[pair[0]].shape not in shapes:  # else another may be the matrix
            return pair
    if not tables:
        vectors = [name for name, member in arrays.items() if member.long_axes == 1]
        vectors = [name for name in vectors if last_name(name) != "shape"]
        names = {last_name(name).lower() for name in vectors}
        is_even = len({max(arrays[name].shape) for name in vectors}) == 1
        if is_even and any(pair <= names for pair in ({"row", "col"}, {"input", "output"})):
            return vectors
        if len(arrays) == 1:
            return list(arrays)
    # The error lists the key of a pair of parts, since the key of one would give only that part.
    whole = {name: key for key, pair in pairs.items() for name in pair if key not in members}
    refuse_to_choose({whole.get(name, name): member for name, member in members.items()}, flag)


def _may_be_matrix(member: Member) -> bool:
    has_parts = len(member.shape) == 3 and 2 in (member.shape[0], member.shape[2])
    return (len(member.shape) == 2 or has_parts) and min(member.shape) > 1


def _pairs_of_parts(members: Members) -> dict[str, list[str]]:
    """Returns the pairs of tables that are two parts of a matrix, by the key that selects both.

    That key is `chip` for chip/re and chip/im, and `U_abs+U_phase` for U_abs and U_phase.
    """
    alike = collections.defaultdict(list)
    for path in (name for name, member in members.items() if _may_be_matrix(member)):
        rest = without_part(last_name(path)).replace("deg", "").replace("rad", "")
        alike[group_of(path), "".join(filter(str.isalnum, rest))].append(path)
    tables_in = collections.Counter(group for (group, _), paths in alike.items() for _ in paths)
    pairs = {}
    for (group, _), paths in alike.items():
        for two in itertools.combinations(paths[:20], 2):
            parts = named_parts(list(map(last_name, two)))
            if parts and parts.first != parts.second:
                is_alone = group and tables_in[group] == 2
                pairs[group if is_alone else f"{two[0]}+{last_name(two[1])}"] = list(two)
    return pairs


def _from_member(member: Member, hints: MatrixHints, summary: ReadSummary) -> StoredMatrix:
    if member.is_array:
        if len(member.shape) not in (2, 3):
            raise InputError(f"its array has shape {member.shape}; save a two-dimensional one.")
        check_shape(member.shape, _ENTRY_BYTES)
        if member.shape[int(hints.transpose)] > 10 * MAX_MODES:
            raise InputError(
                f"its array has shape {member.shape}, but the limit is {MAX_MODES:,} modes; check "
                "that it is the matrix."
            )
        if 0 in member.shape:
            return StoredMatrix(np.zeros(member.shape[:2]))
    return matrix_of(member.load(), hints, summary)


def _joined(
    first: StoredMatrix,
    second: StoredMatrix,
    join: Callable[[NDArray[Any], NDArray[Any]], Complexes],
) -> StoredMatrix:
    """Joins the two parts of a matrix. A part without labels is taken to have the other's axes."""
    other = second.values
    if {first.rows_are_inputs, second.rows_are_inputs} == {True, False}:
        other = other.T
    if other.shape != first.values.shape or not (is_real(other) and is_real(first.values)):
        raise InputError(
            f"its two parts have the shapes {first.values.shape} and {other.shape}, but both must "
            "be real and of one shape; check that they are the two parts of one matrix."
        )
    if first.is_numbered != second.is_numbered and (first.was_reordered or second.was_reordered):
        raise InputError(
            "the labels of one part give its modes another order, but the other part has no "
            "labels; label both."
        )
    sides = first.rows_are_inputs, second.rows_are_inputs
    return StoredMatrix(join(first.values, other), sides[1] if sides[0] is None else sides[0])
