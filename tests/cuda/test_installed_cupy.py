"""Checks that need no virtual GPU, and so work with any CuPy, including the `cuda13` extra's."""

import inspect
import re
import tomllib

import cupy

from gpuboson._engines.cuda import card, probe

from ..processes import ROOT, python


def test_with_this_machines_own_driver_there_is_a_card_or_a_diagnosis():
    code = """if True:
        import gpuboson as gb
        try:
            print(gb.sample([[1]], backend="cuda").backend)
        except gb.BackendError as error:
            print(error)
        """
    printed = python(code, CUPY_COMPILE_WITH_PTX="0").stdout
    assert re.match("cuda\n|no NVIDIA driver|the NVIDIA driver supports|.* too old", printed), (
        printed
    )


def test_cupy_has_every_name_that_the_engine_uses():
    source = inspect.getsource(card) + inspect.getsource(probe)
    paths = set(re.findall(r"\bcupy\.([\w.]*\w)", source))
    paths |= {
        f"cuda.{path}"
        for path in re.findall(r"(?<![\w.])(?:cuda\.)?((?:runtime|driver)\.\w+)", source)
    }
    paths |= {
        "cuda.alloc_pinned_memory",
        "cuda.Stream.wait_event",
        "cuda.Event.done",
        "RawModule.compile",
    }
    paths.remove("cuda.driver.cuInit")  # this call goes to the driver's library, not to CuPy
    assert len(paths) > 15
    for path in paths:
        found = cupy
        for name in path.split("."):
            found = getattr(found, name)
    assert re.search(r"stream=.*out=.*blocking=", cupy.ndarray.get.__doc__)


def test_the_extras_leave_out_the_cupy_that_ignores_its_cache():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    for name in "cuda12", "cuda13":
        lowest_version = re.fullmatch(rf"cupy-{name}x>=([\d.]+)", extras[name][0])[1]
        assert [int(part) for part in lowest_version.split(".")] >= [14, 1]
