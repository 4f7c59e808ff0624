"""What is accepted, what is repaired with a warning, and what is refused."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import gpuboson as gb
from gpuboson._base import native

from ..oracles import SPLITTER, unitary

U = unitary(6, 1)


def modes(matrix, state=3):
    return gb.sample(matrix, state, shots=50, rng=1).modes.tolist()


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        lambda u: u.astype(np.complex64),
        lambda u: u.astype(">c16"),
        lambda u: np.repeat(u, 2, axis=1)[:, ::2],
        scipy.sparse.csr_array,
    ],
)
def test_any_array_like_gives_the_same_shots(convert):
    assert modes(convert(U)) == modes(U)


def test_the_matrix_is_neither_changed_nor_shared():
    matrix = U.copy()
    result = gb.sample(matrix, 3)
    np.testing.assert_array_equal(matrix, U)
    matrix[:] = 0
    np.testing.assert_array_equal(result.matrix, U)


def test_the_forms_of_an_input_agree():
    assert modes(U, 3) == modes(U, [1, 1, 1, 0, 0, 0]) == modes(U[:, :3], None)


def test_only_occupied_columns_are_judged():
    assert modes(U * [1, 1, 1, 5, 0, 0.2]) == modes(U)


def test_a_rounded_unitary_is_repaired_with_one_warning():
    rounded = U.round(3)
    with pytest.warns(UserWarning, match=r"d = 0\.000") as caught:
        result = gb.sample(rounded, 3, shots=50, rng=1)
    assert [warning.filename for warning in caught] == [__file__]
    nearest = gb.sample(scipy.linalg.polar(rounded[:, :3])[0], 3, shots=50, rng=1)
    np.testing.assert_allclose(result.probabilities, nearest.probabilities, rtol=1e-10)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("error", [np.diag([1, 0, 0]), 1j * np.eye(3, k=2) - 1j * np.eye(3, k=-2)])
def test_the_least_defect_that_warns_is_the_same_with_either_check(compiled, error, monkeypatch):
    """I + d * error has singular values as far as d from 1."""
    if not compiled:
        monkeypatch.setattr(native, "module", None)
    gb.sample(U[:, :3] @ (np.eye(3) + 3e-7 * error), backend="numpy")
    with pytest.warns(UserWarning, match="d = 1.2e-06"):
        gb.sample(U[:, :3] @ (np.eye(3) + 1.2e-6 * error), backend="numpy")


def test_a_wide_matrix_warns_of_transposing():
    with pytest.warns(UserWarning, match="--transpose"):
        gb.sample(np.eye(2, 3), 2)


REFUSED = [
    (lambda: gb.sample([[np.nan, 0], [0, 1]]), r"finite.*\[0, 0\]"),
    (lambda: gb.sample([1, 0]), "two dimensions"),
    (lambda: gb.sample([[1, 0], [0]]), "rectangular"),
    (lambda: gb.sample("u.txt"), "load_matrix"),
    (lambda: gb.sample(0.5 * U), r"0\.5 to 0\.5.*lossy=True"),
    (lambda: gb.sample(2 * U), "2 to 2.*amplifies"),
    (lambda: gb.sample(1e200 * U), "amplifies"),
    (lambda: gb.sample(U, [0, 3, 5]), r"3 entries.*6 columns.*\[1, 0, 0, 1, 0, 1\].*--input-modes"),
    (lambda: gb.sample(SPLITTER, [1, -1]), r"entry \[1\] is -1"),
    (lambda: gb.sample(SPLITTER, [0.5, 1]), r"entry \[0\] is 0.5"),
    (lambda: gb.sample(SPLITTER, "11"), "photon counts"),
    (lambda: gb.sample(U, 7), "first 7 columns"),
    (lambda: gb.sample(U, 2.5), "whole number"),
    (lambda: gb.sample(U, shots=-1), "shots must"),
    (lambda: gb.sample(U, shots=10**14), "memory.*batches"),
    (lambda: gb.sample(U, rng=-1), "rng"),
    (lambda: gb.sample(U, threads=0), "threads"),
    (lambda: gb.sample(U, backend="gpu"), "choose one of"),
    (lambda: gb.sample(SPLITTER, [300, 213]), "513 photons.*512"),
    (lambda: gb.sample(np.eye(100_001, 1)), "100,000"),
    (lambda: gb.sample(gb.haar_unitary(200, columns=65, rng=1)), r"2\^62; use at most 64"),
    (lambda: gb.permanent(np.ones((2, 3))), "square"),
    (lambda: gb.permanent(unitary(64, 1)), r"2\^62"),
    (lambda: gb.permanent(np.ones((513, 513))), "512"),
    (lambda: gb.permanent_minors(np.ones((3, 3))), "one more column"),
    (lambda: gb.haar_unitary(0), "modes must"),
    (lambda: gb.haar_unitary(3, columns=4), "fewer columns"),
]


@pytest.mark.parametrize(("call", "message"), REFUSED)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(gb.InputError, match=message):
        call()


def test_the_errors_have_their_promised_bases():
    assert issubclass(gb.InputError, ValueError)
    assert issubclass(gb.BackendError, RuntimeError)


def test_a_permanent_beyond_a_double_warns():
    with pytest.warns(UserWarning, match="too large"):
        assert gb.permanent(np.ones((200, 200))).real == np.inf


def test_precision_is_checked():
    for keywords in {"precision": "single"}, {"precision": "mixed", "backend": "numpy"}:
        with pytest.raises(gb.InputError, match="precision is"):
            gb.sample(U, **keywords)


@pytest.mark.parametrize("row", [0, 19_999])
def test_every_row_of_a_tall_matrix_is_checked(row):
    matrix = gb.haar_unitary(20_000, columns=4, rng=1)
    assert len(gb.sample(matrix, rng=1)) == 1
    matrix[row, 2] = 0.5
    with pytest.raises(gb.InputError, match="singular"):
        gb.sample(matrix)
