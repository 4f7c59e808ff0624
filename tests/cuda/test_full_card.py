"""Small jobs fill the card: noisy shots of unequal numbers of photons, and stacks of matrices."""

import gc

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._engines.cuda import engine, shot_arrays
from gpuboson._engines.cuda.modules import first_stages_module
from gpuboson._engines.cuda.probe import open_cards
from gpuboson._engines.selector import EngineSelector
from gpuboson._engines.self_check import CheckFailed
from gpuboson._model.experiment_checks import check_experiment
from gpuboson._model.settings import Settings
from gpuboson._sampling.job import Job

from ..oracles import unitary
from .common import FAST, U, assert_cpu_shots, blocks_of
from .virtual_gpu import Gpu, counted, entries, launches_and_waits


def loss(transmittance):
    return {"noise": gb.Noise(transmittance=transmittance), "backend": "cuda"}


def stack_of(count, modes):
    entries = np.random.default_rng(1).standard_normal((count, modes, modes, 2))
    return np.linalg.qr(entries.view(complex)[..., 0])[0]


def opened(driver):
    """Opens the cards, which launches and waits once in a process, and empties the log."""
    open_cards(None)
    driver.log.clear()
    return driver


@pytest.mark.parametrize(
    ("matrix", "photons", "shots", "job"),
    [
        (unitary(40, 1), 10, 2000, {"noise": gb.Noise(transmittance=0.5)}),
        (unitary(40, 1) * np.linspace(0.6, 0.9, 40), 10, 2000, {"lossy": True}),
        (stack_of(300, 12), 6, 2, {}),
        (stack_of(300, 12), 6, 2, {"noise": gb.Noise(transmittance=0.8)}),
        (stack_of(1500, 12), 6, 1, {}),
    ],
    ids=["loss", "a lossy matrix", "a stack", "a noisy stack", "more than fits the CPU's cache"],
)
def test_a_small_job_takes_three_launches_and_one_wait(
    install, monkeypatch, matrix, photons, shots, job
):
    """Nothing else blocks the host either, such as a copy from pageable memory."""
    driver, blocked = install(Gpu(processors=8, **FAST)), []
    open_cards(None)[0].compile(map(first_stages_module, (1, 16)))
    driver.log.clear()
    block = driver._block_until
    monkeypatch.setattr(driver, "_block_until", lambda *step: blocked.append(block(*step)))
    assert_cpu_shots(photons, shots, matrix, backend="cuda", **job)
    assert (*launches_and_waits(driver), len(blocked)) == (3, 1, 1)


@pytest.mark.parametrize("precision", ["double", "mixed"])
@pytest.mark.parametrize("modes", [32, 200], ids=["row signs", "look-ahead"])
def test_unequal_shots_share_their_later_stages_without_a_wait(install, modes, precision):
    driver = opened(install(Gpu(**FAST)))
    found = assert_cpu_shots(16, 60, unitary(modes, 1), precision, **loss(0.85))
    assert set((found.modes >= 0).sum(axis=1)) >= {11, 12, 13, 14, 15, 16}
    assert bool(blocks_of(driver, "moments")) == (modes == 200)
    assert (len(blocks_of(driver, "first_stages")), len(blocks_of(driver, "draw"))) == (1, 4)
    assert len(entries(driver, "wait")) == 1


@pytest.mark.parametrize("shots", [1, 31, 140], ids=["one", "sixteen lanes", "a thread"])
@pytest.mark.parametrize("transmittance", [0.01, 0.3])
def test_shots_without_photons_and_warps_of_unequal_shots(install, shots, transmittance):
    install(Gpu(processors=1, **FAST))
    assert_unequal_shots(shots, transmittance)


def assert_unequal_shots(shots=31, transmittance=0.3):
    assert_cpu_shots(gb.Scattershot(9, sources=20), shots, **loss(transmittance))


def test_a_warp_has_shots_of_equally_many_photons(install):
    """In the order of the trials, nearly every warp would run as long as a shot of 8 photons."""
    driver, matrix = opened(install(Gpu(processors=1, **FAST))), unitary(16, 1)
    photons = (assert_cpu_shots(10, 2048, matrix, **loss(0.5)).modes >= 0).sum(axis=1)
    together, apart = counted(driver, "first_stages").total, 0
    for n in range(1, 11):
        driver.log.clear()
        gb.sample(matrix, n, shots=32, rng=1, backend="cuda")
        apart += counted(driver, "first_stages").total * np.count_nonzero(photons == n) / 32
    assert together < 1.4 * apart


@pytest.mark.parametrize("modes", [32, 200], ids=["row signs", "look-ahead"])
def test_post_selection_stops_unequal_trials(backend, modes):
    rules = gb.PostSelect(min_photons=12, heralds={0: 0, 1: 0, 2: 0}, collision_free=modes == 200)
    detectors = gb.Detectors(dark_count=0.002)
    assert_cpu_shots(16, 20, unitary(modes, 1), postselect=rules, detectors=detectors, **loss(0.85))


def test_the_longest_shots_get_batches_of_their_own(install, monkeypatch):
    driver = opened(install(Gpu(**FAST)))
    monkeypatch.setattr(engine, "_MOST_JOINED_WORK", 6e4)  # 14 photons
    assert_cpu_shots(16, 60, unitary(32, 1), **loss(0.85))
    assert len(blocks_of(driver, "first_stages")) == 3


def test_a_run_joins_its_trials_too(install, tmp_path):
    driver = opened(install(Gpu(**FAST)))
    gb.run(U, 8, shots=100, rng=1, dir=tmp_path, **loss(0.6))
    assert launches_and_waits(driver) == (3, 1)
    expected = gb.sample(U, 8, shots=100, rng=1, **{**loss(0.6), "backend": "cpu"})
    np.testing.assert_array_equal(gb.load_samples(tmp_path).modes, expected.modes)


def test_a_stack_with_zeros_stays_whole_on_a_card(install):
    """On the host, each of these matrices would get a job of its own, for the sweep."""
    driver, stack = opened(install(Gpu(**FAST))), np.zeros((6, 30, 30), complex)
    stack[:, :15, ::2], stack[:, 15:, 1::2] = stack_of(6, 15), stack_of(6, 15)
    assert_cpu_shots(14, 1, stack, backend="cuda", postselect=gb.PostSelect(min_photons=1))
    assert len(blocks_of(driver, "first_stages")) == 2  # one shot measures the acceptance rate


@pytest.mark.usefixtures("_scarce_memory")
def test_batches_of_unequal_shots_fit_the_free_memory(install):
    driver = install(Gpu(memory=4_700_000, **FAST))
    gc.collect()
    assert_cpu_shots(15, 400, unitary(30, 1), **loss(0.85))
    assert len(blocks_of(driver, "first_stages")) > 1
    assert not entries(driver, "out of memory")


def test_a_batch_may_lack_the_longest_shots_or_have_no_photon(backend, monkeypatch):
    monkeypatch.setattr(engine.CudaMatrix, "most_shots", lambda *_: 1)
    assert_cpu_shots(3, 12, **loss(0.2))
    assert_cpu_shots(14, 6, unitary(28, 1), **loss(0.9))


@pytest.mark.parametrize("failures", [1, 2])
def test_unequal_shots_that_fail_their_check_are_repeated_once(install, monkeypatch, failures):
    def raise_on_fault(*_):
        if left:
            raise CheckFailed(left.pop())

    install(Gpu(**FAST))
    left = ["a sum"] * failures
    monkeypatch.setattr(shot_arrays, "_raise_on_fault", raise_on_fault)
    once = pytest.warns(UserWarning, match="passed when it was repeated")
    with once if failures == 1 else pytest.raises(gb.BackendError, match="twice"):
        assert_cpu_shots(8, 20, **loss(0.6))


@pytest.mark.parametrize("cards", [1, 3])
@pytest.mark.parametrize("noise", [None, gb.Noise(transmittance=0.9)], ids=["plain", "noisy"])
def test_a_round_has_several_blocks_for_each_multiprocessor(install, noise, cards):
    install(*(Gpu.like("H100") for _ in range(cards)))
    job = Job(check_experiment(unitary(144, 1), 12, Settings.of(False, noise, None)), seed=1)
    assert job.bind(EngineSelector("cuda")).batch_size() == 4 * 128 * 132 * cards
    assert job.bind(EngineSelector("cpu")).batch_size() < 43_000
