"""The virtual GPU's clock, and the dry runs that time sums which are too long to interpret."""

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._base.progress import no_progress
from gpuboson._engines.cuda.engine import upload_sums
from gpuboson._engines.cuda.launches import finish
from gpuboson._engines.cuda.probe import open_cards
from gpuboson._sums.look_ahead import balanced_sum
from gpuboson._sums.row_signs import Kind, RowSignSum

from .common import U
from .virtual_gpu import Gpu, counted, launches_and_waits
from .virtual_gpu.dry_run import DryRun

SIGNS = (1,) + (2,) * 36
SUMS = {
    "minors": RowSignSum(U[None, :37, :38], SIGNS, Kind.MINORS, range(2**36)),
    "float32": RowSignSum(U[None, :37, :38], SIGNS, Kind.FLOAT_MINORS, range(2**36)),
    "permanent": RowSignSum(U[None, :37, :37], SIGNS, Kind.PERMANENT, range(2**36)),
    "collisions": RowSignSum(U[None, :37, :38], (*SIGNS[:-1], 3), Kind.PERMANENT, range(3 * 2**35)),
    "look-ahead": balanced_sum(U[None, :34, :38], float32=False)[0],
}


def launch(card, wanted, terms):
    finish(upload_sums(card, wanted).launches([range(terms)]), no_progress)
    return card.event()


def test_cards_work_at_their_own_rates_at_once_and_only_waits_hold_the_host(install):
    driver = install(Gpu(kilohertz=20_000), Gpu(kilohertz=10_000))
    fast, slow = cards = open_cards(None)
    for card in cards:  # loading a module waits for the card
        card.wait(launch(card, SUMS["minors"], 32))
    driver.log.clear()
    started = driver.clock.now
    events = [launch(card, SUMS["minors"], 2**13) for card in cards]
    assert driver.clock.now - started < 2e-4
    assert not fast.has_reached(events[0])
    assert launches_and_waits(driver)[1] == 0

    fast.wait(events[0])
    seconds = driver.clock.now - started
    # One block, and so one multiprocessor, gives 32 results a cycle: one warp instruction's.
    assert seconds == pytest.approx(counted(driver, device=0).double / 20e6, rel=0.02)
    driver.clock.sleep(0.95 * seconds)
    assert not slow.has_reached(events[1])
    driver.clock.sleep(0.1 * seconds)
    assert slow.has_reached(events[1])
    assert launches_and_waits(driver)[1] == 1


def test_a_download_spins_a_core_and_a_wait_for_an_event_does_not(install):
    clock = install(Gpu()).clock
    (card,) = open_cards(None)
    for wait, share in (card.wait, 0), (lambda _: card.download(card.empty(1, int)), 1):
        now, busy = clock.now, clock.busy
        wait(launch(card, SUMS["minors"], 2**13))
        assert (clock.busy - busy) / (clock.now - now) == pytest.approx(share, abs=0.02)


@pytest.mark.parametrize("kind", SUMS)
def test_a_dry_run_charges_what_the_interpreter_counts(install, kind):
    counts = []
    for stand_in in None, DryRun():
        driver = install(Gpu())
        (card,) = open_cards(None)
        driver.log.clear()
        driver.stand_in = stand_in
        card.wait(launch(card, SUMS[kind], 2**15))
        counts.append(sum(counted(driver, "walk")[1:] + counted(driver, "moments")[1:]))
    assert counts[1] == pytest.approx(counts[0], rel=0.15)


def test_a_dry_run_has_the_collisions_of_real_shots(install):
    """With a Haar matrix, n photons fill m n / (m + n - 1) of the m modes on average."""
    install(Gpu.like("H100")).stand_in = DryRun()
    modes = gb.sample(gb.haar_unitary(32, rng=1), 16, shots=500, rng=1, backend="cuda").modes
    filled = np.mean([len(set(shot)) for shot in modes.tolist()])
    assert filled == pytest.approx(32 * 16 / 47, abs=0.25)
