"""NVRTC accepts every kernel that the host asks for, and makes good machine code of it."""

import pytest

from benchmarks import sass
from gpuboson._engines.cuda import modules, moment_sums
from gpuboson._engines.cuda.layouts import Layout
from gpuboson._sums.row_signs import count_moments
from gpuboson._sums.stage_groups import MOST_DEPTH

# NVRTC 13 has dropped sm_70.
ARCHITECTURES = [sm for sm in sass.ARCHITECTURES if sm >= min(sass.compiler().getSupportedArchs())]
LONG = list(dict.fromkeys(Layout.of(k, single=s) for k in range(24, 57) for s in (False, True)))
WIDEST = [Layout.of(k) for k in (28, 40, 52, 56)] + [Layout.of(56, single=True)]
JOBS = [(layout, 80) for layout in sass.LAYOUTS]
JOBS += [
    (layout, sm)
    for layout in [*WIDEST, Layout.of(513, False), Layout.of(1023, False)]
    for sm in ARCHITECTURES
    if sm != 80
]
JOBS += [
    (layout, sm)
    for layout in LONG
    for sm in (90, 120)
    if layout not in WIDEST and not layout.single
]


def has_atomics(code):
    return any(name.startswith(("ATOM", "RED")) for _, name, _ in code.instructions)


def assert_lean(loop, single, arithmetic, most_others):
    """sm_120 pads its slow FP64 instructions with NOPs, which hold up nothing."""
    assert sass.arithmetic(loop, single) == arithmetic
    assert sass.arithmetic(loop, not single) == 0
    assert loop.total() - loop["NOP"] - arithmetic <= most_others


@pytest.mark.slow
@pytest.mark.parametrize(("layout", "sm"), JOBS, ids=lambda x: getattr(x, "name", x))
def test_walks_compile_and_the_long_ones_are_lean(layout, sm):
    code = sass.compile_kernel(layout.kernel, sm)
    assert layout.shared_bytes <= 48 * 1024
    if layout in LONG:
        assert code.stack_bytes == 0
        # Two to move v and three products a column, less two products and plus an addition at the
        # ends; two products for each exchange, of which double needs only one in the last.
        exchanges = layout.lanes.bit_length() - 1
        arithmetic = 14 * layout.columns - 8 + 8 * exchanges + (2 if layout.single else -4)
        most_others = 2 * layout.columns + (44 if sm == 120 and not layout.single else 32)
        assert_lean(code.walk_loop(), layout.single, arithmetic, most_others)
        assert not has_atomics(code)


@pytest.mark.parametrize("float32", [False, True])
@pytest.mark.parametrize(
    "sm", [pytest.param(sm, marks=() if sm == 90 else pytest.mark.slow) for sm in ARCHITECTURES]
)
def test_look_ahead_is_lean(sm, float32):
    code = sass.compile_kernel(modules.moments_kernel(float32), sm)
    assert code.stack_bytes == 0
    assert_lean(code.pair_loop(), float32, 172, 32)
    assert not has_atomics(code)


@pytest.mark.slow
@pytest.mark.parametrize("sm", ARCHITECTURES)
def test_the_other_kernels_compile_and_fit_their_blocks(sm):
    for module in sass.STEPS:
        for name, code in sass.compile_module(module, sm).items():
            threads = {"time_arithmetic": 512, "draw": 256, "flag_uncertain_draws": 256}.get(
                name, 128
            )
            assert code.registers * threads <= 65536
            assert code.spilled_bytes == 0


@pytest.mark.slow
@pytest.mark.parametrize("sm", ARCHITECTURES)
def test_the_timed_loop_is_all_multiply_adds(sm):
    """The host takes a round for 32 of them."""
    code = sass.compile_kernel(modules.PROBE.kernel("time_arithmetic"), sm)
    loops = [found for _, found in code.loops if found["DFMA"] + found["FFMA"]][:2]
    assert sorted((found["DFMA"], found["FFMA"]) for found in loops) == [(0, 32), (32, 0)]
    assert all(found.total() - found["NOP"] <= 37 for found in loops)
    clocks = [at for at, _, operands in code.instructions if "SR_CLOCK" in operands]
    starts = sorted(loop.addresses.start for loop in code.loops if loop.operations in loops)
    assert clocks[0] < starts[0] < clocks[1] < clocks[2] < starts[1] < clocks[3]


@pytest.mark.slow
@pytest.mark.parametrize("photons", [32, 40, 48])
@pytest.mark.parametrize("sm", [80, 90])
def test_a_long_shot_needs_under_half_the_arithmetic_of_the_signs(photons, sm):
    by_signs = sum(14 * k * 2 ** (k - 2) for k in range(1, photons + 1))
    assert sass.shot_instructions(photons, sm, looks_ahead=True) < 0.5 * by_signs


def test_the_list_holds_the_kernel_of_every_stage():
    for n in range(1, 513):
        for k in {1, n // 2 + 1, max(1, n - 4), n}:
            layout = Layout.of_stage(k, n)
            assert layout.width >= k
            assert layout in sass.LAYOUTS


def test_the_widest_pass_fits_every_card():
    assert moment_sums.shared_bytes(moment_sums.MOST_ROWS, float32=False) <= 48 * 1024
    assert count_moments(9, MOST_DEPTH) <= moment_sums._HALF_WARP_MOMENTS
    assert count_moments(moment_sums.CHUNK_SIGNS + 1, MOST_DEPTH) <= 16 * 128


def test_the_sources_need_no_include_path():
    for module in [*sass.STEPS, Layout.of(30).module]:
        assert "#include" not in module.source()
        assert not [option for option in module.options if option.startswith("-I")]
