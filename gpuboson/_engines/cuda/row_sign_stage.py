"""One stage of some shots by row signs. row_signs.cu gathers the rows and rescales the sums."""

from __future__ import annotations

import numpy as np

from ..._base import kernel_constants
from ..._base.limits import MAX_TERMS
from ..._sums.row_signs import most_terms
from .launches import Launches, Wait
from .layouts import BLOCK_WARPS, WARP, Layout
from .modules import ROW_SIGNS
from .row_sign_sums import RowSignSums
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
    stride, width = _stride(matrix, drawn), layout.width
    rows = card.empty(count * stride * width, layout.dtype)
    orders = card.empty(count * stride, np.int32)
    scales = card.empty(count * width, np.float64)
    card.launch(
        ROW_SIGNS.kernel("gather"),
        count * WARP,
        *(matrix.by_column, matrix.modes, members.numbers, count, shots.columns, shots.modes),
        *(shots.n, drawn, k, stride, width, int(layout.float32), rows, orders, scales),
        shared=BLOCK_WARPS * _ROWS_BYTES,
    )

    sums = RowSignSums(card, layout, stride, rows, orders)
    # The host does not know each shot's collisions, so it assumes the most terms that are possible.
    # Before a long sum, it downloads the orders of the rows to get the true numbers.
    terms = [range(min(most_terms(drawn, matrix.reachable_modes), MAX_TERMS))]
    if drawn > stride:  # some rows repeat, and there may be no signs to walk
        sums.signs = 0
    if is_long(card, count * len(terms[0]) * sums.term_instructions, layout.float32, helpers):
        yield Wait.until_idle(card)
        found = card.download(orders).reshape(count, stride)
        terms = list(map(range, found.prod(axis=1, dtype=np.int64).tolist()))
        signs = np.count_nonzero(found[found[:, 0] > 0] == 2, axis=1)
        sums.signs = int(signs.min(initial=stride))
    yield from sums.launches(terms, helpers)

    card.launch(
        ROW_SIGNS.kernel("rescale"),
        count * wanted,
        *(sums.totals, layout.results, scales, width, orders, stride, members.numbers, count),
        *(wanted, shots.n, rounding, shots.minors, shots.errors),
    )
