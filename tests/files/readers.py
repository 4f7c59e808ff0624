"""Calls the public readers on text or bytes."""

import ast
import atexit
import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import pytest

import gpuboson as gb

# Folders are reused, since making and removing one costs about as much as reading a small file.
_free_folders = []


@contextlib.contextmanager
def saved(content, name="file"):
    """Yields the path of a file with this text or these bytes, alone in its folder."""
    if _free_folders:
        folder = _free_folders.pop()
    else:
        folder = tempfile.mkdtemp()
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    path = Path(folder, name)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    try:
        yield path
    finally:
        path.unlink()
        _free_folders.append(folder)


def read_matrix(content, name="file", **options):
    with saved(content, name) as path:
        return gb.load_matrix(path, **options)


def read_events(content, modes=6, layout=None, one_based=None, **options):
    with saved(content) as path:
        return gb.load_samples(path, modes=modes, layout=layout, one_based=one_based, **options)


def set_aside(lines):
    """Expects the warning that names these lines."""
    return pytest.warns(UserWarning, match=f"set aside {lines}")


# For tests of files that have titles or notes. test_edges.py tests the warning itself.
with_titles = pytest.mark.filterwarnings("ignore:.*set aside line")


def follow(read, content, keyword, **options):
    """Expects an error, and reads the file again with the value that it offers for `keyword`."""
    with pytest.raises(gb.InputError) as caught:
        read(content, **options)
    offered = re.search(rf"{keyword}=(range\(.*?\)|\[.*?\]|'.*?'|\w+)", str(caught.value))[1]
    value = ast.literal_eval(offered.removeprefix("range"))
    value = range(*value) if offered.startswith("range") else value
    return read(content, **options, **{keyword: value})
