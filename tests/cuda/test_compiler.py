"""NVRTC accepts every kernel that the host asks for, and makes efficient machine code of it.

NVRTC is not pinned, and a new version may choose slightly different instructions. So instruction
counts must be exact only for the versions in `RECORDED_COMPILERS`, and within bounds for all
others. No version may spill registers or use atomics in the long sums.
"""

import pytest

from benchmarks import sass
from gpuboson._engines.cuda import modules, moment_sums
from gpuboson._engines.cuda.layouts import Layout
from gpuboson._sums.row_signs import count_moments
from gpuboson._sums.stage_groups import MOST_DEPTH

# To add a version, list it here and run this file with `-m ""`.
RECORDED_COMPILERS = "12.9.86", "13.5.79"

# NVRTC 13 has dropped sm_70.
ARCHITECTURES = [sm for sm in sass.ARCHITECTURES if sm >= min(sass.compiler().getSupportedArchs())]
LONG = list(dict.fromkeys(Layout.of(k, float32=s) for k in range(24, 57) for s in (False, True)))
WIDEST = [Layout.of(k) for k in (32, 40, 52, 56)] + [Layout.of(56, float32=True)]
COMPILATIONS = [(layout, 80) for layout in sass.LAYOUTS]
COMPILATIONS += [
    (layout, sm)
    for layout in [*WIDEST, Layout.of(513, False), Layout.of(1023, False)]
    for sm in ARCHITECTURES
    if sm != 80
]
COMPILATIONS += [
    (layout, sm)
    for layout in LONG
    for sm in (90, 120)
    if layout not in WIDEST and not layout.float32
]


def has_atomics(code):
    return any(name.startswith(("ATOM", "RED")) for _, name, _ in code.instructions)


def is_recorded_compiler():
    return sass.compiler_version() in RECORDED_COMPILERS


def assert_efficient(loop, float32, arithmetic, max_others):
    """Checks that a loop has the `arithmetic` that its formula needs, and few other instructions.

    Any compiler must come within 5% of that arithmetic. One that repeats the forward products, to
    save registers, adds over 20%.
    """
    counted = sass.arithmetic(loop, float32)
    # sm_120 pads its slow FP64 instructions with NOPs, which cost no time.
    others = loop.total() - loop["NOP"] - counted
    assert sass.arithmetic(loop, not float32) == 0
    assert counted == pytest.approx(arithmetic, rel=0.05)
    assert others <= 1.5 * max_others
    if is_recorded_compiler():
        assert counted == arithmetic
        assert others <= max_others


def test_another_compiler_may_differ_a_little_but_not_repeat_products(monkeypatch):
    def check(version, **operations):
        monkeypatch.setattr(sass, "compiler_version", lambda: version)
        assert_efficient(sass.Operations(operations), False, 172, 32)

    check(RECORDED_COMPILERS[0], DFMA=172, LDS=32)
    check("99.0.0", DFMA=175, LDS=40)
    for version, operations in [
        (RECORDED_COMPILERS[0], {"DFMA": 173}),
        (RECORDED_COMPILERS[0], {"DFMA": 172, "LDS": 33}),
        ("99.0.0", {"DFMA": 172, "DMUL": 12}),  # three complex products are repeated
        ("99.0.0", {"DFMA": 172, "MOV": 64}),  # every term is moved
        ("99.0.0", {"DFMA": 172, "FFMA": 1}),
        ("99.0.0", {"DFMA": 86}),  # this is not the loop that was looked for
    ]:
        with pytest.raises(AssertionError):
            check(version, **operations)


def test_the_compiler_version_is_read_in_full():
    major, minor, _ = map(int, sass.compiler_version().split("."))
    assert (major, minor) == sass.compiler().getVersion()


@pytest.mark.slow
@pytest.mark.parametrize(("layout", "sm"), COMPILATIONS, ids=lambda x: getattr(x, "name", x))
def test_walks_compile_and_the_long_ones_are_efficient(layout, sm):
    code = sass.compile_kernel(layout.kernel, sm)
    assert layout.shared_bytes <= 48 * 1024
    if layout in LONG:
        assert code.stack_bytes == 0
        max_others = 2 * layout.columns + 44
        assert_efficient(code.walk_loop(), layout.float32, layout.loop_instructions, max_others)
        assert not has_atomics(code)


@pytest.mark.parametrize("float32", [False, True])
@pytest.mark.parametrize(
    "sm", [pytest.param(sm, marks=() if sm == 90 else pytest.mark.slow) for sm in ARCHITECTURES]
)
def test_look_ahead_is_efficient(sm, float32):
    code = sass.compile_kernel(modules.moments_kernel(float32), sm)
    assert code.stack_bytes == 0
    assert_efficient(code.pair_loop(), float32, 172, 32)
    assert not has_atomics(code)


@pytest.mark.slow
@pytest.mark.parametrize("sm", ARCHITECTURES)
def test_the_other_kernels_compile_and_fit_their_blocks(sm):
    larger_blocks = {"time_arithmetic": 512, "draw": 256, "flag_uncertain_draws": 256}
    for module in sass.STEPS:
        for name, code in sass.compile_module(module, sm).items():
            threads = larger_blocks.get(name, 128)
            assert code.registers * threads <= 65536
            assert code.spilled_bytes == 0


@pytest.mark.slow
@pytest.mark.parametrize("sm", ARCHITECTURES)
def test_the_timed_loop_is_all_multiply_adds(sm):
    """The host counts 32 of them in a round, and rounds the measured speed to a power of two.

    So the speed comes out right if a round has fewer than 32 sqrt(2) instructions in all.
    """
    code = sass.compile_kernel(modules.PROBE.kernel("time_arithmetic"), sm)
    loops = [found for _, found in code.loops if found["DFMA"] + found["FFMA"]][:2]
    assert sorted((found["DFMA"], found["FFMA"]) for found in loops) == [(0, 32), (32, 0)]
    max_instructions = 37 if is_recorded_compiler() else 44
    assert all(found.total() - found["NOP"] <= max_instructions for found in loops)
    clocks = [at for at, _, operands in code.instructions if "SR_CLOCK" in operands]
    starts = sorted(loop.addresses.start for loop in code.loops if loop.operations in loops)
    assert clocks[0] < starts[0] < clocks[1] < clocks[2] < starts[1] < clocks[3]


@pytest.mark.slow
@pytest.mark.parametrize("photons", [32, 40, 48])
@pytest.mark.parametrize("sm", [80, 90])
def test_a_long_shot_needs_under_half_the_arithmetic_of_glynns_formula(photons, sm):
    by_glynn = sum(14 * k * 2 ** (k - 2) for k in range(1, photons + 1))
    assert sass.shot_instructions(photons, sm, looks_ahead=True) < 0.5 * by_glynn


def test_the_checked_layouts_include_that_of_every_stage():
    for n in range(1, 513):
        for k in {1, n // 2 + 1, max(1, n - 4), n}:
            layout = Layout.of_stage(k, n)
            assert layout.width >= k
            assert layout in sass.LAYOUTS


def test_the_widest_look_ahead_sum_fits_every_gpu():
    assert moment_sums.shared_bytes(moment_sums.MOST_ROWS, float32=False) <= 48 * 1024
    assert count_moments(9, MOST_DEPTH) <= moment_sums._HALF_WARP_MOMENTS
    assert count_moments(moment_sums.CHUNK_SIGNS + 1, MOST_DEPTH) <= 16 * 128


def test_the_sources_need_no_include_path():
    for module in [*sass.STEPS, Layout.of(30).module]:
        assert "#include" not in module.source()
        assert not [option for option in module.options if option.startswith("-I")]
