"""These tests run on the virtual GPU, unless GPUBOSON_TEST_GPU is "real".

With GPUBOSON_TEST_GPU=nvrtc13, the virtual GPU runs code from the `cuda13` extra's compiler.
"""

import gc
import inspect
import os
import shutil
import textwrap
from pathlib import Path

import pytest

from gpuboson._engines import selector
from gpuboson._engines.cuda import launches, modules, probe, sharing

IS_REAL = os.environ.get("GPUBOSON_TEST_GPU") == "real"

if IS_REAL:
    NEED_NO_VIRTUAL_GPU = (
        *("test_engine_suite.py", "test_gradients.py"),
        *("test_compiler.py", "test_installed_cupy.py"),
    )
    collect_ignore = [
        path.name
        for path in Path(__file__).parent.glob("test_*.py")
        if path.name not in NEED_NO_VIRTUAL_GPU
    ]
else:
    from . import virtual_gpu
    from .common import planted
    from .emulator import SANITIZED, Emulated
    from .signatures import checked_modules
    from .virtual_gpu import Gpu

    if os.environ.get("GPUBOSON_TEST_GPU") == "nvrtc13":
        virtual_gpu.use_nvrtc_13()
    virtual_gpu.connect()  # before any test imports CuPy


def pytest_itemcollected(item):
    """Lets test_engine_suite.py mark cases as slow, without marking them for the other engines."""
    is_slow = getattr(item.module, "is_slow_on_the_virtual_gpu", None)
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    if is_slow and not IS_REAL and is_slow(item.function, parameters):
        item.add_marker(pytest.mark.slow)


@pytest.fixture
def install(monkeypatch):
    """A function that gives the virtual machine the GPUs that it is passed, and returns its driver.

    A test that expects the driver to refuse something must clear its `faults`.
    """
    import cupy

    virtual_gpu.allow_several_cards()
    driver = virtual_gpu.connect()
    checked = checked_modules(cupy.RawModule, driver, Emulated if SANITIZED else None)
    monkeypatch.setattr(cupy, "RawModule", checked)
    monkeypatch.setattr(probe, "gpu_present", lambda: True)
    monkeypatch.setattr(launches, "sleep", lambda seconds: driver.clock.sleep(seconds))

    def install(*gpus):
        monkeypatch.setattr(probe, "_cards", {})
        monkeypatch.setattr(selector, "_has_advised", False)
        selector._warn_once.cache_clear()
        return virtual_gpu.plug(*gpus)

    yield install
    faults = driver.faults
    driver.plug()
    assert not faults, faults[0]


@pytest.fixture
def plant(monkeypatch, tmp_path):
    """A function that inserts a bug into a CUDA file, given by name, or into a Python function."""

    def plant(where, right, wrong):
        if isinstance(where, str):
            folder = shutil.copytree(modules.kernel_folder().parent, tmp_path / "kernels") / "cuda"
            (folder / where).write_text(planted((folder / where).read_text(), right, wrong))
            monkeypatch.setattr(modules, "kernel_folder", lambda: folder)
        else:
            source, scope = textwrap.dedent(inspect.getsource(where)), {}
            exec(planted(source, right, wrong), where.__globals__, scope)
            monkeypatch.setattr(f"{where.__module__}.{where.__qualname__}", scope[where.__name__])

    return plant


@pytest.fixture
def _scarce_memory():
    """Prepares for a test in which a card runs out of memory.

    It collects the arrays of earlier tests, which CuPy's pool would later count as free. CuPy also
    runs the garbage collector after each failed allocation, which takes long in a process as large
    as this one. So all the objects that exist now are hidden from the collector.
    """
    gc.collect()
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
def _eager_sharing(monkeypatch):
    """Makes the cards share even the few short shots and sums that a test can afford."""
    monkeypatch.setattr(sharing, "_LEAST_VARYING_SHOTS", 4)
    monkeypatch.setattr(sharing, "_LEAST_EVEN_SHOTS", 4)
    monkeypatch.setattr(sharing, "_delays", lambda cards, *_: [0.0] * len(cards))


@pytest.fixture(params=["one device", "two devices"])
def backend(request, monkeypatch, _eager_sharing):
    """The CUDA engine, on one GPU and on two. A machine with one real GPU uses that one twice."""
    count = 1 + (request.param == "two devices")
    if IS_REAL:
        cards = (2 * probe.open_cards(None))[:count]
        monkeypatch.setattr(probe, "open_cards", lambda _: cards)
    else:
        request.getfixturevalue("install")(*[Gpu(), Gpu(kilohertz=2_500)][:count])
    assert len(probe.open_cards(None)) == count  # open_cards would skip a card that fails
    return "cuda"


@pytest.fixture
def fast_backend(backend):
    return backend
