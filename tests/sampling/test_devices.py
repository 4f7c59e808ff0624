"""Shots with overlaps, pixels and ``detected``, against distributions from the definition."""

import collections
import itertools
import math

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._sampling import enumerated

from .. import devices
from ..checker import assert_follows
from ..devices import DEVICES, OVERLAPS, THREE, U
from ..oracles import device_distribution, random_overlaps, selected, unitary

SHOTS = 20_000
CLICKS = gb.Detectors(threshold=True)
RULES = [
    {"detected": 3},
    {"detected": (2, None), "heralds": {1: 1}},
    {"detected": (1, 3), "collision_free": True},
]


@pytest.fixture(params=["enumerated", "by trials"])
def _enumerated_or_not(request, monkeypatch):
    if request.param == "by trials":
        monkeypatch.setattr(enumerated, "MOST_ENUMERATED", 0)


def assert_rate(result, probability):
    """Checks the count of trials, which for each shot has a geometric distribution."""
    error = math.sqrt(max(0, 1 - probability) / len(result))
    assert result.trials / len(result) * probability == pytest.approx(1, abs=4.5 * error + 1e-9)


@pytest.mark.parametrize("name", DEVICES)
def test_shots_follow_the_distribution(name, host_backend):
    matrix, state, keywords = devices.arguments(name)
    result = gb.sample(matrix, state, shots=SHOTS, rng=1, backend=host_backend, **keywords)
    assert_follows(result.counts(), devices.exact_distribution(name))


def test_shots_tell_overlaps_from_their_conjugates():
    result = gb.sample(U, THREE, shots=SHOTS, rng=1, noise=gb.Noise(overlaps=OVERLAPS.conj()))
    with pytest.raises(AssertionError, match="do not follow"):
        assert_follows(result.counts(), devices.exact_distribution("complex overlaps"))


@pytest.mark.usefixtures("_enumerated_or_not")
@pytest.mark.parametrize("rules", RULES, ids=str)
@pytest.mark.parametrize("name", DEVICES)
def test_detected_gives_the_kept_distribution_and_a_labs_rate(name, rules):
    matrix, state, keywords = devices.arguments(name)
    postselect = gb.PostSelect(**rules)
    result = gb.sample(matrix, state, shots=SHOTS // 2, rng=2, postselect=postselect, **keywords)
    distribution, probability = devices.kept_distribution(name, **rules)
    assert_follows(result.counts(), distribution)
    assert_rate(result, probability)


@pytest.mark.usefixtures("_enumerated_or_not")
@pytest.mark.parametrize("transmittance", [0.08, 1e-30])
def test_six_clicks_of_six_photons_have_the_lossless_distribution(transmittance):
    matrix = unitary(8, 1)
    distribution, probability = selected(gb.distribution(matrix, 6), collision_free=True)
    result = gb.sample(
        matrix,
        6,
        shots=2000,
        rng=1,
        noise=gb.Noise(transmittance=transmittance),
        detectors=CLICKS,
        postselect=gb.PostSelect(detected=6),
    )
    assert_follows(result.counts(), distribution)
    assert_rate(result, probability * transmittance**6)


@pytest.mark.usefixtures("_enumerated_or_not")
def test_under_heavy_loss_rare_dark_counts_and_second_photons_still_count():
    noise, detectors = {"transmittance": 1e-12, "g2": 0.2}, {"dark_count": 1e-12}
    distribution, probability = selected(
        device_distribution(U, THREE, False, noise, detectors), detected=4
    )
    result = gb.sample(
        U,
        THREE,
        shots=SHOTS,
        rng=1,
        noise=gb.Noise(**noise),
        detectors=gb.Detectors(**detectors),
        postselect=gb.PostSelect(detected=4),
    )
    assert_follows(result.counts(), distribution)
    assert_rate(result, probability)


@pytest.mark.parametrize("transmittance", [0.2, [0.1, 0.5, 0.02, 0.3]], ids=str)
def test_scattershot_favours_the_sources_that_survive(transmittance):
    overlaps, noise = random_overlaps(4, 5), {"transmittance": transmittance, "g2": 0.1}
    joint = {}
    for inputs in itertools.combinations(range(4), 3):
        own = {**noise, "overlaps": overlaps[np.ix_(inputs, inputs)]}
        distribution = device_distribution(
            U, np.bincount(inputs, minlength=4), False, own, {"pixels": 2}
        )
        joint |= {
            (inputs, outcome): p / 4 for outcome, p in distribution.items() if sum(outcome) == 2
        }
    probability = sum(joint.values())
    result = gb.sample(
        U,
        gb.Scattershot(3),
        shots=SHOTS,
        rng=1,
        noise=gb.Noise(**noise, overlaps=overlaps),
        detectors=gb.Detectors(pixels=2),
        postselect=gb.PostSelect(detected=2),
    )
    pairs = zip(result.inputs.tolist(), result.occupations.tolist(), strict=True)
    counts = collections.Counter((tuple(inputs), tuple(outcome)) for inputs, outcome in pairs)
    assert_follows(counts, {pair: p / probability for pair, p in joint.items()})
    assert_rate(result, probability)


@pytest.mark.usefixtures("_enumerated_or_not")
@pytest.mark.parametrize("name", ["everything", "dark clicks"])
def test_shots_and_trials_depend_on_neither_batches_nor_engines(name, backend):
    matrix, state, keywords = devices.arguments(name)
    keywords |= {"postselect": gb.PostSelect(**RULES[1]), "rng": 5}
    whole = gb.sample(matrix, state, shots=300, **keywords)
    sampler = gb.Sampler(matrix, state, backend=backend, **keywords)
    parts = [sampler.sample(shots) for shots in (1, 0, 99, 200)]
    assert np.array_equal(np.vstack([part.modes for part in parts]), whole.modes)
    assert sum(part.trials for part in parts) == whole.trials


def test_mixed_precision_gives_the_same_shots_with_overlaps():
    keywords = {"shots": 5, "rng": 1, "noise": gb.Noise(overlaps=random_overlaps(17, 1))}
    matrix = gb.haar_unitary(40, columns=17, rng=1)
    mixed = gb.sample(matrix, precision="mixed", **keywords)
    assert np.array_equal(mixed.modes, gb.sample(matrix, backend="numpy", **keywords).modes)


def test_internal_modes_do_not_count_against_the_limit_on_modes():
    matrix = np.zeros((100_000, 3), complex)
    rows = np.array([0, 5, 70_000, 99_999])
    matrix[rows] = U[:, :3]
    modes = gb.sample(matrix, shots=600, rng=1, noise=gb.Noise(overlaps=OVERLAPS)).modes
    outcomes = (modes[:, :, None] == rows).sum(axis=1).tolist()
    assert_follows(
        collections.Counter(map(tuple, outcomes)), devices.exact_distribution("complex overlaps")
    )


def test_min_photons_says_when_detected_would_be_far_faster(capsys):
    for transmittance, advises in (0.9, False), (0.05, True):
        noise = gb.Noise(transmittance=transmittance)
        gb.Sampler(U, THREE, noise=noise, postselect=gb.PostSelect(min_photons=3))
        assert ("detected=(3, None)" in capsys.readouterr().err) == advises


@pytest.mark.parametrize(
    ("noise", "rules", "message"),
    [
        ({}, {"detected": 2}, "none is lost"),
        ({"transmittance": 0.5}, {"detected": 4}, "at most 3"),
        ({"transmittance": [0.5, 0, 0.5, 1]}, {"detected": 3}, "cannot succeed"),
        ({"transmittance": 0.5}, {"detected": 1, "heralds": {0: 2}}, "detected allows 1"),
        ({"transmittance": 1e-150}, {"detected": 3}, "too small to count"),
    ],
)
def test_impossible_coincidences_are_refused_at_once(noise, rules, message):
    with pytest.raises(gb.InputError, match=message):
        gb.Sampler(U, THREE, noise=gb.Noise(**noise), postselect=gb.PostSelect(**rules))


@pytest.mark.parametrize(
    ("name", "rules", "shots", "trials"),
    [
        ("complex overlaps", {}, "2010 0201 2010 2001 2001 2010 1200 1002", 8),
        ("pixels", {}, "2020 0012 1011 0111 1010 2000 0200 2110", 8),
        ("everything", {"detected": (3, None)}, "2010 0102 1011 1002 2100 0111 2001 2010", 86),
        (
            "dark clicks",  # an enumerated job
            {"detected": 2, "heralds": {1: 1}},
            "1100 1100 1100 0110 1100 0101 1100 0101",
            151,
        ),
    ],
)
def test_a_seed_keeps_its_shots(name, rules, shots, trials):
    matrix, state, keywords = devices.arguments(name)
    result = gb.sample(matrix, state, shots=8, rng=1, postselect=gb.PostSelect(**rules), **keywords)
    assert ["".join(map(str, row)) for row in result.occupations] == shots.split()
    assert result.trials == trials
