"""Finds the GPUs that work, or says which link in the chain is missing."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import importlib
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.errors import BackendError
from .card import Card

_NO_DEVICE = 100  # cudaErrorNoDevice
_NO_DRIVER = 34, 35  # cudaErrorStubLibrary, cudaErrorInsufficientDriver
_EXTRAS = (
    'in the gpuboson source folder, run `pip install ".[cuda13]"`, or ".[cuda12]" if nvidia-smi '
    "shows CUDA 12 or the card is a V100 or older"
)

_cards: dict[int, Card] = {}


def started() -> bool:
    """Whether this process has already paid for starting CUDA."""
    return bool(_cards)


def open_cards(numbers: tuple[int, ...] | None) -> list[Card]:
    """Returns the cards named, or all the visible ones that work."""
    cupy = _import_cupy()
    count = _count_devices(cupy)
    if numbers is not None and max(numbers) >= count:
        raise BackendError(
            f"devices names GPU {max(numbers)}, but this process sees {count}, counted from 0; "
            "name those, or check CUDA_VISIBLE_DEVICES."
        )
    failures = []
    for number in numbers or range(count):
        try:
            if number not in _cards:
                _cards[number] = _tried(cupy, number)
        except BackendError as error:
            failures.append(error)
    # An old card that only drives the display must not stand in the way of the others.
    cards = [_cards[number] for number in numbers or range(count) if number in _cards]
    if failures and (numbers is not None or not cards):
        raise failures[0]
    return cards


def _import_cupy() -> Any:
    cache = Path.home() / ".cupy"
    if "CUPY_CACHE_DIR" not in os.environ and not os.access(
        cache if cache.exists() else cache.parent, os.W_OK
    ):  # as on some compute nodes, where CuPy would fail to import
        os.environ["CUPY_CACHE_DIR"] = tempfile.mkdtemp(prefix="gpuboson-kernels-")
    try:
        return importlib.import_module("cupy")
    except Exception as error:
        missing = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = "is not installed" if missing else f"does not load ({_first_line(error)})"
        raise BackendError(f"CuPy {cause}; {_EXTRAS}.") from error


def _count_devices(cupy: Any) -> int:
    runtime = cupy.cuda.runtime
    try:
        count = int(runtime.getDeviceCount())
    except runtime.CUDARuntimeError as error:
        if error.status in _NO_DRIVER:
            version = runtime.driverGetVersion()
            raise BackendError(
                f"the NVIDIA driver supports only CUDA {version // 1000}.{version % 1000 // 10}, "
                f"too old for this CuPy; update it, or uninstall CuPy and, {_EXTRAS}."
                if version
                else "no NVIDIA driver is loaded; install one, or move to a GPU node, so that "
                "nvidia-smi works. In a container, pass --gpus all or --nv."
            ) from error
        if error.status != _NO_DEVICE:
            raise BackendError(
                f"CUDA does not start ({error}); check nvidia-smi. A process that was forked from "
                "one using CUDA cannot use it: spawn workers."
            ) from error
        count = 0
    if not count:
        raise BackendError(
            "the driver sees no CUDA device (CUDA_VISIBLE_DEVICES is "
            f"{os.environ.get('CUDA_VISIBLE_DEVICES', 'not set')!r}); check nvidia-smi, or ask the "
            "scheduler for a GPU, as with --gpus=1."
        )
    return count


def _tried(cupy: Any, number: int) -> Card:
    """Only a launch proves that the compiler, its headers and the card are all there."""
    card = Card(cupy, number)
    cuda = cupy.cuda.runtime.runtimeGetVersion() // 1000
    if card.capability < (75 if cuda >= 13 else 50):
        remedy = (
            'uninstall CuPy and install ".[cuda12]"' if card.capability >= 50 else "use the CPU"
        )
        raise BackendError(f"{card} is too old for CUDA {cuda}; {remedy}.")
    try:
        values = card.upload(np.arange(32), np.float64)
        card.launch("probe.cu", "square", 32, values, block=32)
        right = np.array_equal(card.download(values), np.arange(32) ** 2)
    except BackendError:
        raise
    except MemoryError as error:
        raise BackendError(f"{card} has no free memory; see what nvidia-smi lists.") from error
    except Exception as error:  # CuPy has no one class for a missing library or header
        raise BackendError(
            f"NVRTC, the CUDA compiler, is missing or cannot compile ({_first_line(error)}); "
            f"{_EXTRAS}, which brings NVRTC and its headers."
        ) from error
    if not right:
        raise BackendError(f"{card} returns wrong numbers; check its health with nvidia-smi -q.")
    return card


def _first_line(error: Exception) -> str:
    return next((line for line in str(error).splitlines() if line.strip("= ")), repr(error))


@functools.cache
def gpu_present() -> bool:
    """Whether this process has an NVIDIA GPU, usable or not. Needs no CuPy."""
    if os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in ("", "-1", "NoDevFiles"):
        return False
    try:
        driver = ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return any(map(_is_nvidia_gpu, Path("/sys/bus/pci/devices").glob("*")))
    return driver.cuInit(0) not in (_NO_DEVICE, _NO_DRIVER[0])


def _is_nvidia_gpu(device: Path) -> bool:
    with contextlib.suppress(OSError):
        vendor, kind = ((device / name).read_text() for name in ("vendor", "class"))
        return vendor.startswith("0x10de") and kind.startswith("0x03")
    return False
