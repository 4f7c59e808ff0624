"""When `backend="auto"` gives a job to a GPU, and how the speed of a GPU is estimated."""

import math

import numpy as np
import pytest
import scipy.linalg

import gpuboson as gb
from gpuboson._engines import selector
from gpuboson._engines.cuda.probe import open_cards
from gpuboson._engines.workload import Workload
from gpuboson._model.experiment_checks import check_experiment
from gpuboson._model.settings import Settings
from gpuboson._runs import cluster_tasks, pieces
from gpuboson._runs.schedule import PIECE_SECONDS, Piece, Schedule
from gpuboson._sampling import job_time
from gpuboson._sampling.job import BoundJob, Job
from gpuboson._sums.look_ahead import balanced_sum
from gpuboson._sums.plan import sum_work

from ..oracles import assert_close
from ..released.jobs import dense, mesh
from .common import U, assert_cpu_shots
from .virtual_gpu import Gpu


def geforce():
    """Returns a card like the RTX 4090, which is 64 times faster in float32 than in double."""
    return Gpu(capability=89, processors=128, kilohertz=2_520_000, double_lanes=2, float_lanes=128)


def job_of(photons, **settings):
    matrix = gb.haar_unitary(2500, columns=photons, rng=1)
    return Job(check_experiment(matrix, photons, Settings.of(False, **settings)), seed=0)


def test_auto_keeps_small_jobs_on_the_cpu_without_starting_cuda(install):
    driver = install(Gpu(kilohertz=10**9))
    assert gb.sample(U, 10, shots=100).backend == "cpu"
    assert not driver.log
    assert selector.EngineSelector().select(1e14).name == "cuda"
    assert selector.EngineSelector().select(1e5).name == "cpu"
    assert selector.EngineSelector("cpu").select(1e14).name == "cpu"


def test_auto_gives_large_jobs_to_the_gpu(install, monkeypatch):
    install(Gpu(kilohertz=10**9))
    monkeypatch.setattr(selector, "_COLD_SECONDS", 0)
    monkeypatch.setattr(selector, "_WARM_SECONDS", 0)
    assert_cpu_shots(8, 2000, threads=1)


def bound_job(photons, modes, shots, threads, parts=1, backend="auto", **settings):
    matrix = gb.haar_unitary(modes, columns=photons, rng=1)
    job = Job(check_experiment(matrix, photons, Settings.of(**settings)), seed=0)
    return job.bind(selector.EngineSelector(backend, threads), shots, parts)


LOSS = {"noise": gb.Noise(transmittance=0.1)}
HERALD = {"postselect": gb.PostSelect(heralds={0: 0})}


@pytest.mark.parametrize(
    ("card", "job", "for_the_cpu"),
    [
        ("H100", (4, 16, 10**8, 4), {"threads": 64}),
        ("H100", (4, 100, 10**7, 8), {"photons": 40, **LOSS}),
        ("H100", (14, 28, 10**4, 2), {"parts": 1000}),
        ("H100", (20, 40, 600, 16), HERALD),
        ("RTX 4090", (12, 144, 2 * 10**4, 2), {"parts": 20}),
    ],
    ids=["copies", "noise", "launches", "waits", "batches that do not fill the card"],
)
def test_auto_counts_what_a_job_loses_on_a_card(install, card, job, for_the_cpu):
    """At its peak, the card is faster for both jobs of each pair."""
    install(Gpu.like(card))
    open_cards(None)
    arguments = dict(zip(("photons", "modes", "shots", "threads"), job, strict=True))
    gpu = bound_job(**arguments).engine
    cpu = bound_job(**{**arguments, **for_the_cpu}).engine
    assert (gpu.name, cpu.name) == ("cuda", "cpu")
    assert gpu.work_per_second > 2 * cpu.work_per_second


def test_auto_starts_cuda_only_for_a_saving_that_repays_it(install):
    """The lossy job takes the host over a minute, but a card would shorten little of that."""
    driver = install(Gpu.like("H100"))
    assert bound_job(40, 100, 10**8, threads=4, **LOSS).engine.name == "cpu"
    assert bound_job(20, 40, 1000, threads=2).engine.name == "cpu"
    assert not driver.log
    assert bound_job(20, 40, 10_000, threads=2).engine.name == "cuda"
    assert bound_job(20, 40, 1000, threads=2).engine.name == "cuda"


def test_an_enumerated_job_does_not_start_cuda(install):
    driver = install(Gpu.like("H100"))
    rules = gb.PostSelect(detected=3, collision_free=True)
    assert bound_job(3, 6, 10**9, threads=1, postselect=rules, **LOSS).engine.name == "cpu"
    assert not driver.log


@pytest.mark.parametrize(
    ("processors", "photons", "modes", "shots", "settings"),
    [
        (128, 10, 100, 128, {}),
        (1, 10, 100, 512, {}),
        (128, 16, 32, 8, {}),
        (1, 15, 30, 64, {}),
        (1, 15, 30, 100, {"noise": gb.Noise(transmittance=0.8)}),
    ],
    ids=["few short shots", "many", "few longer shots", "many longer ones", "noisy"],
)
def test_the_model_follows_the_virtual_gpus_clock(
    install, processors, photons, modes, shots, settings
):
    """The clock gives a bound, which the model expects a card to miss by a factor of about 2."""
    driver = install(Gpu(processors=processors, kilohertz=2_520_000, double_lanes=2))
    job = bound_job(photons, modes, shots, threads=1, backend="cuda", **settings)
    workload, started = job.workload(shots), driver.clock.now
    job.make_shots(range(shots))
    summing = job.engine.seconds(workload) - workload.seconds_beside_gpu(threads=1)
    assert 0.8 < summing / (driver.clock.now - started) < 3.5


def test_an_estimate_counts_the_hosts_work_that_a_card_leaves(install, monkeypatch):
    install(Gpu.like("H100"))
    monkeypatch.setattr(job_time, "measured_rate", lambda engine, *_: engine.work_per_second)
    plain, lossy = (
        gb.estimate(U, photons, shots=10**8, backend="cuda", threads=1, **settings).seconds
        for photons, settings in ((4, {}), (40, LOSS))
    )
    assert 1 < plain < 5  # the sums alone would take 0.2 s, in either job
    assert 50 < lossy < 500


def test_auto_keeps_a_stack_of_small_matrices_on_the_cpu(install, monkeypatch):
    driver = install(Gpu(kilohertz=10**9))
    monkeypatch.setattr(selector, "_COLD_SECONDS", 0)
    monkeypatch.setattr(selector, "_WARM_SECONDS", 0)
    assert gb.permanent(np.ones((50, 6, 6))).tolist() == [720] * 50
    assert not driver.log
    assert_close(gb.permanent(np.ones((2, 15, 15))), [math.factorial(15)] * 2)
    assert driver.log


def test_auto_skips_a_card_far_slower_than_the_cpu(install):
    install(Gpu(double_lanes=2))
    assert selector.EngineSelector().select(1e14).name == "cpu"


def test_auto_takes_the_gpu_only_where_it_beats_the_sweep(install, monkeypatch):
    driver = install(Gpu(kilohertz=10**9))
    monkeypatch.setattr(selector, "_COLD_SECONDS", 0)
    monkeypatch.setattr(selector, "_WARM_SECONDS", 0)
    for photons in 60, 100:
        assert gb.sample(mesh(120, 4), photons).backend == "cpu"
    assert gb.permanent(np.tri(60, k=1)) == 2**59
    assert not driver.log
    engine = selector.EngineSelector()
    speedup = engine.select(1e14).work_per_second / selector.CpuEngine(None).work_per_second
    assert engine.select(1e10, 1e10 * speedup / 2).name == "cuda"
    assert engine.select(1e10, 1e10 * speedup * 2).name == "cpu"


def test_the_cuda_backend_uses_glynns_formula_or_says_that_the_job_needs_a_sweep(backend, tmp_path):
    matrix = scipy.linalg.block_diag(dense(16, 14), mesh(6, 2))
    found, expected = (gb.sample(matrix, shots=2, rng=1, backend=b) for b in (backend, "cpu"))
    assert (found.backend, found.modes.tolist()) == ("cuda", expected.modes.tolist())
    for call in (
        lambda: gb.Sampler(mesh(100, 4), backend=backend),
        lambda: gb.run(mesh(100, 4), dir=tmp_path / "run", backend=backend),
        lambda: gb.probability(mesh(100, 4), 100, [1] * 100, backend=backend),
        lambda: gb.permanent(np.tri(100, k=1), backend=backend),
    ):
        with pytest.raises(gb.InputError, match="CUDA engine has none.*backend='auto'"):
            call()
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(("double", "float32"), [(64, 128), (32, 64), (4, 128), (2, 128), (1, 64)])
def test_a_cards_rates_are_measured_whatever_its_capability(install, double, float32):
    install(Gpu(capability=90, processors=78, double_lanes=double, float_lanes=float32))
    (card,) = open_cards(None)
    assert (card.peak(), card.peak(float32=True)) == (78 * 5e6 * double, 78 * 5e6 * float32)


@pytest.mark.parametrize(
    ("photons", "noise", "speedup_range"),
    [
        (10, None, (1, 1)),
        (40, None, (60, 64)),
        (45, None, (1, 1.3)),
        (50, None, (1, 1.1)),
        (50, gb.Noise(transmittance=0.85), (1, 1.5)),  # the rare large shots are most of its work
        (50, gb.Noise(transmittance=0.5), (40, 64)),
    ],
)
def test_only_the_float32_sums_are_costed_at_the_float32_rate(
    install, photons, noise, speedup_range
):
    install(geforce())
    job = job_of(photons, noise=noise, detectors=None)
    mixed, double = (
        job.bind(selector.EngineSelector("cuda", precision=precision)).speed
        for precision in ("mixed", "double")
    )
    assert speedup_range[0] <= mixed / double <= speedup_range[1]


@pytest.mark.parametrize(("photons", "speedup"), [(40, 64), (50, 1)])
def test_an_estimate_knows_that_late_stages_stay_in_double(install, monkeypatch, photons, speedup):
    """`estimate` times a smaller job. Here that job is made to run at the card's peak rate."""

    def batches(job, shots):
        rate = job.engine.cards[0].peak(job.engine.mixed) / 14
        seconds.append(len(shots) * job.plan.work / rate)
        return ()

    install(geforce())
    seconds = []
    monkeypatch.setattr(BoundJob, "batches", batches)
    monkeypatch.setattr(job_time, "_seconds_per_call", lambda call: call(0) or seconds[-1])
    mixed, double = (
        gb.estimate(photons, 2500, backend="cuda", precision=precision).seconds
        for precision in ("mixed", "double")
    )
    assert double / mixed == pytest.approx(speedup, rel=0.1)


@pytest.mark.parametrize("float32", [False, True])
def test_a_piece_takes_the_intended_time_in_either_precision(install, monkeypatch, float32):
    """A job in mixed precision has pieces in double too: for late stages and uncertain draws."""
    install(geforce())
    engine = selector.EngineSelector("cuda", precision="mixed").select()
    pace = pieces.ThisProcess(engine).pace
    whole = Piece(balanced_sum(U[None, :41, :44], float32)[0], float_gain=pace.float_gain)
    rate = engine.cards[0].peak(float32) / 28
    assert sum_work(Schedule([whole], pace).take().sum) / rate == pytest.approx(PIECE_SECONDS, 0.01)

    # A worker sizes its work by its own card, whatever card the run's first worker has.
    parts = []
    monkeypatch.setattr(type(engine), "add_up", lambda _, part, __: parts.append(part) or 0)
    context = cluster_tasks.RunContext(
        str(float32), gb.__version__, {"backend": "cuda", "precision": "mixed"}, Workload(1)
    )
    cluster_tasks.sum_piece(context, Piece(whole.sum, float_gain=2), seconds=2)
    assert sum_work(parts[0]) / rate == pytest.approx(0.5, 0.01)


@pytest.mark.parametrize(
    ("card", "photons", "precision", "advised"),
    [
        (geforce, 40, "double", True),
        (geforce, 40, "mixed", False),
        (geforce, 30, "double", False),  # the job takes only a second
        (geforce, 50, "double", False),  # its long sums would stay in double
        (Gpu, 40, "double", False),
    ],
)
def test_a_long_job_on_a_workstation_card_is_advised_once_to_use_mixed_precision(
    install, capsys, card, photons, precision, advised
):
    install(card())
    job = job_of(photons, noise=None, detectors=None)
    for _ in range(2):
        job.bind(selector.EngineSelector("cuda", precision=precision), shots=1)
    printed = capsys.readouterr().err
    assert printed.count("precision='mixed'") == printed.count("up to 64 times faster") == advised
