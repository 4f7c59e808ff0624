"""A GPU for the real CuPy and NVRTC, on a machine that has none.

CuPy calls CUDA through the function tables of cuda.bindings, from version 14.3 on. `connect` points
those at a `Driver`, which runs NVRTC's PTX. It is stricter than a card: it checks every address
and device, finds races in shared memory, and runs nothing until the host waits or polls.

It also keeps time. Each card works through its queue at the rates of its `Gpu`, and `Driver.clock`
is the host's time, which its waits advance. dry_run.py times sums that are too long to interpret.
"""

import ctypes
import functools
import importlib.metadata
import inspect
import os
import re
import site
import sys
import threading
import time
import traceback

from gpuboson._engines.cuda.probe import load_own_nvrtc

from ..native import CACHE
from .driver import CudaError, Driver
from .hardware import Gpu
from .log import counted, entries, launches_and_waits
from .ptx import Counts

__all__ = [
    "Counts",
    "Gpu",
    "allow_several_cards",
    "connect",
    "counted",
    "entries",
    "launches_and_waits",
    "let_cupy_find_nvrtc_13",
    "plug",
    "use_nvrtc_13",
]

MOST_GPUS = 8
UNKNOWN_ERROR = 999
NEED_NO_DRIVER = "cudaGetErrorName", "cudaGetErrorString", "getLocalRuntimeVersion"


@functools.cache
def connect():
    """Returns the process's `Driver`, at first with no cards. CuPy must not be imported yet."""
    from cuda.bindings import cydriver, cyruntime

    assert "cupy" not in sys.modules, "CuPy has already taken the real CUDA's functions"
    os.environ.setdefault("CUPY_COMPILE_WITH_PTX", "1")
    os.environ.setdefault("CUPY_CACHE_DIR", str(CACHE / "kernels"))
    driver, lock = Driver(), threading.RLock()
    for module in cyruntime, cydriver:
        for name, capsule in module.__pyx_capi__.items():
            if name not in NEED_NO_DRIVER:
                function = ctypes.cast(_c_function(driver, name, lock), ctypes.c_void_p)
                ctypes.pythonapi.PyCapsule_SetPointer(ctypes.py_object(capsule), function)
    return driver


def let_cupy_find_nvrtc_13():
    """Makes the folder in which NVRTC 13 is installed count as one of site-packages.

    CuPy searches only those folders, so it misses packages that come in through PYTHONPATH or a
    .pth file. After an ordinary `pip install`, this changes nothing.
    """
    folder = importlib.metadata.distribution("nvidia-cuda-nvrtc").locate_file("")
    folders = [*site.getsitepackages(), str(folder)]
    site.getsitepackages = lambda: folders


def use_nvrtc_13():
    """Loads NVRTC 13 before any other, as PyTorch might, and gives the machine a newer driver."""
    files = importlib.metadata.files("nvidia-cuda-nvrtc")
    ctypes.CDLL(next(str(file.locate()) for file in files if file.name == "libnvrtc.so.13"))
    Driver.newest_version = 13000


def _c_function(driver, name, lock):
    def unknown():
        raise NotImplementedError(f"the virtual GPU has no {name}")

    method, is_finalizing = getattr(driver, name, unknown), sys.is_finalizing
    needs_start = not re.search(
        "Version|Error|Destroy|Unload|Free", name
    )  # these may come at any time

    def call(*arguments):
        if is_finalizing():
            return 0
        with lock:
            started = time.perf_counter()
            try:
                if needs_start:
                    driver.require_own_process()
                method(*arguments)
            except CudaError as error:
                return error.args[0]
            except BaseException:  # nothing can be raised through C
                driver.faults.append(traceback.format_exc())
                return UNKNOWN_ERROR
            finally:
                driver.seconds += time.perf_counter() - started
        return 0

    types = [parameter.annotation for parameter in inspect.signature(method).parameters.values()]
    function = ctypes.CFUNCTYPE(ctypes.c_int, *types)(call)
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(function))  # CuPy calls it until the process ends
    return function


@functools.cache
def allow_several_cards():
    """CuPy counts the cards when it first allocates and compiles. This does both with many."""
    plug(*(Gpu() for _ in range(MOST_GPUS)))
    import cupy

    load_own_nvrtc(cupy)
    cupy.cuda.get_current_stream()
    kernel = cupy.RawKernel('extern "C" __global__ void first(int*) {}', "first")
    kernel((1,), (32,), (cupy.empty(1),))


def plug(*gpus):
    """Returns the driver, now that of a new machine with these cards."""
    driver = connect()
    import cupy

    pool = cupy.get_default_memory_pool()
    driver.plug(*(Gpu() for _ in range(MOST_GPUS)))  # sound cards, on which to empty the pool
    for number in range(MOST_GPUS):
        with cupy.cuda.Device(number):
            pool.free_all_blocks()

    def allocate(size):
        memory = pool.malloc(size)
        if size:
            started = time.perf_counter()
            driver.hand_out(memory.ptr, size)
            driver.seconds += time.perf_counter() - started
        return memory

    cupy.cuda.set_allocator(allocate)
    driver.plug(*gpus)
    return driver
