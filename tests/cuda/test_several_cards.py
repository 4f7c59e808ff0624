"""Several cards add up. The times are those of the virtual GPU's clock, at data-sheet rates."""

import collections
import functools
import itertools
from types import SimpleNamespace

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._base.progress import no_progress
from gpuboson._engines.cuda import sharing, sums
from gpuboson._engines.cuda.probe import open_cards
from gpuboson._engines.numpy_engine import NumpyEngine
from gpuboson._engines.selector import EngineSelector
from gpuboson._engines.workload import Workload
from gpuboson._sums import stack_plan
from gpuboson._sums.row_signs import Kind, RowSignSum

from ..oracles import assert_close
from .common import FAST, U, blocks_of
from .test_clock import SUMS
from .virtual_gpu import Gpu, connect
from .virtual_gpu.dry_run import DryRun

SETS = [["A100", "H100"], ["T400", "A100"], ["RTX 4090", "A100", "H100"]]


def add_up(wanted, on_progress=no_progress):
    return EngineSelector("cuda").select().add_up(wanted, on_progress)


def batch(photons, modes, shots, **keywords):
    """Makes shots in one batch, since a job would size its batches by the wall clock."""
    matrix = gb.haar_unitary(modes, columns=photons, rng=1)
    sampler = gb.Sampler(matrix, rng=1, backend="cuda", **keywords)
    sampler._job.bind(sampler._selector).make_batch(range(shots))


@pytest.fixture
def time_on(install):
    """A function that returns a job's seconds on some cards, and those for which the host works."""

    def time_on(models, job, dry=True):
        driver = install(*map(Gpu.like, models))
        open_cards(None)
        driver.stand_in = DryRun(uncertain=0.005) if dry else None
        now, busy = driver.clock.now, driver.clock.busy
        job()
        return driver.clock.now - now, driver.clock.busy - busy

    return time_on


def assert_cards_add_up(time_on, job, sets):
    # The display card has 0.4% of an A100's rate in double, and would take long to time.
    models = {model for models in sets for model in models} - {"T400"}
    alone = {model: time_on([model], job)[0] for model in models}
    for models in sets:
        seconds, busy = time_on(models, job)
        rates = [1 / alone[model] for model in models if model in alone]
        assert seconds <= 1.0001 / max(rates), models
        assert seconds < 1.1 / sum(rates), models
        assert busy < 0.2 * seconds, models


@pytest.mark.parametrize("kind", SUMS)
def test_cards_add_up_on_a_long_sum(time_on, kind):
    wanted = SUMS[kind].over(range(2**34))
    assert_cards_add_up(time_on, functools.partial(add_up, wanted), [*SETS, ["H100"] * 2])


def test_eight_cards_add_up(time_on):
    assert_cards_add_up(time_on, functools.partial(add_up, SUMS["minors"]), [["H100"] * 8])


def test_cards_add_up_on_a_piece_that_is_not_aligned(time_on):
    piece = SUMS["look-ahead"].over(range(12_345 * 2**14, 2_345_678 * 2**14))
    assert_cards_add_up(time_on, functools.partial(add_up, piece), SETS[:1])


def test_the_order_of_the_cards_does_not_matter(time_on):
    job = functools.partial(add_up, SUMS["minors"].over(range(2**33)))
    orders = itertools.permutations(["T400", "A100", "H100"])
    times = [time_on(models, job)[0] for models in orders]
    assert times == pytest.approx([times[0]] * 6, rel=1e-6)


@pytest.mark.parametrize(
    ("photons", "modes", "shots", "precision"),
    [
        (36, 72, 5, "double"),
        pytest.param(32, 64, 60, "double", marks=pytest.mark.slow),
        pytest.param(28, 56, 800, "double", marks=pytest.mark.slow),
        pytest.param(32, 1024, 10, "double", marks=pytest.mark.slow),
        pytest.param(29, 900, 100, "double", marks=pytest.mark.slow),
        pytest.param(34, 68, 40, "mixed", marks=pytest.mark.slow),
        pytest.param(28, 56, 2000, "mixed", marks=pytest.mark.slow),
    ],
)
def test_cards_add_up_on_shots(time_on, photons, modes, shots, precision):
    """At m = 2n the shots' costs have a long tail. Mixed precision retries some draws in double."""
    job = functools.partial(batch, photons, modes, shots, precision=precision)
    assert_cards_add_up(time_on, job, [["RTX 4090", "H100"]] if precision == "mixed" else SETS[:1])


@pytest.mark.parametrize(
    "job",
    [
        functools.partial(batch, 6, 36, 500),
        functools.partial(batch, 15, 30, 20),
        functools.partial(gb.permanent, U[:17, :17], backend="cuda"),
    ],
    ids=["small shots", "later stages", "a permanent"],
)
def test_short_work_is_not_slowed_by_slower_cards(time_on, job):
    alone, together = (
        time_on(models, job, dry=False)[0] for models in (["H100"], ["T400", "A100", "H100"])
    )
    assert together < alone + 2e-5  # the matrix is uploaded to each card


@pytest.mark.parametrize(("count", "rows"), [(60, 24), (7, 27), (13, 27), (1, 30)])
def test_slow_cards_get_no_share_that_their_launches_would_delay(time_on, count, rows):
    """These sums take a few milliseconds, and one CUDA block takes an RTX 4090 nearly one."""
    stack = np.tile(U[:rows, :rows], (count, 1, 1))
    wanted = RowSignSum(stack, (1,) + (2,) * (rows - 1), Kind.PERMANENT, range(2 ** (rows - 1)))
    sets = ["H100"], ["H100", "H100", "A100"] + ["RTX 4090"] * 5
    alone, together = (time_on(models, functools.partial(add_up, wanted))[0] for models in sets)
    assert together <= 1.0001 * alone


def test_cards_add_up_on_a_stack_of_permanents(time_on):
    """The host plans a hundred of these at a time, which would keep one H100 busy for 8 ms."""
    stack = np.tile(U[:24, :24], (2000, 1, 1))
    job = functools.partial(gb.permanent, stack, backend="cuda")
    assert_cards_add_up(time_on, job, [["H100"] * 3])


def test_a_stack_that_is_joined_keeps_each_permanent_in_its_place(install, monkeypatch):
    driver = install(Gpu(**FAST))
    monkeypatch.setattr(stack_plan, "_SLAB_ENTRIES", 2 * 36)
    monkeypatch.setattr(stack_plan, "_MOST_JOINED_ENTRIES", 5 * 36)
    stack = np.array([10.0**i * U[i : i + 6, :6] for i in range(14)])
    stack[::3, 1] = stack[::3, 0]
    stack[4, :, 2] = 0
    expected = gb.permanent(stack, backend="cpu")
    np.testing.assert_allclose(gb.permanent(stack, backend="cuda"), expected, rtol=1e-11)
    assert len(blocks_of(driver, "walk")) <= 4


@pytest.fixture
def _jobs_follow_the_clock(monkeypatch):
    """Makes jobs size their batches by the virtual GPU's clock, and not by the wall clock."""
    clock = SimpleNamespace(perf_counter=lambda: connect().clock.now)
    monkeypatch.setattr("gpuboson._sampling.job.time", clock)


@pytest.mark.slow
@pytest.mark.usefixtures("_jobs_follow_the_clock")
def test_eight_cards_get_longer_batches_than_one(time_on):
    """With batches of 0.25 s, they would take a fifth longer for eight times the shots."""
    matrix = gb.haar_unitary(900, columns=30, rng=1)
    alone, together = (
        time_on(["H100"] * cards, lambda n=shots: gb.sample(matrix, shots=n, backend="cuda", rng=1))
        for cards, shots in ((1, 400), (8, 3200))
    )
    assert together[0] < 1.1 * alone[0]


@pytest.mark.usefixtures("_jobs_follow_the_clock")
def test_more_cards_do_not_make_post_selection_waste_more_trials(time_on):
    """A round this small stays on one card, so attempts that only fill it out cost that card."""
    device = {"noise": gb.Noise(transmittance=0.6), "postselect": gb.PostSelect(min_photons=13)}
    job = functools.partial(gb.sample, U, 18, shots=20, rng=1, backend="cuda", **device)
    alone, together = (time_on(["T400"] * cards, job)[0] for cards in (1, 7))
    assert together < 1.05 * alone


def test_a_slow_card_does_not_make_auto_expect_a_job_to_take_longer(install):
    expected = []
    for models in ["H100"], ["RTX 4090", "H100"]:
        install(*map(Gpu.like, models))
        expected.append(EngineSelector("cuda").select().seconds(Workload(1e9, serial_work=1e9)))
    assert expected[1] == pytest.approx(expected[0])


def test_a_display_card_does_not_make_the_batches_small(install):
    sizes = []
    for models in ["A100"], ["T400", "A100"]:
        driver = install(*map(Gpu.like, models))
        driver.stand_in = DryRun()
        batch(12, 2000, 8000)
        sizes.append(blocks_of(driver, "first_stages"))
    assert sizes[0] == sizes[1]


def test_no_card_has_more_than_two_launches_to_finish_after_ctrl_c(install):
    driver, reports = install(*map(Gpu.like, SETS[2])), []
    cards = open_cards(None)
    driver.stand_in = DryRun()

    def on_progress(done):
        reports.append(driver.clock.now)
        if done > 0.3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        add_up(SUMS["minors"], on_progress)
    assert np.diff(reports).max() < 1.3 * sums.LAUNCH_SECONDS
    for card in cards:
        card.wait(card.event())
    assert driver.clock.now - reports[-1] < 2 * 1.3 * sums.LAUNCH_SECONDS


def test_a_shared_sum_has_the_same_bits_however_fast_the_cards_really_are(install):
    """The cards' clocks change after they were opened, as a card's does when it gets hot."""
    wanted = RowSignSum(
        np.array([U[:18, :19], U[1:19, :19]]), (1,) + (2,) * 17, Kind.MINORS, range(2**17)
    )
    found = []
    for slowed in 0, 1:
        driver = install(Gpu(), Gpu(kilohertz=3_000))
        open_cards(None)
        driver.gpus[slowed].kilohertz //= 10
        found.append(add_up(wanted))
        assert blocks_of(driver, "walk", 0)
        assert blocks_of(driver, "walk", 1)
    np.testing.assert_array_equal(*found)
    assert_close(found[0][:, :19], NumpyEngine().add_up(wanted, no_progress)[:, :19])


@pytest.mark.parametrize("seed", range(3))
def test_the_shares_hold_each_term_exactly_once(seed):
    rng = np.random.default_rng(seed)
    shared = 0
    for _ in range(100):
        rates = rng.choice([1, 2, 7, 40], rng.integers(2, 6)).tolist()
        cards = [SimpleNamespace(peak=lambda _, r=rate: r, processors=1) for rate in rates]
        start = int(rng.choice([0, 5, 64]))
        lengths = rng.choice([0, 1, 8, 27, 96, 500], rng.integers(1, 12)).tolist()
        terms = [range(start, start + length) for length in lengths]
        shares = sharing.share_sums(cards, terms, sharing.SumCost(1.0, False, 8, 1, 0))
        if shares:
            shared += 1
            found = collections.Counter(
                (problem, term)
                for problems, own in itertools.chain(*shares)
                for problem in problems
                for term in own
                if term in terms[problem]
            )
            assert found == {(p, term): 1 for p, own in enumerate(terms) for term in own}
    assert shared > 50


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("instructions", [1e3, 1e6, 1e10])
def test_no_card_gets_more_of_a_batch_than_its_limit(install, instructions, varies):
    install(Gpu.like("A100"), Gpu.like("H100"))
    cards, cost = open_cards(None), sharing.ShotCost(instructions, 0, 3, 0, varies)
    for limits in itertools.product([1, 20, 300, 10**6], repeat=2):
        count = sharing.most_shots(cards, cost, limits)
        held = {c.number: s.stop - s.start for c, s, _ in sharing.share_batch(cards, count, cost)}
        assert all(shots <= limits[number] for number, shots in held.items())
        assert count >= min(limits)
