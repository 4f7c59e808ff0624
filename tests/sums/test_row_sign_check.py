"""The check sum reveals a fault in a sum with signs on the rows, and no result comes from one."""

import numpy as np
import pytest
import scipy.linalg

import gpuboson as gb
from gpuboson._base.progress import no_progress
from gpuboson._engines import mixed, numpy_engine, self_check
from gpuboson._engines.cpu import CpuBatch, CpuEngine, CpuMatrix
from gpuboson._engines.numpy_engine import NumpyEngine
from gpuboson._sums.row_signs import Kind, RowSignSum, roots_at

from ..oracles import assert_close, unitary

U = unitary(18, 1)
OUTCOME = [2, 2, 3] + [1] * 11 + [0] * 4
CALLS = {
    "a permanent": lambda **engine: gb.permanent(U, **engine),
    "minors": lambda **engine: gb.permanent_minors(U[1:], **engine),
    "a probability": lambda **engine: gb.probability(U, [1] * 18, OUTCOME, **engine),
    "shots": lambda **engine: gb.sample(U, shots=2, rng=1, **engine).probabilities,
}

# Each fault returns a corrupted sum, given the correct one and the part of it from some terms.
FAULTS = {
    "terms are lost": lambda sums, part: sums - part,
    "terms are counted twice": lambda sums, part: sums + part,
    "terms are off by a millionth": lambda sums, part: sums + 1e-6 * part,
    "a term is not a number": lambda sums, part: sums + np.nan,
}


@pytest.fixture
def inject(monkeypatch):
    """Corrupts the next `times` sums of 18 columns that an engine adds up for Python."""

    def inject(engine_class, fault, times):
        corrupted = []

        def add_up(engine, wanted, on_progress, real=engine_class.add_up):
            sums = real(engine, wanted, on_progress)
            if wanted.columns == 18 and len(corrupted) < times:
                corrupted.append(wanted.kind)
                part = real(engine, wanted.over(wanted.terms[256:512]), no_progress)
                sums[0, :-1] = FAULTS[fault](sums[0, :-1], part[0, :-1])
            return sums

        monkeypatch.setattr(engine_class, "add_up", add_up)
        return corrupted

    return inject


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("call", CALLS)
def test_a_transient_fault_is_repeated_and_reported(inject, call, fault):
    expected = CALLS[call](backend="cpu")
    inject(NumpyEngine, fault, times=1)
    with pytest.warns(UserWarning, match="18 columns failed its own check, and passed"):
        assert_close(CALLS[call](backend="numpy"), expected, 1e-11)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("call", CALLS)
def test_a_persistent_fault_is_an_error_after_one_repeat(inject, call, fault):
    corrupted = inject(NumpyEngine, fault, times=9)
    with pytest.raises(gb.BackendError, match="failed its own check twice.*selftest --report"):
        CALLS[call](backend="numpy")
    assert len(corrupted) == 2


@pytest.mark.parametrize("call", ["a permanent", "minors"])
def test_the_vector_engine_is_judged_alike(inject, call):
    inject(CpuEngine, "terms are lost", times=9)
    with pytest.raises(gb.BackendError, match="failed its own check twice"):
        CALLS[call](backend="cpu")


@pytest.mark.parametrize("call", ["a probability", "shots"])
def test_a_wrong_root_of_unity_is_caught(monkeypatch, call):
    def wrong_roots(terms, orders):
        z = roots_at(terms, orders)
        return np.where(np.isclose(z, np.exp(2j * np.pi / 3)), z * np.exp(1e-6j), z)

    monkeypatch.setattr(numpy_engine, "roots_at", wrong_roots)
    with pytest.raises(gb.BackendError, match="failed its own check twice"):
        CALLS[call](backend="numpy")


def test_minors_that_a_kernel_marks_as_failed_are_repeated(monkeypatch):
    expected, failures = CALLS["shots"](), [True]

    def double_minors(batch, k, on_progress, real=CpuBatch.double_minors):
        minors = real(batch, k, on_progress)
        if k == 18 and failures and failures.pop():
            minors[1] = np.nan
        return minors

    monkeypatch.setattr(CpuBatch, "double_minors", double_minors)
    with pytest.warns(UserWarning, match="and passed"):
        np.testing.assert_array_equal(CALLS["shots"](), expected)
    failures += True, True
    with pytest.raises(gb.BackendError, match="twice"):
        CALLS["shots"]()


def test_a_permanent_that_a_kernel_marks_as_failed_is_summed_again(monkeypatch):
    expected, calls = CALLS["a probability"](), []

    def permanents(matrix, modes, columns, on_progress):
        calls.append(len(modes))
        return np.full(len(modes), complex(np.nan))

    monkeypatch.setattr(CpuMatrix, "permanents", permanents)
    assert CALLS["a probability"]() == pytest.approx(expected, rel=1e-11, abs=0)
    assert calls == [1]


def test_errors_that_all_terms_share_pass_in_float32():
    """Near the identity the terms are all alike, so their errors do not average out."""
    generator, rng = unitary(48, 1), np.random.default_rng(1)
    matrix = scipy.linalg.expm(0.03j * (generator + generator.conj().T))
    orders = [rng.permutation(26) for _ in range(24)]
    rows = mixed.unit_columns(np.stack([matrix[np.sort(o[:-1])][:, o] for o in orders]))[0]
    whole = RowSignSum(rows, (1,) + (2,) * 24, Kind.FLOAT_MINORS, range(2**24))
    sums, rounding = CpuEngine(None).add_up(whole, no_progress), mixed.rounding(26, 1)
    assert not self_check.fails_check(whole, sums, rounding).any()


@pytest.mark.parametrize(("roundings", "fails"), [(1, False), (8, True)])
def test_a_very_long_sum_may_have_one_rounding_error_in_every_term(roundings, fails):
    """Each of the 2^54 terms of the identity's check sum has the modulus 1."""
    whole = RowSignSum(
        np.eye(55, dtype=complex)[None], (1,) + (2,) * 54, Kind.PERMANENT, range(2**54)
    )
    sums = np.array([[2**54, roundings * 2**54 * 2**-53, 2**54]], complex)
    assert self_check.fails_check(whole, sums)[0] == fails
