import contextlib
import gzip
import itertools
import pickle
import random
import warnings

import h5py
import numpy as np
import pytest
import scipy.io

import gpuboson as gb
from gpuboson._files import reading

from ..oracles import SPLITTER, unitary
from .forms import FORMS, savetxt
from .readers import read_matrix as read
from .readers import with_titles

U = unitary(4, 1)[:, :3]
ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"


@with_titles
@pytest.mark.parametrize("form", FORMS)
def test_every_form_comes_back(form):
    rng = random.Random(form)
    for case, (encoding, ending) in enumerate(itertools.product(ENCODINGS, ["\n", "\r\n", "\r"])):
        size = (rng.randint(2, 7), rng.randint(2, 7)) if case else (2, 2)
        u = unitary(max(size), rng.randrange(1000))[:, : min(size)]
        above = ["", "\n\n", "# made in the lab\n", "Transfer matrix of the chip\n"][case % 4]
        text = (above + FORMS[form](u)).replace("\n", ending)
        np.testing.assert_allclose(read(text.encode(encoding)), u, atol=1e-10, err_msg=text)


@pytest.mark.parametrize("form", FORMS)
def test_damaged_text_gives_a_matrix_or_an_input_error(form):
    rng, text = random.Random(form), FORMS[form](U)
    for start in 0, len(text), *rng.sample(range(len(text)), 11):
        noise = "".join(rng.choices('0123456789.,;+-ij()[] \t\n"#e/', k=rng.randint(0, 3)))
        damaged = text[:start] + noise + text[start + rng.randint(0, 30) :]
        with (
            warnings.catch_warnings(action="ignore", category=UserWarning),
            contextlib.suppress(gb.InputError),
        ):
            assert np.isfinite(read(damaged)).all(), damaged


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1/sqrt(2) 1 / sqrt(2)\n√2/2 -2^(-1/2)", SPLITTER),
        ("{{1/Sqrt[2], 1/Sqrt[2]}, {1/Sqrt[2], Exp[I Pi]/Sqrt[2]}}", SPLITTER),
        ("np.array([[1, 1], [1, -1]], dtype=complex) / np.sqrt(2)", SPLITTER),
        ("U = 1/sqrt(2) * [1 1; 1 -1];", SPLITTER),
        ("0,1\n1,0", [[0, 1], [1, 0]]),
        ("0,1\n1,0\n0,0", [[0, 1], [1, 0], [0, 0]]),
        ("0,1\n1,0\n0,1", np.eye(2)),
        ("1 2\n3 4", [[1, 2], [3, 4]]),
        ("1 -1j\n1j 1", [[1, -1j], [1j, 1]]),
        ("i 0\n0 -I", [[1j, 0], [0, -1j]]),
        ("0,6 -0,8\n0,8 0,6", [[0.6, -0.8], [0.8, 0.6]]),
        ("2 2\n6.0D-1 8.0D-1\n.8 -.6\n", [[0.6, 0.8], [0.8, -0.6]]),
        ("2\n0.6 0.8\n0.8 -0.6\nend of file", [[0.6, 0.8], [0.8, -0.6]]),
        (",,0.6,0.8,\n\n,,0.8,-0.6,", [[0.6, 0.8], [0.8, -0.6]]),
        ("0.6\n0.8j", [[0.6], [0.8j]]),
        ("1", [[1]]),
        ("a,b,remarks\n0.6,0.8,checked\n0.8,-0.6,", [[0.6, 0.8], [0.8, -0.6]]),
        ("Li\u2019s,0.6,0.8\nother,0.8,-0.6", [[0.6, 0.8], [0.8, -0.6]]),
    ],
)
@with_titles
def test_what_people_type(text, expected):
    np.testing.assert_allclose(read(text), expected, atol=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no numbers"),
        (", \x1f", "no numbers"),
        ("1 0\n0 1 0\n", "line 2 has 3 cells"),
        ("1 0\n0 x\n", "line 2 has 'x'"),
        ("0.5,oops,0\n1,0,0\n0,0,1", "line 1 has 'oops'"),
        ("#VALUE!,0,0\n1,0,0\n0,0,1", "line 1 has '#VALUE!'"),
        ("0.6,,0.8\n0,1,0\n1,0,0", "line 1 has an empty cell"),
        ("0.6,0.8,0\n0,0,1\n0.8", "line 3"),
        ("1 0\nnan 1", "line 2.*not finite"),
        ("0.6,0.8\n0.8,(0.6)", "line 2.*negative"),
        ("a,0.6,0.8\nb,0.8,-0.6\nTotal,1.4,0.2", "line 3 has 'Total'"),
        ("50% 50%\n50% 50%", "line 1"),
        ("0.7 -0.7j\n0.7 +0.7j", "line 1.*add commas"),
        ("0,6;0.8\n0,8;-0,6", "comma.*point"),
        ("0,6,0,8\n0,8,-0,6", "decimal points"),
        ("1,2\n3,4\n5,6", "labels or entries"),
        ("Real\n1 0\n0 1\nImag\n0 0\n0 0", "line 4.*--imag"),
        ("1 0\n0 1\n\n0 0\n0 0", "line 4.*--parts stacked"),
        ("[[1, 0], [0, 1]", "cut short"),
        ("[[1, 0], [0, 1]].T", "--transpose"),
        ("[[1, 0], [0, 1]]\n[[1, 0], [0, 1]]", "holds '0'.*'1'.*key="),
        ("[[1 0 ... 0]\n [0 1 ... 0]]", r"'\.\.\.'"),
        ("1/0 0\n0 1", "line 1 has '1/0'"),
        ("9**9**9**9 0\n0 1", "line 1"),
        ("0 __import__('os')\n0 1", "line 1"),
        ("0 " + "(" * 60 + "1" + ")" * 60 + "\n0 1", "50 nested"),
        ("[" * 10**5, "2 deep"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "neither text"),
        (b"\xd0\xcf\x11\xe0....", "as CSV"),
        (pickle.dumps([[1]]), "never unpickled"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_broken_or_ambiguous_text_is_refused(text, message):
    with pytest.raises(gb.InputError, match=message):
        read(text)


def test_parts_with_no_header():
    square = unitary(3, 1)
    for parts, values in (
        ("interleaved", square.copy().view(float)),
        ("side-by-side", np.hstack([square.real, square.imag])),
    ):
        with pytest.warns(UserWarning, match=f"read as {parts}"):
            np.testing.assert_array_equal(read(savetxt(values)), square)
        with pytest.warns(UserWarning, match="read as a real matrix.*--parts"):
            assert read(savetxt(values / 2)).shape == (3, 6)
        np.testing.assert_array_equal(read(savetxt(values / 2), parts=parts), square / 2)
    np.testing.assert_array_equal(read(savetxt(np.vstack([U.real, U.imag])), parts="stacked"), U)


def matlab_7_3(path, u):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["U"] = np.rec.fromarrays([u.T.real, u.T.imag], names="real,imag")
        file["wavelength"] = [[1550.0]]
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def hdf5(path, u):
    with h5py.File(path, "w") as file:
        file["chip/u"] = u


BINARY = {
    "u.npy": np.save,
    "u.npz": lambda path, u: np.savez(path, device=u, wavelength=1550),
    "parts.npz": lambda path, u: np.savez_compressed(path, im=u.imag, re=u.real),
    "shots.npz": lambda path, u: gb.sample(u, shots=3).save(path),
    "u.mat": lambda path, u: scipy.io.savemat(path, {"U": u, "n": 3, "note": "chip"}),
    "new.mat": matlab_7_3,
    "u.h5": hdf5,
    "u.txt.gz": lambda path, u: path.write_bytes(gzip.compress(savetxt(u).encode())),
}


@pytest.mark.parametrize("name", BINARY)
def test_binary_files_come_back_and_truncated_ones_are_refused(tmp_path, name):
    path = tmp_path / name
    BINARY[name](path, U)
    np.testing.assert_array_equal(gb.load_matrix(path), U)
    np.testing.assert_array_equal(gb.load_matrix(path, transpose=True), U.T)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(gb.InputError, match=name):
        gb.load_matrix(path)


def test_several_matrices_need_a_key(tmp_path):
    np.savez(tmp_path / "u.npz", a=U, b=2 * U)
    with pytest.raises(gb.InputError, match=r"'a' \(4, 3\).*--key"):
        gb.load_matrix(tmp_path / "u.npz")
    np.testing.assert_array_equal(gb.load_matrix(tmp_path / "u.npz", key="b"), 2 * U)


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "u.npy", np.array([[{}]]), allow_pickle=True)
    with pytest.raises(gb.InputError, match="never unpickled"):
        gb.load_matrix(tmp_path / "u.npy")


def test_files_beyond_the_limits_are_refused_unread(tmp_path, monkeypatch):
    with (tmp_path / "u.npy").open("wb") as file:
        header = {"descr": "<c16", "fortran_order": False, "shape": (10**5, 10**5)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(gb.InputError, match=r"2\^28"):
        gb.load_matrix(tmp_path / "u.npy")
    monkeypatch.setattr(reading, "MAX_TEXT_BYTES", 1000)
    (tmp_path / "u.gz").write_bytes(gzip.compress(b"0 " * 1000))
    with pytest.raises(gb.InputError, match="limit"):
        gb.load_matrix(tmp_path / "u.gz")


def test_pairs_of_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {
        "re": U.real,
        "im": U.imag,
        "amp": abs(U),
        "rad": np.angle(U),
        "deg": np.angle(U, deg=True),
        "row": U.imag[:1],
    }
    for name, values in files.items():
        np.savetxt(name, values)
    np.testing.assert_array_equal(gb.load_matrix("re", imag="im", transpose=True), U.T)
    np.testing.assert_allclose(gb.load_matrix("amp", phase="rad"), U)
    np.testing.assert_allclose(gb.load_matrix("amp", phase="deg", degrees=True), U)
    for options, message in [
        ({"phase": "deg"}, "--degrees"),
        ({"imag": "row"}, "one shape"),
        ({"imag": "im", "phase": "rad"}, "only one"),
        ({"imag": "missing"}, "cannot read missing"),
    ]:
        with pytest.raises(gb.InputError, match=message):
            gb.load_matrix("amp", **options)
