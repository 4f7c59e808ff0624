"""Proof 1: the kernels under AddressSanitizer and UBSan, where device memory has hard edges."""

import subprocess
import sys

import pytest

from ..processes import ROOT, environment, python, sanitizer_variables

CHOSEN = (
    "same_shots and one and not long or any_range and one or stacks and one or two_cards"
    " or every_layout and true and (17 or 13) or selected and one or beside and one"
)


@pytest.mark.slow
def test_the_kernels_pass_under_the_sanitizers():
    tests = [
        str(ROOT / "tests/cuda" / name) for name in ("test_engine_suite.py", "test_launches.py")
    ]
    done = python(
        f"import pytest, sys; sys.exit(pytest.main(['-qxs', '-n0', '-k', {CHOSEN!r}, *{tests}]))",
        **sanitizer_variables(),
    )
    assert " passed" in done.stdout


def test_the_sanitizers_see_a_read_past_a_device_array():
    code = """if True:
        from tests.cuda.stand_in import Cupy, Gpu
        from gpuboson._engines.cuda.card import Card
        card = Card(Cupy(Gpu()), 0)
        card.launch("probe.cu", "square", 32, card.zeros(31, float), block=32)
        """
    variables = environment(**sanitizer_variables())
    done = subprocess.run([sys.executable, "-c", code], env=variables, capture_output=True)
    assert b"heap-buffer-overflow" in done.stderr
