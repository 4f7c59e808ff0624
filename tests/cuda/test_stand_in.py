"""The stand-in is strict, and takes only calls that the installed CuPy takes too."""

import inspect
import re

import cupy
import numpy as np
import pytest

from gpuboson._engines.cuda.card import compile_options, kernel_folder

from . import stand_in
from .emulator import Kernel, KernelError
from .stand_in import Cupy, Gpu, LaunchError


def real_signature(function):
    """Compiled functions give theirs in the first line of their docstring, with C types."""
    if inspect.isfunction(function) or function in (cupy.cuda.Event,):
        return inspect.signature(function)
    listed = re.match(r"[\w.]+\((.*)\)", function.__doc__.strip().splitlines()[0])[1]
    names = [
        re.sub(r"^\w+ ", "", part).split("=")[0] + "=0" * ("=" in part)
        for part in listed.split(", ")
    ]
    return inspect.signature(eval(f"lambda {', '.join(n for n in names if n != 'self')}: 0"))


FUNCTIONS = [
    *("empty", "zeros", "asarray", "asnumpy", "RawModule", "get_default_memory_pool"),
    *("cuda.Device", "cuda.Event"),
    *(
        f"cuda.runtime.{name}"
        for name, value in vars(Cupy().cuda.runtime).items()
        if inspect.isroutine(value)
    ),
]


@pytest.mark.parametrize("path", FUNCTIONS)
def test_each_function_has_cupys_parameters(path):
    ours, theirs = Cupy(), cupy
    for name in path.split("."):
        ours, theirs = getattr(ours, name), getattr(theirs, name)
    parameters = inspect.signature(ours).parameters.values()
    positional = [p.name for p in parameters if p.kind != p.KEYWORD_ONLY]
    keywords = {p.name: p.name for p in parameters if p.kind == p.KEYWORD_ONLY}
    bound = real_signature(theirs).bind(*positional, **keywords)
    assert all(name == value for name, value in bound.arguments.items())


def test_the_list_misses_no_function():
    public = {name for name, _ in inspect.getmembers(Cupy, inspect.isfunction) if name[0] != "_"}
    assert public <= set(FUNCTIONS)


def test_methods_constants_and_errors_are_cupys():
    runtime = cupy.cuda.runtime
    assert real_signature(cupy.RawModule.get_function).bind("name")
    assert "(self, grid, block, args, " in cupy.RawKernel.__call__.__doc__
    assert "shared_mem" in cupy.RawKernel.__call__.__doc__
    inspect.signature(cupy.cuda.Event.record).bind("self")
    inspect.signature(cupy.cuda.Event.synchronize).bind("self")
    assert real_signature(cupy.cuda.MemoryPool.free_bytes).parameters == {}
    assert {"__enter__", "__exit__"} <= set(dir(cupy.cuda.Device))
    assert {"get", "nbytes", "__cuda_array_interface__"} <= set(dir(cupy.ndarray))
    assert runtime.cudaDevAttrClockRate == Cupy().cuda.runtime.cudaDevAttrClockRate
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert issubclass(cupy.cuda.driver.CUDADriverError, RuntimeError)
    for status, name in (2, "MemoryAllocation"), (35, "InsufficientDriver"), (100, "NoDevice"):
        error = runtime.CUDARuntimeError(status)
        assert (error.status, name in str(error)) == (status, True)


def test_cupy_takes_our_module_as_it_is_given():
    code = (kernel_folder() / "walk.cu").read_text()
    module = cupy.RawModule(code=code, options=compile_options(), name_expressions=["add_chunks"])
    assert list(module.name_expressions) == ["add_chunks"]


def launch(change):
    fake = Cupy(Gpu(), Gpu())
    with fake.cuda.Device(1):
        elsewhere = fake.zeros(4, np.int32)
    with fake.cuda.Device(0):
        code = (kernel_folder() / "stage.cu").read_text()
        module = fake.RawModule(code, options=compile_options(), name_expressions=["permute"])
        call = {"grid": (1,), "block": (32,), "shared_mem": 0}
        arguments = [fake.zeros(4, np.int32), fake.zeros(8, float), *np.int32([2, 2, 1])]
        for key, value in change(fake, elsewhere).items():
            (arguments if isinstance(key, int) else call)[key] = value
        module.get_function("permute")(args=tuple(arguments), **call)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda fake, _: {2: 2}, "takes int, but got int64"),
        (lambda fake, _: {2: np.float32(2)}, "got float32"),
        (lambda fake, _: {0: np.zeros(4, np.int32)}, "on the host"),
        (lambda fake, _: {0: fake.zeros(4, np.int64)}, "array of int64"),
        (lambda fake, _: {1: fake.asarray(np.zeros((2, 4)).T)}, "not contiguous"),
        (lambda fake, elsewhere: {0: elsewhere}, "another device"),
        (lambda fake, _: {"grid": (0,)}, "grid of 0"),
        (lambda fake, _: {"block": (2048,)}, "block of 2048"),
        (lambda fake, _: {"shared_mem": 50_000}, "shared memory"),
    ],
)
def test_a_bad_launch_is_refused(change, message):
    launch(lambda *_: {})
    with pytest.raises(LaunchError, match=message):
        launch(change)


def test_fresh_memory_is_nan_and_stays_on_the_device():
    fake = Cupy(Gpu())
    with fake.cuda.Device(0):
        array = fake.empty(3, np.complex64)
        assert np.isnan(fake.asnumpy(array)).all()
    with pytest.raises(TypeError, match="host array"):
        np.ones(3) + array
    with pytest.raises(stand_in.LaunchError, match="no device"):
        fake.empty(3, float)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("if (threadIdx.x < 32) __syncthreads();", "same barrier"),
        ("if (threadIdx.x % 2) __shfl_xor_sync(~0u, 1, 2);", "same shuffle"),
        ("__shfl_xor_sync(~0u, 1, 32);", "leaves its warp"),
        ("shared[threadIdx.x] = 0;", "past its shared memory"),
    ],
)
def test_the_emulator_refuses_undefined_behaviour(body, message):
    kernel = Kernel(
        f"extern __shared__ int shared[]; __global__ void bad(int) {{ {body} }}", (), "bad"
    )
    with pytest.raises(KernelError, match=message):
        kernel.run([bytes(4)], 1, 64, 128, False)
