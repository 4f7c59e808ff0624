import numpy as np
import pytest
from scipy import stats

import gpuboson as gb
from gpuboson._base import native
from gpuboson._base.stream import Stream, draw_levels, key_of

from ..oracles import unitary

U = unitary(30, 1)


@pytest.mark.parametrize("compiled", [True, False])
def test_uniforms_follow_the_documented_definition(compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr(native, "module", None)
    shots = np.array([5, 0, 1, 2**32, 2**63 - 2, 70], np.uint64)
    attempts = np.array([0, 0, 3, 0, 2**40, 0], np.uint64)
    key = np.random.SeedSequence(9).generate_state(2, np.uint64)

    def uniform(shot, attempt, word):
        counter = np.array([shot, word // 4, attempt, 2], np.uint64)
        return (
            int(np.random.Philox(key=key, counter=counter).random_raw(4)[word % 4]) >> 11
        ) / 2**53

    expected = [
        [uniform(s, a, word) for word in range(7)] for s, a in zip(shots, attempts, strict=True)
    ]
    assert Stream(9).uniforms(2, shots, attempts, 7).tolist() == expected


def test_the_key_is_that_of_numpys_seed_sequence():
    drawn = np.random.default_rng(1).integers(2**64, size=200, dtype=np.uint64).tolist()
    for seed in 0, 1, 2**32 - 1, 2**32, 2**64 - 1, 2**64, 2**200, *drawn:
        assert key_of(seed) == np.random.SeedSequence(seed).generate_state(2, np.uint64).tolist()


def test_levels():
    assert [draw_levels(m) for m in (1, 16, 17, 256, 257, 4096, 100_000)] == [1, 1, 2, 2, 3, 3, 5]


def test_neighbouring_seeds_are_unrelated():
    shots = np.arange(5000, dtype=np.uint64)
    one, two = (Stream(seed).uniforms(0, shots, None, 4).ravel() for seed in (1, 2))
    assert not set(one) & set(two)
    assert stats.pearsonr(one, two).pvalue > 1e-4


@pytest.mark.parametrize(
    "make",
    [
        lambda: None,
        lambda: 0,
        lambda: np.uint8(3),
        lambda: np.random.SeedSequence(4).spawn(2)[1],
        lambda: np.random.default_rng(5),
    ],
)
def test_the_reported_seed_repeats_the_run(make):
    result = gb.sample(U, 4, shots=20, rng=make())
    assert type(result.seed) is int
    np.testing.assert_array_equal(gb.sample(U, 4, shots=20, rng=result.seed).modes, result.modes)


def test_seeds_are_fresh_without_one_and_a_generator_moves_on():
    generator = np.random.default_rng(1)
    assert gb.sample(U, 1).seed != gb.sample(U, 1).seed
    assert gb.sample(U, 1, rng=generator).seed != gb.sample(U, 1, rng=generator).seed
    assert gb.sample(U, 1, rng=0).seed == 0


@pytest.mark.usefixtures("fast_backend")
@pytest.mark.parametrize(("trials", "count"), [(1, 1), (17, 7), (3001, 10)])
def test_every_instruction_set_makes_numpys_uniforms(trials, count):
    """The counters fill all 64 bits, so that every carry of the vectors' products is used."""
    shots, attempts = np.random.default_rng(1).integers(0, 2**63, (2, trials), np.uint64)
    stream = Stream(5, threads=2)
    expected = np.empty((trials, count))
    stream._fill(expected, 3, shots, attempts)
    np.testing.assert_array_equal(stream.uniforms(3, shots, attempts, count), expected)
