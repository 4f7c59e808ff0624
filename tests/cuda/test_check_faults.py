"""Bugs in the sums with signs on the rows that the self-check catches at run time, unaided."""

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._base.progress import no_progress
from gpuboson._engines.cuda import modules
from gpuboson._engines.cuda.layouts import Layout
from gpuboson._engines.selector import EngineSelector

from ..oracles import unitary
from .common import FAST, assert_cpu_shots, blocks_of, planted
from .virtual_gpu import Gpu, counted

# Each fault gives some correct text of walk.cu, and the text that replaces it. The fault acts only
# where the condition ON holds.
FAULTS = {
    "a lost chunk": ("if (first >= last) {", "if (first >= last || (ON && task % chunks == 1)) {"),
    "a chunk counted twice": (
        "out[l] = chunks > 1 ?",
        "if (ON && task % chunks == 1) total = total + total; out[l] = chunks > 1 ?",
    ),
    "a wrong root of unity": (
        "/ 2 + digit]",
        "/ 2 + (ON && order == 3 && digit == 2 ? 1 : digit)]",
    ),
    "a wrong Gray-code sign": ("step >> row & 1 ?", "(step >> row & 1) != (ON && step == 3) ?"),
    "a lost range": ("if (ranges.has_walk(", "if (!(ON && range == 5) && ranges.has_walk("),
    "a common row has the wrong z": (
        "digits = ranges.common;",
        "digits = ranges.common + (ON && ranges.common == 0);",
    ),
}
CASES = [
    pytest.param(name, marks=() if name == "a lost chunk" else pytest.mark.slow) for name in FAULTS
]

# With so few modes no shot looks ahead, and only stage 13 comes after the first kernel's.
CROWDED = unitary(24, 1)
COLLISIONS = [*range(9), 0, 1, 2, 3]
CALLS = {
    "shots": lambda: gb.sample(CROWDED, 13, shots=4, rng=1, backend="cuda"),
    "minors": lambda: gb.permanent_minors(CROWDED[COLLISIONS[:-1], :13], backend="cuda"),
    "a permanent": lambda: gb.permanent(CROWDED[COLLISIONS, :13], backend="cuda"),
    "an outcome": lambda: gb.probability(
        CROWDED, 13, np.bincount(COLLISIONS, minlength=24), backend="cuda"
    ),
}


@pytest.fixture(autouse=True)
def _short_chunks(monkeypatch):
    """Gives these short sums several chunks each."""
    monkeypatch.setattr(Layout, "chunk_terms", 256)


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_still_finds_the_text_that_it_replaces(name):
    source = (modules.kernel_folder() / "walk.cu").read_text()
    assert planted(source, *FAULTS[name]) != source


@pytest.mark.parametrize("call", CALLS)
def test_the_calls_use_the_kernel_and_pass_without_a_fault(call, install):
    driver = install(Gpu(**FAST))
    CALLS[call]()
    assert max(blocks_of(driver, "walk")) > 1


@pytest.mark.parametrize("name", CASES)
def test_a_fault_in_double_is_refused(name, install, plant):
    install(Gpu(**FAST))
    right, wrong = FAULTS[name]
    plant("walk.cu", right, wrong.replace("ON", "true"))
    for call in CALLS.values():
        with pytest.raises(gb.BackendError, match="failed its own check twice"):
            call()
    # The outcome above may have been summed again from the host. The card's own verdict is a NaN.
    loaded = EngineSelector("cuda").select().load(CROWDED)
    modes, columns = np.sort([COLLISIONS]), np.arange(13)[None]
    assert np.isnan(loaded.permanents(modes, columns, no_progress)).all()


@pytest.mark.parametrize("name", CASES)
def test_a_fault_in_float32_is_put_right_by_the_retry(name, install, plant, monkeypatch):
    def work_in_double():
        driver = install(Gpu(**FAST))
        assert_cpu_shots(13, 12, CROWDED, "mixed", backend="cuda")
        assert blocks_of(driver, "walk_minors_float")
        return counted(driver, "walk_minors_double").double

    monkeypatch.setattr("gpuboson._sums.plan.ShotPlan.tries_float", lambda self, k: k == 13)
    usual = work_in_double()
    right, wrong = FAULTS[name]
    plant("walk.cu", right, wrong.replace("ON", "kFloat32"))
    assert work_in_double() > 3 * usual + 1000


def test_the_host_learns_of_a_failure_right_after_a_long_sum(install, plant):
    """On so slow a card every sum is long. The stages after the first that fails are never run."""
    driver = install(Gpu(kilohertz=10))
    right, wrong = FAULTS["a lost chunk"]
    plant("walk.cu", right, wrong.replace("ON", "true"))
    with pytest.raises(gb.BackendError, match="stage 13 failed its own check twice"):
        gb.sample(CROWDED, 16, rng=1, backend="cuda")
    assert blocks_of(driver, "walk")
    assert not blocks_of(driver, "draw")
