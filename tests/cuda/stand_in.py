"""A strict stand-in for the few CuPy calls that the engine makes. Its kernels are the real ones.

CuPy checks almost nothing about a launch. This refuses all that would go wrong in silence there.
test_stand_in.py holds it to the installed CuPy's own signatures.
"""

import collections
import functools
import math
import weakref
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from benchmarks.sass import KERNELS

from .emulator import Kernel

DTYPES = {
    "int": np.int32,
    "long long int": np.int64,
    "long long unsigned int": np.uint64,
    "double": np.float64,
    "Complex<double>": np.complex128,
    "Complex<float>": np.complex64,
}

compiled = functools.cache(Kernel)


class LaunchError(AssertionError):
    pass


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA error {status}")
        self.status = status


class CUDADriverError(CUDARuntimeError):
    pass


def require(condition, message):
    if not condition:
        raise LaunchError(message)


@dataclass
class Gpu:
    """By default a very slow card, so that small sums already need several launches."""

    capability: int = 80
    kilohertz: int = 5_000
    memory: int = 2**30
    hidden: int = 0  # bytes that another program takes without memGetInfo showing it
    used: int = 0


class DeviceArray:
    def __init__(self, data, device):
        self._data, self._device = data, device
        self.nbytes, self.shape = data.nbytes, data.shape

    @property
    def __cuda_array_interface__(self):
        return self._data.__array_interface__

    def __array__(self, *_, **__):
        raise TypeError("a device array is never converted to a host array in silence")

    def get(self):
        return self._data.copy()


class Cupy:
    """Stands for the module. `log` lists (what, device, detail) for all that it is asked to do."""

    __version__ = "stand-in"

    def __init__(self, *gpus):
        self.gpus, self.log = gpus, []
        self._current = None  # the real default is device 0, which would hide a forgotten choice
        self._launches = collections.Counter()
        runtime = SimpleNamespace(
            CUDARuntimeError=CUDARuntimeError,
            cudaDevAttrClockRate=13,
            getDeviceCount=lambda: len(gpus),
            getDeviceProperties=self._properties,
            deviceGetAttribute=lambda attrib, device: {13: gpus[device].kilohertz}[attrib],
            memGetInfo=lambda: (self._gpu.memory - self._gpu.used, self._gpu.memory),
            runtimeGetVersion=lambda: 13000,
            driverGetVersion=lambda: 13000,
        )
        self.cuda = SimpleNamespace(
            runtime=runtime,
            driver=SimpleNamespace(CUDADriverError=CUDADriverError),
            Device=lambda device: Device(self, device),
            Event=lambda block, disable_timing: Event(self),
        )

    @property
    def _gpu(self):
        require(self._current is not None, "no device was made current")
        return self.gpus[self._current]

    def _properties(self, device):
        major, minor = divmod(self.gpus[device].capability, 10)
        return {"name": b"Stand-in", "major": major, "minor": minor, "multiProcessorCount": 2}

    def _note(self, what, detail=None):
        self.log.append((what, self._current, detail))

    def get_default_memory_pool(self):
        return SimpleNamespace(free_bytes=lambda: 0)

    def empty(self, shape, dtype):
        gpu, size = self._gpu, math.prod(np.atleast_1d(shape)) * np.dtype(dtype).itemsize
        require(size > 0, "an empty array has a null pointer")
        if gpu.used + gpu.hidden + size > gpu.memory:
            self._note("out of memory")
            raise OutOfMemoryError
        data = np.empty(shape, dtype)
        data.view(np.uint8).fill(0xFF)  # NaN, or -1
        array = DeviceArray(data, self._current)
        gpu.used += size
        weakref.finalize(array, lambda: setattr(gpu, "used", gpu.used - size))
        return array

    def zeros(self, shape, dtype):
        array = self.empty(shape, dtype)
        array._data.fill(0)
        return array

    def asarray(self, a):
        require(isinstance(a, np.ndarray), "only a host array is uploaded")
        array = self.empty(a.shape, a.dtype)
        array._data = a.copy(order="K")  # as CuPy does, this keeps a transposed layout
        self._note("upload", a.nbytes)
        return array

    def asnumpy(self, a):
        require(isinstance(a, DeviceArray), "only a device array is downloaded")
        require(a._device == self._current, "a download does not wait for another device's work")
        self._note("download", a.nbytes)
        return a.get()

    def RawModule(self, code, *, options, name_expressions):
        def get_function(name):
            require(name in name_expressions, f"{name} is not among the name expressions")
            require(name in KERNELS, f"test_compiler.py does not give {name} to NVRTC")
            self._note("compile", name)
            return RawKernel(self, name, compiled(code, options, name))

        require(isinstance(options, tuple), "options must be a tuple")
        return SimpleNamespace(get_function=get_function)


class Device:
    def __init__(self, cupy, device):
        self._cupy, self._device = cupy, device

    def __enter__(self):
        require(type(self._device) is int and self._device < len(self._cupy.gpus), "no such device")
        self._previous, self._cupy._current = self._cupy._current, self._device

    def __exit__(self, *error):
        self._cupy._current = self._previous


class Event:
    def __init__(self, cupy):
        self._cupy, self._device, self._place = cupy, cupy._current, None

    def record(self):
        require(self._cupy._current == self._device, "an event belongs to one device")
        self._place = len(self._cupy.log)

    def synchronize(self):
        require(self._place is not None, "waiting for an event that was not recorded does nothing")
        self._cupy._note("wait", self._place)


class RawKernel:
    def __init__(self, cupy, name, kernel):
        self._cupy, self._name, self._kernel = cupy, name, kernel

    def __call__(self, grid, block, args, *, shared_mem):
        cupy, parameters = self._cupy, self._kernel.parameters
        require(cupy._gpu and isinstance(args, tuple), "arguments must be a tuple")
        (blocks,), (threads,) = grid, block
        require(all(type(n) is int for n in (blocks, threads, shared_mem)), "sizes must be ints")
        require(1 <= blocks < 2**31, f"a grid of {blocks} blocks")
        most = 128 if self._name.startswith("walk") else 256  # __launch_bounds__, and registers
        require(32 <= threads <= most and threads % 32 == 0, f"a block of {threads} threads")
        require(0 <= shared_mem <= 48 * 1024, f"{shared_mem} bytes of shared memory")
        require(len(args) == len(parameters), f"{self._name} takes {len(parameters)} arguments")
        values = [self._pack(*pair) for pair in zip(args, parameters, strict=True)]
        cupy._note("launch", (self._name, blocks))
        cupy._launches[self._name] += 1
        self._kernel.run(values, blocks, threads, shared_mem, cupy._launches[self._name] % 2 == 0)

    def _pack(self, value, parameter):
        wanted = np.dtype(DTYPES[parameter.removeprefix("const ").removesuffix("*")])
        what = f"{self._name} takes {parameter}, but got"
        if not parameter.endswith("*"):
            require(isinstance(value, int | float | np.generic), f"{what} {type(value)}")
            scalar = np.asarray(value)  # as in CuPy, a Python number has 64 bits
            require(scalar.dtype == wanted, f"{what} {scalar.dtype}")
            return scalar.tobytes()
        require(isinstance(value, DeviceArray), f"{what} {type(value)}, which is on the host")
        require(value._device == self._cupy._current, f"{what} an array of another device")
        require(value._data.dtype == wanted, f"{what} an array of {value._data.dtype}")
        require(value._data.flags.c_contiguous, f"{what} an array that is not contiguous")
        return np.uint64(value._data.ctypes.data).tobytes()
