"""Compiles the unchanged .cu files with g++ and its sanitizers, and runs them on the CPU.

It takes the place of the virtual GPU's interpreter. So it sees what is undefined in the C++, which
NVRTC may have turned into well-behaved PTX.
"""

import ctypes
import functools
import os
from pathlib import Path

import numpy as np

from ..native import KernelError, build
from ..virtual_gpu import Counts

HERE = Path(__file__).parent
SANITIZED = "libasan" in os.environ.get("LD_PRELOAD", "")
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g1"]


@functools.cache
def scheduler():
    path = build(HERE / "scheduler.cpp", "-O3", "-fcf-protection=none")
    launch = ctypes.CDLL(path, ctypes.RTLD_GLOBAL).launch
    launch.argtypes = [ctypes.c_void_p] * 2 + [ctypes.c_uint] * 3 + [ctypes.c_bool]
    launch.restype = ctypes.c_char_p
    return launch


@functools.cache
class Emulated:
    """Stands for a `Program` of the virtual GPU, but runs the C++ that it was compiled from."""

    def __init__(self, program, code, options):
        self.sizes, self.most_threads = program.sizes, program.most_threads
        self._launch = scheduler()
        source = f"{(HERE / 'cuda.h').read_text()}\n{code}\nEXPORT_KERNEL({program.name})"
        flags = "-O1", "-w", "-fno-strict-aliasing", "-Wl,-Bsymbolic", *SANITIZERS * SANITIZED
        self._library = ctypes.CDLL(build(source, *flags, *options))

    def run(self, arguments, extents, blocks, threads, shared, backwards, cycles_each):
        # CuPy's pool hides the ends of its arrays from AddressSanitizer, so each gets a copy.
        copies = {extent: np.empty(len(extent), np.uint8) for extent in extents}
        values = np.array(arguments, np.uint64)
        for extent, copy in copies.items():
            ctypes.memmove(copy.ctypes.data, extent.start, len(extent))
            for i in (i for i, argument in enumerate(arguments) if argument in extent):
                values[i] = arguments[i] - extent.start + copy.ctypes.data
        places = values.ctypes.data + 8 * np.arange(len(values))
        failure = self._launch(
            self._library.body, places.ctypes.data, blocks, threads, shared, backwards
        )
        if failure:
            raise KernelError(failure.decode())
        for extent, copy in copies.items():
            ctypes.memmove(extent.start, copy.ctypes.data, len(extent))
        return Counts()
