"""Settings and fixtures that all the tests share."""

import contextlib
import os
import signal
from pathlib import Path

import hypothesis
import numpy as np
import pytest

from gpuboson._base import native
from gpuboson._engines.cpu import CpuBatch, CpuEngine, instruction_sets
from gpuboson._engines.numpy_engine import NumpyBatch, NumpyEngine
from gpuboson._sampling import enumerated
from gpuboson._sums import plan, shot_planner, stage_groups, supply, sweep_cost

# These need PyTorch and JAX, and run only when they are named: `pytest tests/frameworks`.
collect_ignore = ["frameworks"]

# Importing Perceval makes a folder of its own, and warns if another process has just made it.
WORKER = os.environ.get("PYTEST_XDIST_WORKER", "main")
os.environ["XDG_DATA_HOME"] = str(Path(__file__).parent.parent / ".pytest_cache" / "data" / WORKER)

# A shell starts a background job with Ctrl-C ignored, and the tests that send one would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


# "portable" is always listed, so that an install without the vector engine fails and skips nothing.
@pytest.fixture(params=["numpy", *(instruction_sets() or ["portable"])])
def backend(request, monkeypatch):
    """Each engine, and each instruction set of this machine."""
    if request.param == "numpy":
        return "numpy"
    monkeypatch.setenv("GPUBOSON_ISA", request.param)
    return "cpu"


@pytest.fixture(params=instruction_sets() or ["portable"])
def fast_backend(request, monkeypatch):
    """The vector engine with each instruction set. The NumPy engine has no mixed precision."""
    monkeypatch.setenv("GPUBOSON_ISA", request.param)
    return "cpu"


@pytest.fixture(params=["as planned", "no table"])
def _each_method(request, monkeypatch):
    """Small cases have exact answers, so they must also test the methods that large ones use."""
    if request.param == "no table":
        monkeypatch.setattr(plan, "TABLE_COLUMNS", 0)


@pytest.fixture(params=["C++", "NumPy"])
def _with_and_without_cpp(request, monkeypatch):
    """For code that is no engine's, and uses the compiled module whenever it was built."""
    if request.param == "NumPy":
        monkeypatch.setattr(native, "module", None)


@pytest.fixture(params=["numpy", "cpu"])
def host_backend(request):
    """The engines that sweep. The C++ sweep is the same for every instruction set."""
    return request.param


@pytest.fixture
def _never_enumerated(monkeypatch):
    """Makes even the smallest superposition run its trials, as a large one does."""
    monkeypatch.setattr(enumerated, "_size_of_superposition", lambda experiment: 0)


@pytest.fixture(params=["as planned", "by trials"])
def _enumerated_or_not(request):
    """Samples a small superposition as it is, and again by `_never_enumerated`."""
    if request.param == "by trials":
        request.getfixturevalue("_never_enumerated")


@pytest.fixture
def sweeps(monkeypatch):
    """A list that records each sweep that either host engine is given."""
    given = []
    for engine in CpuEngine, NumpyEngine:
        monkeypatch.setattr(
            engine, "sweep", lambda e, s, p, real=engine.sweep: given.append(s) or real(e, s, p)
        )
    return given


@pytest.fixture
def look_ahead_sums(monkeypatch):
    """A list that records each look-ahead sum that either host engine computes."""
    made = []
    for batch in CpuBatch, NumpyBatch:
        monkeypatch.setattr(
            batch,
            "sum_look_ahead",
            lambda *all, real=batch.sum_look_ahead: made.append(real(*all)) or made[-1],
        )
    return made


@pytest.fixture
def forget_plans():
    """Empties the caches of the plans: before the test, after it, and whenever it is called."""

    def forget():
        for function in [*vars(plan).values(), *vars(stage_groups).values()]:
            getattr(function, "cache_clear", lambda: None)()

    forget()
    yield forget
    forget()


@pytest.fixture
def without_look_ahead(forget_plans):
    """Returns a context manager within which all shots use row signs."""

    @contextlib.contextmanager
    def context():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(stage_groups, "MOST_DEPTH", 1)
            forget_plans()
            yield
        forget_plans()

    return context


@pytest.fixture
def _free_look_ahead(monkeypatch, forget_plans):
    """Makes every shot look ahead from its second stage, whatever its matrix and collisions."""
    monkeypatch.setattr(plan, "TABLE_STAGES", 1)
    monkeypatch.setattr(shot_planner, "LEAST_PLANNED_WORK", np.inf)
    monkeypatch.setattr(supply, "MOST_REPEATED_COLUMNS", np.inf)
    monkeypatch.setattr(stage_groups, "look_ahead_work", lambda last, depth: 1e-3)


@pytest.fixture
def _free_sweeps(monkeypatch, forget_plans):
    """Makes the plan sweep every stage but the first, if there are zeros or repeated inputs."""
    monkeypatch.setattr(plan, "TABLE_STAGES", 1)
    monkeypatch.setattr(shot_planner, "LEAST_PLANNED_WORK", 0)
    monkeypatch.setattr(sweep_cost, "PRODUCT_WORK", 1e-9)
    monkeypatch.setattr(sweep_cost, "STEP_WORK", 1e-9)
