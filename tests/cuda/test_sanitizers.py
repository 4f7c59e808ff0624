"""Runs the CUDA kernels under AddressSanitizer and UBSan, which catch any access out of bounds."""

import subprocess
import sys

import pytest

from ..processes import ROOT, environment, python, sanitizer_variables

CHOSEN = (
    "same_shots and one and not long or any_range and one or stacks and one or over_waves and two"
    " or every_layout and true and (17 or 13) or selected and one or beside and one"
    " or moments_are and (ragged or merges) or look_ahead_gives and one or uniforms_are"
)


@pytest.mark.slow
def test_the_kernels_pass_under_the_sanitizers():
    tests = [str(ROOT / "tests/cuda")]
    done = python(
        f"import pytest, sys; sys.exit(pytest.main(['-qxs', '-n0', '-k', {CHOSEN!r}, *{tests}]))",
        **sanitizer_variables(),
    )
    assert " passed" in done.stdout


def test_the_sanitizers_see_a_read_past_a_device_array():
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
