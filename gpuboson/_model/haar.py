"""Haar-random unitaries."""

from __future__ import annotations

import numpy as np

from .._base.checks import whole_number
from .._base.errors import InputError
from .._base.limits import check_modes
from .._base.memory import check_fits, count_text
from .._base.stream import as_generator
from .._base.types import Complexes, Rng
from .stack import blocks_of


def haar_unitary(
    modes: int, *, columns: int | None = None, size: int | None = None, rng: Rng = None
) -> Complexes:
    """Returns a Haar-random unitary, or its first columns, or a stack of either.

    Args:
        modes: the size m.
        columns: how many columns to make, in O(m columns^2) time. To rounding, they are the first
            columns of the whole matrix of the same seed. In a stack that holds only for matrix 0.
        size: how many matrices to make. They are those of as many calls with one ``Generator``.
        rng: an int, a ``SeedSequence``, a ``Generator``, or None for a fresh seed.

    Returns:
        (m, columns), or with `size` a stack (size, m, columns).

    Examples:
        >>> import gpuboson as gb
        >>> gb.haar_unitary(10_000, columns=20, rng=1).shape
        (10000, 20)
        >>> gb.haar_unitary(6, size=500, rng=1).shape
        (500, 6, 6)
    """
    modes = whole_number("modes", modes, least=1)
    check_modes(modes)
    columns = modes if columns is None else whole_number("columns", columns)
    if columns > modes:
        raise InputError(
            f"a unitary on {modes} modes has {modes} columns, but {columns} were asked for; "
            "use fewer columns or more modes."
        )
    count = 1 if size is None else whole_number("size", size)
    what = "a Haar matrix" if size is None else f"{count_text(count)} Haar matrices"
    check_fits(
        16 * (count + 4) * modes * columns,  # the factorisation of one makes four more arrays
        f"making {what} of {modes:,} x {columns:,}",
        "put the photons in the first n modes and make only those columns, with columns=n",
    )
    generator = as_generator(rng)
    stack = np.empty((count, modes, columns), np.complex128)
    for block in blocks_of(count if columns else 0, modes * columns):
        # The entries are drawn column by column, so that a seed gives the same first columns.
        gaussian = generator.standard_normal((len(stack[block]), columns, modes, 2))
        q, r = np.linalg.qr(gaussian.view(np.complex128)[..., 0].swapaxes(1, 2))
        diagonal = np.diagonal(r, axis1=1, axis2=2)[:, None]
        # QR is unique, and so Haar-distributed, only once the diagonal of R is made positive.
        np.multiply(q, diagonal / np.abs(diagonal), out=stack[block])
    return stack[0] if size is None else stack
