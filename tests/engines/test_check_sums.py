"""Every engine's check sum is that of its definition, and a correct sum always passes."""

import math

import numpy as np
import pytest
import scipy.linalg

from gpuboson._base.progress import no_progress
from gpuboson._engines import mixed, self_check
from gpuboson._engines.numpy_engine import NumpyEngine
from gpuboson._engines.selector import EngineSelector
from gpuboson._sums.row_signs import Kind, RowSignSum

from ..oracles import assert_close, fourier, terms_summed_directly, unitary

ORDERS = {
    "signs": (1,) + (2,) * 12,
    "one more sign": (1,) + (2,) * 13,
    "collisions": (1, 2, 2, 2, 2, 3, 3, 4, 5),
    "two signs": (1, 2, 2, 3, 3, 4, 6),
    "no signs": (1, 3, 4, 5, 7),
    "two rows": (1, 15),
}
ROW_SIGN_KINDS = [Kind.PERMANENT, Kind.MINORS, Kind.FLOAT_MINORS]


def whole_sum(orders, kind, fixed_repeats=1):
    """Returns a sum whose fixed row occurs `fixed_repeats` times, with columns of norm 1."""
    photons = fixed_repeats + sum(order - 1 for order in orders)
    rows = unitary(40, 1)[None, : len(orders), : photons + kind.is_minors]
    return RowSignSum(mixed.unit_columns(rows)[0], orders, kind, range(math.prod(orders)))


@pytest.mark.parametrize("kind", ROW_SIGN_KINDS, ids=lambda kind: kind.name)
@pytest.mark.parametrize(
    ("name", "fixed_repeats"), [*((name, 1) for name in ORDERS), ("no signs", 2), ("two rows", 9)]
)
def test_the_check_sum_is_that_of_its_definition(backend, name, fixed_repeats, kind):
    """It is 0 over all the terms, and the loss of even the largest aligned part of them shows."""
    engine = EngineSelector(backend).select()
    whole = whole_sum(ORDERS[name], kind, fixed_repeats)
    rounding = mixed.rounding(whole.columns, 1) if kind.float32 else 0
    sums = engine.add_up(whole, no_progress)
    assert not self_check.fails_check(whole, sums, rounding).any()
    exact_squares = NumpyEngine().add_up(whole, no_progress)[0, -1].real
    assert exact_squares / 4 < sums[0, -1].real < 2000 * exact_squares

    part = range(len(whole.terms) // whole.orders[-1])
    lost = engine.add_up(whole.over(part), no_progress)
    sums[:, :-1] -= lost[:, :-1]
    assert self_check.fails_check(whole, sums, rounding).all()

    some = whole.terms[len(part) // 3 : -1][:150]
    expected = terms_summed_directly(whole.rows[0], whole.orders, some, kind.is_minors)[-1]
    found = engine.add_up(whole.over(some), no_progress)[0, -2]
    assert_close(found, expected, 1e-3 if kind.float32 else 1e-11)


def interfering_pair_beside_equal_columns(size):
    """Returns rows whose first two factors have the product 0 in every term, but for rounding."""
    cos, sin = np.cos(np.pi / 4), np.sin(np.pi / 4)
    pair = np.array([[cos, sin], [sin, -cos]]) * np.exp([[0.3j, 1.1j]])
    column = np.exp(0.4j) * np.linspace(1, 1.1, size) / np.sqrt(size)
    rows = scipy.linalg.block_diag(pair, np.tile(column[:, None], size))
    rows[2:, :2] = 1e-16 * np.exp(1j * np.arange(2 * size)).reshape(size, 2)
    return rows


HARD_ROWS = {
    "equal columns": np.tile(unitary(16, 1)[:, :1], 16),
    "all ones": np.ones((16, 16), complex),
    "equal columns and faint rows": np.ones((16, 16)) * np.array([[1] + [1e-9j] * 4 + [1] * 11]).T,
    "every term is 0": np.kron(np.eye(8), fourier(2)),
    "fourier": fourier(16),
    "the identity": np.eye(16, dtype=complex),
    "a column of zeros": unitary(16, 1) * (np.arange(16) != 3),
    "squares that underflow": 1e-13 * unitary(16, 1),
    "squares that overflow": 1e13 * unitary(16, 1),
    "a factor that cancels": interfering_pair_beside_equal_columns(19),
}


@pytest.mark.parametrize("minors", [False, True])
@pytest.mark.parametrize("name", HARD_ROWS)
def test_a_correct_sum_passes_however_it_rounds(backend, name, minors):
    rows = HARD_ROWS[name][None, : len(HARD_ROWS[name]) - minors]
    signs = rows.shape[1] - 1
    whole = RowSignSum(rows, (1,) + (2,) * signs, Kind.in_double(minors), range(2**signs))
    add_up = EngineSelector(backend).select().add_up
    assert np.isfinite(self_check.add_up_checked(add_up, whole, no_progress)).all()
