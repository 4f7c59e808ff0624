"""One stage of some shots by row signs. row_signs.cu gathers the rows and rescales the sums."""

from __future__ import annotations

import numpy as np

from ..._base import kernel_constants
from ..._base.limits import MAX_TERMS
from ..._sums.row_signs import most_terms
from .launches import Launches, Wait
from .layouts import BLOCK_WARPS, WARP, Layout
from .modules import ROW_SIGNS
from .row_sign_sums import RowSignSums, Shape
from .sharing import Helpers
from .shot_arrays import CardMatrix, ShotArrays, ShotList
from .sums import is_long

_ROWS_BYTES = kernel_constants.ROWS_BYTES
_MOST_ROWS = kernel_constants.MAX_ROWS


def _stride(matrix: CardMatrix, rows: int) -> int:
    """Returns the most distinct rows that the sum over the modes of `rows` photons can have."""
    return max(1, min(rows, matrix.reachable_modes, _MOST_ROWS))


def bytes_per_shot(matrix: CardMatrix, photons: int) -> int:
    """Returns a bound on a shot's memory for row signs. CuPy's pool may hold its rows twice."""
    return (Layout.of(photons).width + 8) * (32 * _stride(matrix, photons) + 80)


def sum_with_row_signs(
    shots: ShotArrays,
    members: ShotList,
    k: int,
    layout: Layout,
    helpers: Helpers,
    rounding: float = 0.0,
) -> Launches:
    """Writes the members' minors of stage k, or their permanents, to `shots.minors`.

    Those of a sum that fails its self-check are NaN. Long minors in double raise `CheckFailed` at
    once, so that no more time goes into their batch.

    Args:
        shots: the batch's arrays on the card.
        members: the shots to sum.
        k: the number of columns.
        layout: selects the kernel, and with it the precision, and minors or permanents.
        helpers: other cards, which take shares of a long sum.
        rounding: in float32, a term's relative error. The squared errors then go to `shots.errors`.
    """
    card, matrix, count = shots.card, shots.matrix, members.size
    drawn, wanted = (k - 1, k) if layout.minors else (k, 1)
    stride = _stride(matrix, drawn)
    rows = card.empty(count * stride * layout.width, layout.dtype)
    orders = card.empty(count * stride, np.int32)
    shapes = card.empty(count * len(Shape._fields), np.int64)
    scales = card.empty(count * (k + 1), np.float64)
    card.launch(
        ROW_SIGNS.kernel("gather"),
        count * WARP,
        *(matrix.by_column, matrix.modes, members.numbers, count, shots.columns, shots.modes),
        *(shots.n, drawn, k, stride, layout.lanes, layout.columns, int(layout.float32)),
        *(rows, orders, shapes, scales),
        shared=BLOCK_WARPS * _ROWS_BYTES,
    )

    sums = RowSignSums(card, layout, k, stride, rows=rows, orders=orders, shapes=shapes)
    # The host does not know each shot's collisions, so it assumes the most terms that are possible.
    # Before a long sum, it downloads the true numbers.
    terms = [range(min(most_terms(drawn, matrix.reachable_modes), MAX_TERMS))]
    if drawn > stride:  # some rows repeat, and there may be no signs to walk
        sums.signs = 0

    def is_long_in_all(terms: int) -> bool:
        return is_long(card, terms * sums.term_instructions, layout.float32, helpers)

    if is_long_in_all(count * len(terms[0])):
        yield Wait.until_idle(card)
        lengths, _, signs, _ = card.download(shapes).reshape(count, -1).T
        terms = list(map(range, lengths.tolist()))
        sums.signs = int(signs[lengths > 0].min(initial=stride))
    yield from sums.launches(terms, helpers)

    card.launch(
        ROW_SIGNS.kernel("rescale"),
        count * wanted,
        *(sums.totals, scales, shapes, members.numbers, count, wanted, shots.n, k, rounding),
        *(shots.minors, shots.errors, shots.faults),
    )
    if layout.minors and not layout.float32 and is_long_in_all(sum(map(len, terms))):
        yield 1.0
        yield Wait.until_idle(card)
        shots.check()
