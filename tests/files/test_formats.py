"""Each format's own structure: structs, sheets, sparse forms, axis orders and serialisations."""

import collections
import io
import json
import warnings
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import perceval as pcvl
import pytest
import scipy.io
import scipy.sparse
from perceval.serialization import serialize

import gpuboson as gb
from gpuboson._base import native

from ..oracles import unitary
from . import samples_of_formats as known
from .forms import FORMS
from .readers import read_events, read_matrix, with_titles

U = unitary(5, 1)[:, :3]
SHOTS = gb.sample(unitary(6, 1), 3, shots=100, rng=2, noise=gb.Noise(transmittance=0.7))


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


def hdf5(fill):
    with h5py.File(file := io.BytesIO(), "w") as root:
        fill(root)
    return file.getvalue()


@pytest.mark.parametrize("text", known.OCTAVE_MATRICES, ids=range(len(known.OCTAVE_MATRICES)))
def test_octave_text(text):
    expected = known.OCTAVE_MATRICES[text]
    np.testing.assert_array_equal(read_matrix(known.OCTAVE_BANNER + text), expected)


def test_octave_stores_columns_where_others_store_rows():
    def fill(root):
        root.create_group("U").attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
        root["U/type"] = np.bytes_("complex matrix")
        root["U/value"] = np.rec.fromarrays([U.T.real, U.T.imag], names="real,imag")

    for key in None, "U", "U/value":
        np.testing.assert_array_equal(read_matrix(hdf5(fill), key=key), U)


def test_a_pandas_frame_in_hdf5_keeps_its_labels():
    def fill(root):
        root.create_group("df").attrs["pandas_type"] = np.bytes_("frame")
        root["df/axis0"] = root["df/block0_items"] = np.array([b"in2", b"in0", b"in1"])
        root["df/axis1"] = np.arange(5)[::-1]
        root["df/block0_values"] = U[::-1][:, [2, 0, 1]]

    np.testing.assert_array_equal(read_matrix(hdf5(fill)), U)


def test_matlab_structs_and_cells():
    cells = np.empty(len(SHOTS), object)
    cells[:] = [row[row >= 0] + 1.0 for row in SHOTS.modes]
    content = {"chip": {"U": U, "name": "A7"}, "run": {"clicks": cells}}
    data = written(lambda file: scipy.io.savemat(file, content))
    for key in "chip", "chip.U", "chip/U":
        np.testing.assert_array_equal(read_matrix(data, key=key), U)
    np.testing.assert_array_equal(read_events(data, key="run").modes, SHOTS.modes)


def test_counts_in_an_hdf5_attribute():
    def fill(root):
        root["patterns"], counts = np.unique(SHOTS.occupations, axis=0, return_counts=True)
        root["patterns"].attrs["counts"] = counts

    assert read_events(hdf5(fill)).counts() == SHOTS.counts()


def test_the_sheets_of_a_workbook():
    def write(file):
        with pd.ExcelWriter(file, engine="openpyxl") as book:
            pd.DataFrame({"notes": ["by the lab"]}).to_excel(book, sheet_name="a", index=False)
            pd.DataFrame(U.imag).to_excel(book, sheet_name="Imag", startrow=2, startcol=1)
            pd.DataFrame(U.real).to_excel(book, sheet_name="Real")

    np.testing.assert_allclose(read_matrix(written(write)), U, atol=1e-15)
    np.testing.assert_allclose(read_matrix(written(write), key="Real"), U.real, atol=1e-15)


def test_events_are_distinguished_from_the_matrix_beside_them():
    strings = ["".join(map(str, row)) for row in SHOTS.occupations]
    content = json.dumps({"U": U.real.tolist(), "names": ["a", "b"], "samples": strings})
    assert read_events(content).counts() == SHOTS.counts()

    def write(file):
        with pd.ExcelWriter(file, engine="openpyxl") as book:
            pd.DataFrame(U).to_excel(book, sheet_name="U")
            pd.DataFrame(SHOTS.occupations).to_excel(book, sheet_name="events")
            pd.DataFrame({"x": range(99)}).to_excel(book, sheet_name="other", index=False)

    assert read_events(written(write)).counts() == SHOTS.counts()


def test_two_parts_are_found_beside_the_events():
    data = written(lambda file: np.savez(file, U_re=U.real, events=SHOTS.modes, U_im=U.imag))
    np.testing.assert_array_equal(read_matrix(data), U)
    np.testing.assert_array_equal(read_events(data).modes, SHOTS.modes)


def test_a_formula_that_was_never_calculated_is_refused():
    book = openpyxl.Workbook()
    for row in ["=1/SQRT(2)", 0.7], [0.7, -0.7]:
        book.active.append(row)
    with pytest.raises(gb.InputError, match="line 1 has an empty cell"):
        read_matrix(written(book.save))


@pytest.mark.parametrize("compress", [False, True])
def test_what_perceval_serialises(compress):
    counts, samples = pcvl.BSCount(), pcvl.BSSamples()
    for row in SHOTS.occupations.tolist():
        counts.add(pcvl.BasicState(row), 1)
        samples.append(pcvl.BasicState(row))
    results = json.dumps(serialize({"results": counts, "physical_perf": 1.0}, compress=compress))
    for text in serialize(counts, compress=compress), results, str(counts), repr(counts):
        assert read_events(text).counts() == SHOTS.counts()
    found = read_events(serialize(samples, compress=compress))
    np.testing.assert_array_equal(found.modes, SHOTS.modes)
    np.testing.assert_array_equal(read_matrix(serialize(pcvl.Matrix(U), compress=compress)), U)
    with pytest.raises(gb.InputError, match="compute_unitary"):
        read_matrix(serialize(pcvl.Circuit(2) // pcvl.BS(), compress=compress))


@pytest.mark.parametrize(
    "text",
    [
        known.PERCEVAL_COUNTS,
        known.perceval_zipped(known.PERCEVAL_SAMPLES),
        "[1, 0, 1]\n[0, 2, 0]\n[1, 0, 1]",
        '{"id": 0, "modes": [0, 2]}\n{"id": 1, "modes": [1, 1]}\n{"id": 2, "modes": [0, 2]}',
        '{"shots": 3, "counts": {"|1,0,1>": 2, "|0,2,0>": 1}}',
        "defaultdict(<class 'int'>, {(np.int32(0), np.int32(2)): 2, (1, 1): np.int64(1)})",
        "run 7\nevents = array([[0, 2],\n       [1, 1],\n       [0, 2]], dtype=int32)",
        "[0, 2] 2\n[1, 1] 1",
        "{np.str_('101'): np.int64(2), np.str_('020'): np.int64(1)}",
        "[np.str_('101'), np.str_('020'), np.str_('101')]",
        "|1,0,1>: 2, |0,2,0>: 1",
        "E = [0 2; 1 1; 0 2];",
        "     [,1] [,2]\n[1,]    0    2\n[2,]    1    1\n[3,]    0    2",
        "'101': 2\n'020': 1",
        "pattern,count\n0-2,2\n1-1,1",
        ",0\n101,2\n020,1",
    ],
    ids=lambda text: text[:12],
)
@with_titles
def test_printed_and_nested_events(text):
    assert read_events(text, 3).counts() == collections.Counter({(1, 0, 1): 2, (0, 2, 0): 1})


def zipped(**files):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return data.getvalue()


MARKET = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (MARKET + "2 2 2\n1 2 5", "declares 2 entries"),
        (MARKET + "2 2 1\n1 2 0,5", "plain numbers"),
        (MARKET + "2 2 1\n1 2 5 7", "plain numbers"),
        (MARKET + "2 2 1\n1 3 5", "damaged"),
        ("2 2 2\n1 2 5\n2 1 7", "no banner"),
        (known.octave("U", "matrix", known.SQUARE, " 1 2"), "damaged or cut short"),
        (known.perceval_row(1, 2j)[:-8], "damaged or cut short"),
        ('{"real": [[1, 0], [0, 1]], "imag": [[0, 0', "not valid JSON"),
        ('{"U": [[1, 0], [0, 1]], "U": [[0, 1], [1, 0]]}', "key twice"),
        ("- - 1\n  - 0\n- - 0\n  - 1", "YAML"),
        (b"Octave-1-L\0", "save -v7"),
        (zipped(a="1 0\n0 1", b="0 1\n1 0"), "several files"),
        (zipped(mimetype="", b=""), "OpenDocument"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 22 else "",
)
def test_what_cannot_be_read_is_named(content, message):
    with pytest.raises(gb.InputError, match=message):
        read_matrix(content, "u.mtx")


@pytest.mark.parametrize("write", [scipy.io.mmwrite, lambda f, a: scipy.io.savemat(f, {"a": a})])
def test_a_sparse_file_is_read_without_a_warning(write):
    data = written(lambda file: write(file, scipy.sparse.csc_matrix(np.tril(U))))
    np.testing.assert_allclose(read_matrix(data), np.tril(U), atol=1e-15)


def test_a_librarys_warning_is_not_called_damage(monkeypatch):
    def deprecated(*_):
        warnings.warn("this will change", DeprecationWarning, stacklevel=1)

    monkeypatch.setattr(scipy.io, "mmread", deprecated)
    with pytest.raises(DeprecationWarning, match="this will change"):
        read_matrix(MARKET + "2 2 1\n1 2 5")


def test_a_sparse_file_with_indices_out_of_range_is_refused():
    parts = {"format": b"csr", "shape": [2, 2], "data": [1.0], "indptr": [0, 1, 1]}
    with pytest.raises(gb.InputError, match="damaged"):
        read_matrix(written(lambda file: np.savez(file, indices=[10**8], **parts)))


@pytest.mark.parametrize("size", [3, 40])
@with_titles
def test_the_compiled_reader_and_python_agree(size, monkeypatch):
    assert native.module is not None
    texts = [form(unitary(size, 2)) for form in FORMS.values()]
    compiled = list(map(read_matrix, texts))
    monkeypatch.setattr(native, "module", None)
    np.testing.assert_array_equal(list(map(read_matrix, texts)), compiled)
