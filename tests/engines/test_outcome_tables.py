"""On every host engine and instruction set, tables of outcomes are those of the definition."""

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._engines.selector import EngineSelector
from gpuboson._exact.outcome_table import outcome_table
from gpuboson._sums import fock

from .. import devices
from ..oracles import SPLITTER, distribution_by_definition, outcomes, splitter_distribution, unitary
from ..stacks import unitaries


@pytest.mark.parametrize("count", [1, 2, 5, 11])
@pytest.mark.parametrize(
    ("modes", "state"),
    [(1, [3]), (3, [0, 0]), (19, [0, 1]), (11, [1, 1]), (5, [1, 1, 1, 1]), (3, [3, 0, 2])],
)
def test_ideal_tables_are_those_of_the_definition(backend, modes, state, count):
    stack = unitaries(max(2, modes), count)[:, :, : len(state)]
    if modes == 1:
        stack = np.exp(1j * np.arange(count)).reshape(-1, 1, 1)
    table = outcome_table(stack, state, backend=backend)
    assert list(map(tuple, table.outcomes.tolist())) == list(outcomes(modes, sum(state)))
    expected = [list(distribution_by_definition(matrix, state).values()) for matrix in stack]
    np.testing.assert_allclose(table.probabilities, expected, rtol=0, atol=1e-14)
    np.testing.assert_array_equal(table.acceptance, np.ones(count))


@pytest.mark.parametrize("name", devices.DEVICES)
def test_each_device_has_the_table_of_the_definition(backend, name):
    matrix, state, keywords = devices.arguments(name)
    stack = np.array([matrix[::-1], matrix, *(unitaries(4, 4) @ matrix)])
    table = outcome_table(stack, state, **keywords, backend=backend)
    expected = devices.exact_distribution(name)
    listed = list(map(tuple, table.outcomes.tolist()))
    assert {outcome for outcome, p in expected.items() if p > 1e-14} <= set(listed)
    assert table.probabilities[1] == pytest.approx([expected.get(s, 0) for s in listed], abs=1e-12)
    for one, probabilities in zip(stack, table.probabilities, strict=True):
        alone = outcome_table(one, state, **keywords, backend=backend)
        np.testing.assert_array_equal(alone.outcomes, table.outcomes)
        np.testing.assert_allclose(alone.probabilities, probabilities, rtol=0, atol=1e-14)


@pytest.mark.parametrize("count", [1, 8])
@pytest.mark.parametrize("state", [(200, 0), (100, 100), (400, 112)])
def test_hundreds_of_photons_keep_their_digits(backend, state, count):
    table = outcome_table([SPLITTER] * count, state, backend=backend)
    exact = splitter_distribution(*state)
    expected = [exact.get(tuple(outcome), 0) for outcome in table.outcomes.tolist()]
    np.testing.assert_allclose(table.probabilities[-1], expected, rtol=0, atol=1e-13)
    assert table.probabilities[-1, 0] == pytest.approx(expected[0], rel=1e-12, abs=0)


@pytest.mark.parametrize("count", [1, 8])
@pytest.mark.parametrize("splitter", [SPLITTER, np.array([[1, 1j], [1j, 1]]) / np.sqrt(2)])
def test_equal_terms_cancel_exactly(backend, splitter, count):
    for photons in 1, 2, 3:
        table = outcome_table([splitter] * count, [photons, photons], backend=backend)
        assert not table.probabilities[:, 1::2].any()


def test_a_permutation_has_one_outcome_of_probability_one(backend):
    table = outcome_table(np.eye(9)[::-1], 7, backend=backend)
    (place,) = np.flatnonzero(table.probabilities)
    assert (table.outcomes[place].tolist(), table.probabilities[place]) == ([0, 0] + [1] * 7, 1)


@pytest.mark.parametrize(("modes", "photons", "count"), [(10, 3, 1001), (17, 5, 11), (200, 2, 13)])
def test_threads_and_lanes_change_no_bit(fast_backend, modes, photons, count):
    stack = gb.haar_unitary(modes, columns=photons, size=count, rng=1)
    found = outcome_table(stack, threads=1).probabilities
    for threads in 2, 7:
        np.testing.assert_array_equal(outcome_table(stack, threads=threads).probabilities, found)
    for index in 0, -1:
        np.testing.assert_array_equal(outcome_table(stack[index]).probabilities, found[index])
    expected = outcome_table(stack[-1], backend="numpy").probabilities
    np.testing.assert_allclose(found[-1], expected, rtol=1e-9, atol=1e-20)


def test_a_large_table_agrees_with_permanents(backend):
    matrix = unitary(13, 1)
    table = outcome_table(matrix, 7, backend=backend, threads=3)
    assert table.probabilities.sum() == pytest.approx(1, abs=1e-12)
    some = [*range(0, len(table.outcomes), 997), *range(2**14 - 13, 2**14 + 13), -1]
    expected = gb.probability(matrix, 7, table.outcomes[some])
    np.testing.assert_allclose(table.probabilities[some], expected, rtol=1e-9)


@pytest.mark.parametrize(("modes", "photons"), [(1, 2), (2, 0), (11, 1), (4, 5)])
def test_a_distinguishable_photon_is_a_convolution(backend, modes, photons):
    generator = np.random.default_rng(1)
    before, after = list(outcomes(modes, photons)), list(outcomes(modes, photons + 1))
    distributions, chances = generator.random((3, len(before))), generator.random((3, modes))
    expected = np.zeros((3, len(after)))
    for place, state in enumerate(before):
        for mode, raised in enumerate((state + np.eye(modes, dtype=int)).tolist()):
            expected[:, after.index(tuple(raised))] += distributions[:, place] * chances[:, mode]
    engine = EngineSelector(backend).select().host
    np.testing.assert_allclose(
        engine.add_distinguishable(distributions, photons, chances), expected
    )


def test_progress_rises_and_can_stop_the_work(backend):
    engine, creation = (
        EngineSelector(backend, threads=3).select().host,
        fock.plan_creation((1,) * 5),
    )
    stack, seen = gb.haar_unitary(17, columns=5, size=1, rng=1), []
    engine.interfere(stack, creation, seen.append)
    assert seen == sorted(seen)
    assert 0 < seen[0] < seen[-1] == 1

    def interrupt(done):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        engine.interfere(stack, creation, interrupt)
