"""One GPU. Every call into CuPy that does work is made here, with that GPU current."""

from __future__ import annotations

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..._base import kernel_constants
from ..._base.cores import usable_cores
from ..._base.errors import BackendError
from .layouts import BLOCK_WARPS, WARP
from .marks import mark
from .modules import PROBE, Kernel, Module

DeviceArray: TypeAlias = Any

# These two statuses are the same in CUDA's runtime and driver interfaces. A forked process gets the
# second from every call, if its parent had started CUDA.
_OUT_OF_MEMORY, NOT_INITIALIZED = 2, 3
_BUSY = 46  # cudaErrorDevicesUnavailable

# The launch that measures a card's speed. Its 16 warps fill every pipeline of a multiprocessor, and
# it is long enough that starting and stopping take only a few percent of its cycles.
_TIMED_THREADS, _TIMED_ROUNDS, _TRIES = 512, 24, 2

INSTALL_EXTRA = (
    'in the gpuboson source folder, run `pip install ".[cuda13]"`, or ".[cuda12]" if nvidia-smi '
    "shows CUDA 12 or the card is a V100 or older"
)
FORKED = (
    "CUDA cannot run in a process that was forked from one that had already started it; spawn the "
    "workers, as with multiprocessing.get_context('spawn'), or fork them before CUDA's first use."
)


class Download(NamedTuple):
    """Copies from a card to the host that are under way.

    Attributes:
        event: the CUDA event after which the copies are complete.
        targets: the arrays on the host.
        sources: the arrays on the card, held here so that their memory is not reused too early.
    """

    event: Any
    targets: list[NDArray[Any]]
    sources: Sequence[DeviceArray]


class Card:
    """The GPU with this `number`: its specification, its memory and its compiled kernels.

    All arrays on a card are flat, whatever shape their descriptions give.

    Attributes:
        capability: its compute capability times 10, such as 90 for an H100.
        processors: the number of its multiprocessors.
        process: the ID of the process that opened it. No other can use it.
    """

    def __init__(self, cupy: Any, number: int) -> None:
        self._cupy, self.number, self.process = cupy, number, os.getpid()
        self._modules: dict[Module, Any] = {}
        self._kernels: dict[Kernel, Any] = {}
        self._constants: dict[Hashable, DeviceArray] = {}
        self._downloads: list[Download] = []
        self._lock = threading.Lock()
        runtime = cupy.cuda.runtime
        properties = runtime.getDeviceProperties(number)
        self.name: str = properties["name"].decode()
        self.capability: int = 10 * properties["major"] + properties["minor"]
        self.processors: int = properties["multiProcessorCount"]
        self._hertz: float = 1e3 * runtime.deviceGetAttribute(runtime.cudaDevAttrClockRate, number)

    def __str__(self) -> str:
        return f"{self.name} (device {self.number}, sm_{self.capability})"

    def versions(self) -> str:
        """Returns the versions of CuPy, the CUDA runtime, the driver and NVRTC, as text."""
        runtime = self._cupy.cuda.runtime
        major, minor = self._cupy.cuda.nvrtc.getVersion()
        return (
            f"{self._cupy.__version__}, CUDA runtime {runtime.runtimeGetVersion()}, "
            f"driver {runtime.driverGetVersion()}, NVRTC {major}.{minor}"
        )

    def peak(self, float32: bool = False) -> float:
        """Returns its peak rate of multiply-adds per second, in double or in float32."""
        return self.processors * self._hertz * self._results_per_clock[float32]

    @functools.cached_property
    def _results_per_clock(self) -> list[float]:
        """The multiply-adds per clock cycle of one multiprocessor, in double and in float32.

        They are measured, since cards of one compute capability differ by a factor of 20. Rounding
        to a power of two removes the launch's overhead, and makes every process cut its sums alike.
        """
        results, cycles = self.empty(_TIMED_THREADS, np.float64), self.empty(2 * _TRIES, np.int64)
        arguments = _TRIES, _TIMED_ROUNDS, results, cycles
        self.launch(
            PROBE.kernel("time_arithmetic"), _TIMED_THREADS, *arguments, block=_TIMED_THREADS
        )
        least_cycles = self.download(cycles).reshape(_TRIES, 2).min(axis=0)
        multiply_adds = kernel_constants.TIMED_MULTIPLY_ADDS * _TIMED_ROUNDS * _TIMED_THREADS
        measured = multiply_adds / np.maximum(least_cycles, 1)
        return list((2 ** np.rint(np.log2(measured))).tolist())

    def free_bytes(self) -> int:
        """Returns the free memory, including what CuPy's pool holds for reuse."""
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

    def overwrite(self, target: DeviceArray, values: NDArray[Any]) -> None:
        """Uploads values of its own size and type to an array, or to a slice of one."""
        with self._current(), mark("to device", values.nbytes):
            target.set(values)

    def constant(self, make: Callable[..., NDArray[Any]], *arguments: Hashable) -> DeviceArray:
        """Returns make(*arguments) on the card. Only the first call makes it and uploads it."""
        key = make, *arguments
        if key not in self._constants:
            array = make(*arguments)
            self._constants[key] = self.upload(array, array.dtype)
        return self._constants[key]

    def download(self, array: DeviceArray) -> NDArray[Any]:
        """Waits for all the kernels launched so far, and returns a host copy of the array."""
        with self._current(), mark("to host", array.nbytes):
            copy: NDArray[Any] = self._cupy.asnumpy(array)
            return copy

    def start_download(self, *arrays: DeviceArray) -> Download:
        """Queues a copy of the arrays, after the kernels launched so far and beside later ones."""
        cuda = self._cupy.cuda
        with self._current(), mark("to host", sum(array.nbytes for array in arrays)), self._lock:
            stream = self._copy_stream
            stream.wait_event(self.event())
            targets = [
                np.frombuffer(cuda.alloc_pinned_memory(array.nbytes), array.dtype, array.size)
                for array in arrays
            ]
            for array, target in zip(arrays, targets, strict=True):
                array.get(stream=stream, out=target, blocking=False)
            # A caller may discard its download, whose memory must not be reused before it ends.
            self._downloads = [one for one in self._downloads if not one.event.done]
            self._downloads.append(Download(self.event(stream), targets, arrays))
            return self._downloads[-1]

    @functools.cached_property
    def _copy_stream(self) -> Any:
        return self._cupy.cuda.Stream(non_blocking=True)

    def event(self, stream: Any = None) -> Any:
        """Returns an event that follows all the work so far. Waiting for it leaves the CPU free."""
        with self._current():
            event = self._cupy.cuda.Event(block=True, disable_timing=True)
            event.record(stream)
            return event

    def has_reached(self, event: Any) -> bool:
        with self._current():
            return bool(event.done)

    def wait(self, event: Any) -> None:
        with self._current():
            event.synchronize()

    def compile(self, modules: Iterable[Module]) -> None:
        """Compiles in parallel the modules that are not yet loaded. CuPy caches them on disk."""
        new = [module for module in dict.fromkeys(modules) if module not in self._modules]
        if len(new) == 1:
            self._compile(new[0])
        elif new:
            with ThreadPoolExecutor(usable_cores()) as pool:  # NVRTC releases the GIL
                list(pool.map(self._compile, new))

    def _compile(self, module: Module) -> None:
        try:
            with self._current():
                compiled = self._cupy.RawModule(code=module.source(), options=module.options)
                compiled.compile()
        except (BackendError, MemoryError):
            raise
        except Exception as error:  # CuPy has no single exception class for what can go wrong here
            raise BackendError(
                f"NVRTC, the CUDA compiler, is missing or cannot compile {module.file} for {self} "
                f"({first_line(error)}); {INSTALL_EXTRA}. Check too that CuPy can write to its "
                "cache, CUPY_CACHE_DIR. If it still fails, please report it, and use backend='cpu'."
            ) from error
        self._modules[module] = compiled

    def launch(
        self,
        kernel: Kernel,
        threads: int,
        *arguments: object,
        block: int = BLOCK_WARPS * WARP,
        shared: int = 0,
    ) -> None:
        """Launches a kernel, and does not wait for it.

        Args:
            kernel: it is compiled first, if necessary.
            threads: the total number of threads, which is rounded up to whole blocks.
            arguments: the kernel's. A Python int is passed as a C int, and None as a null pointer.
                Wider integers must be NumPy scalars.
            block: the threads in each block.
            shared: the bytes of dynamic shared memory for each block.
        """
        typed = tuple(map(_as_argument, arguments))
        with self._current():
            if kernel not in self._kernels:
                self.compile([kernel.module])
                self._kernels[kernel] = self._modules[kernel.module].get_function(kernel.name)
            self._kernels[kernel]((-(-threads // block),), (block,), typed, shared_mem=shared)

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        """Makes this card the thread's current device, and translates CUDA's errors into ours.

        Setting a device creates a context on it. So the thread's earlier device is restored only if
        it was in use, and not merely the default: another program may have exclusive use of GPU 0.
        """
        if os.getpid() != self.process:
            raise BackendError(FORKED)
        runtime, driver = self._cupy.cuda.runtime, self._cupy.cuda.driver
        try:
            earlier = runtime.getDevice() if driver.ctxGetCurrent() else None
            if earlier != self.number:
                runtime.setDevice(self.number)
            try:
                yield
            finally:
                if earlier not in (None, self.number):
                    runtime.setDevice(earlier)
        except (runtime.CUDARuntimeError, driver.CUDADriverError) as error:
            if error.status == _OUT_OF_MEMORY:
                raise MemoryError(f"{self} is out of memory") from error
            if error.status == NOT_INITIALIZED:
                raise BackendError(FORKED) from error
            if error.status == _BUSY:
                raise BackendError(
                    f"{self} is in exclusive use by another program; name another GPU with "
                    "devices (--devices), or see what nvidia-smi lists."
                ) from error
            raise BackendError(
                f"{self} failed: {error}. This process may be unable to use CUDA again. Start a "
                "new one and run `gpuboson selftest`, or use backend='cpu'."
            ) from error


def _as_argument(value: object) -> object:
    if value is None:
        return np.uint64(0)
    return np.int32(value) if type(value) is int else value


def first_line(error: Exception) -> str:
    """Returns the first line of an error's message that is not blank or a rule of "=" signs."""
    return next((line for line in str(error).splitlines() if line.strip("= ")), repr(error))
