"""Each reason why CUDA cannot run has its own error and remedy. `info` and `selftest` report it."""

import os
import re
import shutil
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

import gpuboson as gb
from gpuboson._cli import app
from gpuboson._engines.cuda import modules, probe
from gpuboson._engines.numpy_engine import NumpyEngine
from gpuboson._engines.selector import EngineSelector
from gpuboson._selftest import timings

from ..processes import python
from .common import assert_cpu_shots
from .virtual_gpu import Gpu, entries


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.fixture
def break_kernel(monkeypatch, tmp_path):
    """A function that adds a syntax error to the end of a CUDA source file, in a copy."""

    def break_kernel(file):
        folder = shutil.copytree(modules.kernel_folder().parent, tmp_path / "kernels") / "cuda"
        (folder / file).write_text((folder / file).read_text() + "no such thing;\n")
        monkeypatch.setattr(modules, "kernel_folder", lambda: folder)

    return break_kernel


@pytest.fixture
def cause_problem(install, monkeypatch, request, break_kernel):
    """A function that gives the machine one of the problems that `MESSAGES` lists."""
    import cupy

    def cause_problem(problem):
        cards = {
            "old card": Gpu(capability=35),
            "new card": Gpu(capability=200),
            "memory": Gpu(memory=0),
            "busy": Gpu(exclusive=True),
        }
        driver = install(cards.get(problem, Gpu()))
        if problem == "cupy":
            monkeypatch.setitem(sys.modules, "cupy", None)
        elif problem in ("driver", "old driver"):
            driver.version = 11080 * (problem == "old driver")
        elif problem == "memory":
            request.getfixturevalue("_scarce_memory")
        elif problem == "device":
            driver.gpus = ()
        elif problem == "nvrtc":
            missing = RuntimeError("libnvrtc.so.12: cannot open shared object file")
            monkeypatch.setattr(cupy.cuda.nvrtc, "getVersion", raising(missing))
        elif problem == "header":
            break_kernel("warp.cuh")
        elif problem == "cuda 13":
            driver.gpus[0].capability = 70
            monkeypatch.setattr(cupy.cuda.runtime, "runtimeGetVersion", lambda: 13000)

    return cause_problem


MESSAGES = {
    "cupy": r"CuPy is not installed.*\[cuda13\]",
    "driver": "no NVIDIA driver.*nvidia-smi",
    "old driver": r"only CUDA 11\.8.*\[cuda12\]",
    "device": "no CUDA device.*CUDA_VISIBLE_DEVICES",
    "nvrtc": r"NVRTC.*libnvrtc.*\[cuda13\]",
    "header": r"cannot compile probe\.cu.*warp\.cuh\(\d+\): error",
    "old card": r"sm_35\) is too old for CUDA 12; use the CPU",
    "new card": r"NVRTC 12\.\d is too old for .*sm_200",
    "busy": "exclusive use.*--devices",
    "cuda 13": r"sm_70\) is too old for CUDA 13.*\[cuda12\]",
    "memory": "no free memory",
}


@pytest.mark.parametrize("problem", MESSAGES)
def test_cuda_never_falls_back_and_auto_warns_once(cause_problem, problem):
    cause_problem(problem)
    with pytest.raises(gb.BackendError, match=MESSAGES[problem]) as caught:
        gb.sample([[1]], backend="cuda")
    assert str(caught.value) in CliRunner().invoke(app, "info").stdout
    assert CliRunner().invoke(app, "sample --haar 2 --backend cuda").exit_code == 1
    with pytest.warns(UserWarning, match=f"runs on the CPU.*{MESSAGES[problem]}"):
        assert EngineSelector().select(1e14).name == "cpu"
    assert EngineSelector().select(1e14).name == "cpu"  # a second warning would be an error


@pytest.mark.parametrize("file", ["first_stages.cu", "forward.cuh", "walk.cu", "draw.cu"])
def test_a_compile_error_during_a_job_is_a_backend_error(install, break_kernel, file):
    install(Gpu())
    break_kernel(file)
    last_line = (modules.kernel_folder() / file).read_text().count("\n")
    with pytest.raises(gb.BackendError, match=rf"{file}\({last_line}\): error.*backend='cpu'"):
        assert_cpu_shots(14, 9, backend="cuda")


def test_a_cache_that_cannot_be_written_is_a_backend_error(install, monkeypatch):
    import cupy

    install(Gpu())
    monkeypatch.setattr(modules.Module, "source", lambda _: '#line 1 "new.cu"')
    cache = cupy.cuda.compiler._kernel_cache_backend
    monkeypatch.setattr(cache, "load", lambda name: None)
    monkeypatch.setattr(cache, "save", raising(OSError(122, "Disk quota exceeded")))
    with pytest.raises(gb.BackendError, match="quota.*CUPY_CACHE_DIR"):
        gb.sample([[1]], backend="cuda")


def sample_with_a_cuda_12_driver(preparation, *capabilities):
    """Samples in a new process, on one card after another, and returns a line for each card.

    The line has the backend and NVRTC's major version, or else the error.
    """
    code = f"""if True:
        from tests.cuda import virtual_gpu
        {preparation}
        for capability in {capabilities}:
            virtual_gpu.plug(virtual_gpu.Gpu(capability=capability)).version = 12090
            import cupy, gpuboson as gb
            try:
                print(gb.sample([[1]], backend="cuda").backend, cupy.cuda.nvrtc.getVersion()[0])
            except gb.BackendError as error:
                print(error)
        """
    return python(code).stdout.splitlines()


def test_a_v100_gets_nvrtc_12_although_13_is_installed_too():
    assert sample_with_a_cuda_12_driver("virtual_gpu.let_cupy_find_nvrtc_13()", 70) == ["cuda 12"]


@pytest.mark.slow
def test_cupy_alone_would_give_a_v100_nvrtc_13():
    """This is the reason for `load_own_nvrtc`. It is CuPy's choice, which may change."""
    (printed,) = sample_with_a_cuda_12_driver(
        "virtual_gpu.let_cupy_find_nvrtc_13(); "
        "import gpuboson._engines.cuda.probe as probe; probe.load_own_nvrtc = id",
        70,
    )
    if printed == "cuda 12":
        pytest.skip("this CuPy chooses NVRTC 12 by itself")
    assert re.search("NVRTC 13.*sm_70", printed)


def test_nvrtc_13_that_another_package_has_loaded_is_diagnosed():
    on_v100, on_a100 = sample_with_a_cuda_12_driver("virtual_gpu.use_nvrtc_13()", 70, 80)
    assert re.search("NVRTC 13.*too new for.*sm_70.*another package", on_v100)
    assert re.search("NVRTC 13.*too new for a CUDA 12 driver", on_a100)


def test_a_second_process_compiles_nothing(tmp_path):
    code = """if True:
        from tests.cuda import virtual_gpu
        virtual_gpu.plug(virtual_gpu.Gpu())
        import cupy, gpuboson as gb
        def compile(*all, real=cupy.cuda.compiler._compile_using_nvrtc_no_warning):
            print("compiled")
            return real(*all)
        cupy.cuda.compiler._compile_using_nvrtc_no_warning = compile
        gb.sample([[1]], backend="cuda")
        """
    runs = [python(code, CUPY_CACHE_DIR=str(tmp_path)).stdout for _ in range(2)]
    assert runs == ["compiled\n" * 2, ""]


def test_with_no_gpu_auto_is_silent(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    monkeypatch.setattr(probe, "gpu_present", probe.gpu_present.__wrapped__)
    assert EngineSelector().select(1e14).name == "cpu"


def test_an_old_display_card_is_skipped_unless_it_is_named(install):
    install(Gpu(capability=35), Gpu())
    assert [card.number for card in probe.open_cards(None)] == [1]
    with pytest.raises(gb.BackendError, match="too old"):
        gb.sample([[1]], devices=[0, 1])
    with pytest.raises(gb.BackendError, match="sees 2"):
        gb.sample([[1]], devices=[2])


@pytest.mark.parametrize(
    "keywords",
    [{"devices": []}, {"devices": [0, 0]}, {"devices": "0"}, {"devices": [0], "backend": "cpu"}],
)
def test_bad_devices_are_refused(keywords):
    with pytest.raises(gb.InputError, match="devices"):
        gb.sample([[1]], **keywords)


def test_devices_in_the_command_lines_spelling_are_told_to_be_a_list():
    with pytest.raises(gb.InputError, match=r"give a list of GPU numbers, such as \[0, 1\]"):
        gb.sample([[1]], devices="0,1")


def test_a_read_only_home_gets_another_cache(install, monkeypatch, tmp_path):
    install(Gpu())
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path / "no" / "home")})
    probe.open_cards(None)
    os.rmdir(os.environ["CUPY_CACHE_DIR"])  # this raises unless the folder was made


def test_a_card_that_fails_during_a_job_gives_a_backend_error(install):
    driver = install(Gpu())
    sampler = gb.Sampler(np.eye(2), backend="cuda")
    driver.gpus[0].error = 702
    with pytest.raises(gb.BackendError, match="timed out.*new one"):
        sampler.sample(1)


@pytest.mark.parametrize("photons", [4, 14])
def test_a_card_that_is_not_named_gets_no_context(install, photons):
    """The job of 14 photons compiles on other threads, and each of those starts on card 0 too."""
    driver = install(Gpu(exclusive=True), Gpu(), Gpu())
    for devices in [1], [2, 1], None:
        assert_cpu_shots(photons, 20, backend="cuda", devices=devices)
    driver.gpus[0].exclusive = False
    assert_cpu_shots(photons, 20, devices=[1])
    assert not entries(driver, "context", 0)


def test_the_callers_own_card_stays_current(install):
    import cupy

    install(Gpu(), Gpu())
    cupy.cuda.runtime.setDevice(0)
    assert_cpu_shots(4, 5, devices=[1])
    assert cupy.cuda.runtime.getDevice() == 0


def test_selftest_passes_on_every_engine(install, monkeypatch):
    driver = install(Gpu())
    monkeypatch.setattr(timings, "TIMING_SECONDS", 0)
    result = CliRunner().invoke(app, "selftest")
    assert (result.exit_code, result.stdout.count("ms a shot")) == (0, 3), result.stdout
    assert "cuda on Virtual" in result.stdout
    assert result.stdout.count("% of the peak") == 2
    launched = {one.name for one in entries(driver, "launch")}
    assert launched >= {"first_stages", "moments_double", "moments_float", "look_ahead_minors"}
    assert "FAILED" not in result.stdout


def test_selftest_reports_a_wrong_engine(monkeypatch):
    monkeypatch.setattr("gpuboson._sums.row_signs._row_factor", lambda s: 1.01)
    result = CliRunner().invoke(app, "selftest --backend numpy")
    assert result.exit_code == 1
    assert "FAILED 80 photons on a splitter: the relative error" in result.stdout


def test_selftest_reports_a_wrong_sum(monkeypatch):
    add_up = NumpyEngine.add_up
    monkeypatch.setattr(NumpyEngine, "add_up", lambda *arguments: 1.01 * add_up(*arguments))
    result = CliRunner().invoke(app, "selftest --backend numpy")
    assert result.exit_code == 1
    assert "FAILED permanent of a rank-one matrix: the relative error" in result.stdout
