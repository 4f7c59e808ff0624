"""What the labels of a matrix decide, and lists of entries."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import gpuboson as gb
from gpuboson._base import native

from ..oracles import unitary
from .forms import savetxt
from .readers import read_matrix as read
from .readers import saved

U = unitary(12, 1)
FRAME = pd.DataFrame(U, [f"out{i}" for i in range(12)], [f"in{i}" for i in range(12)])
A = [[0.1, 0.2], [0.3, 0.4]]


@pytest.mark.parametrize("write", [pd.DataFrame.to_csv, pd.DataFrame.to_string])
def test_a_pivot_sorted_as_text_is_put_in_the_order_of_its_modes(write):
    frame = FRAME.sort_index().sort_index(axis=1)
    assert list(frame)[:3] == ["in0", "in1", "in10"]
    np.testing.assert_allclose(read(write(frame)), U, atol=1e-6)


@pytest.mark.parametrize("transpose", [False, True])
def test_rows_that_are_inputs_are_transposed_once(transpose):
    np.testing.assert_array_equal(read(FRAME.T.to_csv(), transpose=transpose), U)


@pytest.mark.parametrize(
    "text",
    [
        ",1,0\n1,0.4,0.3\n0,0.2,0.1",
        "1,0\n0.2,0.1\n0.4,0.3",
        "2,0.3,0.4\n1,0.1,0.2",
        ",Unnamed: 0,0,1\n0,1,0.3,0.4\n1,0,0.1,0.2",
        "1550nm,in0,in1\n1,0.3,0.4\n0,0.1,0.2",
        "input,0,1\n0,0.1,0.3\n1,0.2,0.4",
        "in\\out,0,1\n0,0.1,0.3\n1,0.2,0.4",
        "out/in,0,1\n0,0.1,0.2\n1,0.3,0.4",
        "out 2 0.3 0.4\nout 1 0.1 0.2",
        "|10>,|01>\n0.1,0.2\n0.3,0.4",
        "# mode matrix\n0.1 0.2\n0.3 0.4",
        ",,0,1\nre,0,0.1,0.2\nre,1,0.3,0.4\nim,1,0,0\nim,0,0,0",
        ",re,,im,\n,1,0,0,1\n0,0.2,0.1,0,0\n1,0.4,0.3,0,0",
        "amp 0,amp 1,phase/pi 0,phase/pi 1\n-0.1,0.2,1,0\n0.3,-0.4,2,-1",
        "row,col,re,im\n1,1,0.4,0\n0,1,0.2,0\n1,0,0.3,0\n0,0,0.1,0",
        "input,output,value\n1,1,0.1\n2,1,0.2\n1,2,0.3\n2,2,0.4",
        "i,j,re,im\n0,0,0.1,0\n0,1,0.2,0\n1,0,0.3,0\n1,1,0.4,0",
        "# i j re im\n0 0 0.1 0\n0 1 0.2 0\n1 0 0.3 0\n1 1 0.4 0",
        '{"in0": {"out0": 0.1, "out1": 0.3}, "in1": {"out0": 0.2, "out1": 0.4}}',
    ],
)
def test_labels_decide(text):
    np.testing.assert_allclose(read(text), A, atol=1e-15)


@pytest.mark.parametrize("title", ["row by column", "input to output", "output input matrix"])
def test_a_title_with_a_word_for_each_column_labels_nothing(title):
    np.testing.assert_array_equal(read(f"# {title}\n0 1 0\n0 0 1\n1 0 0"), np.eye(3)[[1, 2, 0]])


@pytest.mark.parametrize("values", ["z", ["z"], ["re", "im"]], ids=str)
@pytest.mark.parametrize("axes", [("output", "input"), ("input", "output")], ids=str)
@pytest.mark.parametrize("numbered", [True, False])
def test_pivots(values, axes, numbered):
    table = FRAME.stack().rename("z").rename_axis(["output", "input"]).reset_index()
    if numbered:
        table["output"], table["input"] = np.indices(U.shape).reshape(2, -1)
    table = table.assign(re=U.real.ravel(), im=U.imag.ravel())
    pivot = table.pivot(index=axes[0], columns=axes[1], values=values)
    np.testing.assert_array_equal(read(pivot.to_csv()), U)


def test_numbered_columns_are_put_in_order_before_their_parts_are_joined():
    text = pd.DataFrame(U.copy().view(float)).add_prefix("c").sort_index(axis=1).to_csv()
    np.testing.assert_array_equal(read(text, parts="interleaved"), U)


def test_numbers_that_are_held_in_a_small_type_are_scaled_in_double_precision(monkeypatch):
    row = {f"{name} {j}": x for j in range(30) for name, x in [("amp", 1), ("phase/pi", 0.5)]}
    np.testing.assert_allclose(
        read(json.dumps([row] * 30)), np.full((30, 30), 1j), atol=1e-15, rtol=0
    )
    monkeypatch.setattr(native, "module", None)  # the compiled reader gives complex128
    printed = read("[" + "0.5 " * 40 + ("\n" + "0.5 " * 40) * 39 + "] / 3")
    np.testing.assert_allclose(printed, np.full((40, 40), 1 / 6), rtol=1e-15)


def test_entries_that_a_list_leaves_out_are_zero():
    np.testing.assert_array_equal(read("row,col,re,im\n0,1,1,0\n1,0,0,1"), [[0, 1], [1j, 0]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",in0,in1\nin0,0.1,0.2\nin1,0.3,0.4", "both the rows and the columns inputs"),
        (",in1,in0,in1\na,1,0,0\nb,0,1,0\nc,0,0,1", "have one number"),
        (",H,V\nV,0.1,0.2\nH,0.3,0.4", "one order"),
        ("H1,V1,H10,V10,H2\n0.1,0,0,0,0", "out of order"),
        ("re_0,re_1,im_0,im_2\n0.1,0.2,0,0", "do not pair up"),
        ("abs^2 0,phase 0\n0.5,1\n0.5,0", "not an amplitude"),
        ("row,col,re,im\n0,0,1,0\n0,0,1,0", "line 3 gives an entry for the second time"),
        ("row,col,a,b\n0,0,1,0\n1,1,1,0", "head the columns row,col,re,im"),
        ("row,col,im\n0,0,1\n1,1,1", "head the columns"),
        ("row,col,re,im", "line 1"),
        ("row,col,value\n2,3,1\n4,2,1", "from 0 or from 1"),
        ("m,n,re,im\n0,0,.6,0\n0,1,.8,0\n1,0,.8,0\n1,1,-.6,0", "which index is the row"),
        ('{"0": {"0": 0.1, "1": 0.3}, "1": {"0": 0.2, "1": 0.4}}', "orient='split'"),
        (savetxt(unitary(3, 1).reshape(1, -1)), "3 x 3 matrix one after another"),
        (savetxt(unitary(3, 1).reshape(-1, 1).view(float)), "3 x 3 matrix one after another"),
        (",0,1\n1x0.125,0.25\n2,0.375,0.5\n3,0.625,0.75", "line 2"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_ambiguous_labels_are_refused(text, message):
    with pytest.raises(gb.InputError, match=message):
        read(text)


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


TALL = U[:, :3].copy()
REAL = np.linalg.qr(U.real)[0]
STACKED = np.vstack([U.real, U.imag])


@pytest.mark.parametrize(
    ("content", "remedy", "options", "expected"),
    [
        (savetxt(STACKED), "--parts stacked", {"parts": "stacked"}, U),
        (npy(np.vstack([REAL, 0 * REAL])), "--parts stacked", {"parts": "stacked"}, REAL),
        (npy(STACKED), "--parts whole", {"parts": "whole"}, STACKED),
        (savetxt(TALL.view(float)), "--parts interleaved", {"parts": "interleaved"}, TALL),
        (npy(np.stack([U.real, U.imag]) / 2), "--parts stacked", {"parts": "stacked"}, U / 2),
        ("in/out,0,1\n0,0.1,0.3\n1,0.2,0.4", "--transpose", {"transpose": True}, A),
        ("in0,in1,loss\n0.1,0.2,3", "--parts whole", {"parts": "whole"}, [[0.1, 0.2, 3]]),
        (json.dumps({"a": A, "b": [[1, 0], [0, 1]]}), "--key", {"key": "a"}, A),
    ],
    ids=lambda value: value if isinstance(value, str) and value.startswith("--") else "",
)
def test_the_remedy_that_an_error_names_works(content, remedy, options, expected):
    with pytest.raises(gb.InputError, match=remedy):
        read(content)
    np.testing.assert_array_equal(read(content, **options), expected)


def test_real_matrices_whose_halves_look_like_parts_stay_real():
    hadamard = np.kron([[1, 1], [1, -1]], [[1, 1], [1, -1]]) / 2
    for matrix in (
        hadamard[:, :2],
        np.eye(6, 3),
        REAL / np.sqrt(2),
        np.pad(REAL[:, :3], ((0, 12), (0, 0))),
    ):
        np.testing.assert_array_equal(read(savetxt(matrix)), matrix)
        np.testing.assert_array_equal(read(npy(matrix)), matrix)


@pytest.mark.parametrize("dtype", [bool, "u1", "i1", ">i8", "f2", "c8", np.longdouble])
@pytest.mark.parametrize("shape", [(4, 4), (8, 2), (4, 2), (4, 1), (3, 4)])
def test_arrays_of_any_type(dtype, shape):
    np.testing.assert_array_equal(read(npy(np.eye(*shape, dtype=dtype))), np.eye(*shape))


def test_each_of_two_files_follows_its_own_labels():
    real = FRAME.map(np.real).sort_index().to_csv()
    with saved(FRAME.map(np.imag).T.to_csv()) as imaginary:
        np.testing.assert_array_equal(read(real, imag=imaginary), U)
    with saved(savetxt(U.imag)) as bare, pytest.raises(gb.InputError, match="label both"):
        read(real, imag=bare)


def test_a_matrix_of_intensities_or_of_real_parts_is_called_that():
    with pytest.raises(gb.InputError, match="looks like intensities") as caught:
        gb.sample(abs(U) ** 2, 3)
    assert "--lossy" not in str(caught.value)
    with pytest.raises(gb.InputError, match="only the real part.*--imag"):
        gb.sample(U.real, 3)
