"""The package as a whole: its names, and the state of the process that uses it."""

import importlib
import io
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import scipy.io

import gpuboson as gb

from ..oracles import unitary
from ..processes import python

U = unitary(6, 1)


def test_every_listed_name_loads_without_the_extras():
    done = python(
        """if True:
        import inspect, sys
        sys.modules.update(dict.fromkeys(["perceval", "exqalibur", "matplotlib", "distributed"]))
        from gpuboson import *
        import gpuboson
        print(*dict(inspect.getmembers(gpuboson)), sample.__name__)
        assert not {"jax", "torch"} & set(sys.modules)
        """
    )
    assert {*gb.__all__, "circuits", "reference", "sources"} == set(done.stdout.split())


@pytest.mark.parametrize("name", ["jax", "torch"])
def test_a_missing_framework_is_named_with_its_extra(name, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, f"gpuboson.{name}", raising=False)
    with pytest.raises(ImportError, match=rf'gpuboson.{name} needs .*pip install "\.\[{name}\]"'):
        importlib.import_module(f"gpuboson.{name}")


def test_an_unknown_name_is_an_attribute_error():
    assert not hasattr(gb, "smaple")


def write_files(folder):
    np.save(folder / "u.npy", U)
    np.savez(folder / "u.npz", U=U)
    np.savetxt(folder / "u.txt", U)
    scipy.io.savemat(folder / "u.mat", {"U": U})
    with h5py.File(folder / "u.h5", "w") as file:
        file["U"] = U
    return sorted(folder.glob("u.*"))


def test_no_call_touches_the_warning_filters(tmp_path, monkeypatch):
    """Even a brief change could be copied by another thread, or undo that thread's change."""
    paths = write_files(tmp_path)

    def calls(folder):
        for path in paths:
            np.testing.assert_allclose(gb.load_matrix(path), U)
        gb.run(U, 3, dir=folder, shots=100, rng=1)
        gb.collect(folder, folder / "shots.npz")
        gb.validate(U, 3, gb.load_samples(folder / "shots.npz"), rng=1, budget=0.01)

    calls(tmp_path / "first")  # SciPy adds filters of its own as it is imported
    before = list(warnings.filters)
    with monkeypatch.context() as patch:
        for name in "catch_warnings", "simplefilter", "filterwarnings", "resetwarnings":
            patch.delattr(warnings, name)
        calls(tmp_path / "second")
    assert warnings.filters == before


def test_warnings_still_work_after_threads_have_read_files(tmp_path):
    paths = write_files(tmp_path)
    together = threading.Barrier(4, timeout=60)

    def read(_):
        together.wait()
        return [gb.load_matrix(path) for path in paths * 20]

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(read, range(4))), np.tile(U, (4, 100, 1, 1)))
    with pytest.raises(UserWarning, match="nearest isometry"):  # pytest's filter makes it an error
        gb.sample(U.round(3))


def test_a_librarys_warning_reaches_the_caller_and_is_not_called_damage(tmp_path):
    """Python 2 wrote some shapes as (6L, 6L), which NumPy reads with a warning."""
    np.save(file := io.BytesIO(), U)
    (tmp_path / "old.npy").write_bytes(file.getvalue().replace(b"(6, 6), }  ", b"(6L, 6L), }"))
    with pytest.warns(UserWarning, match="Python 2"):
        np.testing.assert_array_equal(gb.load_matrix(tmp_path / "old.npy"), U)
    with pytest.raises(UserWarning, match="Python 2"):
        gb.load_matrix(tmp_path / "old.npy")
