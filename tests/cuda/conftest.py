import functools
import sys

import pytest

from gpuboson import BackendError
from gpuboson._engines import selector
from gpuboson._engines.cuda import probe

from .emulator import SANITIZED
from .stand_in import Cupy, Gpu


@functools.cache
def has_real_gpu():
    try:
        return not SANITIZED and probe.gpu_present() and bool(probe.open_cards(None))
    except BackendError:
        return False


@pytest.fixture
def install(monkeypatch):
    """Puts the stand-in in CuPy's place, with the GPUs given."""

    def install(*gpus):
        has_real_gpu()  # ask while CuPy is still the real one
        monkeypatch.setitem(sys.modules, "cupy", Cupy(*gpus))
        monkeypatch.setattr(probe, "_cards", {})
        monkeypatch.setattr(probe, "gpu_present", lambda: True)
        selector._warn_once.cache_clear()
        return sys.modules["cupy"]

    return install


@pytest.fixture(params=["one device", "two devices"])
def backend(request, install, monkeypatch):
    """The CUDA engine: on the real GPUs where there are enough, else on the stand-in."""
    count = 1 + (request.param == "two devices")
    if has_real_gpu() and len(cards := probe.open_cards(None)) >= count:
        monkeypatch.setattr(probe, "open_cards", lambda _: cards[:count])
    else:
        install(*[Gpu(), Gpu(kilohertz=2_500)][:count])
    return "cuda"


@pytest.fixture
def fast_backend(backend):
    return backend
