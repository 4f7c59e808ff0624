"""Small permanents, which come from the table of sub-permanents."""

import math

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._base.progress import no_progress
from gpuboson._engines.selector import EngineSelector
from gpuboson._sums.plan import TABLE_COLUMNS
from gpuboson._sums.table import ENTRY_RANGE

from ..oracles import SPLITTER, assert_close, exact_minors, exact_permanent, gaussian_integers


@pytest.mark.parametrize("count", [1, 2, 7, 8, 9, 17])
@pytest.mark.parametrize("k", [1, 2, 3, 6])
def test_every_lane_gives_the_exact_integer(backend, k, count):
    stack = gaussian_integers((count, k, k), k)
    assert gb.permanent(stack, backend=backend).tolist() == list(map(exact_permanent, stack))
    minors = gb.permanent_minors(stack[:, :-1], backend=backend)
    np.testing.assert_array_equal(minors, [exact_minors(matrix[:-1]) for matrix in stack])


def test_threads_change_no_bit_of_a_large_stack(fast_backend):
    stack = gaussian_integers((3001, 8, 8), 1)
    one, three = (gb.permanent(stack / 7, backend=fast_backend, threads=t) for t in (1, 3))
    np.testing.assert_array_equal(one, three)
    assert_close(one[::500], [exact_permanent(matrix) / 7**8 for matrix in stack[::500]])


def test_equal_products_cancel_exactly(backend):
    assert gb.permanent(SPLITTER, backend=backend) == 0
    assert gb.permanent([SPLITTER] * 5, backend=backend).tolist() == [0] * 5
    assert gb.probability(SPLITTER, [1, 1], [1, 1], backend=backend) == 0
    assert gb.probability(SPLITTER, [1, 1], [[1, 1], [2, 0]], backend=backend)[0] == 0


@pytest.mark.parametrize("size", [ENTRY_RANGE, 1 / ENTRY_RANGE])
def test_the_largest_table_holds_the_ends_of_its_range(backend, size):
    k = TABLE_COLUMNS
    stack = np.full((2, k, k), size * (1 + 1j))
    found = EngineSelector(backend).select().by_table(stack, False, no_progress)
    assert_close(found / size**k, np.full((2, 1), math.factorial(k) * (1 + 1j) ** k))


@pytest.mark.parametrize("place", [0, 5, 8])
@pytest.mark.parametrize("power", [600, -600])
def test_products_outside_the_range_of_a_double_are_balanced_instead(backend, power, place):
    """The first two rows multiply to 2^(2 power), and the last two to its reciprocal."""
    stack = gaussian_integers((9, 4, 4), 1)
    expected = list(map(exact_permanent, stack))
    stack[place] *= 2.0 ** np.array([power, power, -power, -power])[:, None]
    assert_close(gb.permanent(stack, backend=backend), expected)
    assert_close(gb.permanent(stack[place], backend=backend), expected[place])


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.T.copy().T,
        lambda a: np.repeat(a, 2, axis=1)[:, ::2],
        lambda a: a.astype(">c16"),
        lambda a: a.astype(np.complex64),
        lambda a: np.frombuffer(a.tobytes(), complex).reshape(a.shape),
        lambda a: np.frombuffer(b"-" + a.tobytes(), complex, offset=1).reshape(a.shape),
        np.ndarray.tolist,
    ],
    ids=["Fortran", "strided", "big-endian", "complex64", "read-only", "misaligned", "list"],
)
def test_any_layout_is_read_and_left_as_it_was(convert):
    matrix = gaussian_integers((5, 5), 2)
    given = convert(matrix.copy())
    found = gb.permanent(given)
    assert (type(found), found) == (np.complex128, exact_permanent(matrix))
    np.testing.assert_array_equal(given, matrix)


@pytest.mark.parametrize("bad", [np.nan, np.inf, complex(1, np.nan)])
def test_the_fast_path_for_small_matrices_keeps_its_checks(bad):
    matrix = np.ones((3, 3), complex)
    with pytest.raises(gb.InputError, match="threads must"):
        gb.permanent(matrix, threads=0)
    matrix[1, 2] = bad
    with pytest.raises(gb.InputError, match=r"finite.*\[1, 2\]"):
        gb.permanent(matrix)
