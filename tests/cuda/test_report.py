"""``gpuboson selftest --report`` on the virtual GPU: what it reaches, and what it catches."""

import json
import re

import numpy as np
import pytest
from typer.testing import CliRunner

import gpuboson as gb
from benchmarks.sass import LAYOUTS, STEPS
from gpuboson._cli import app
from gpuboson._engines.cuda import modules
from gpuboson._engines.cuda.card import Card
from gpuboson._engines.cuda.probe import open_cards
from gpuboson._engines.numpy_engine import NumpyEngine
from gpuboson._selftest import haar_shots, kernel_checks, long_checks, report, steps, worker
from gpuboson._selftest.worker import attempt
from gpuboson._sums.row_signs import Kind

from .common import FAST
from .test_faults import FAULTS
from .virtual_gpu import Gpu, counted

CUDA = {"backend": "cuda", "devices": [0]}
H100 = {"capability": 90, "processors": 114, "kilohertz": 1_755_000, "double_lanes": 64}


@pytest.fixture
def _least_work(monkeypatch):
    for name in "SHOT_CHECK_SECONDS", "LONG_CHECK_SECONDS":
        monkeypatch.setattr(steps, name, 1e-6)


def run_steps(pattern):
    """Runs in this process the steps whose names match, and returns their outcomes by name."""
    chosen = [step for step in steps.all_steps(CUDA) if re.search(pattern, step.name)]
    assert chosen
    return {step.name: attempt(step.call) for step in chosen}


def kernels_of(module):
    """Returns the kernels that a module defines, from its source after the preprocessor's `#if`."""
    macros = dict(macro.split("=") for macro in module.macros)
    source = module.source()
    for name, value in macros.items():
        parts = rf"^#if !{name}\n(.*?)^#else\n(.*?)^#endif"
        source = re.sub(parts, r"\1" if value == "0" else r"\2", source, flags=re.M | re.S)
    names = re.findall(r"^GB_KERNEL\s+(?:__launch_bounds__\([^\n]*?\))?\s*(\w+)\(", source, re.M)
    return {module.kernel(macros.get(name, name)) for name in names}


def variant_step(kind, k):
    """Returns a pattern for the name of the step that checks sums of k columns."""
    named = zip(kernel_checks.variant_checks(), kernel_checks.variants().values(), strict=True)
    return next(f"{name}$" for name, (own, columns) in named if own is kind and k in columns)


def test_the_checks_launch_every_variant_of_the_row_signs(install, monkeypatch):
    """To compile them all would take long, so the launches are only recorded."""
    install(Gpu(**FAST))
    open_cards(None)
    launched = set()
    monkeypatch.setattr(Card, "launch", lambda card, kernel, *_, **__: launched.add(kernel))
    monkeypatch.setattr(NumpyEngine, "add_up", lambda _, piece, __: np.ones((1, piece.width)))
    monkeypatch.setattr(kernel_checks, "compare", lambda *_: {"relative_error": 0})
    monkeypatch.setattr(kernel_checks, "_compare_checks", lambda *_: None)
    run_steps("^row signs:")
    assert launched >= {layout.kernel for layout in LAYOUTS}


@pytest.mark.slow
@pytest.mark.usefixtures("_least_work")
def test_the_checks_pass_and_reach_every_other_kernel(install, monkeypatch):
    install(Gpu())
    launched, launch = set(), Card.launch

    def recorded(card, kernel, *arguments, **keywords):
        launched.add(kernel)
        launch(card, kernel, *arguments, **keywords)

    monkeypatch.setattr(Card, "launch", recorded)
    some = (Kind.MINORS, 513), (Kind.FLOAT_MINORS, 44), (Kind.PERMANENT, 1023)
    outcomes = run_steps("|".join(["^the host's", "^long", *(variant_step(*one) for one in some)]))
    assert not {name: one for name, one in outcomes.items() if one["status"] != "passed"}
    assert launched >= set().union(*map(kernels_of, STEPS))
    sources = {path.name for path in modules.kernel_folder().glob("*.cu")}
    assert {kernel.module.file for kernel in launched} == sources


def test_an_h100_leaves_nothing_out(install, monkeypatch):
    """The sums are far too long to interpret, so each check stops once it has chosen its size."""
    install(Gpu(**H100, float_lanes=128))
    chosen, largest = [], long_checks._largest

    def choose_and_stop(most, seconds_of, seconds):
        chosen.append(largest(most, seconds_of, seconds)[0] - most)
        raise StopIteration

    monkeypatch.setattr(long_checks, "_largest", choose_and_stop)
    monkeypatch.setattr(haar_shots, "time_shots", lambda *_: haar_shots.Mean(1, 0, 0, 1, 4, 4))
    monkeypatch.setattr(haar_shots, "_COUNTED_SHOTS", 2)
    assert [0] * len(run_steps("^long")) == chosen
    assert {one["status"] for one in run_steps(r"^\d+ photons in").values()} == {"passed"}


@pytest.mark.usefixtures("_least_work")
@pytest.mark.parametrize(
    ("fault", "step"),
    [
        ("dropped last chunk", variant_step(Kind.MINORS, 24)),
        ("dropped last chunk", "long: minors$"),
        ("dropped last block", variant_step(Kind.PERMANENT, 24)),
        pytest.param("32-bit counter", variant_step(Kind.MINORS, 50), marks=pytest.mark.slow),
        pytest.param("a flip goes the wrong way", "long: permanent$", marks=pytest.mark.slow),
    ],
)
def test_a_planted_fault_is_found(fault, step, install, plant, monkeypatch):
    monkeypatch.setattr(long_checks, "_LEAST_SIZE", 17)  # so that a sum has several chunks
    install(Gpu())
    assert {outcome["status"] for outcome in run_steps(step).values()} == {"passed"}
    install(Gpu())
    plant(*FAULTS[fault][:-1])
    assert "wrong" in {outcome["status"] for outcome in run_steps(step).values()}


def test_the_model_of_the_instructions_is_a_close_bound(install):
    driver = install(Gpu(processors=1, kilohertz=10**8))
    matrix = gb.haar_unitary(20, rng=1)
    outcomes = gb.sample(matrix, shots=16, rng=1, backend="cuda").modes
    in_model = haar_shots.mean_instructions(20, 20).value * haar_shots.relative_sizes(outcomes, 20)
    assert 0.6 < in_model.sum() / (32 * counted(driver).double) < 1


def illegal_address():
    """Overruns an array, after which this process cannot use the card."""
    (card,) = open_cards((0,))
    values = card.empty(1, "float64")
    card.launch(modules.PROBE.kernel("square"), 32, values, block=32)
    card.download(values)


@pytest.mark.slow
def test_a_dead_context_and_a_busy_card_do_not_stop_the_others(monkeypatch, tmp_path):
    machine = (
        "v.connect(); v.allow_several_cards(); v.plug(v.Gpu(), v.Gpu(exclusive=True), v.Gpu())"
    )
    program = worker.PROGRAM.replace("from", f"import tests.cuda.virtual_gpu as v; {machine}; from")
    monkeypatch.setattr(worker, "PROGRAM", program)

    def few_steps(keywords):
        if keywords["devices"] == [0]:
            yield steps.Step("check", "illegal address", illegal_address)
        yield from (step for step in steps.all_steps(keywords) if "many small" in step.name)

    monkeypatch.setattr(report, "all_steps", few_steps)
    path = tmp_path / "report.json"
    result = CliRunner().invoke(app, ["selftest", "--backend", "cuda", "--report", str(path)])
    found = json.loads(path.read_text())
    assert (result.exit_code, len(found["failures"])) == (1, 2), found["failures"]
    assert re.search("device 0: illegal address: .*illegal memory access", found["failures"][0])
    assert re.search("device 1: open: .*exclusive use", found["failures"][1])
    passed = [step["engine"] for step in found["steps"] if step.get("findings", {}).get("shots")]
    assert passed == ["cuda on device 0", "cuda on device 2", "cuda on all devices"]
    assert [(card["device"], card["name"]) for card in found["cards"]] == [
        (0, "Virtual"),
        (2, "Virtual"),
    ]
    assert "NVRTC 1" in found["cards"][0]["versions"]
