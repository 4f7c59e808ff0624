"""Each missing link has its own error and remedy. `info` and `selftest` report them."""

import os
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

import gpuboson as gb
from gpuboson._cli import app, engine_checks
from gpuboson._engines.cuda import probe
from gpuboson._engines.numpy_engine import NumpyEngine
from gpuboson._engines.selector import EngineSelector

from . import stand_in
from .conftest import has_real_gpu
from .stand_in import CUDARuntimeError, Gpu


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


def break_link(cupy, link):
    runtime = cupy.cuda.runtime
    if link == "cupy":
        sys.modules["cupy"] = None  # `install` puts the real one back
    elif link in ("driver", "old driver"):
        runtime.getDeviceCount = raising(CUDARuntimeError(35))
        runtime.driverGetVersion = lambda: 12040 * (link == "old driver")
    elif link == "device":
        runtime.getDeviceCount = raising(CUDARuntimeError(100))
    elif link == "nvrtc":
        cupy.RawModule = raising(RuntimeError("libnvrtc.so.13: cannot open shared object file"))
    elif link == "card":
        cupy.gpus[0].capability = 70
    elif link == "memory":
        cupy.gpus[0].memory = 0


MESSAGES = {
    "cupy": r"CuPy is not installed.*\[cuda13\]",
    "driver": "no NVIDIA driver.*nvidia-smi",
    "old driver": r"only CUDA 12\.4.*\[cuda12\]",
    "device": "no CUDA device.*CUDA_VISIBLE_DEVICES",
    "nvrtc": r"NVRTC.*libnvrtc.*\[cuda13\]",
    "card": r"sm_70\) is too old for CUDA 13.*\[cuda12\]",
    "memory": "no free memory",
}


@pytest.mark.parametrize("link", MESSAGES)
def test_cuda_never_falls_back_and_auto_warns_once(install, link):
    break_link(install(Gpu()), link)
    with pytest.raises(gb.BackendError, match=MESSAGES[link]) as caught:
        gb.sample([[1]], backend="cuda")
    assert str(caught.value) in CliRunner().invoke(app, "info").stdout
    assert CliRunner().invoke(app, "sample --haar 2 --backend cuda").exit_code == 1
    with pytest.warns(UserWarning, match=f"runs on the CPU.*{MESSAGES[link]}"):
        assert EngineSelector().select(1e14).name == "cpu"
    assert EngineSelector().select(1e14).name == "cpu"  # a second warning would be an error


def test_the_installed_cupy_gives_a_card_or_a_diagnosis():
    if has_real_gpu():
        assert gb.sample([[1]], backend="cuda").backend == "cuda"
    else:
        with pytest.raises(gb.BackendError, match="driver|too old"):
            gb.sample([[1]], backend="cuda")


def test_with_no_gpu_auto_is_silent(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    monkeypatch.setattr(probe, "gpu_present", probe.gpu_present.__wrapped__)
    assert EngineSelector().select(1e14).name == "cpu"


def test_an_old_display_card_is_passed_over_unless_it_is_named(install):
    install(Gpu(capability=61), Gpu())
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


def test_a_read_only_home_gets_another_cache(install, monkeypatch, tmp_path):
    install(Gpu())
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path / "no" / "home")})
    probe.open_cards(None)
    os.rmdir(os.environ["CUPY_CACHE_DIR"])  # it exists


def test_a_card_that_fails_during_a_job_gives_a_backend_error(install, monkeypatch):
    install(Gpu())
    sampler = gb.Sampler(np.eye(2), backend="cuda")
    monkeypatch.setattr(stand_in.RawKernel, "__call__", raising(stand_in.CUDADriverError(702)))
    with pytest.raises(gb.BackendError, match="702.*new one"):
        sampler.sample(1)


def test_selftest_passes_on_every_engine(install, monkeypatch):
    install(Gpu())
    monkeypatch.setattr(engine_checks, "TIMING_SECONDS", 0)
    result = CliRunner().invoke(app, "selftest")
    assert (result.exit_code, result.stdout.count("ms a shot")) == (0, 3), result.stdout
    assert "cuda on Stand-in" in result.stdout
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
