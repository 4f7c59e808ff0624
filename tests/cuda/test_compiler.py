"""Proofs 3 and 4: NVRTC accepts every kernel that the host asks for, and makes good code of it."""

import pytest

from benchmarks.sass import (
    ARCHITECTURES,
    KERNELS,
    LAYOUTS,
    STEPS,
    arithmetic_share,
    compile_kernels,
)
from gpuboson._engines.cuda.layouts import Layout

FAST = {Layout.of(k, single=single) for k in range(24, 57) for single in (False, True)}
SPREAD = [
    Layout.of(4),
    Layout.of(28),
    Layout.of(56),
    Layout.of(40, single=True),
    Layout.of(513, False),
]
JOBS = [(layout, 80) for layout in LAYOUTS]
JOBS += [(layout, sm) for layout in SPREAD for sm in ARCHITECTURES if sm != 80]


@pytest.mark.slow
@pytest.mark.parametrize(("layout", "sm"), JOBS, ids=lambda x: getattr(x, "kernel", x))
def test_walks_compile_and_the_long_ones_are_lean(layout, sm):
    code = compile_kernels([layout.kernel, "add_chunks"], sm)
    assert code.cubin.startswith(b"\x7fELF")
    assert "warning" not in code.log
    assert layout.shared_bytes <= 48 * 1024
    if layout in FAST:
        assert code.spilled_bytes == 0
        assert arithmetic_share(code.hot_loop(), layout.single) >= 0.7
        assert not [name for _, name, _ in code.instructions if name.startswith(("ATOM", "RED"))]


@pytest.mark.parametrize("sm", ARCHITECTURES)
@pytest.mark.parametrize("names", [["square"], STEPS], ids=["probe", "stage"])
def test_the_other_kernels_compile_and_fit_their_blocks(names, sm):
    code = compile_kernels(names, sm)
    assert "warning" not in code.log
    assert code.registers * 256 <= 65536


def test_the_list_holds_the_kernel_of_every_stage():
    for n in range(1, 513):
        for k in {1, n // 2 + 1, max(1, n - 4), n}:
            layout = Layout.of_stage(k, n)
            assert layout.width >= k
            assert layout.kernel in KERNELS
