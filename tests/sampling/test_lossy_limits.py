"""Lossy jobs are judged by the photons that interfere in all but one shot in 10^10."""

import collections
import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import linalg, stats

import gpuboson as gb
from gpuboson._base.stream import Draws, Stream
from gpuboson._model.experiment_checks import check_experiment
from gpuboson._model.settings import Settings
from gpuboson._sampling.device import Device
from gpuboson._sums import sweep_cost
from gpuboson._sums.interfering import InterferingPhotons

from ..checker import assert_follows
from ..released.jobs import dense, mesh

U = gb.haar_unitary(256, columns=100, rng=1)
LOSSY = gb.Noise(transmittance=0.2, indistinguishability=0.95)
CLICKS = gb.Detectors(threshold=True)


def is_accepted(matrix, state, **device):
    try:
        gb.Sampler(matrix, state, algorithm="b", **device)
    except gb.InputError as error:
        if "the limit is 2^62" not in str(error):
            raise
        return False
    return True


def assert_mean(values, expected):
    assert abs(np.mean(values) - expected) < 4.5 * np.std(values) / math.sqrt(len(values))


def pairs_in_one_mode(matrix, visibility):
    """The mean number of pairs of photons that share a mode, per unit chance that both arrive."""
    squares = np.abs(matrix) ** 2
    return (1 + visibility) * (squares.sum(axis=1) ** 2 - (squares**2).sum(axis=1)).sum() / 2


@pytest.mark.parametrize("detected", [None, 20])
def test_a_hundred_lossy_sources_follow_the_closed_forms(detected):
    postselect = gb.PostSelect(detected=detected)
    counts = gb.sample(
        U, 100, shots=300 if detected else 200, rng=3, noise=LOSSY, postselect=postselect
    ).occupations.astype(int)
    totals, pairs = counts.sum(axis=1), (counts * (counts - 1) // 2).sum(axis=1)
    if detected:
        assert (totals == 20).all()
    else:
        assert_follows(
            collections.Counter(totals.tolist()),
            dict(enumerate(stats.binom.pmf(range(101), 100, 0.2))),
        )
    both_arrive = 20 * 19 / (100 * 99) if detected else 0.2**2
    assert_mean(pairs, both_arrive * pairs_in_one_mode(U, 0.95))
    assert pairs.mean() > 1.5 * both_arrive * pairs_in_one_mode(U, 0)
    light = (np.abs(U) ** 2).sum(axis=1)
    is_bright = light > np.median(light)
    assert_mean(counts[:, is_bright].sum(axis=1), 0.2 * light[is_bright].sum())


def empty_chances(matrix, transmittance, visibility):
    """Returns the chance that each mode is empty: Per(I - t diag(u) S diag(u)*), for its row u."""
    chances = []
    for x in transmittance * np.abs(matrix) ** 2:
        sums = np.ones(1)  # entry k: k of the photons are in the common state, and are permuted
        for share in x:
            sums = np.convolve(
                sums, [1 - (1 - visibility**0.5) * share, -(visibility**0.5) * share]
            )
        chances.append(sum(math.factorial(k) * term for k, term in enumerate(sums)))
    return np.array(chances)


def test_a_hundred_lossy_sources_with_click_detectors():
    job = {"rng": 3, "noise": LOSSY}
    clicks = gb.sample(U, 100, shots=100, detectors=CLICKS, **job).occupations
    assert clicks.max() == 1
    assert_mean(clicks.sum(axis=1), (1 - empty_chances(U, 0.2, 0.95)).sum())


def test_twenty_clicks_of_a_hundred_lossy_sources():
    """Each photon goes to one of 256 modes at random, so all outcomes are about equally likely."""
    twenty = gb.PostSelect(detected=20)
    shots = gb.sample(U, 100, shots=40, rng=3, noise=LOSSY, detectors=CLICKS, postselect=twenty)
    assert shots.occupations.max() == 1
    assert (shots.occupations.sum(axis=1) == 20).all()
    rate = sum(
        stats.binom.pmf(n, 100, 0.2)
        * math.comb(256, 20)
        * math.comb(n - 1, 19)
        / math.comb(255 + n, n)
        for n in range(20, 60)
    )
    assert abs(shots.trials - 40 / rate) < 4 * math.sqrt(40) / rate


def test_a_run_folder_has_the_same_shots(tmp_path):
    job = {"shots": 10, "rng": 1, "noise": LOSSY}
    gb.run(U, 100, dir=tmp_path, **job)
    assert np.array_equal(gb.load_samples(tmp_path).modes, gb.sample(U, 100, **job).modes)


def test_the_limit_is_at_one_shot_in_ten_billion():
    edge = next(t for t in np.arange(0.3, 0.4, 0.001) if stats.binom.sf(64, 100, t) > 1e-10)
    assert is_accepted(U, 100, noise=gb.Noise(transmittance=edge - 0.001))
    assert not is_accepted(U, 100, noise=gb.Noise(transmittance=edge))
    assert is_accepted(U, 100, noise=gb.Noise(transmittance=edge - 0.001, g2=0.2))


@pytest.mark.parametrize(
    ("state", "device", "expected"),
    [
        (100, {"noise": gb.Noise(transmittance=[1] + [0.2] * 99)}, True),
        (100, {"noise": gb.Noise(transmittance=[1] * 60 + [1e-4] * 40)}, True),
        (100, {"noise": gb.Noise(transmittance=[1] * 60 + [0.01] * 40)}, False),
        (gb.Scattershot(90), {"noise": gb.Noise(transmittance=[1] * 60 + [1e-4] * 40)}, True),
        (gb.Scattershot(70), {"noise": gb.Noise(transmittance=[1] * 10 + [0.4] * 90)}, True),
        (gb.Scattershot(70), {"noise": gb.Noise(transmittance=0.8)}, False),
        (100, {"detectors": gb.Detectors([0.2, 0.25] * 128)}, True),
        (100, {"noise": gb.Noise(indistinguishability=0.04)}, True),
        (100, {"noise": LOSSY, "postselect": gb.PostSelect(detected=(40, None))}, True),
        (100, {"noise": LOSSY, "postselect": gb.PostSelect(detected=(60, None))}, False),
        (100, {"noise": LOSSY, "postselect": gb.PostSelect(detected=66)}, False),
        (
            100,
            {
                "noise": gb.Noise(indistinguishability=0.04),
                "postselect": gb.PostSelect(detected=100),
            },
            True,
        ),
    ],
)
def test_each_source_counts_with_its_own_chance(state, device, expected):
    assert is_accepted(U, state, **device) == expected


def test_every_trial_of_a_shot_counts():
    """One trial in 10^11 is too large. That is too often if a shot takes a thousand of them."""
    noise = gb.Noise(transmittance=0.32)
    assert 1e-11 < stats.binom.sf(64, 100, 0.32) < 2e-11
    assert is_accepted(U, 100, noise=noise, postselect=gb.PostSelect(heralds={0: 0}))
    assert not is_accepted(
        U, 100, noise=noise, postselect=gb.PostSelect(heralds={0: 1, 1: 1, 2: 1})
    )


def test_independent_blocks_are_judged_one_by_one():
    matrix = linalg.block_diag(U[:, :80], U[:, :80], U[:, :80])
    assert is_accepted(matrix, 240, noise=LOSSY, postselect=gb.PostSelect(detected=(50, None)))
    assert not is_accepted(matrix, 240, noise=gb.Noise(transmittance=[0.2] * 160 + [0.9] * 80))


def test_one_perfect_source_does_not_make_a_sweep_too_large(monkeypatch):
    monkeypatch.setattr(sweep_cost, "memory_bytes", lambda: 1e9)
    assert not is_accepted(mesh(600, 12), 300)
    assert is_accepted(mesh(600, 12), 300, noise=gb.Noise(transmittance=[1] + [0.2] * 599))


@pytest.mark.parametrize("matrix", [dense(200, 100), mesh(200, 3)[:, :100]], ids=["dense", "mesh"])
def test_a_stack_has_the_shots_of_its_matrices_alone(matrix):
    """Beyond the old limit, the mesh alone gets other loss modes than a stack could share."""
    job = {"rng": 1, "noise": gb.Noise(transmittance=[1] + [0.08] * 99), "algorithm": "b"}
    job["detectors"] = gb.Detectors([0.7, 0.9] * 100)
    stack = np.stack([matrix, matrix.conj()])
    together = gb.sample(stack, 100, shots=3, **job)
    for b in range(2):
        assert np.array_equal(
            together[b].modes, gb.sample(stack[b], 100, shots=6, **job).modes[b::2]
        )


def test_the_distribution_of_scattershot_is_the_mean_over_all_choices():
    chances = [Fraction(k, 7) for k in (7, 1, 0, 3, 3, 5)]
    expected = [Fraction(0)] * 5
    for chosen in itertools.combinations(chances, 4):
        for arrive in itertools.product([0, 1], repeat=4):
            weights = (p if comes else 1 - p for p, comes in zip(chosen, arrive, strict=True))
            expected[sum(arrive)] += math.prod(weights) / math.comb(6, 4)
    found = InterferingPhotons(np.array([(1 - p, p) for p in chances], float), 4).distribution
    assert found == pytest.approx(np.array(expected, float), abs=1e-15)


def test_the_distribution_with_detected_is_that_of_the_trials():
    noise = gb.Noise(transmittance=[0.9] * 10 + [0.1] * 90, indistinguishability=0.5)
    settings = Settings(noise=noise, postselect=gb.PostSelect(detected=(25, 28)))
    device = Device(check_experiment(U, 100, settings))
    photons, _ = device.fire(Draws.first_attempts(Stream(1), range(5000)))
    counts = collections.Counter(photons.common.sum(axis=1).tolist())
    assert_follows(counts, dict(enumerate(device.interferometer.supply.distribution)))
