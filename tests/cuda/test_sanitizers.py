"""Runs the CUDA kernels under AddressSanitizer and UBSan, which catch any access out of bounds."""

import subprocess
import sys

import pytest

from ..processes import ROOT, environment, python, sanitizer_variables

# The tests to run, as expressions for pytest's -k. The first word of each is part of a test's id.
CHOSEN = [
    "same_shots and one and not long",
    "any_range and one",
    "stacks and one",
    "over_waves and two",
    "every_layout and minors and (x17 or x13)",
    "selected and one",
    "beside and one",
    "moments_are and (ragged or merges)",
    "look_ahead_gives and one",
    "uniforms_are",
    "warps_of_unequal and 0.3",
]


@pytest.mark.slow
def test_the_kernels_pass_under_the_sanitizers():
    arguments = ["-vxs", "-n0", "-m", "", "-k", " or ".join(CHOSEN), str(ROOT / "tests/cuda")]
    done = python(
        f"import pytest; raise SystemExit(pytest.main({arguments}))", **sanitizer_variables()
    )
    assert " passed" in done.stdout
    for expression in CHOSEN:
        assert expression.split()[0] in done.stdout, f"{expression!r} no longer selects a test"


@pytest.mark.slow
def test_the_sanitizers_see_a_read_past_a_device_array():
    """This shows that the test above can fail."""
    code = """if True:
        from tests.cuda import emulator, signatures, virtual_gpu
        driver = virtual_gpu.plug(virtual_gpu.Gpu())
        import cupy
        from gpuboson._engines.cuda import card, modules, probe
        probe.load_own_nvrtc(cupy)
        cupy.RawModule = signatures.checked_modules(cupy.RawModule, driver, emulator.Emulated)
        gpu = card.Card(cupy, 0)
        values = gpu.zeros(31, float)
        gpu.launch(modules.PROBE.kernel("square"), 32, values, block=32)
        gpu.download(values)
        """
    variables = environment(**sanitizer_variables())
    done = subprocess.run([sys.executable, "-c", code], env=variables, capture_output=True)
    assert b"heap-buffer-overflow" in done.stderr
