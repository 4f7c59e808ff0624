"""The compiled module: working without it, interrupting it, and running it under sanitizers."""

import _thread
import threading

import pytest

import gpuboson as gb

from ..processes import ROOT, python, sanitizer_variables
from .building import build_module


def test_auto_uses_the_vector_engine():
    assert gb.sample([[1]]).backend == "cpu"


def test_an_instruction_set_that_cannot_run_is_an_error(monkeypatch):
    monkeypatch.setenv("GPUBOSON_ISA", "mmx")
    with pytest.raises(gb.BackendError, match="runs only.*portable"):
        gb.sample([[1]], backend="cpu")


def test_without_the_module_numpy_takes_over_with_one_warning():
    done = python(
        """if True:
        import sys, warnings
        sys.modules["_gpuboson_cpu"] = None
        warnings.simplefilter("always")
        import gpuboson as gb, gpuboson._cli.info as info, pytest
        assert [gb.sample([[1]]).backend for _ in range(3)] == ["numpy"] * 3
        with pytest.raises(gb.BackendError, match="compiler"):
            gb.sample([[1]], backend="cpu")
        info.info()
        """
    )
    assert done.stderr.count("UserWarning") == 1
    assert "compiler" in done.stderr
    assert "compiler" in done.stdout


def test_importing_loads_nothing_heavy():
    loaded = python("import gpuboson, sys; print(*sys.modules)").stdout.split()
    assert not {"scipy", "rich", "typer", "cupy", "matplotlib", "distributed"} & set(loaded)


def test_ctrl_c_ends_a_sum_that_would_take_years(backend):
    """The timer can run only if the engine releases the GIL."""
    matrix = gb.haar_unitary(55, rng=1)
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        gb.permanent(matrix, backend=backend)


def test_an_interrupted_sampler_stays_where_it_was():
    sampler = gb.Sampler(gb.haar_unitary(400, columns=12, rng=1), rng=1)
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        sampler.sample(10**7)
    assert sampler.sample(1).first_shot == 0


@pytest.mark.slow
def test_the_engine_suite_passes_under_the_sanitizers(tmp_path):
    loading = build_module(ROOT / "kernels", tmp_path, GPUBOSON_SANITIZE="ON")
    done = python(
        f"""if True:
        {loading}
        import pytest
        assert "eight_lanes" in module.instruction_sets()
        names = "/engines", "/sums", "/files", "/test_circuits.py", "/gradients/test_circuits.py"
        tests = [{str(ROOT / "tests")!r} + name for name in names]
        sys.exit(pytest.main(["-qxs", "-n0", "-k", "not numpy and not state2", *tests]))
        """,
        **sanitizer_variables(),
    )
    assert " passed" in done.stdout
