"""Judges the occupied columns of a matrix, and turns any loss in them into an isometry."""

import numpy as np

from .._base import native
from .._base.errors import InputError, warn
from .._base.types import Complexes, Floats, Indices

# Bounds on d = max |s - 1| over the singular values s of the occupied columns.
SILENT_DEFECT = 1e-6  # covers complex64
MENDED_DEFECT = 1e-2  # covers a unitary printed to a few decimals

_ROUNDING = 1e-12
_BLOCK_ENTRIES = 2**15  # of a tall matrix, in one product
_SMALL_PRODUCTS = 10_000  # in A^H A: up to here a plain loop is quicker than BLAS
_AMPLIFIES = (
    "No passive device amplifies; check that the entries are amplitudes, scaled so that no column "
    "has a norm above 1, and indexed [output, input]"
)
_GIVE_PHASES = "Give the complex amplitudes, or their moduli with a file of phases (--phase)"


def _singular(columns: Complexes) -> tuple[Floats, Complexes]:
    """The singular values, ascending, and the right singular vectors."""
    peak = max(float(np.abs(columns.real).max()), float(np.abs(columns.imag).max()), 1e-300)
    unit = columns / peak  # so that the squares cannot overflow
    squares, vectors = np.linalg.eigh(unit.conj().T @ unit)
    with np.errstate(over="ignore"):
        return np.sqrt(squares.clip(0)) * peak, vectors


def _plainly_isometric(columns: Complexes, tolerance: float) -> bool:
    """Whether A^H A is this near to I. The test spares most matrices their eigenvalues."""
    if native.module is not None and columns.size * columns.shape[1] <= _SMALL_PRODUCTS:
        return bool(native.module.gram_defect(columns) <= tolerance**2)
    # A tall matrix goes in blocks: a whole conjugate copy would take longer than the product.
    step = max(columns.shape[1], _BLOCK_ENTRIES // max(1, columns.shape[1]))
    defect = -np.eye(columns.shape[1], dtype=np.complex128)
    with np.errstate(all="ignore"):
        for first in range(0, len(columns), step):
            block = columns[first : first + step]
            defect += block.conj().T @ block
        return bool(np.vdot(defect, defect).real <= tolerance**2)


def nearest_isometry(columns: Complexes, lossy_hint: bool = True) -> Complexes:
    """Returns the columns, made orthonormal if they are nearly so, or refuses them.

    `lossy_hint` is whether the caller takes ``lossy=True``, which the error may then advise.
    """
    if _plainly_isometric(columns, SILENT_DEFECT):
        return columns
    singular, vectors = _singular(columns)
    defect = float(np.abs(singular - 1).max())
    if defect <= SILENT_DEFECT:
        return columns
    if defect <= MENDED_DEFECT:
        return _mended(columns, singular, vectors)
    remedy = (
        "If the device is lossy, pass lossy=True (--lossy)"
        if lossy_hint
        else "This function is for lossless devices; for one with lossy=True, use sample"
    )
    if mistake := _other_than_amplitudes(columns):
        remedy = mistake
    elif singular[-1] > 1 + SILENT_DEFECT:
        remedy = _AMPLIFIES
    elif _may_lack_imaginary_part(columns, singular):
        remedy = f"The matrix is real; if it is only the real part, add the rest (--imag). {remedy}"
    raise InputError(
        f"the occupied columns of the matrix must be orthonormal, as in a unitary, but their "
        f"singular values run from {singular[0]:.4g} to {singular[-1]:.4g}, not 1. "
        f"{remedy}."
    )


def _mended(columns: Complexes, singular: Floats, vectors: Complexes) -> Complexes:
    """Returns the nearest isometry, with a warning."""
    # As a correction, whose rounding errors are too small to spoil the zeros that stay zeros.
    isometry: Complexes = columns + columns @ (vectors * (1 / singular - 1)) @ vectors.conj().T
    fills_zeros = np.abs(isometry[columns == 0]).max(initial=0) > _ROUNDING
    warn(
        f"the occupied columns of the matrix are not quite orthonormal (a singular value is "
        f"d = {np.abs(singular - 1).max():.2g} from 1), so the nearest isometry is used. "
        + ("It has fewer zeros, which can make a large job far slower. " if fills_zeros else "")
        + "Give more digits to avoid this."
    )
    return isometry


def _other_than_amplitudes(columns: Complexes) -> str:
    """Returns what the columns seem to hold in place of amplitudes, and the remedy; or "".

    Where two inputs of an interferometer reach the same output, some entry is negative or complex.
    """
    values = columns.real
    if columns.imag.any() or values.min() < 0:
        return ""
    lit = values > 0
    with np.errstate(over="ignore"):
        sums, squares = values.sum(axis=0), (values**2).sum(axis=0)
    if np.abs(sums - 1).max() <= MENDED_DEFECT and values.max() < 1 - MENDED_DEFECT:
        return (
            "The matrix looks like intensities, the squared moduli: each column is positive and "
            f"sums to 1. {_GIVE_PHASES}"
        )
    if np.count_nonzero(lit, axis=1).max() < 2:
        return ""
    if (values == values.round()).all():
        return (
            "The matrix has only whole numbers, as events and counted intensities do. If these are "
            f"the events, name the matrix before them. {_GIVE_PHASES}"
        )
    if np.abs(squares - 1).max() <= MENDED_DEFECT:
        return f"The matrix looks like moduli without their phases. {_GIVE_PHASES}"
    return (
        "The matrix looks like intensities or moduli: no entry is negative or complex. "
        f"{_GIVE_PHASES}"
    )


def _phases_would_matter(values: Floats) -> bool:
    """Whether two outputs each have several inputs, in a matrix that seems to be measured.

    Equal entries are rather a model, such as that of a splitter which absorbs.
    """
    shared_outputs = np.count_nonzero(np.count_nonzero(values, axis=1) > 1)
    return bool(shared_outputs > 1 and np.ptp(values[values > 0]) > _ROUNDING)


def _may_lack_imaginary_part(columns: Complexes, singular: Floats) -> bool:
    """Whether the columns are real and unevenly short, as a unitary's real part is."""
    return not columns.imag.any() and singular[-1] - singular[0] > MENDED_DEFECT


def check_passive(columns: Complexes) -> Complexes:
    """Returns the columns of a lossy device, or refuses them if they would amplify light."""
    largest = float(_singular(columns)[0][-1]) if columns.size else 0
    mistake = _other_than_amplitudes(columns) if columns.size else ""
    if largest > 1 + SILENT_DEFECT:
        remedy = mistake or _AMPLIFIES
        if not mistake and largest <= 1 + MENDED_DEFECT:
            remedy = (
                f"If that is only rounding, divide the matrix by {largest:.8g}, or drop lossy=True"
            )
        raise InputError(
            f"with lossy=True, the singular values of the occupied columns must be at most 1, but "
            f"the largest is {largest:.7g}. {remedy}."
        )
    if mistake and _phases_would_matter(columns.real):
        warn(f"the entries are taken for amplitudes, which they may not be. {mistake}.")
    return columns


def split_loss(transfer: Complexes) -> tuple[Floats, Complexes]:
    """Writes a transfer matrix (m, c) as loss at each input, and then an isometry.

    As much loss as possible goes to the input, where a lost photon halves the work. For the rest,
    the isometry has c more rows, sqrt(I - A^H A): modes that no detector watches.

    Returns:
        The chance that a photon of each column passes the input, and the isometry.
    """
    count = transfer.shape[1]
    if _plainly_isometric(transfer, _ROUNDING):
        return np.ones(count), transfer
    norms = np.linalg.norm(transfer, axis=0)
    if not norms.any():
        return np.zeros(count), np.eye(len(transfer) + count, count, -len(transfer), np.complex128)
    passing = np.full(count, _singular(transfer)[0][-1])
    by_column = norms * _singular(transfer / np.where(norms > 0, norms, 1))[0][-1]
    if by_column.max() <= 1 + _ROUNDING and by_column @ by_column < 0.99 * passing @ passing:
        passing = by_column

    kept = transfer / np.where(passing > 0, passing, 1)
    singular, vectors = _singular(kept)
    # The square root would blow rounding errors up to 1e-8, and with them change some shots.
    lost = np.where(singular**2 < 1 - _ROUNDING, 1 - singular**2, 0)
    if lost.any():
        kept = np.vstack([kept, (vectors * np.sqrt(lost)) @ vectors.conj().T])
    return np.minimum(passing**2, 1), kept


def with_triangular_loss(kept: Complexes, order: Indices) -> Complexes:
    """Makes an isometry of a lossy matrix (m, c), with c modes of loss that keep its zeros.

    They are the Cholesky factor of I - A^H A. With the columns in an `order` that makes A banded,
    that factor is banded too.
    """
    ordered = kept[:, order]
    # The small excess keeps the matrix definite where some light passes without any loss.
    missing = (1 + _ROUNDING) * np.eye(len(order)) - ordered.conj().T @ ordered
    loss = np.empty(missing.shape, np.complex128)
    loss[:, order] = np.linalg.cholesky(missing).conj().T
    return np.vstack([kept, loss])
