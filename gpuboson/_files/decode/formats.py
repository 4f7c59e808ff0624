"""Recognises a file's format by its content, and passes the file to that format's parser."""

from __future__ import annotations

import contextlib
import re
import zipfile
from typing import IO

from ..._base.errors import InputError
from ..._base.limits import MAX_MODES
from ..reading import check_text_size, damage_reported, peek, refuse, size_of
from . import hdf5, matlab, matrix_market, numpy_files, octave_text, perceval
from .delimited import read_delimited
from .nested import JsonWalker, Unexpected
from .plain_rows import read_plain_table
from .printed_events import decode_printed_events
from .printed_matrix import is_printed, read_printed
from .syntax import Syntax
from .table import Member, Members
from .text import decode_text, line_at, with_ascii_punctuation, without_comments
from .workbook import decode_workbook

ZIP_SIGNATURES = b"PK\x03\x04", b"PK\x05\x06"

_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "this is an old Excel file; save it as .xlsx or as CSV.",
    b"Octave-1-": "this is Octave's own binary format; save it with `save -v7` or `save -text`.",
    b"PAR1": "this is a Parquet file; save it as CSV.",
    b"ARROW1": "this is an Arrow or Feather file; save it as CSV.",
    b"RDX3\n": "this is R's own format; save it with write.csv.",
    b"X\n\0\0": "this is R's own format; save it with write.csv.",
}
_PICKLE = re.compile(rb"\x80[\x02-\x05]")
_YAML = re.compile(r"(?:---\s++)?(?:[\w ]++:.*+\n\s*+)*+- ++(?:- |\[|\w++:|[-\d.]++\n *+- )")
_JSON_OBJECT = re.compile(r'[\[\s]*+\{\s*+"')


def decode(file: IO[bytes], name: str, syntax: Syntax, stack: contextlib.ExitStack) -> Members:
    """Returns the members (arrays, sheets or JSON values) of a file that is already unpacked.

    Args:
        file: the open file, which must stay open until the members are loaded.
        name: the file's name. It matters only if it ends in .mtx.
        syntax: the rules for reading cells that are text.
        stack: closes the resources that the members need, when the caller is done.
    """
    head = peek(file, 520)
    for signature, message in _NOT_READ.items():
        if head.startswith(signature):
            raise InputError(message)
    if _PICKLE.match(head):
        raise InputError("it holds Python objects, which are never unpickled; save it as .npy.")
    if hdf5.is_hdf5(head):
        import h5py

        with damage_reported("HDF5"):
            return hdf5.decode_hdf5(stack.enter_context(h5py.File(file, "r")), head, syntax)
    if matlab.is_matlab(head):
        with damage_reported("MATLAB"):
            return matlab.decode_matlab(file, syntax)
    if head.startswith(b"\x93NUMPY"):
        with damage_reported(".npy"):
            return numpy_files.decode_npy(file, syntax)
    if head.startswith(ZIP_SIGNATURES):
        return _decode_archive(file, syntax, stack)
    check_text_size(size_of(file))
    return _decode_text(with_ascii_punctuation(decode_text(file.read())), name, syntax)


def _decode_archive(file: IO[bytes], syntax: Syntax, stack: contextlib.ExitStack) -> Members:
    with damage_reported("zip or .npz"):
        archive = stack.enter_context(zipfile.ZipFile(file))
        names = archive.namelist()
        if not names or any(name.endswith(".npy") for name in names):
            return numpy_files.decode_npz(file, archive, syntax)
    if "[Content_Types].xml" in names:
        with damage_reported(".xlsx"):
            return decode_workbook(file, archive, syntax)
    if "mimetype" in names:
        raise InputError("this is an OpenDocument file; save its sheet as .xlsx or as CSV.")
    raise InputError("this archive holds several files; unpack it, and name the one to read.")


def _decode_text(text: str, name: str, syntax: Syntax) -> Members:
    start = text[:2000].lstrip()
    if start.lower().startswith(matrix_market.BANNER):
        return matrix_market.decode_matrix_market(text, syntax)
    if ".mtx" in name.lower()[-8:]:
        matrix_market.refuse_without_banner(text)
    if start.startswith(perceval.PREFIX):
        return {"": perceval.decode_perceval(text, syntax)}
    if octave_text.is_octave_text(text):
        return octave_text.decode_octave_text(text, syntax)
    if _YAML.match(start):
        raise InputError("this is YAML, which is not read; save it as JSON.")
    if start.startswith(("[", "{", '"{', '"[[', f'"{perceval.PREFIX}')):
        try:
            return JsonWalker(text, syntax).members()
        except Unexpected as stop:  # it may be a printout, which looks much the same
            if syntax.holds_entries and _JSON_OBJECT.match(start):
                cause = "is not valid JSON; the file is damaged or cut short, so save it again"
                refuse(line_at(text, stop.args[0]), cause)
    if syntax.holds_entries:
        _refuse_short_lines(text)
    plain = without_comments(text)
    if not syntax.holds_entries:
        return decode_printed_events(plain, syntax)
    table = read_plain_table(plain)
    if table is None:
        table = (read_printed if is_printed(plain) else read_delimited)(plain, syntax)
    return {"": Member.of(table)}


def _refuse_short_lines(text: str) -> None:
    """Refuses a text of too many short lines to be a matrix.

    Only a list of entries has more lines than there can be modes, and its lines are longer.
    """
    lines = line_at(text, len(text)) if len(text) > 10 * MAX_MODES else 0
    if lines > max(10 * MAX_MODES, len(text) / 9):
        raise InputError(
            f"it has {lines:,} lines, but the limit is {MAX_MODES:,} modes; check that it is the "
            "matrix, and not the events."
        )
