"""The CUDA runtime and driver calls that CuPy makes, each under its own name.

An annotation gives a parameter's C type. A call returns nothing, or raises `CudaError`.
"""

import ctypes
import functools
import itertools
import os
import threading
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint, c_void_p
from dataclasses import dataclass
from typing import NamedTuple

from cuda.bindings import runtime

from ..native import KernelError
from . import hardware
from .hardware import KERNEL_SECONDS, Clock, Region, Regions, Step, Stream, allocate, fill, release
from .log import Entry, Launched
from .ptx import Program

INVALID_VALUE, OUT_OF_MEMORY, NO_DRIVER, BUSY, NO_DEVICE, INVALID_DEVICE = 1, 2, 35, 46, 100, 101
NOT_INITIALIZED, INVALID_HANDLE, NOT_READY, ILLEGAL_ADDRESS = 3, 400, 600, 700
TO_DEVICE, TO_HOST = 1, 2
MOST_SHARED_BYTES = 48 * 1024
MOST_STAGED_BYTES = 64 * 1024  # a larger upload from pageable memory waits for its stream

Int, Size, Handle = POINTER(c_int), POINTER(c_size_t), POINTER(c_void_p)


class CudaError(Exception):
    """Its argument is the status that the call returns."""


@dataclass
class Event:
    device: int
    blocking: bool
    step: Step = None


class Thread(threading.local):
    device = 0
    has_context = False


def require(condition, message):
    """Refuses what CUDA would let go wrong in silence, or what is not modelled here."""
    if not condition:
        raise KernelError(message)


class Driver:
    """One machine.

    Attributes:
        gpus: its cards.
        version: of its driver. With 0 it has none.
        log: the `Entry` of each thing that the host has asked for.
        faults: the messages of all that was refused.
        seconds: the time spent in its calls, which is not the host's own.
        clock: the host's `Clock`.
        stand_in: if set, it is asked first to stand in for each kernel. See dry_run.py.
        decode: makes something like a `Program` of a module's PTX and a kernel's name.
    """

    newest_version = 12090

    def __init__(self):
        self.gpus, self.seconds = (), 0.0
        self.decode = functools.cache(Program)
        self._allocations, self._arrays, self._pinned = Regions(), Regions(), Regions()
        self._handles, self._numbers = {}, itertools.count(16)
        self.plug()

    def plug(self, *gpus):
        """Makes it a new machine with these cards."""
        for gpu in self.gpus:
            for stream in gpu.streams:
                stream.abandon()
        self.gpus, self.version = gpus, self.newest_version if gpus else 0
        self.log, self.faults = [], []
        self.clock, self.stand_in = Clock(), None
        self._thread, self._process = Thread(), None
        self._turns = itertools.cycle([False, True])
        for number, gpu in enumerate(gpus):
            gpu.streams.append(Stream(number, self.clock))

    def hand_out(self, start, size):
        """Records the exact bounds of an array from CuPy's pool, and fills it with NaN."""
        self._arrays.add(
            self._allocations.find(start)._replace(addresses=range(start, start + size))
        )
        if not self.stand_in:
            self.gpus[self._thread.device].streams[0].queue(lambda: fill(start, 0xFF, size))

    def require_own_process(self):
        """Starts CUDA, as any call does. It cannot be used, or started again, after a fork."""
        self._process = self._process or os.getpid()
        if self._process != os.getpid():
            raise CudaError(NOT_INITIALIZED)

    def note(self, what, detail=None):
        self.log.append(Entry(what, self._thread.device, detail))

    def _new_handle(self, place, thing):
        place[0] = number = next(self._numbers)
        self._handles[number] = thing

    def _gpu(self, device):
        if not self.version:
            raise CudaError(NO_DRIVER)
        if not 0 <= device < len(self.gpus):
            raise CudaError(INVALID_DEVICE if self.gpus else NO_DEVICE)
        return self.gpus[device]

    def _enter(self, device=None):
        """Makes a card current, by default this thread's. Its first use makes its context."""
        device = self._thread.device if device is None else device
        gpu = self._gpu(device)
        if gpu.exclusive:
            raise CudaError(BUSY)
        self._thread.device, self._thread.has_context = device, True
        if not gpu.has_context:
            gpu.has_context = True
            self.note("context")
        if gpu.error:
            raise CudaError(gpu.error)
        return gpu

    def _stream(self, handle):
        gpu = self._enter()
        return self._own(handle) if handle else gpu.streams[0]

    def _own(self, handle):
        """Returns what a handle stands for, which must belong to the current card."""
        thing = self._handles[handle]
        if thing.device != self._thread.device:
            raise CudaError(INVALID_HANDLE)
        return thing

    def _submit(self, stream, action, seconds):
        self.clock.work(hardware.CALL_SECONDS)
        return self._stream(stream).queue(action, seconds)

    def _block_until(self, step, asleep=False):
        step.ends_by()
        (self.clock.sleep if asleep else self.clock.work)(step.end - self.clock.now)
        self.clock.now = max(self.clock.now, step.end)  # whatever the rounding

    def _block_on_all(self, gpu):
        for stream in gpu.streams:
            self._block_until(stream.queue())

    def _wait(self, step, asleep=False):
        self.log.append(Entry("wait", step.stream.device))
        self._block_until(step, asleep)
        if error := self.gpus[step.stream.device].error:
            raise CudaError(error)

    def _check_array(self, start, size):
        array = self._arrays.find(start)
        require(array and start + size <= array.addresses.stop, "a copy exceeds its array")
        require(array.device == self._thread.device, "a copy of another device's array")

    # Devices

    def cudaGetLastError(self):
        pass

    def cudaDriverGetVersion(self, version: Int):
        version[0] = self.version

    cuDriverGetVersion = cudaDriverGetVersion

    def cudaRuntimeGetVersion(self, version: Int):
        version[0] = runtime.CUDART_VERSION

    def cuGetErrorName(self, status: c_int, name: POINTER(c_char_p)):
        name[0] = b"CUDA_ERROR"

    cuGetErrorString = cuGetErrorName

    def cudaGetDeviceCount(self, count: Int):
        if self.version < runtime.CUDART_VERSION // 1000 * 1000:
            raise CudaError(NO_DRIVER)
        self._gpu(0)
        count[0] = len(self.gpus)

    def cudaGetDevice(self, device: Int):
        self._gpu(0)
        device[0] = self._thread.device

    def cudaSetDevice(self, device: c_int):
        self._enter(device)  # since CUDA 12, this alone makes a context

    def cuCtxGetCurrent(self, context: Handle):
        context[0] = 1 + self._thread.device if self._thread.has_context else None

    def cudaGetDeviceProperties(self, place: c_void_p, device: c_int):
        gpu = self._gpu(device)
        properties = runtime.cudaDeviceProp(_ptr=place)
        ctypes.memset(place, 0, 1032)  # sizeof(cudaDeviceProp) in CUDA 12
        properties.name = b"Virtual".ljust(256, b"\0")
        properties.major, properties.minor = divmod(gpu.capability, 10)
        properties.multiProcessorCount = gpu.processors

    def cudaDeviceGetAttribute(self, value: Int, attribute: c_int, device: c_int):
        gpu, names = self._gpu(device), runtime.cudaDeviceAttr
        value[0] = {
            names.cudaDevAttrClockRate: gpu.kilohertz,
            names.cudaDevAttrComputeCapabilityMajor: gpu.capability // 10,
            names.cudaDevAttrComputeCapabilityMinor: gpu.capability % 10,
        }[attribute]

    # Memory

    def cudaMemGetInfo(self, free: Size, total: Size):
        gpu = self._enter()
        free[0], total[0] = gpu.memory - gpu.used, gpu.memory

    def cudaMalloc(self, place: Handle, size: c_size_t):
        gpu = self._enter()
        if gpu.used + gpu.hidden + size > gpu.memory:
            self.note("out of memory")
            raise CudaError(OUT_OF_MEMORY)
        addresses = allocate(size)
        self._allocations.add(Region(addresses, self._thread.device, gpu))
        gpu.used += size
        place[0] = addresses.start

    def cudaFree(self, start: c_void_p):
        if not start:
            self._enter()
            return
        region = self._allocations.pop(start)
        if region.gpu in self.gpus:
            self._block_on_all(region.gpu)
        region.gpu.used -= len(region.addresses)
        release(start)

    def cudaHostAlloc(self, place: Handle, size: c_size_t, flags: c_uint):
        gpu, addresses = self._enter(), allocate(size)
        ctypes.memset(addresses.start, 0xFF, size)
        self._pinned.add(Region(addresses, self._thread.device, gpu))
        place[0] = addresses.start

    def cudaFreeHost(self, start: c_void_p):
        for gpu in self.gpus:
            self._block_on_all(gpu)
        release(self._pinned.pop(start).addresses.start)

    def cudaPointerGetAttributes(self, place: c_void_p, address: c_void_p):
        attributes = runtime.cudaPointerAttributes(_ptr=place)
        on_card, pinned = self._allocations.find(address), self._pinned.find(address)
        attributes.type = runtime.cudaMemoryType(2 if on_card else 1 if pinned else 0)
        attributes.device = on_card.device if on_card else -2
        attributes.devicePointer, attributes.hostPointer = address * bool(on_card), 0

    def cudaMemsetAsync(self, start: c_void_p, value: c_int, size: c_size_t, stream: c_void_p):
        self._check_array(start, size)
        self._submit(stream, lambda: fill(start, value, size), KERNEL_SECONDS)

    def cudaMemcpyAsync(
        self, to: c_void_p, source: c_void_p, size: c_size_t, kind: c_int, stream: c_void_p
    ):
        require(kind in (TO_DEVICE, TO_HOST), "only copies to and from the host are modelled")
        self._check_array(to if kind == TO_DEVICE else source, size)
        self.note("upload" if kind == TO_DEVICE else "download", size)
        is_pageable = not self._pinned.find(to if kind == TO_HOST else source)
        if kind == TO_HOST:
            fill(to, 0xFF, size)  # or an earlier copy's numbers might be mistaken for these
        elif is_pageable:
            source = ctypes.string_at(source, size)  # CUDA stages pageable memory at once

        def copy():
            ctypes.memmove(to, source, size)

        step = self._submit(stream, copy, KERNEL_SECONDS + size / hardware.COPY_BYTES_PER_SECOND)
        if is_pageable and (kind == TO_HOST or size > MOST_STAGED_BYTES):
            self._block_until(step)

    # Streams and events

    def cudaStreamCreateWithPriority(self, place: Handle, flags: c_uint, priority: c_int):
        require(flags == runtime.cudaStreamNonBlocking, "blocking streams are not modelled")
        streams = self._enter().streams
        streams.append(Stream(self._thread.device, self.clock))
        self._new_handle(place, streams[-1])

    def cudaStreamDestroy(self, handle: c_void_p):
        del self._handles[handle]

    cudaEventDestroy = cuModuleUnload = cudaStreamDestroy

    def cudaStreamIsCapturing(self, stream: c_void_p, status: Int):
        status[0] = 0

    def cudaStreamSynchronize(self, handle: c_void_p):
        self._wait(self._stream(handle).queue())

    def cudaStreamWaitEvent(self, stream: c_void_p, handle: c_void_p, flags: c_uint):
        self._stream(stream).queue(after=self._handles[handle].step)

    def cudaEventCreateWithFlags(self, place: Handle, flags: c_uint):
        self._enter()
        self._new_handle(place, Event(self._thread.device, flags & runtime.cudaEventBlockingSync))

    def cudaEventRecord(self, handle: c_void_p, stream: c_void_p):
        self._own(handle).step = self._stream(stream).queue()

    def cudaEventQuery(self, handle: c_void_p):
        self.clock.work(hardware.QUERY_SECONDS)
        if not self._handles[handle].step.ends_by(self.clock.now):
            raise CudaError(NOT_READY)

    def cudaEventSynchronize(self, handle: c_void_p):
        event = self._handles[handle]
        require(event.step, "waiting for an event that was not recorded does nothing")
        self._wait(event.step, asleep=event.blocking)

    # Kernels

    def cuModuleLoadData(self, place: Handle, image: c_char_p):
        require(self._thread.has_context, "a module is loaded with no context")
        self._block_on_all(self.gpus[self._thread.device])
        self._new_handle(place, Code(self._thread.device, image.decode("latin-1")))

    def cuModuleGetFunction(self, place: Handle, module: c_void_p, name: c_char_p):
        self._new_handle(place, self._handles[module]._replace(name=name.decode()))

    def cuLaunchKernel(
        self,
        function: c_void_p,
        blocks: c_uint,
        blocks_y: c_uint,
        blocks_z: c_uint,
        threads: c_uint,
        threads_y: c_uint,
        threads_z: c_uint,
        shared: c_uint,
        stream: c_void_p,
        places: Handle,
    ):
        gpu, code = self._enter(), self._own(function)
        program = self.decode(code.image, code.name)
        if (
            not (0 < blocks < 2**31 and threads <= program.most_threads)
            or shared > MOST_SHARED_BYTES
        ):
            raise CudaError(INVALID_VALUE)
        require(blocks_y == blocks_z == threads_y == threads_z == 1, "only x is modelled")
        require(threads % 32 == 0, "only whole warps are modelled")

        arguments = [
            int.from_bytes(ctypes.string_at(places[i], size), "little")
            for i, size in enumerate(program.sizes)
        ]
        arrays = list(filter(None, map(self._arrays.find, arguments)))
        require({array.device for array in arrays} <= {code.device}, "an array of another device")
        extents = [array.addresses for array in arrays]
        cycles_each = 0, 32 / gpu.double_lanes, 32 / gpu.float_lanes
        shape = blocks, threads, shared, next(self._turns)
        launched = Launched(code.name, blocks)
        self.note("launch", launched)

        def run():
            if gpu.error:
                return 0.0
            try:
                charged = self.stand_in and self.stand_in(code.name, arguments, blocks)
                launched.counts, busy = charged or (
                    program.run(arguments, extents, *shape, cycles_each),
                    blocks,
                )
                return gpu.seconds(launched.counts, busy)
            except Exception as error:  # a poll would drop it, and later kernels read nonsense
                self.faults.append(str(error))
                gpu.error = ILLEGAL_ADDRESS

        self._submit(stream, run, KERNEL_SECONDS)


class Code(NamedTuple):
    """A module on a card or, with a `name`, one of its kernels."""

    device: int
    image: str
    name: str = ""
