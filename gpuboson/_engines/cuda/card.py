"""One GPU. Every call into CuPy that does work is made here, with that GPU current."""

from __future__ import annotations

import contextlib
import functools
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..._base.errors import BackendError
from ..._base.limits import MAX_PHOTONS
from ..._sums.row_signs import roots_of_unity
from .layouts import BLOCK_WARPS, WARP
from .marks import mark

DeviceArray: TypeAlias = Any

# (double, float) results a clock on one multiprocessor, by compute capability. Other cards are
# taken for graphics cards, which errs towards short launches.
_LANES = {60: (32, 64), 70: (32, 64), 75: (2, 64), 80: (32, 64), 90: (64, 128), 100: (64, 128)}
_GRAPHICS_LANES = 2, 128


def kernel_folder() -> Path:
    """In a wheel the sources are inside the package; in a checkout, beside it."""
    package = Path(__file__).parents[2]
    inside = package / "kernels" / "cuda"
    return inside if inside.is_dir() else package.parent / "kernels" / "cuda"


def compile_options() -> tuple[str, ...]:
    """Returns the options with which NVRTC compiles every kernel."""
    # CuPy keys its cache on disk by the source and the options, but not by included files.
    folder = kernel_folder()
    headers = sorted([*folder.glob("*.cuh"), *folder.parent.glob("*.h")])
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in headers)).hexdigest()
    return "--std=c++17", f"-I{folder}", f"-DGB_HEADERS=h{digest[:16]}"


@functools.cache
def _all_roots() -> NDArray[np.complex128]:
    return np.concatenate([roots_of_unity(order) for order in range(1, MAX_PHOTONS + 2)])


class Card:
    """The GPU with this `number`: its specification, its memory and its compiled kernels."""

    def __init__(self, cupy: Any, number: int) -> None:
        self._cupy, self.number = cupy, number
        self._kernels: dict[str, Any] = {}
        self._roots: dict[str, DeviceArray] = {}
        runtime = cupy.cuda.runtime
        properties = runtime.getDeviceProperties(number)
        self.name: str = properties["name"].decode()
        self.capability: int = 10 * properties["major"] + properties["minor"]
        self.processors: int = properties["multiProcessorCount"]
        self._hertz: float = 1e3 * runtime.deviceGetAttribute(runtime.cudaDevAttrClockRate, number)

    def __str__(self) -> str:
        return f"{self.name} (device {self.number}, sm_{self.capability})"

    def versions(self) -> str:
        runtime = self._cupy.cuda.runtime
        return (
            f"{self._cupy.__version__}, CUDA runtime {runtime.runtimeGetVersion()}, "
            f"driver {runtime.driverGetVersion()}"
        )

    def peak(self, single: bool = False) -> float:
        """Multiply-adds a second, by the card's specification."""
        return self.processors * self._hertz * _LANES.get(self.capability, _GRAPHICS_LANES)[single]

    def free_bytes(self) -> int:
        with self._current():
            cached = self._cupy.get_default_memory_pool().free_bytes()
            return int(self._cupy.cuda.runtime.memGetInfo()[0] + cached)

    def empty(self, size: int, dtype: DTypeLike) -> DeviceArray:
        with self._current():
            return self._cupy.empty(size, dtype)

    def zeros(self, size: int, dtype: DTypeLike) -> DeviceArray:
        with self._current():
            return self._cupy.zeros(size, dtype)

    def upload(self, array: NDArray[Any], dtype: DTypeLike) -> DeviceArray:
        flat = np.ascontiguousarray(array, dtype).reshape(-1)  # kernels ignore strides
        with self._current(), mark("to device", flat.nbytes):
            return self._cupy.asarray(flat)

    def download(self, array: DeviceArray) -> NDArray[Any]:
        with self._current(), mark("to host", array.nbytes):
            copy: NDArray[Any] = self._cupy.asnumpy(array)
            return copy

    def roots(self, dtype: str) -> DeviceArray:
        """The roots of unity of every order, as `walk` wants them."""
        if dtype not in self._roots:
            self._roots[dtype] = self.upload(_all_roots(), dtype)
        return self._roots[dtype]

    def launch(
        self,
        file: str,
        name: str,
        threads: int,
        *arguments: object,
        block: int = BLOCK_WARPS * WARP,
        shared: int = 0,
    ) -> None:
        """Starts at least `threads` threads, and does not wait for them.

        A Python int is passed as a C int. Wider integers must be NumPy scalars.
        """
        typed = tuple(np.int32(a) if type(a) is int else a for a in arguments)
        with self._current():
            if name not in self._kernels:
                module = self._cupy.RawModule(
                    code=(kernel_folder() / file).read_text(),
                    options=compile_options(),
                    name_expressions=[name],
                )
                self._kernels[name] = module.get_function(name)
            self._kernels[name]((-(-threads // block),), (block,), typed, shared_mem=shared)

    def event(self) -> Any:
        """Marks the end of all that is launched so far. Waiting for it leaves the core free."""
        with self._current():
            event = self._cupy.cuda.Event(block=True, disable_timing=True)
            event.record()
            return event

    def wait(self, event: Any) -> None:
        with self._current():
            event.synchronize()

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        cuda = self._cupy.cuda
        try:
            with cuda.Device(self.number):
                yield
        except (cuda.runtime.CUDARuntimeError, cuda.driver.CUDADriverError) as error:
            if getattr(error, "status", None) == 2:  # out of memory, in both interfaces
                raise MemoryError(f"{self} is out of memory") from error
            raise BackendError(
                f"{self} failed: {error}. This process may be unable to use CUDA again. Start a "
                "new one (spawned, not forked) and run `gpuboson selftest`, or use backend='cpu'."
            ) from error
