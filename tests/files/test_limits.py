"""Limits are checked before memory is spent, and the peak is under ten times the text or result."""

import gzip
import json
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import gpuboson as gb
from gpuboson._base import memory
from gpuboson._files import reading

from . import samples_of_formats as known
from .readers import read_events, read_matrix, saved
from .test_formats import MARKET, hdf5, written, zipped

HUGE = scipy.sparse.coo_array(([1.0], ([0], [0])), shape=(10**6, 10**3))


def peak_of(call):
    """Returns the result of `call`, and the peak memory that it allocated, in bytes."""
    call()  # imports the libraries
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def npy_header(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return written(lambda file: np.lib.format.write_array_header_1_0(file, header))


DECLARED = {
    "npy": npy_header((10**9, 0)),
    "hdf5": hdf5(lambda root: root.create_dataset("a", (2**27, 4), "f8", chunks=True)),
    "sparse npz": written(lambda file: scipy.sparse.save_npz(file, HUGE)),
    "sparse mat": written(lambda file: scipy.io.savemat(file, {"a": HUGE})),
    "matrix market": MARKET + "1000000 1000000 1\n1 1 1",
    "octave": known.octave("a", "diagonal matrix", {"rows": 10**6, "columns": 10**6}, "1"),
}


@pytest.mark.parametrize("read", [read_matrix, read_events])
@pytest.mark.parametrize("kind", DECLARED)
def test_a_declared_shape_is_refused_unread(kind, read):
    def refused():
        with pytest.raises(gb.InputError, match=r"2\^28"):
            read(DECLARED[kind])

    assert peak_of(refused)[1] < 10**6


def workbook(file):
    book = openpyxl.Workbook()
    book.active.append(["0" * 30_000])
    book.save(file)


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(b"0 " * 10**5),
        zipped(a="0 " * 10**5),
        written(workbook),
        known.perceval_zipped("0" * 10**5),
    ],
    ids=["gzip", "zip", "xlsx", "perceval"],
)
def test_what_inflates_beyond_the_limit_is_refused(content, monkeypatch):
    monkeypatch.setattr(reading, "MAX_TEXT_BYTES", 20_000)
    with pytest.raises(gb.InputError, match="exceeds the limit"):
        read_matrix(content)


def test_a_matlab_variable_is_measured_before_it_is_unpacked(monkeypatch):
    content = {"chip": {"U": np.zeros((2500, 2000))}}
    data = written(lambda file: scipy.io.savemat(file, content, do_compression=True))
    monkeypatch.setattr(memory, "memory_bytes", lambda: 10**8)
    with pytest.raises(gb.InputError, match="its variables would take 120 MB"):
        read_matrix(data)


def test_too_many_rows_are_refused_before_they_are_parsed(monkeypatch):
    monkeypatch.setattr(memory, "memory_left", lambda: 10**8)
    monkeypatch.setattr("gpuboson._files.decode.blocks._blocks", None)
    with pytest.raises(gb.InputError, match="3,000,000 rows would take"):
        read_events("0 2\n" * 3_000_000)


def test_text_too_large_for_a_matrix_or_a_row_is_refused():
    with pytest.raises(gb.InputError, match="not the events"):
        read_matrix("0 1\n" * 1_100_000)
    with pytest.raises(gb.InputError, match="line 1 is longer than any row"):
        read_events("0 2 " * 200_000)
    with pytest.raises(gb.InputError, match=r"2\^28"):
        read_matrix("row,col,re,im\n0,0,1,0\n99999,99999,1,0")


MODES = np.sort(np.random.default_rng(1).integers(0, 30, (20_000, 5)), axis=1)
FRAME = pd.DataFrame(MODES).add_prefix("det")
EVENT_TEXTS = {
    "short lines": lambda: "0 2\n1 3\n5\n" * 100_000,
    "pandas": FRAME.to_csv,
    "json": lambda: json.dumps(MODES.tolist(), separators=(",", ":")),
    "json records": lambda: FRAME.to_json(orient="records"),
    "json by index": lambda: FRAME.to_json(orient="index"),
    "tuples": lambda: "\n".join(map(str, map(tuple, np.tile(MODES, (3, 1)).tolist()))),
    "printed": lambda: np.array2string(MODES, threshold=10**6),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", EVENT_TEXTS)
def test_the_peak_memory_for_events(form):
    text = EVENT_TEXTS[form]()
    with saved(text) as path:
        shots, peak = peak_of(lambda: gb.load_samples(path, modes=30))
    assert peak < 10 * max(len(text), shots.modes.nbytes)


@pytest.mark.parametrize("write", [str, json.dumps, lambda rows: pd.DataFrame(rows).to_csv()])
def test_the_peak_memory_for_matrices(write):
    text = write(np.eye(250, dtype=int).tolist())
    with saved(text) as path:
        matrix, peak = peak_of(lambda: gb.load_matrix(path))
    np.testing.assert_array_equal(matrix, np.eye(250))
    assert peak < 10 * max(len(text), matrix.nbytes)
