"""A collection given as an argument is read as the user meant it, or is refused by name."""

import array
import collections
import types

import numpy as np
import pandas as pd
import perceval as pcvl
import pytest

import gpuboson as gb
from gpuboson._base import memory
from gpuboson._engines.selector import _check_devices
from gpuboson._model.given_occupations import occupation_array

from ..oracles import SPLITTER, unitary

U = unitary(4, 1)
STATE = [0, 2, 0, 1]
EVENTS = gb.sample(U, STATE, shots=100, rng=1)


def masked(values, index=0):
    result = np.ma.array(values)
    result[index] = np.ma.masked
    return result


def used_up(values):
    iterator = iter(values)
    list(iterator)
    return iterator


def test_a_mapping_gives_the_photons_in_each_mode():
    assert set(gb.sample(SPLITTER, {0: 1, 1: 1}, shots=50, rng=1)) == {(2, 0), (0, 2)}
    assert list(gb.sample(SPLITTER, {})) == [(0, 0)]


TAKE_AN_INPUT = {
    "sample": lambda state: gb.sample(U, state, shots=20, rng=1).modes,
    "Sampler": lambda state: gb.Sampler(U, state, rng=1).sample(5).input_state,
    "algorithm a": lambda state: gb.reference.sample_algorithm_a(U, state, rng=1).probabilities,
    "probability": lambda state: gb.probability(U, state, EVENTS),
    "marginal": lambda state: gb.marginal_probability(U, state, [0, 1]),
    "distribution": lambda state: gb.distribution(U, state),
    "binned": lambda state: gb.binned_distribution(U, state, [[0, 1]]),
    "means": lambda state: gb.mean_occupations(U, state),
    "correlations": lambda state: gb.correlations(U, state),
    "bound": lambda state: gb.collision_bound(U, state),
    "estimate": lambda state: gb.estimate(U, state, shots=0).bytes,
    "validate": lambda state: gb.validate(U, state, EVENTS, rng=1, budget=0.01).to_dict(),
}


@pytest.mark.parametrize("call", TAKE_AN_INPUT.values(), ids=TAKE_AN_INPUT)
def test_every_function_takes_a_mapping_or_an_iterator_and_refuses_a_set(call):
    expected = call(STATE)
    np.testing.assert_equal(call({3: 1, 1: 2}), expected)
    np.testing.assert_equal(call(iter(STATE)), expected)
    with pytest.raises(gb.InputError, match=r"input_state is a set.*\{mode: count\}"):
        call({0, 1, 2, 3})


def test_a_run_stores_the_occupations_of_a_mapping(tmp_path):
    gb.run(U, {3: 1, 1: 2}, dir=tmp_path / "run", shots=100, rng=1)
    assert list(gb.load_samples(tmp_path / "run")) == list(EVENTS)


@pytest.mark.parametrize(
    "state",
    [
        collections.Counter([3, 1, 1]),
        collections.defaultdict(int, {1: 2, 3: 1, 0: 0}),
        types.MappingProxyType({np.int64(3): 1.0, 1: np.int8(2)}),
        collections.deque(STATE),
        array.array("i", STATE),
        memoryview(np.array(STATE)),
        np.ma.array(STATE, mask=False),
        np.array(STATE, object),
        pd.Series(STATE),
        pd.Series(STATE, index=[1, 2, 3, 4], dtype="Int64"),
        pd.Series(STATE, index=["mode_8", "mode_9", "mode_10", "mode_11"]),
        pd.Series(STATE, index=["up", "down", "left", "right"]),
        pd.Series(list("0201")),
        pcvl.BasicState(STATE),
        pcvl.BasicState("|0,{1}{1},0,{1}>"),
    ],
    ids=lambda state: type(state).__name__,
)
def test_each_unambiguous_form_of_an_input_is_accepted(state):
    assert gb.sample(U, state).input_state.tolist() == STATE


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ({1: 1, 4: 1}, "input_state names mode 4.*count from 1"),
        ({-1: 1}, "each mode of input_state must be a whole number"),
        ({"1": 1}, "each mode of input_state"),
        ({True: 1}, "each mode of input_state"),
        ({(0, 2, 0, 1): 1}, "give gpuboson.Superposition"),
        ({1: 0.5}, "each count of input_state"),
        ({1: -1}, "each count of input_state"),
        ({1: 10**30}, "the limit is 512"),
        ([{1: 2}], r"shape \(1, 4\)"),
        (masked([3])[0], "input_state .* whole number"),
        (np.ma.array(3, mask=True), "input_state .* whole number"),
        (pcvl.BasicState("|{0},{1},0,0>"), "different labels"),
        (pcvl.BasicState("|{a:0},{a:1},0,0>"), "different labels"),
        (pcvl.BasicState("|{P:H},{P:V},0,0>"), "polarised"),
        (pcvl.LogicalState([0, 1, 1, 0]), "qubits"),
        (pcvl.StateVector([1, 0, 0, 0]) + pcvl.StateVector([0, 1, 0, 0]), "input_state"),
    ],
    ids=str,
)
def test_a_wrong_input_is_refused(state, message):
    with pytest.raises(gb.InputError, match=message):
        gb.sample(U, state)


# Arguments in which a value's position matters: a call that takes one, and valid values.
BY_MODE = {
    "input_state": (lambda value: gb.sample(U, value).input_state, [1, 2, 0, 3]),
    "outputs": (lambda value: gb.probability(U, [6, 0, 0, 0], value), [1, 2, 0, 3]),
    "transmittance": (lambda value: gb.Noise(transmittance=value), [0.9, 0.2, 0.5, 0.1]),
    "efficiency": (lambda value: gb.Detectors(efficiency=value), [0.9, 0.2, 0.5, 0.1]),
    "dark_count": (lambda value: gb.Detectors(dark_count=value), [0.9, 0.2, 0.5, 0.1]),
    "pixels": (lambda value: gb.Detectors(pixels=value), [4, 2, 1, 3]),
    "detected": (lambda value: gb.PostSelect(detected=value), [2, 3]),
}
# Forms that would lose the order or some values, each under a part of its error message.
SPOILED = {
    "a set": set,
    "a set, which": frozenset,
    "a view of a dict": lambda values: dict(enumerate(values)).values(),
    "a view of a dict, whose": lambda values: dict.fromkeys(values).keys(),
    "a set, which keeps": lambda values: iter(set(values)),
    "a view of a dict, whose order": lambda values: iter(dict.fromkeys(values)),
    "masked entries": masked,
    "masked entries, whose": lambda values: list(masked(values)),
    "out of order": lambda values: pd.Series(values)[::-1],
    "out of order; sort": lambda values: pd.Series(values).add_prefix("mode_")[::-1],
    "bytes": lambda values: bytes(len(values)),
    "bytes, which": lambda values: bytearray(b"1" * len(values)),
    "yields nothing": used_up,
}


@pytest.mark.parametrize("name", BY_MODE)
def test_values_by_mode_are_refused_if_information_would_be_lost(name):
    call, values = BY_MODE[name]
    for message, spoil in SPOILED.items():
        with pytest.raises(gb.InputError, match=f"^{name} .*{message}"):
            call(spoil(values))
    for keep in tuple, iter, np.ma.array, pd.Series, lambda v: pd.Series(v)[::-1].sort_index():
        np.testing.assert_equal(call(keep(values)), call(values))


@pytest.mark.parametrize("name", ["transmittance", "efficiency", "dark_count", "pixels"])
def test_a_setting_takes_no_mapping(name):
    call, values = BY_MODE[name]
    with pytest.raises(gb.InputError, match=f"^{name} is a mapping.*a list with one for each"):
        call(dict(enumerate(values)))


# Arguments that list numbers, in an order that does not matter.
NUMBERS = {
    "sources": lambda value: gb.Scattershot(1, value),
    "modes": lambda value: gb.marginal_probability(U, 3, value),
    "bins": lambda value: gb.binned_distribution(U, 3, [value]),
    "devices": lambda value: sorted(_check_devices(value, "cuda")),
}


@pytest.mark.parametrize("name", NUMBERS)
def test_numbers_may_come_in_any_order_but_not_as_a_mask_or_a_mapping(name):
    call = NUMBERS[name]
    for value in (
        {3, 1},
        frozenset([1, 3]),
        {3: "a", 1: "b"}.keys(),
        iter([3, 1]),
        range(1, 4, 2),
        pd.Series([1, 3], index=[7, 2]),
        np.ma.array([1, 3]),
    ):
        np.testing.assert_equal(call(value), call([1, 3]))
    for value, message in [
        ({1: 1, 3: 0}, "a mapping"),
        (collections.Counter([1, 1, 3]), "a mapping"),
        ([False, True], "flatnonzero"),
        (np.array([False, True]), "flatnonzero"),
        (np.array([False, True], object), "flatnonzero"),
        (pd.Series([False, True]), "flatnonzero"),
        (masked([1, 3]), "masked"),
        (b"\x01\x03", "bytes"),
        ("13", "'13'"),
        (used_up([1, 3]), "yields nothing"),
    ]:
        with pytest.raises(gb.InputError, match=f"{name}.*{message}"):
            call(value)


def test_an_array_without_axes_is_one_number():
    assert gb.Scattershot(1, np.array(3)) == gb.Scattershot(1, 3)
    assert _check_devices(np.array(1), "cuda") == (1,)


TABLE = np.array([[1, 0.9, 0.8], [0.9, 1, 0.85], [0.8, 0.85, 1]])
MATRICES = {
    "sample": (lambda value: gb.sample(value, 2, shots=20, rng=1).modes, U),
    "permanent": (gb.permanent, U),
    "nearest_isometry": (gb.nearest_isometry, U),
    "visibilities": (lambda value: gb.Noise(visibilities=value), TABLE),
    "overlaps": (lambda value: gb.Noise(overlaps=value), TABLE),
}


@pytest.mark.parametrize(("call", "matrix"), MATRICES.values(), ids=MATRICES)
def test_a_matrix_is_refused_if_information_would_be_lost(call, matrix):
    hidden, frame = masked(matrix.copy(), (0, 1)), pd.DataFrame(matrix)
    for value, message in [
        (hidden, "masked"),
        (list(hidden), "masked"),
        ([list(row) for row in hidden], "masked"),
        (frame[::-1], "out of order"),
        (frame.iloc[:, ::-1], "out of order"),
        ([pd.Series(row)[::-1] for row in matrix], "out of order"),
        (set(map(tuple, matrix)), "a set"),
        ([set(row) for row in matrix], "a set"),
        ([dict(enumerate(row)) for row in matrix], "a mapping"),
        (dict(enumerate(matrix)).values(), "a view of a dict"),
    ]:
        with pytest.raises(gb.InputError, match=message):
            call(value)
    for value in np.ma.array(matrix), list(np.ma.array(matrix)), frame, frame.astype(object):
        np.testing.assert_equal(call(value), call(matrix))


def test_a_table_of_complex_numbers_as_text_is_still_a_matrix():
    assert gb.permanent(pd.DataFrame([["1j", "2"], ["3", "(4+0j)"]])) == 6 + 4j


def test_the_unused_diagonal_of_visibilities_may_be_masked():
    hidden = np.ma.array(TABLE + 5 * np.eye(3), mask=np.eye(3))
    assert gb.Noise(visibilities=hidden) == gb.Noise(visibilities=TABLE)


def test_rows_of_outcomes_may_come_in_any_order_that_is_kept():
    rows, counts = pd.DataFrame(EVENTS.occupations), EVENTS.counts()
    np.testing.assert_allclose(gb.probability(U, STATE, rows[::-1]), EVENTS.probabilities[::-1])
    expected = gb.probability(U, STATE, list(counts))
    np.testing.assert_equal(gb.probability(U, STATE, counts.keys()), expected)
    for value, message in [
        (set(counts), "outputs is a set"),
        (rows.iloc[:, ::-1], "out of order"),
        (list(masked(EVENTS.occupations.copy(), (5, 1))), "masked"),
        (masked(EVENTS.occupations.copy(), (5, 1)), "masked"),
        (pd.Series(["10", "01", "11", "00"]), "photon counts"),
    ]:
        with pytest.raises(gb.InputError, match=message):
            gb.probability(U, STATE, value)


def test_a_masked_number_is_refused():
    for call in (
        lambda number: gb.sample(U, 2, shots=number),
        lambda number: gb.haar_unitary(4, columns=number),
        lambda number: gb.PostSelect(heralds={0: number}),
        lambda number: gb.Noise(g2=number),
    ):
        with pytest.raises(gb.InputError, match="masked"):
            call(np.ma.masked)


def test_a_list_that_holds_itself_is_refused():
    endless = []
    endless.append(endless)
    with pytest.raises(gb.InputError, match="nested too deeply"):
        gb.permanent(endless)


def test_a_small_object_that_expands_to_a_huge_array_is_refused_at_once(monkeypatch):
    with pytest.raises(gb.InputError, match="memory"):
        gb.permanent(np.broadcast_to(U, (10**12, 4, 4)))
    monkeypatch.setattr(memory, "memory_left", lambda: 10**7)
    with pytest.raises(gb.InputError, match="memory"):
        occupation_array("outputs", [{0: 1}] * 1000, 100_000)


def test_a_mapping_is_an_outcome_too():
    assert gb.probability(SPLITTER, [1, 1], {0: 2, 1: 0}) == pytest.approx(0.5)
    lossy = {"noise": gb.Noise(transmittance=0.5)}
    assert gb.probability(SPLITTER, [1, 1], {}, **lossy) == pytest.approx(0.25)
    with pytest.raises(gb.InputError, match="outputs names mode 2"):
        gb.probability(SPLITTER, [1, 1], [{0: 2}, {2: 2}])


def test_outcomes_and_events_may_be_a_list_of_mappings():
    mappings = [collections.Counter(modes) for modes in EVENTS.modes.tolist()]
    for given in mappings, iter(mappings), np.array(mappings), [EVENTS[0], *mappings[1:]]:
        np.testing.assert_allclose(gb.probability(U, STATE, given), EVENTS.probabilities)
    reports = [
        gb.validate(U, STATE, one, rng=1, budget=0.01).to_dict() for one in (mappings, EVENTS)
    ]
    np.testing.assert_equal(*reports)
    with pytest.raises(gb.InputError, match="give a list of them"):
        gb.validate(U, STATE, mappings[0])


def test_counts_of_patterns_stand_for_their_patterns():
    counts = EVENTS.counts()
    expected = gb.probability(U, STATE, list(counts))
    np.testing.assert_equal(gb.probability(U, STATE, counts), expected)


def test_bins_keep_their_order():
    named = {"right": {2, 3}, "left": {0}}
    expected = gb.binned_distribution(U, STATE, [[2, 3], [0]])
    np.testing.assert_equal(gb.binned_distribution(U, STATE, named.values()), expected)
    for bins in {(2, 3), (0,)}, {(2, 3): "right"}, used_up([[0]]), [iter([0, 1])] * 2:
        with pytest.raises(gb.InputError, match="^bins (is|holds) a"):
            gb.binned_distribution(U, STATE, bins)


def test_an_index_of_samples_is_refused_if_information_would_be_lost():
    wanted = EVENTS.occupations[:, 0] > 0
    for index in masked(wanted.copy()), masked([0, 1]), pd.Series(wanted)[::-1]:
        with pytest.raises(gb.InputError, match="the index"):
            EVENTS[index]
    assert list(EVENTS[pd.Series([4, 2], index=[1, 0])]) == [EVENTS[4], EVENTS[2]]


def test_shards_and_columns_need_an_order(tmp_path):
    with pytest.raises(gb.InputError, match="shard is a set"):
        gb.run(U, 2, dir=tmp_path / "run", shard={0, 2})
    (tmp_path / "events.csv").write_text("a,b,c\n1,0,2\n0,3,0\n")
    with pytest.raises(gb.InputError, match="columns is a set"):
        gb.load_samples(tmp_path / "events.csv", columns={"a", "b", "c"})
    gb.run(U, 2, dir=tmp_path / "run", shots=10, shard=(0, 2))
    with pytest.raises(gb.InputError, match="partial must be True or False"):
        gb.load_samples(tmp_path / "run", partial="no")


def test_true_among_mode_numbers_is_refused():
    with pytest.raises(gb.InputError, match="True and False"):
        gb.marginal_probability(U, STATE, [True, 2])
