"""The exact results of a stack of matrices, against single calls and against the definition."""

import collections
import math
import sys
import tracemalloc

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._exact import (
    binned,
    generating,
    grid,
    pattern,
    probability,
    stack_reports,
    stack_tables,
)
from gpuboson._exact.amplitude import amplitude
from gpuboson._model import stack as model_stack

from .. import devices
from ..devices import DEVICES, LEAKY
from ..oracles import SPLITTER, fourier, random_overlaps, unitary

CLICKS = gb.Detectors(threshold=True)
NOISY = gb.Noise(indistinguishability=0.9)
UNEQUAL = gb.Noise(overlaps=random_overlaps(13, 1))
BINS = [[0, 3], [2]]


def haar(count, modes, columns=None, seed=0):
    normal = np.random.default_rng(seed).normal(size=(count, modes, columns or modes, 2))
    return np.linalg.qr(normal.view(complex)[..., 0])[0]


def stack_of(name):
    """Returns the device's arguments, with a stack that also has zeros and exact interference."""
    matrix, state, keywords = devices.arguments(name)
    stack = np.array([matrix, unitary(4, 5), fourier(4), np.kron(np.eye(2), SPLITTER), np.eye(4)])
    if matrix is LEAKY:  # they differ in their loss, and the Fourier matrix has none
        stack[1] *= 0.8
        stack[3] *= np.array([0.9, 0.5, 1, 0.7])[:, None]
        stack[4] *= [0.3, 0, 0.9, 1]
    return stack, state, keywords


def assert_as_singly(function, stack, *arguments, tolerance=1e-13, **keywords):
    """Checks a stack's result against a call for each matrix, and returns it."""
    found = function(stack, *arguments, **keywords)
    expected = np.array([function(matrix, *arguments, **keywords) for matrix in stack])
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=tolerance)
    return found


@pytest.fixture(params=["by tables", "by permanents"])
def _with_and_without_full_distribution(request, monkeypatch):
    """Forces the method of small devices, and then the methods of large ones."""
    if request.param == "by permanents":
        monkeypatch.setattr(stack_tables, "fock_work_or_infinity", lambda _: math.inf)
    else:
        monkeypatch.setattr(stack_tables, "fock_work_or_infinity", lambda _: 0)


@pytest.mark.usefixtures("_with_and_without_full_distribution")
@pytest.mark.parametrize("name", DEVICES)
class TestEachDevice:
    def test_probability(self, name):
        stack, state, keywords = stack_of(name)
        expected = {**devices.exact_distribution(name), (9, 0, 0, 0): 0}
        found = assert_as_singly(gb.probability, stack, state, list(expected), **keywords)
        assert found[0] == pytest.approx(list(expected.values()), rel=1e-9, abs=1e-15)

    def test_probability_among_kept_shots(self, name):
        stack, state, keywords = stack_of(name)
        rules = {"detected": (2, 4), "heralds": {1: 1}}
        expected = {**devices.kept_distribution(name, **rules)[0], (3, 0, 0, 0): 0}
        keywords["postselect"] = gb.PostSelect(**rules)
        found = assert_as_singly(gb.probability, stack[:2], state, list(expected), **keywords)
        assert found[0] == pytest.approx(list(expected.values()), rel=1e-9, abs=1e-15)

    def test_binned_distribution(self, name):
        stack, state, keywords = stack_of(name)
        found = assert_as_singly(
            gb.binned_distribution, stack, state, BINS, tolerance=1e-11, **keywords
        )
        expected = np.zeros(found.shape[1:])
        for outcome, p in devices.exact_distribution(name).items():
            if p > 1e-15:
                expected[outcome[0] + outcome[3], outcome[2]] += p
        assert found[0] == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("rules", [{}, {"heralds": {1: 1}}])
@pytest.mark.parametrize("name", DEVICES)
def test_the_moments_of_each_device(name, rules):
    stack, state, keywords = stack_of(name)
    stack, keywords["postselect"] = stack[:2] if rules else stack, gb.PostSelect(**rules)
    expected, _ = devices.kept_distribution(name, **rules)
    outcomes, weights = np.array(list(expected)), np.clip(list(expected.values()), 0, 1)
    means = assert_as_singly(gb.mean_occupations, stack, state, **keywords)
    covariances = assert_as_singly(gb.correlations, stack, state, **keywords)
    assert means[0] == pytest.approx(weights @ outcomes, abs=1e-11)
    assert covariances[0] == pytest.approx(
        np.cov(outcomes.T, aweights=weights, bias=True), abs=1e-11
    )


FUNCTIONS = {
    "probability": lambda stack, **more: gb.probability(stack, 2, [[[1, 1, 0, 0]]] * 3, **more),
    "means": lambda stack, **more: gb.mean_occupations(stack, 2, **more),
    "correlations": lambda stack, **more: gb.correlations(stack, 2, **more),
    "bins": lambda stack, **more: gb.binned_distribution(stack, 2, BINS, **more),
}


@pytest.mark.parametrize("keywords", [{}, {"noise": NOISY}, {"lossy": True, "detectors": CLICKS}])
@pytest.mark.parametrize("name", FUNCTIONS)
class TestEachFunction:
    def test_stacks_of_one_and_of_none(self, name, keywords):
        function, stack = FUNCTIONS[name], haar(1, 4)
        shape = assert_as_singly(function, stack, **keywords).shape
        assert function(stack[:0], **keywords).shape == (0, *shape[1:])

    @pytest.mark.usefixtures("_with_and_without_full_distribution")
    def test_blocks_change_nothing(self, name, keywords, monkeypatch):
        function, stack = FUNCTIONS[name], haar(7, 4)
        expected = function(stack, **keywords)
        monkeypatch.setattr(model_stack, "_BLOCK_ENTRIES", 50)
        assert function(stack, **keywords) == pytest.approx(expected, abs=1e-13)

    def test_a_bad_matrix_is_named(self, name, keywords):
        stack = haar(5, 4)
        stack[3] *= 2
        with pytest.raises(gb.InputError, match=r"^matrix 3 of the stack"):
            FUNCTIONS[name](stack, **keywords)


@pytest.mark.usefixtures("_with_and_without_full_distribution")
@pytest.mark.parametrize("name", ["probability", "means", "correlations"])
def test_a_matrix_whose_post_selection_keeps_nothing_is_named(name):
    stack = haar(5, 4)
    stack[3] = np.kron(np.eye(2), SPLITTER)
    with pytest.raises(gb.InputError, match=r"matrix 3 of the stack.*keeps no outcome"):
        FUNCTIONS[name](stack, postselect=gb.PostSelect(heralds={0: 1}))


@pytest.mark.parametrize("noise", [None, gb.Noise(transmittance=0.5), NOISY])
def test_no_photons_and_no_outcomes(noise):
    stack = haar(3, 4)
    found = gb.probability(stack, 0, [[0, 0, 0, 0], [1, 0, 0, 0]], noise=noise)
    assert found.tolist() == [[1, 0]] * 3
    assert gb.probability(stack, 2, np.zeros((0, 4), int), noise=noise).shape == (3, 0)
    assert not gb.correlations(stack, 0, noise=noise, detectors=CLICKS).any()
    assert not gb.correlations(stack, 0, noise=noise).any()
    assert gb.binned_distribution(stack, 0, BINS, noise=noise).tolist() == [[[1]]] * 3
    assert gb.binned_distribution(stack, 2, [], noise=noise) == pytest.approx([1] * 3)


class TestMidSizeDevices:
    """Their full distributions are too large, so they take the methods that large devices use."""

    STACK = haar(3, 30, 6)
    OUTCOMES = tuple(dict.fromkeys(range(3, 3 + size), 1) for size in (6, 5, 2, 0))

    @pytest.mark.parametrize(
        "keywords",
        [
            {"noise": gb.Noise(transmittance=1e-4)},
            {"noise": gb.Noise(0.9, 0.02, 0.9, 0.3)},
            {"noise": gb.Noise(0.9, 0.02, 0.9, 1e-3), "detectors": gb.Detectors(0.9, 1e-4, True)},
            {"noise": NOISY, "detectors": gb.Detectors(pixels=3)},
            {"detectors": CLICKS},
            {"detectors": gb.Detectors(np.linspace(0.2, 1, 30))},
            {"noise": gb.Noise(transmittance=0.1), "postselect": gb.PostSelect(min_photons=5)},
        ],
    )
    def test_each_probability_keeps_its_digits(self, keywords):
        outcomes = [*self.OUTCOMES, {0: 2, 29: 3}]
        assert_as_singly(gb.probability, self.STACK, 6, outcomes, tolerance=0, **keywords)

    def test_matrices_of_very_unequal_loss_keep_their_digits(self):
        stack = self.STACK * np.array([1, 1e-3, 1e-12])[:, None, None]
        keywords = {"lossy": True, "tolerance": 0}
        assert_as_singly(gb.probability, stack, 6, self.OUTCOMES, **keywords)
        assert_as_singly(gb.probability, stack, 6, self.OUTCOMES, noise=NOISY, **keywords)
        assert_as_singly(gb.binned_distribution, stack, 6, [range(15), range(15, 28)], **keywords)
        assert_as_singly(gb.mean_occupations, stack, 6, detectors=CLICKS, **keywords)

    def test_only_the_matrices_that_fail_their_check_are_redone(self, monkeypatch):
        """Errors are put into the values of F for one matrix of the block."""
        real, singles = generating.GeneratingFunction.values, collections.Counter()

        def with_errors(function, *arguments):
            values = real(function, *arguments)
            if len(function) == 3:
                values.mantissas[1] *= -1
            return values

        def counted(module, name):
            original = getattr(module, name)
            monkeypatch.setattr(module, name, lambda *all: singles.update([name]) or original(*all))

        arguments = [(gb.probability, self.OUTCOMES[0]), (gb.binned_distribution, BINS)]
        expected = [f(self.STACK, 6, more, noise=NOISY) for f, more in arguments]
        monkeypatch.setattr(generating.GeneratingFunction, "values", with_errors)
        counted(stack_reports, "log_reports")
        counted(binned, "_of_one_matrix")
        for (function, more), values in zip(arguments, expected, strict=True):
            assert function(self.STACK, 6, more, noise=NOISY) == pytest.approx(values, rel=1e-9)
        assert singles == {"log_reports": 1, "_of_one_matrix": 1}

    @pytest.mark.parametrize("module", [pattern, grid])
    def test_a_matrix_whose_sums_cancel_too_far_is_named(self, module, monkeypatch):
        monkeypatch.setattr(module, "ACCURACY", 1e-30)
        monkeypatch.setattr("gpuboson._exact.accuracy.ACCURACY", 1e-30)
        function, more = gb.binned_distribution, BINS
        if module is pattern:
            function, more = gb.probability, dict.fromkeys(range(8), 1)
        with pytest.raises(gb.InputError, match=r"^matrix 0 of the stack.*cancel too far"):
            function(haar(2, 200, 8), 8, more, noise=NOISY)

    def test_an_impossible_outcome_is_exactly_0(self):
        stack = np.array([np.kron(np.eye(10), unitary(3, seed)) for seed in range(3)])
        outcomes = [{0: 2, 1: 2, 3: 2}, {0: 1, 20: 1}]
        for noise in None, NOISY, gb.Noise(transmittance=0.5):
            assert not gb.probability(stack, 6, outcomes, noise=noise).any()


def test_stacks_of_large_sparse_and_bunched_outcomes():
    blocks = [np.kron(np.eye(8), unitary(3, seed)) for seed in range(2)]
    stack = np.array([*blocks, unitary(24, 1)])
    outcomes = [[1] * 15 + [0] * 9, [2, 1, 0] * 5 + [0] * 9, [0] * 9 + [1] * 15]
    found = assert_as_singly(gb.probability, stack, 15, outcomes, tolerance=0)
    assert (found > 0).tolist() == [[True, True, False]] * 2 + [[True] * 3]
    assert_as_singly(gb.probability, stack[:2], 24, [2, 1, 0] * 8, tolerance=0)
    splitters = np.array([SPLITTER, unitary(2, 1)])
    assert_as_singly(gb.probability, splitters, [20, 20], [[21, 19], [20, 20]], tolerance=1e-22)


@pytest.mark.parametrize("function", [gb.probability, amplitude])
def test_shots_are_shared_by_all_the_matrices(function):
    stack, source = haar(3, 5), gb.Scattershot(2)
    shots = gb.sample(stack[0], source, shots=9, rng=1)
    assert assert_as_singly(function, stack, source, shots).shape == (3, 9)


@pytest.mark.parametrize("rules", [None, gb.PostSelect(min_photons=1)])
@pytest.mark.parametrize("noise", [gb.Noise(transmittance=0.6), gb.Noise(0.9, 0, 0.8)])
@pytest.mark.usefixtures("_with_and_without_full_distribution")
def test_noisy_scattershot(noise, rules):
    stack, source = haar(2, 4), gb.Scattershot(2, 3)
    shots = gb.sample(stack[0], source, shots=9, rng=1, noise=noise, postselect=rules)
    assert_as_singly(gb.probability, stack, source, shots, noise=noise, postselect=rules)


@pytest.mark.usefixtures("_with_and_without_full_distribution")
@pytest.mark.parametrize(
    ("function", "state", "keywords"),
    [
        (amplitude, [2, 1, 0, 0], {}),
        (amplitude, gb.Scattershot(2), {}),
        (gb.probability, 3, {}),
        (gb.probability, 3, {"noise": gb.Noise(transmittance=0.5)}),
        (gb.probability, 3, {"detectors": CLICKS, "postselect": gb.PostSelect(heralds={0: 0})}),
        (gb.probability, 3, {"noise": NOISY, "detectors": gb.Detectors(0.8, [0, 0.1, 0.1, 0.2])}),
        (gb.probability, gb.Scattershot(2), {"lossy": True}),
        (gb.probability, gb.Scattershot(2, 3), {"noise": NOISY}),
    ],
)
def test_each_matrix_is_paired_with_its_own_shots(function, state, keywords, monkeypatch):
    stack = haar(5, 4) * ([0.9, 0.6, 1, 0.8] if "lossy" in keywords else 1)
    shots = gb.sample(stack, state, shots=4, rng=1, **keywords)
    monkeypatch.setattr(model_stack, "_BLOCK_ENTRIES", 150)
    found = function(stack, state, shots, **keywords)
    expected = [function(stack[b], state, shots[b], **keywords) for b in range(5)]
    assert found == pytest.approx(np.array(expected), rel=1e-9, abs=0)
    of_one_matrix = function(stack[2], state, shots, **keywords)
    assert of_one_matrix.shape == (5, 4)
    assert of_one_matrix[2] == pytest.approx(expected[2], rel=1e-9, abs=0)
    assert function(stack[:0], state, shots[:0], **keywords).shape == (0, 4)


@pytest.mark.parametrize("function", [gb.probability, amplitude])
def test_shots_that_do_not_fit_the_stack_are_refused(function):
    shots = gb.sample(haar(3, 4), 2, shots=2, rng=1)
    for count in 1, 2:
        with pytest.raises(gb.InputError, match=f"shots of 3 matrices, but the stack has {count};"):
            function(haar(count, 4), 2, shots)
    with pytest.raises(gb.InputError, match="outputs has 4 modes, but the matrix has 5 rows"):
        function(haar(3, 5), 2, shots)


def python_calls(function):
    """Returns how many Python and C functions `function` calls, once it has filled its caches."""
    function()
    calls = []
    sys.setprofile(lambda _frame, event, _argument: event.endswith("call") and calls.append(1))
    try:
        function()
    finally:
        sys.setprofile(None)
    return len(calls)


UNIFORM = {
    "ideal": {},
    "loss": {"noise": gb.Noise(transmittance=0.7), "detectors": gb.Detectors(0.9)},
    "sources": {"noise": gb.Noise(0.9, 0.02, 0.9)},
    "clicks": {"detectors": CLICKS},
    "dark pixels": {"noise": NOISY, "detectors": gb.Detectors(0.8, 0.01, pixels=2)},
}


@pytest.mark.usefixtures("_with_and_without_full_distribution")
@pytest.mark.parametrize("device", UNIFORM)
@pytest.mark.parametrize(
    "name", ["probability", "heralded", "means", "heralded means", "correlations", "bins"]
)
def test_the_python_calls_do_not_grow_with_the_stack(name, device):
    rules = {"postselect": gb.PostSelect(heralds={0: 1})} if "heralded" in name else {}
    outcomes = [[1, 1, 0, 0], [1, 0, 0, 0]]
    function = {
        **FUNCTIONS,
        "probability": lambda stack, **more: gb.probability(stack, 2, outcomes, **more),
    }[{"heralded": "probability", "heralded means": "means"}.get(name, name)]
    few = haar(4, 4)
    few_calls, many_calls = (
        python_calls(lambda stack=stack: function(stack, **UNIFORM[device], **rules))
        for stack in (few, np.tile(few, (8, 1, 1)))
    )
    assert many_calls <= few_calls + 10


def test_progress_rises_to_the_end(monkeypatch):
    seen = []
    monkeypatch.setattr(probability.Bar, "update", lambda _, done: seen.append(done))
    monkeypatch.setattr(model_stack, "_BLOCK_ENTRIES", 500)
    for noise in None, NOISY:
        seen.clear()
        gb.probability(haar(9, 30, 6), 6, dict.fromkeys(range(6), 1), noise=noise, progress=True)
        assert len(set(seen)) > 3
        assert np.diff(seen).min() > -1e-12
        assert seen[-1] == pytest.approx(1)


@pytest.mark.parametrize(
    "call",
    [
        lambda stack: gb.probability(stack, 13, dict.fromkeys(range(13), 1), noise=NOISY),
        lambda stack: gb.binned_distribution(stack, 13, [[0], [1], [2], [3]]),
        lambda stack: gb.correlations(
            stack, 13, noise=UNEQUAL, detectors=gb.Detectors(1e-3, threshold=True)
        ),
    ],
)
def test_the_work_limit_is_for_the_whole_stack(call):
    stack = np.broadcast_to(unitary(30, 1)[:, :13], (10_000, 30, 13))
    with pytest.raises(gb.InputError, match=r"stack of 10,000 matrices.*a part of the stack"):
        call(stack)


def test_results_that_cannot_fit_are_refused(monkeypatch):
    monkeypatch.setattr("gpuboson._base.memory.memory_left", lambda: 10**9)
    stack = haar(1000, 500, 2)
    outcomes = np.broadcast_to([1, 1], (200_000, 2))
    for call in (
        lambda: gb.correlations(stack),
        lambda: gb.binned_distribution(stack, 2, np.arange(12)[:, None]),
        lambda: gb.probability(haar(1000, 2), 2, outcomes),
        lambda: amplitude(haar(1000, 2), 2, outcomes),
    ):
        with pytest.raises(gb.InputError, match=r"stack of 1,000 matrices would take .* memory"):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("device", ["ideal", "loss", "clicks"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_memory_stays_within_three_times_the_stack_and_the_result(name, device):
    stack = haar(100_000, 4)
    tracemalloc.start()
    try:
        found = FUNCTIONS[name](stack, **UNIFORM[device])
        assert tracemalloc.get_traced_memory()[1] < 3 * stack.nbytes + found.nbytes
    finally:
        tracemalloc.stop()
