"""`outcome_table`: its outcomes and their order, post-selection, stacks, and what it refuses."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg

import gpuboson as gb
from gpuboson._engines.selector import EngineSelector
from gpuboson._exact import fock_expansion, outcome_list
from gpuboson._exact import outcome_table as module
from gpuboson._exact.outcome_table import outcome_table
from gpuboson._model.experiment_checks import check_fixed_experiment

from .. import devices
from ..oracles import SPLITTER, device_distribution, unitary
from ..stacks import leaky, unitaries

CLICKS = gb.Detectors(threshold=True)
RULES = {"detected": (2, 4), "heralds": {1: 1}}


def listed(table):
    return list(map(tuple, table.outcomes.tolist()))


def rotation(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


@pytest.fixture
def _small_blocks(monkeypatch):
    monkeypatch.setattr(module, "_BLOCK_ENTRIES", 100)


@pytest.mark.parametrize("state", [[1, 1, 1, 0, 0, 0], [2, 0, 1, 0, 0, 1]])
def test_the_table_is_percevals_in_its_order(state):
    import perceval as pcvl
    from perceval.backends import SLOSBackend

    matrix, slos = unitary(6, 1), SLOSBackend()
    slos.set_circuit(pcvl.Unitary(pcvl.Matrix(matrix)))
    slos.set_input_state(pcvl.BasicState(state))
    table = outcome_table(matrix, state)
    assert listed(table) == [tuple(s) for s in pcvl.allstate_iterator(pcvl.BasicState(state))]
    np.testing.assert_allclose(table.probabilities, slos.all_prob(), rtol=0, atol=1e-14)
    assert (type(table.acceptance), table.acceptance) == (float, 1)


@pytest.mark.parametrize("name", devices.DEVICES)
class TestEachDevice:
    def test_the_outcomes_are_in_order_and_the_same_for_any_matrix(self, name):
        matrix, state, keywords = devices.arguments(name)
        table = outcome_table(matrix, state, **keywords)
        assert listed(table) == sorted(set(listed(table)), key=lambda s: (sum(s), s), reverse=True)
        assert table.outcomes.dtype == np.int32
        assert (table.probabilities > 0).all()
        outcome_list._cache.clear()
        of_identity = outcome_table(np.eye(4), state, **keywords)
        assert listed(of_identity) == listed(table)
        assert of_identity.probabilities.sum() == pytest.approx(1)

    def test_post_selection(self, name):
        matrix, state, keywords = devices.arguments(name)
        keywords["postselect"] = gb.PostSelect(**RULES)
        stack = np.array([*(unitaries(4, 3) @ matrix), matrix])
        table = outcome_table(stack, state, **keywords)
        expected, acceptance = devices.kept_distribution(name, **RULES)
        assert all(2 <= sum(s) <= 4 and s[1] == 1 for s in listed(table))
        assert table.probabilities[-1] == pytest.approx([expected[s] for s in listed(table)])
        assert table.acceptance[-1] == pytest.approx(acceptance)
        for index, one in enumerate(stack):
            alone = outcome_table(one, state, **keywords)
            np.testing.assert_allclose(table.probabilities[index], alone.probabilities, rtol=1e-10)
            assert table.acceptance[index] == pytest.approx(alone.acceptance, rel=1e-12)

    @pytest.mark.parametrize("rules", [None, gb.PostSelect(**RULES)])
    @pytest.mark.parametrize("count", [0, 1])
    def test_a_stack_of_one_or_none(self, name, count, rules):
        matrix, state, keywords = devices.arguments(name)
        alone = outcome_table(matrix, state, **keywords, postselect=rules)
        table = outcome_table(matrix[None][:count], state, **keywords, postselect=rules)
        assert listed(table) == listed(alone)
        assert table.probabilities.shape == (count, len(alone.outcomes))
        assert table.acceptance.shape == (count,)
        np.testing.assert_allclose(table.probabilities, alone.probabilities[None][:count])


@pytest.mark.parametrize("blocks", [100, 2**17])
@pytest.mark.parametrize(
    ("state", "noise"),
    [
        ([1, 1, 1], {}),
        ([2, 0, 1], {"g2": 0.1, "brightness": 0.9, "indistinguishability": 0.8}),
        ([1, 1, 1], {"overlaps": devices.OVERLAPS}),
        ([4, 1, 0], {"overlaps": devices.OVERLAPS[:2, :2]}),
    ],
)
def test_matrices_with_and_without_loss_share_a_stack(state, noise, blocks, monkeypatch):
    monkeypatch.setattr(module, "_BLOCK_ENTRIES", blocks)
    plain = unitaries(3, 3)
    stack = np.array(
        [plain[0], leaky(plain)[1], 0.5 * plain[2], plain[1] * [1, 0, 1], plain[0] * 0]
    )
    table = outcome_table(stack, state, lossy=True, noise=gb.Noise(**noise))
    for matrix, found in zip(stack, table.probabilities, strict=True):
        alone = outcome_table(matrix, state, lossy=True, noise=gb.Noise(**noise))
        np.testing.assert_allclose(found, alone.probabilities, rtol=0, atol=1e-13)
    if sum(state) == 3:
        expected = device_distribution(stack[1], state, True, noise)
        assert table.probabilities[1] == pytest.approx([expected[s] for s in listed(table)])
    assert table.probabilities[-1, -1] == pytest.approx(1)


@pytest.mark.parametrize("rules", [None, gb.PostSelect(min_photons=2)])
@pytest.mark.parametrize("noise", [None, gb.Noise(0.9, 0.05, 0.9)])
@pytest.mark.parametrize(
    "detectors",
    [CLICKS, gb.Detectors(pixels=[2, None, 1, 9], dark_count=[0.1, 0.2, 0, 0.1])],
)
def test_a_grid_gives_the_same_table(detectors, noise, rules, monkeypatch):
    device = {"detectors": detectors, "noise": noise, "postselect": rules}
    stack = unitaries(4, 2)
    expected = outcome_table(stack, 3, **device)
    monkeypatch.setattr(module, "prefers_bins", lambda _: True)
    for gives_up in False, True:
        if gives_up:
            monkeypatch.setattr(module, "probabilities_by_bins", lambda *_: None)
        found = outcome_table(stack, 3, **device)
        assert listed(found) == listed(expected)
        np.testing.assert_allclose(found.probabilities, expected.probabilities, atol=1e-12)
        np.testing.assert_allclose(found.acceptance, expected.acceptance)


def test_clicks_of_more_photons_than_any_list_of_fock_states_could_hold():
    table = outcome_table(unitaries(8, 1)[:0], [3] * 8, detectors=CLICKS, noise=gb.Noise(g2=0.01))
    assert table.probabilities.shape == (0, 255)


def test_the_outcomes_cannot_be_changed_for_later_calls():
    outcomes = outcome_table(SPLITTER).outcomes
    with pytest.raises(ValueError, match="read-only"):
        outcomes[0] = 7
    with pytest.raises(ValueError, match="WRITEABLE"):
        outcomes.setflags(write=True)
    assert outcome_table(SPLITTER).outcomes is not outcomes


def test_the_cache_of_outcomes_is_bounded(monkeypatch):
    monkeypatch.setattr(outcome_list, "_MOST_CACHED_BYTES", 20_000)
    monkeypatch.setattr(outcome_list, "_cache", {})
    for modes in range(2, 30):
        outcome_table(np.eye(modes), 2)
        assert 0 < sum(one.nbytes for one in outcome_list._cache.values()) <= 20_000


@pytest.mark.usefixtures("_small_blocks")
class TestABadMatrixIsNamed:
    def test_if_interference_forbids_what_is_kept(self):
        stack = [np.eye(2)] * 40 + [rotation(np.pi / 4)]
        with pytest.raises(gb.InputError, match="^matrix 40 of the stack: post-selection cannot"):
            outcome_table(stack, postselect=gb.PostSelect(collision_free=True))
        with pytest.raises(gb.InputError, match="^post-selection cannot"):
            outcome_table(stack[-1], postselect=gb.PostSelect(collision_free=True))

    def test_if_too_few_digits_are_left(self):
        stack = [
            scipy.linalg.block_diag(*(rotation(np.pi / 4 + k * error) for k in (1, 2)))
            for error in (0.1, 1e-5, 1e-12)
        ]
        device = {"detectors": CLICKS, "postselect": gb.PostSelect(detected=3)}
        table = outcome_table(stack[:2], **device)
        assert table.probabilities[1] == pytest.approx([0.1, 0.1, 0.4, 0.4], rel=1e-8)
        with pytest.raises(gb.InputError, match="^matrix 2 of the stack: .*too few digits"):
            outcome_table(stack, **device)

    def test_if_the_acceptance_underflows(self):
        stack = unitary(4, 1) * np.array([1, 1e-40, 3e-52])[:, None, None]
        device = {"lossy": True, "postselect": gb.PostSelect(detected=3)}
        table = outcome_table(stack[:2], 3, **device)
        np.testing.assert_allclose(table.probabilities[1], table.probabilities[0], rtol=1e-9)
        np.testing.assert_allclose(table.acceptance, [1, 1e-240])
        with pytest.raises(gb.InputError, match="^matrix 2 of the stack: .*underflow"):
            outcome_table(stack, 3, **device)


def test_an_expansion_that_cancels_names_its_matrix(monkeypatch):
    expand = fock_expansion._expand
    monkeypatch.setattr(fock_expansion, "_expand", lambda *all: expand(*all) - [[0], [1e-6]])
    with pytest.raises(gb.InputError, match="^matrix 1 of the stack: .*cancel too far"):
        outcome_table(unitaries(4, 2), 3, noise=gb.Noise(overlaps=devices.OVERLAPS))


@pytest.mark.usefixtures("_small_blocks")
def test_blocks_cover_the_stack_and_report_progress():
    stack, seen = unitaries(4, 12), []
    experiment = check_fixed_experiment(stack, 3, stack=True)
    blocks = list(module.outcome_blocks(experiment, EngineSelector(), seen.append, ""))
    assert [part for part, _ in blocks] == [slice(0, 5), slice(5, 10), slice(10, 12)]
    joined = np.vstack([table.probabilities for _, table in blocks])
    np.testing.assert_array_equal(joined, outcome_table(stack, 3).probabilities)
    assert seen == sorted(seen)
    assert seen[-1] == 1


@pytest.mark.parametrize(
    "device",
    [{}, {"noise": gb.Noise(0.9, 0, 0.9), "detectors": CLICKS}, {"lossy": True}],
    ids=["ideal", "noisy", "lossy"],
)
def test_memory_stays_within_three_stacks_and_the_result(device):
    stack = np.tile(unitaries(10, 10), (1000, 1, 1))
    tracemalloc.start()
    try:
        table = outcome_table(stack, 3, **device)
        assert tracemalloc.get_traced_memory()[1] < 3 * stack.nbytes + table.probabilities.nbytes
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(table.probabilities[-10:], table.probabilities[:10], atol=1e-15)


@pytest.mark.parametrize(
    ("shape", "device", "message"),
    [
        ((400, 20), {}, r"10\^34 outcomes.*`sample`"),
        ((400, 20), {"detectors": CLICKS}, "outcomes.*`sample`"),
        ((5000, 16, 6), {}, "5,000 matrices.*a part of the stack"),
        ((5000, 16, 6), {"noise": gb.Noise(0.9)}, "5,000 matrices.*a part of the stack"),
    ],
)
def test_a_result_that_cannot_fit_is_refused_before_any_sum(shape, device, message, monkeypatch):
    monkeypatch.setattr("gpuboson._base.memory.memory_left", lambda: 10**9)
    monkeypatch.setattr(module.FockMethod, "probabilities", None)
    with pytest.raises(gb.InputError, match=message):
        outcome_table(np.broadcast_to(np.eye(*shape[-2:]), shape), **device)


def test_what_is_not_supported_is_refused_by_name():
    with pytest.raises(gb.BackendError, match="cuda engine has no tables"):
        outcome_table(SPLITTER, backend="cuda")
    with pytest.raises(gb.InputError, match="Scattershot"):
        outcome_table(SPLITTER, gb.Scattershot(1))
    with pytest.raises(gb.InputError, match="takes no stack.*outcome_table"):
        gb.distribution([SPLITTER, SPLITTER])
