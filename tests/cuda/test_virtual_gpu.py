"""The virtual GPU counts correctly, runs nothing early, and refuses what would fail on a card."""

import numpy as np
import pytest

from gpuboson._engines.cuda.modules import first_stages_module

from .native import KernelError
from .signatures import check_arguments, parameters
from .virtual_gpu import Counts, Gpu, counted, entries


def launch(body, array, threads=64, shared=128):
    """Launches one block of a kernel with this body, in which `x` is the array."""
    import cupy

    code = f'extern __shared__ int shared[]; extern "C" __global__ void one(double* x) {{ {body} }}'
    cupy.RawKernel(code, "one")((1,), (threads,), (array,), shared_mem=shared)


@pytest.fixture
def cupy():
    import cupy

    return cupy


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("if (threadIdx.x < 32) __syncthreads();", "same barrier"),
        ("if (threadIdx.x % 2) *x = __shfl_xor_sync(~0u, *x, 2);", "same shuffle"),
        ("*x = __shfl_xor_sync(~0u, *x, 32);", "leaves its warp"),
        ("shared[threadIdx.x] = 0;", "outside shared memory"),
        ("x[threadIdx.x] = 0;", "outside the arrays"),
        ("x[-1] = 0;", "outside the arrays"),
        ("*(double*)((char*)x + (int)(x[0] != 7) * 4) = 0;", "misaligned"),
        ("double y[4] = {x[1], x[2], x[3], x[4]}; *x = y[threadIdx.x];", "local memory"),
        ("if (threadIdx.x == 0) *shared = 1; if (threadIdx.x == 40) *x = *shared;", "race"),
        (
            "int t = threadIdx.x; if (t < 32) shared[t] = 1, x[t] = shared[t ^ 1];",
            "race",
        ),
        (
            "if (threadIdx.x == 0) *x = *shared; __syncwarp(); if (threadIdx.x == 40) *shared = 1;",
            "race",
        ),
    ],
)
def test_a_kernel_that_does_what_is_undefined_fails_the_card(install, cupy, body, message):
    driver = install(Gpu())
    array = cupy.zeros(63)  # the pool gives it room for 64
    launch(body, array)
    for _ in range(2):
        with pytest.raises(cupy.cuda.runtime.CUDARuntimeError, match="IllegalAddress"):
            array.get()
    assert message in driver.faults.pop()


def test_barriers_make_shared_memory_safe(install, cupy):
    install(Gpu())
    array = cupy.zeros(64)
    launch(
        "int t = threadIdx.x; shared[t] = t; __syncwarp(); int y = shared[t ^ 1]; __syncthreads();"
        "x[t] = 100 * y + shared[63 - t];",
        array,
        shared=256,
    )
    assert array.get().tolist() == [100 * (t ^ 1) + 63 - t for t in range(64)]


def test_an_array_of_another_card_is_refused(install, cupy):
    driver = install(Gpu(), Gpu())
    with cupy.cuda.Device(1):
        address = np.uint64((array := cupy.zeros(4)).data.ptr)
    with pytest.raises(cupy.cuda.driver.CUDADriverError):
        launch("*x = 1;", address)
    assert "another device" in driver.faults.pop()
    assert not array.get().any()


@pytest.mark.parametrize("shape", [{"threads": 2048}, {"shared": 50_000}])
def test_a_launch_beyond_the_cards_limits_is_refused(install, cupy, shape):
    install(Gpu())
    with pytest.raises(cupy.cuda.driver.CUDADriverError):
        launch("*x = 1;", cupy.zeros(1), **shape)


def test_work_runs_only_when_the_host_waits_for_its_own_stream(install, cupy):
    driver = install(Gpu())
    array, other = cupy.zeros(64), cupy.cuda.Stream(non_blocking=True)
    array.get()
    launch("x[threadIdx.x] = 1;", array)
    assert not array.get(stream=other).any()
    assert counted(driver) == Counts()
    other.wait_event(cupy.cuda.get_current_stream().record())
    assert array.get(stream=other).all()
    assert (len(entries(driver, "wait")), entries(driver, "download")) == (3, [512] * 3)


def test_fresh_memory_is_nan_though_the_pool_reuses_it(install, cupy):
    install(Gpu())
    cupy.zeros(3).get()
    assert np.isnan(cupy.empty(3).get()).all()


def test_an_instruction_counts_once_for_a_warp_until_its_last_lane_leaves_the_loop(install, cupy):
    driver = install(Gpu())
    array = cupy.zeros(64)
    launch(
        """double y = x[threadIdx.x];
        _Pragma("unroll 1") for (int i = 0; i < threadIdx.x; ++i) y = y * y + 1e-3;
        x[threadIdx.x] = y * 3;""",
        array,
    )
    array.get()
    assert counted(driver).double == (31 + 1) + (63 + 1)


def test_floats_are_flushed_to_zero_as_cupy_asks(install, cupy):
    install(Gpu())
    array = cupy.asarray(np.array([1e-20, 0]))
    launch("if (!threadIdx.x) x[1] = float(x[0]) * float(x[0]), x[0] *= x[0];", array)
    assert array.get().tolist() == [1e-20 * 1e-20, 0]


@pytest.mark.parametrize(
    "change",
    [
        lambda cupy: {1: 2},
        lambda cupy: {1: np.float32(2)},
        lambda cupy: {0: np.zeros(4, np.int32)},
        lambda cupy: {0: cupy.zeros(4, np.int64)},
        lambda cupy: {4: cupy.zeros(16)[::2]},
        lambda cupy: {3: cupy.zeros(1, np.int32)},
    ],
    ids=["64 bits", "float", "on the host", "dtype", "strides", "array for a number"],
)
def test_a_wrong_argument_is_refused(install, cupy, change):
    install(Gpu())
    module = first_stages_module(1)
    wanted = parameters(module.source(), module.options, "permute")
    columns = cupy.zeros(4, np.int32)
    inputs = columns, np.int32(2), cupy.zeros(4, bool), np.int32(2), cupy.zeros(8)
    arguments = dict(enumerate([*inputs, *np.int32([2, 2, 1]), columns, columns]))
    check_arguments("permute", wanted, list(arguments.values()))
    with pytest.raises(KernelError, match="argument"):
        check_arguments("permute", wanted, list((arguments | change(cupy)).values()))
