import hypothesis
import pytest

from gpuboson._engines.cpu import instruction_sets
from gpuboson._sums import plan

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
