import numpy as np
import pytest

import gpuboson as gb

from ..oracles import unitary

U = unitary(4, 1)[:, :3]


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("u.npy", np.save),
        ("u.npz", lambda path, u: np.savez(path, device=u, wavelength=1550)),
        ("u.txt", np.savetxt),
        ("u.csv", lambda path, u: np.savetxt(path, u, delimiter=",", header="a chip")),
    ],
)
def test_what_numpy_writes_comes_back(tmp_path, name, write):
    write(tmp_path / name, U)
    np.testing.assert_array_equal(gb.load_matrix(tmp_path / name), U)
    np.testing.assert_array_equal(gb.load_matrix(tmp_path / name, transpose=True), U.T)


def test_several_matrices_need_a_key(tmp_path):
    np.savez(tmp_path / "u.npz", a=U, b=2 * U)
    with pytest.raises(gb.InputError, match="--key"):
        gb.load_matrix(tmp_path / "u.npz")
    np.testing.assert_array_equal(gb.load_matrix(tmp_path / "u.npz", key="b"), 2 * U)


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "u.npy", np.array([[{}]]), allow_pickle=True)
    with pytest.raises(gb.InputError, match="never unpickled"):
        gb.load_matrix(tmp_path / "u.npy")


@pytest.mark.parametrize(
    ("text", "message"),
    [("1 0\n0 1 0\n", "line 2"), ("1 0\n0 x\n", "line 2"), ("", "no numbers"), ("1 nan", "finite")],
)
def test_broken_text_is_refused(tmp_path, text, message):
    (tmp_path / "u.txt").write_text(text)
    with pytest.raises(gb.InputError, match=message):
        gb.load_matrix(tmp_path / "u.txt")
