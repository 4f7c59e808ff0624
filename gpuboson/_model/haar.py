"""Haar-random unitaries."""

from __future__ import annotations

import numpy as np

from .._base.checks import whole_number
from .._base.errors import InputError
from .._base.limits import check_modes
from .._base.memory import check_fits
from .._base.stream import as_generator
from .._base.types import Complexes, Rng


def haar_unitary(modes: int, *, columns: int | None = None, rng: Rng = None) -> Complexes:
    """Returns a Haar-random unitary, or its first columns.

    Args:
        modes: the size m.
        columns: how many columns to make, in O(m columns^2) time. To rounding, they are the first
            columns of the whole matrix of the same seed.
        rng: an int, a ``SeedSequence``, a ``Generator``, or None for a fresh seed.

    Examples:
        >>> import gpuboson as gb
        >>> gb.haar_unitary(10_000, columns=20, rng=1).shape
        (10000, 20)
    """
    modes = whole_number("modes", modes, least=1)
    check_modes(modes)
    columns = modes if columns is None else whole_number("columns", columns)
    if columns > modes:
        raise InputError(
            f"a unitary on {modes} modes has {modes} columns, but {columns} were asked for; "
            "use fewer columns or more modes."
        )
    check_fits(
        5 * 16 * modes * columns,  # the factorisation makes four more arrays of this size
        f"making a Haar matrix of {modes:,} x {columns:,}",
        "put the photons in the first n modes and make only those columns, with columns=n",
    )
    # The entries are drawn column by column, so that a seed gives the same first columns.
    gaussian = as_generator(rng).standard_normal((columns, modes, 2)).view(np.complex128)
    q, r = np.linalg.qr(gaussian[..., 0].T)
    diagonal = np.diagonal(r)
    # QR is unique, and so Haar-distributed, only once the diagonal of R is made positive.
    return np.ascontiguousarray(q * (diagonal / np.abs(diagonal)))
