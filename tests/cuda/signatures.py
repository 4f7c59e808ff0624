"""Checks each launch against its kernel's signature, which neither CuPy nor the driver can."""

import functools
import re

import numpy as np

from benchmarks.sass import LAYOUTS, STEPS

from .native import KernelError

DTYPES = {
    "bool": "bool",
    "int": "int32",
    "i64": "int64",
    "u64": "uint64",
    "double": "float64",
    "Number": "complex128",
}
KNOWN_OPTIONS = {module.options for module in [*STEPS, *(layout.module for layout in LAYOUTS)]}


@functools.cache
def parameters(code, options, name):
    """Returns each parameter's dtype (None for `void`), and whether it is a pointer."""
    macros = dict(option[2:].split("=") for option in options if option.startswith("-D"))
    product_dtype = "complex64" if macros.get("GB_REAL") == "float" else "complex128"
    dtypes = {**DTYPES, "Complex<T>": product_dtype, "Value": product_dtype, "void": None}
    kernels = re.findall(
        r"^GB_KERNEL\s+(?:__launch_bounds__\(.*?\))?\s*(\w+)\((.*?)\)", code, re.M | re.S
    )
    parameter_list = next(text for found, text in kernels if macros.get(found, found) == name)
    types = (part.replace("const ", "").split()[0] for part in parameter_list.split(","))
    return [(dtypes[kind.rstrip("*")], kind.endswith("*")) for kind in types]


@functools.cache  # NumPy works the name out slowly, and the tests make many thousands of launches
def name_of(dtype):
    return dtype.name


def check_arguments(name, expected, arguments):
    """Raises `KernelError` unless the arguments have the types that `parameters` returned."""
    if len(arguments) != len(expected):
        raise KernelError(f"{name} takes {len(expected)} arguments")
    for place, (value, (dtype, is_pointer)) in enumerate(zip(arguments, expected, strict=True)):
        if hasattr(type(value), "__cuda_array_interface__"):
            fits = is_pointer and value.flags.c_contiguous and dtype in (None, name_of(value.dtype))
        elif is_pointer:
            fits = isinstance(value, np.uint64) and value == 0
        else:  # as in CuPy, a Python number has 64 bits
            fits = np.isscalar(value) and name_of(np.asarray(value).dtype) == dtype
        if not fits:
            raise KernelError(
                f"argument {place} of {name} is not of type {dtype}{'*' * is_pointer}"
            )


def checked_modules(real_module, driver, run_as=None):
    """Returns a `cupy.RawModule` that logs its compilation, and whose kernels check their calls.

    `run_as(program, code, options)` may return a substitute for each program of the virtual GPU.
    """
    decode = driver.decode

    class CheckedModule:
        def __init__(self, code, options):
            assert options in KNOWN_OPTIONS, "benchmarks/sass.py does not list this module"
            self._code, self._options = code, options
            self._real = real_module(code=code, options=options)

        def compile(self):
            driver.note("compile", (re.match('#line 1 "(.*)"', self._code)[1], self._options))
            self._real.compile()

        def get_function(self, name):
            kernel, source = self._real.get_function(name), (self._code, self._options)

            def launch(grid, block, arguments, **keywords):
                check_arguments(name, parameters(*source, name), arguments)
                if run_as and name != "time_arithmetic":  # only the interpreter has a clock
                    driver.decode = lambda *image: run_as(decode(*image), *source)
                try:
                    kernel(grid, block, arguments, **keywords)
                finally:
                    driver.decode = decode

            return launch

    return CheckedModule
