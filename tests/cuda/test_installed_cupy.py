"""What can be tried of any CuPy, that of the `cuda13` extra included, without the virtual GPU."""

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
    said = python(code, CUPY_COMPILE_WITH_PTX="0").stdout
    assert re.match("cuda\n|no NVIDIA driver|the NVIDIA driver supports|.* too old", said), said


def test_all_that_the_engine_names_is_there():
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
    paths.remove("cuda.driver.cuInit")  # that one is the driver's own library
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
        least = re.fullmatch(rf"cupy-{name}x>=([\d.]+)", extras[name][0])[1]
        assert [int(part) for part in least.split(".")] >= [14, 1]
