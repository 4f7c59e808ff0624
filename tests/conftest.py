import hypothesis
import pytest

from gpuboson._engines.cpu import CpuEngine, instruction_sets
from gpuboson._engines.numpy_engine import NumpyEngine
from gpuboson._sums import plan, shot_planner, sweep_cost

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
    """The same without NumPy, which has no mixed precision."""
    monkeypatch.setenv("GPUBOSON_ISA", request.param)
    return "cpu"


@pytest.fixture(params=["as planned", "no table"])
def _each_way(request, monkeypatch):
    """Small cases have exact answers, so they must also reach the ways that serve large ones."""
    if request.param == "no table":
        monkeypatch.setattr(plan, "TABLE_COLUMNS", 0)


@pytest.fixture(params=["numpy", "cpu"])
def host_backend(request):
    """The engines that sweep. The C++ sweep is the same for every instruction set."""
    return request.param


@pytest.fixture
def sweeps(monkeypatch):
    """The sweeps that either engine is given."""
    given = []
    for engine in CpuEngine, NumpyEngine:
        monkeypatch.setattr(
            engine, "sweep", lambda e, s, p, real=engine.sweep: given.append(s) or real(e, s, p)
        )
    return given


@pytest.fixture
def _free_sweeps(monkeypatch):
    """Makes the plan sweep every stage but the first, if there are zeros or repeated inputs."""
    monkeypatch.setattr(plan, "TABLE_STAGES", 1)
    monkeypatch.setattr(shot_planner, "LEAST_PLANNED_WORK", 0)
    monkeypatch.setattr(sweep_cost, "PRODUCT_WORK", 1e-9)
    monkeypatch.setattr(sweep_cost, "STEP_WORK", 1e-9)
