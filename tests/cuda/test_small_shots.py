"""Small shots are made wholly on the card: their uniforms, their stages and overlapping batches."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._base.stream import Draws, Stream
from gpuboson._engines.batch_data import ConsecutiveShots
from gpuboson._engines.cuda.probe import open_cards
from gpuboson._engines.cuda.shot_arrays import CardMatrix, ShotArrays
from gpuboson._engines.selector import EngineSelector
from gpuboson._engines.self_check import CheckFailed
from gpuboson._sampling.job import BoundJob
from gpuboson._sums.plan import MatrixOutline, plan_shot

from ..oracles import unitary
from .common import FAST, U, assert_cpu_shots, blocks_of
from .virtual_gpu import Gpu, counted, entries


@pytest.mark.parametrize(("photons", "modes"), [(1, 2), (3, 200), (7, 300)])
@pytest.mark.parametrize("consecutive", [False, True])
def test_the_cards_uniforms_are_numpys_bit_for_bit(install, photons, modes, consecutive):
    install(Gpu())
    assert_numpys_uniforms(photons, modes, consecutive)


def assert_numpys_uniforms(photons, modes, consecutive):
    stream = Stream(2**70 + 1)
    if consecutive:
        shots, attempts = range(2**32 - 20, 2**32 + 20), [0] * 40
        source = ConsecutiveShots(2**70 + 1, shots)
    else:
        shots, attempts = [5, 2**63 - 1, 0, 5], [0, 7, 2**40, 1]
        source = Draws(stream, np.array(shots, np.uint64), np.array(attempts, np.uint64))
    (card,) = open_cards(None)
    arrays = ShotArrays(CardMatrix(card, np.eye(modes, photons)), len(shots), np.arange(photons))
    arrays.set_uniforms(source)
    found = card.download(arrays.uniforms).reshape(len(shots), -1)

    key = np.random.SeedSequence(2**70 + 1).generate_state(2, np.uint64)
    for shot, attempt, row in zip(shots, attempts, found, strict=True):
        counters = (np.array([shot, block, attempt, 0], np.uint64) for block in range(7))
        blocks = [
            np.random.Generator(np.random.Philox(key=key, counter=c)).random(4) for c in counters
        ]
        assert row.tolist() == np.concatenate(blocks)[: len(row)].tolist()


@pytest.mark.parametrize("modes", [13, 200, 300], ids=["one level", "a thread", "sixteen lanes"])
@pytest.mark.parametrize("photons", range(1, 14))
def test_the_first_stages_give_the_cpus_shots(install, photons, modes):
    install(Gpu(**FAST))
    assert_cpu_shots(photons, 35, gb.haar_unitary(modes, columns=photons, rng=1), backend="cuda")


@pytest.mark.parametrize("modes", [2, 300])
def test_twelve_photons_in_one_mode_keep_their_digits(install, modes):
    """The first stages give each of the equal rows a sign of its own, so the terms cancel."""
    install(Gpu())
    matrix = np.linalg.qr(np.eye(modes, 1) + 0.1 / np.sqrt(modes))[0]
    found = assert_cpu_shots([12], 30, matrix, backend="cuda")
    together = (found.modes == 0).all(axis=1)
    assert together.any()
    np.testing.assert_allclose(found.probabilities[together], matrix[0, 0] ** 24, rtol=1e-12)


def test_a_batch_that_fills_the_card_has_a_thread_for_each_shot(install):
    driver = install(Gpu(processors=1, kilohertz=10**7))
    for shots in 127, 128:
        assert_cpu_shots(13, shots, backend="cuda")
    assert blocks_of(driver, "first_stages") == [16, 1]


@pytest.mark.parametrize(("photons", "modes", "limit"), [(4, 16, 300), (10, 100, 6000)])
def test_a_small_shot_needs_few_warp_instructions(install, photons, modes, limit):
    driver = install(Gpu(**FAST))
    open_cards(None)
    driver.log.clear()
    assert_cpu_shots(photons, 256, unitary(modes, 1), backend="cuda")
    assert counted(driver).total / 256 < limit


@pytest.mark.parametrize("photons", [3, 12, 14])
@pytest.mark.parametrize("interface", ["sample", "batches", "run"])
def test_a_batch_is_launched_before_the_host_waits_for_the_one_before(
    install, monkeypatch, tmp_path, photons, interface
):
    driver = install(Gpu(**FAST))
    monkeypatch.setattr(BoundJob, "round_size", lambda job: 40)
    monkeypatch.setattr("gpuboson._sampling.job._QUICK_WORK", 0)
    open_cards(None)
    driver.log.clear()
    job = {"matrix": U, "input_state": photons, "rng": 1}
    if interface == "sample":
        modes = gb.sample(**job, shots=130, backend="cuda").modes
    elif interface == "batches":
        modes = np.vstack([one.modes for one in gb.Sampler(**job, backend="cuda").batches(130)])
    else:
        gb.run(**job, shots=130, dir=tmp_path, backend="cuda")
        modes = gb.load_samples(tmp_path).modes
    np.testing.assert_array_equal(modes, gb.sample(**job, shots=130, backend="cpu").modes)
    order = [
        one.what
        for one in driver.log
        if one.what == "wait" or (one.what == "launch" and one.detail.name == "first_stages")
    ]
    assert order == ["launch", *["launch", "wait"] * 3, "wait"]


def test_nothing_is_uploaded_for_each_shot(install):
    driver, uploads = install(Gpu(**FAST)), []
    open_cards(None)
    for shots in 1, 3000:
        driver.log.clear()
        assert_cpu_shots(5, shots, backend="cuda")
        uploads.append(set(entries(driver, "upload")))
    assert uploads[0] == uploads[1] == {200 * 5 * 16, 5 * 4}  # the matrix and the input


def test_noisy_shots_upload_their_numbers_and_columns_but_no_uniforms(install):
    driver = install(Gpu(**FAST))
    assert_cpu_shots(gb.Scattershot(6, sources=8), 3000, backend="cuda")
    assert sum(entries(driver, "upload")) < 3000 * (8 + 6 * 4) + 60_000  # the rest is two matrices


def test_shots_that_were_made_early_serve_only_their_own_job(backend):
    """The calls change their size, skip shots, go back, and change the seed and the input."""
    engines = EngineSelector(backend).select(), EngineSelector("cpu").select()
    on_gpu, on_cpu = (engine.load(U[:, :4]) for engine in engines)
    plan = plan_shot(MatrixOutline.dense(200), 3, looks_ahead=False)
    calls = [(1, 0, 0, 50), (1, 0, 50, 70), (1, 0, 70, 71), (1, 0, 71, 300), (1, 0, 310, 330)]
    calls += [(1, 0, 20, 40), (2, 0, 40, 60), (2, 1, 60, 80), (2, 1, 80, 80)]
    for seed, first_column, start, stop in calls:
        job = plan, first_column + np.arange(3, dtype=np.int32)
        found = on_gpu.start(*job, ConsecutiveShots(seed, range(start, stop), 1000), head_start=3)
        expected = on_cpu.start(*job, ConsecutiveShots(seed, range(start, stop)), head_start=3)
        np.testing.assert_array_equal(found[0], expected[0])
        np.testing.assert_allclose(found[1], expected[1], rtol=1e-10)


def test_threads_may_share_a_sampler(backend, monkeypatch):
    monkeypatch.setattr(BoundJob, "round_size", lambda job: 30)
    sampler = gb.Sampler(U, 4, rng=1, backend=backend)
    with ThreadPoolExecutor(3) as pool:
        lists = pool.map(lambda _: list(sampler.batches(100)), range(6))
    batches = sorted((one for own in lists for one in own), key=lambda one: one.first_shot)
    expected = gb.sample(U, 4, shots=600, rng=1, backend="cpu")
    np.testing.assert_array_equal(np.vstack([one.modes for one in batches]), expected.modes)


@pytest.mark.parametrize("state", [[1, 1, 1], [0, 14]], ids=["first stages", "later"])
def test_weights_that_are_not_numbers_give_no_shot(install, state):
    """The matrix on the card is corrupted. Even so, the draw must not read outside it."""
    install(Gpu())
    loaded = EngineSelector("cuda").select().load(U[:, :3])
    columns = np.repeat(np.arange(len(state), dtype=np.int32), state)
    plan = plan_shot(MatrixOutline.dense(200), len(columns), looks_ahead=False)
    batch = loaded.start(plan, columns[None], np.full((1, len(columns), 3), 0.9))
    matrix = batch._all[0].arrays.matrix
    if len(columns) > 12:
        batch.take_head_start()
    matrix.by_column = matrix.by_mode = matrix.card.zeros(600, complex)
    if len(columns) > 12:
        batch.draw(13, batch.minors(13, lambda _: None))
    else:
        batch.take_head_start()
    with pytest.raises(CheckFailed, match="the sum for stage"):
        batch.result()
