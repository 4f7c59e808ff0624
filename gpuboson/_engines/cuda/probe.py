"""Finds the GPUs that work, or says what is missing: CuPy, the driver, a GPU or the compiler."""

from __future__ import annotations

import atexit
import contextlib
import ctypes
import functools
import importlib.metadata
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.errors import BackendError
from .card import FORKED, INSTALL_EXTRA, NOT_INITIALIZED, Card, first_line
from .modules import PROBE

_NO_DEVICE = 100  # cudaErrorNoDevice
_NO_DRIVER = 34, 35  # cudaErrorStubLibrary, cudaErrorInsufficientDriver
_NVRTC_FILES = re.compile(r"libnvrtc(-builtins)?\.so\.12[.\d]*|nvrtc(-builtins)?64_12[_\d]+\.dll")

_cards: dict[int, Card] = {}
_libraries: list[ctypes.CDLL] = []


def started() -> bool:
    """Whether this process has already paid for starting CUDA."""
    return bool(_cards)


def was_forked() -> bool:
    """Whether the cards were opened by a process from which this one was forked."""
    return any(card.process != os.getpid() for card in _cards.values())


def _is_dask_cuda_worker() -> bool:
    """Whether this process is one of the workers that dask-cuda starts, one for each GPU.

    Such a worker sees all the node's GPUs, but with its own as number 0. It is known by the module
    that it preloads. That dask-cuda is imported proves nothing, since its client imports it too.
    """
    workers = getattr(sys.modules.get("distributed.worker"), "Worker", None)
    return any(
        preload.name == "dask_cuda.initialize" and worker.status.name != "closed"
        for worker in getattr(workers, "_instances", ())
        for preload in worker.preloads
    )


def open_cards(numbers: tuple[int, ...] | None) -> list[Card]:
    """Returns the cards with these `numbers` or, for None, all of this process's own that work."""
    if was_forked():
        # They refuse their first use. An error here could come while a pool's worker unpickles a
        # `Sampler`, and the pool would then wait for ever.
        return list(_cards.values())
    if numbers is None and _is_dask_cuda_worker():
        numbers = (0,)
    cupy = _import_cupy()
    count = _count_devices(cupy)
    load_own_nvrtc(cupy)
    if numbers is not None and max(numbers) >= count:
        raise BackendError(
            f"devices names GPU {max(numbers)}, but this process sees {count}, counted from 0; "
            "name those, or check CUDA_VISIBLE_DEVICES."
        )
    failures = []  # as text, since an exception kept here would form a reference cycle
    for number in numbers or range(count):
        try:
            if number not in _cards:
                _cards[number] = _open_and_test(cupy, number)
        except BackendError as error:
            failures.append(str(error))
    # An old card that only drives the display must not stand in the way of the others.
    cards = [_cards[number] for number in numbers or range(count) if number in _cards]
    if failures and (numbers is not None or not cards):
        raise BackendError(failures[0])
    return cards


def count_cards() -> int:
    """Returns how many GPUs this process sees, and opens none. If it sees none, it raises why."""
    return _count_devices(_import_cupy())


def _can_use_default_cache() -> bool:
    """Whether CuPy can write to ~/.cupy/kernel_cache, or make it within an existing home."""
    home = os.path.expanduser("~")  # which stays "~" for a user who has no home
    if not os.path.isabs(home):
        return False
    for folder in Path(home, ".cupy", "kernel_cache"), Path(home, ".cupy"), Path(home):
        if os.path.lexists(folder):
            return os.path.isdir(folder) and os.access(folder, os.W_OK | os.X_OK)
    return False


def choose_cache() -> None:
    """Gives CuPy a temporary cache where its own cannot be used, as on some compute nodes."""
    if "CUPY_CACHE_DIR" not in os.environ and not _can_use_default_cache():
        with contextlib.suppress(OSError):  # CuPy's import then fails, and says where
            folder = os.environ["CUPY_CACHE_DIR"] = tempfile.mkdtemp(prefix="gpuboson-kernels-")
            atexit.register(shutil.rmtree, folder, ignore_errors=True)


def _import_cupy() -> Any:
    choose_cache()
    try:
        return importlib.import_module("cupy")
    except Exception as error:
        if isinstance(error, OSError) and error.filename is not None:
            raise BackendError(
                f"CuPy cannot use {error.filename} ({error.strerror}); if that is its cache, set "
                "CUPY_CACHE_DIR to a folder that you can write to."
            ) from error
        missing = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = "is not installed" if missing else f"does not load ({first_line(error)})"
        raise BackendError(f"CuPy {cause}; {INSTALL_EXTRA}.") from error


def _count_devices(cupy: Any) -> int:
    """Returns how many GPUs the driver sees. If it sees none, the error says why."""
    runtime = cupy.cuda.runtime
    try:
        count = int(runtime.getDeviceCount())
    except runtime.CUDARuntimeError as error:
        if error.status in _NO_DRIVER:
            version = runtime.driverGetVersion()
            raise BackendError(
                f"the NVIDIA driver supports only CUDA {version // 1000}.{version % 1000 // 10}, "
                f"too old for this CuPy; update it, or uninstall CuPy and, {INSTALL_EXTRA}."
                if version
                else "no NVIDIA driver is loaded; install one, or move to a GPU node, so that "
                "nvidia-smi works. In a container, pass --gpus all or --nv."
            ) from error
        if error.status != _NO_DEVICE:
            hint = f" A likely cause: {FORKED}" if error.status == NOT_INITIALIZED else ""
            raise BackendError(f"CUDA does not start ({error}); check nvidia-smi.{hint}") from error
        count = 0
    if not count:
        raise BackendError(
            "the driver sees no CUDA device (CUDA_VISIBLE_DEVICES is "
            f"{os.environ.get('CUDA_VISIBLE_DEVICES', 'not set')!r}); check nvidia-smi, or ask the "
            "scheduler for a GPU, as with --gpus=1."
        )
    return count


def _cuda_version(cupy: Any) -> int:
    """Returns the major version of CUDA that this CuPy is built for."""
    return int(cupy.cuda.runtime.runtimeGetVersion()) // 1000


def load_own_nvrtc(cupy: Any) -> None:
    """Loads the NVRTC that our extra for CUDA 12 brings, so that CuPy takes that one.

    CuPy would otherwise take the newest, which may have come with another package. NVRTC 13 cannot
    compile for a V100, and a CUDA 12 driver cannot run what it makes.
    """
    if _libraries or _cuda_version(cupy) != 12:
        return
    with contextlib.suppress(importlib.metadata.PackageNotFoundError, OSError):
        for file in importlib.metadata.files("nvidia-cuda-nvrtc-cu12") or ():
            if _NVRTC_FILES.fullmatch(file.name):
                _libraries.append(ctypes.CDLL(str(file.locate())))


def _check_compiler(cupy: Any, card: Card) -> None:
    """Refuses a card for which the NVRTC in use can make no code that the driver runs."""
    cuda = _cuda_version(cupy)
    if card.capability < (75 if cuda >= 13 else 50):
        remedy = (
            'uninstall CuPy and install ".[cuda12]"' if card.capability >= 50 else "use the CPU"
        )
        raise BackendError(f"{card} is too old for CUDA {cuda}; {remedy}.")
    try:
        major, minor = cupy.cuda.nvrtc.getVersion()
        known = cupy.cuda.nvrtc.getSupportedArchs()
    except Exception as error:  # CuPy has no single exception class for a missing library
        raise BackendError(
            f"NVRTC, the CUDA compiler, is missing ({first_line(error)}); {INSTALL_EXTRA}, which "
            "brings it."
        ) from error
    driver = cupy.cuda.runtime.driverGetVersion() // 1000
    if major > cuda and (card.capability < min(known) or major > driver):
        obstacle = str(card) if card.capability < min(known) else f"a CUDA {driver} driver"
        raise BackendError(
            f"CuPy for CUDA {cuda} has loaded NVRTC {major}.{minor}, which is too new for "
            f"{obstacle}; run `pip install nvidia-cuda-nvrtc-cu{cuda}`. If that is there, another "
            f"package has loaded NVRTC {major} first: run gpuboson in a process without it."
        )
    if card.capability // 10 > max(known) // 10:
        raise BackendError(
            f"NVRTC {major}.{minor} is too old for {card}; upgrade it, or uninstall CuPy and, "
            f"{INSTALL_EXTRA}."
        )


def _open_and_test(cupy: Any, number: int) -> Card:
    """Returns a card after running a kernel on it, the only proof that it and NVRTC both work."""
    card = Card(cupy, number)
    _check_compiler(cupy, card)
    try:
        values = card.upload(np.arange(32), np.float64)
        card.launch(PROBE.kernel("square"), 32, values, block=32)
        if not np.array_equal(card.download(values), np.arange(32) ** 2):
            raise BackendError(
                f"{card} returns wrong numbers; check its health with nvidia-smi -q."
            )
        card.peak()
    except MemoryError as error:
        raise BackendError(f"{card} has no free memory; see what nvidia-smi lists.") from error
    return card


@functools.cache
def gpu_present() -> bool:
    """Whether this process has an NVIDIA GPU, usable or not. Needs no CuPy."""
    if os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in ("", "-1", "NoDevFiles"):
        return False
    try:
        driver = ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        with contextlib.suppress(OSError):
            return any(map(_is_nvidia_gpu, Path("/sys/bus/pci/devices").iterdir()))
        return False
    return driver.cuInit(0) not in (_NO_DEVICE, _NO_DRIVER[0])


def _is_nvidia_gpu(device: Path) -> bool:
    with contextlib.suppress(OSError):
        vendor, kind = ((device / name).read_text() for name in ("vendor", "class"))
        return vendor.startswith("0x10de") and kind.startswith("0x03")
    return False
