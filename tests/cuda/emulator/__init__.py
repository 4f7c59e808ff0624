"""Compiles the unchanged .cu files with g++, and runs their kernels on the CPU."""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
from pathlib import Path

HERE = Path(__file__).parent
CACHE = HERE.parents[2] / ".pytest_cache" / "emulator"
SANITIZED = "libasan" in os.environ.get("LD_PRELOAD", "")
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g1"]


class KernelError(AssertionError):
    """A kernel did what CUDA leaves undefined."""


def build(source, *options):
    """Returns a shared library, which is cached by all that goes into it."""
    key = hashlib.sha256(repr((source, options, (HERE / "cuda.h").read_text())).encode())
    library = CACHE / f"{key.hexdigest()[:24]}.so"
    if not library.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        draft = library.with_suffix(f".{os.getpid()}")
        command = ["g++", "-shared", "-fPIC", *options, "-x", "c++", "-", "-o", draft]
        environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        subprocess.run(command, input=source, text=True, check=True, env=environment)
        draft.replace(library)
    return str(library)


@functools.cache
def scheduler():
    path = build((HERE / "scheduler.cpp").read_text(), "-O3", "-fcf-protection=none")
    launch = ctypes.CDLL(path, ctypes.RTLD_GLOBAL).launch
    launch.argtypes = [ctypes.c_void_p] * 2 + [ctypes.c_uint] * 3 + [ctypes.c_bool]
    launch.restype = ctypes.c_char_p
    return launch


class Kernel:
    def __init__(self, code, options, name):
        self._launch = scheduler()
        source = f'#include "{HERE / "cuda.h"}"\n{code}\nEXPORT_KERNEL({name})'
        flags = [
            "-O1",
            "-fno-strict-aliasing",
            "-Wl,-Bsymbolic",
            *(SANITIZERS if SANITIZED else ()),
        ]
        self._library = ctypes.CDLL(build(source, *flags, *options))
        self._library.signature.restype = ctypes.c_char_p
        # The C++ type of each parameter, as the compiler sees it.
        self.parameters = re.search("{(.*)}", self._library.signature().decode())[1].split(", ")

    def run(self, values, blocks, threads, shared, backwards):
        """`values` holds the bytes of each argument."""
        buffers = [ctypes.create_string_buffer(value, 32) for value in values]
        pointers = (ctypes.c_void_p * len(buffers))(*map(ctypes.addressof, buffers))
        failure = self._launch(self._library.body, pointers, blocks, threads, shared, backwards)
        if failure:
            raise KernelError(failure.decode())
