"""Post-selection and scattershot."""

import collections
import itertools

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._base.stream import Draws, Stream
from gpuboson._engines.cpu import CpuBatch, CpuMatrix
from gpuboson._model.sources import random_subsets
from gpuboson._sampling import trials

from ..checker import assert_follows
from ..oracles import SPLITTER, distribution_by_definition, selected, unitary

COLLISION_FREE = gb.PostSelect(collision_free=True)


def test_stopping_trials_early_keeps_the_distribution():
    """With 8 photons, trials are dropped between stages."""
    matrix = unitary(10, 1)
    distribution, probability = selected(gb.distribution(matrix, 8), collision_free=True)
    result = gb.sample(matrix, 8, shots=1000, rng=1, postselect=COLLISION_FREE)
    assert_follows(result.counts(), distribution)
    assert 1000 / result.trials == pytest.approx(probability, rel=0.12)
    np.testing.assert_allclose(result.probabilities, gb.probability(matrix, 8, result), 1e-9)


def test_a_first_attempt_is_the_plain_shot():
    plain = gb.sample(unitary(60, 1), 8, shots=200, rng=1).modes
    kept = gb.sample(unitary(60, 1), 8, shots=200, rng=1, postselect=COLLISION_FREE).modes
    collision_free = (np.diff(plain) > 0).all(axis=1)
    np.testing.assert_array_equal((plain == kept).all(axis=1), collision_free)


def test_a_trial_stops_at_its_first_collision(monkeypatch):
    summed, minors = [], CpuBatch.double_minors

    def watched(batch, k, on_progress):
        summed.append((np.diff(batch.drawn(k - 1)) > 0).all())
        return minors(batch, k, on_progress)

    monkeypatch.setattr(CpuBatch, "double_minors", watched)
    assert gb.sample(unitary(50, 1), 12, shots=20, rng=1, postselect=COLLISION_FREE).trials > 100
    assert summed
    assert all(summed)


def test_a_long_trial_with_too_few_photons_is_never_started(monkeypatch):
    sizes, start = set(), CpuMatrix.start
    monkeypatch.setattr(
        CpuMatrix, "start", lambda s, p, c, *rest: sizes.add(c.shape[1]) or start(s, p, c, *rest)
    )
    settings = {"noise": gb.Noise(transmittance=0.5), "postselect": gb.PostSelect(min_photons=9)}
    gb.sample(unitary(12, 1), 10, shots=100, rng=1, **settings)
    assert sizes == {9, 10}


def test_a_selection_that_interference_forbids_ends_in_an_error():
    with pytest.raises(gb.InputError, match="all 1,000,000 trials.*max_trials"):
        gb.sample(SPLITTER, shots=1000, postselect=COLLISION_FREE)
    with pytest.raises(gb.InputError, match="no outcome"):
        gb.distribution(SPLITTER, postselect=COLLISION_FREE)


def test_a_long_wait_is_announced(monkeypatch):
    monkeypatch.setattr(trials, "_WARNING_SECONDS", -1)
    with (
        pytest.warns(UserWarning, match="may be impossible"),
        pytest.raises(gb.InputError, match="all 50 "),
    ):
        gb.sample(SPLITTER, postselect=gb.PostSelect(collision_free=True, max_trials=50))


@pytest.mark.parametrize(
    ("state", "rules", "message"),
    [
        ([2, 1, 1], {"collision_free": True}, "collision_free leaves room for 3"),
        (2, {"min_photons": 3}, "min_photons wants 3"),
        (3, {"heralds": {0: 2}, "collision_free": True}, "heralds wants 2 photons in mode 0"),
        (2, {"heralds": {0: 2, 1: 1}}, "heralds wants 3"),
        (2, {"heralds": {3: 1}}, "from 0 to 2"),
        (2, {"heralds": [0]}, "dict such as"),
        (2, {"heralds": {0: -1}}, "count of heralds"),
        (2, {"max_trials": 0}, "max_trials"),
    ],
)
def test_a_selection_that_counting_forbids_is_refused_at_once(state, rules, message):
    with pytest.raises(gb.InputError, match=message):
        gb.Sampler(unitary(3, 1), state, postselect=gb.PostSelect(**rules))


def test_scattershot_follows_the_joint_distribution_of_inputs_and_outputs():
    matrix, sources = unitary(5, 1), [0, 1, 3, 4]
    distribution = {
        (inputs, outcome): p / 6
        for inputs in itertools.combinations(sources, 2)
        for outcome, p in distribution_by_definition(
            matrix, np.bincount(inputs, minlength=5)
        ).items()
    }
    result = gb.sample(matrix, gb.Scattershot(2, sources), shots=20_000, rng=1)
    seen = list(
        zip(
            map(tuple, result.inputs.tolist()), map(tuple, result.occupations.tolist()), strict=True
        )
    )
    assert_follows(collections.Counter(seen), distribution)
    np.testing.assert_allclose(
        result.probabilities, [6 * distribution[pair] for pair in seen], 1e-10
    )


@pytest.mark.parametrize(("size", "among"), [(4, 7), (18, 20), (3, 3), (0, 2)])
def test_all_sets_of_sources_are_equally_likely(size, among):
    found = random_subsets(Draws(Stream(1), np.arange(5000, dtype=np.uint64)), size, among)
    sets = list(itertools.combinations(range(among), size))
    assert_follows(
        collections.Counter(map(tuple, found.tolist())), dict.fromkeys(sets, 1 / len(sets))
    )


def test_scattershot_with_loss_by_input():
    noise = gb.Noise(transmittance=[1, 0, 1, 0], indistinguishability=0.5)
    result = gb.sample(np.eye(4), gb.Scattershot(2), shots=200, rng=1, noise=noise)
    for inputs, modes in zip(result.inputs.tolist(), result.modes.tolist(), strict=True):
        assert [mode for mode in modes if mode >= 0] == [mode for mode in inputs if mode % 2 == 0]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ((4,), "only 3 sources"),
        ((1, [3]), "from 0 to 2"),
        ((1, [1, 1, 0]), "once"),
        ((-1,), "photons"),
    ],
)
def test_a_bad_scattershot_is_refused(fields, message):
    with pytest.raises(gb.InputError, match=message):
        gb.sample(np.eye(3), gb.Scattershot(*fields))
