"""Checks the occupied columns of a matrix, and rewrites lossy columns as a larger isometry.

An array of shape (..., m, c) is one matrix or a stack. Each matrix of a stack gets the result that
it would get alone.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base import native
from .._base.checks import MANY_ENTRIES, check_finite, complex_array
from .._base.errors import InputError, warn
from .._base.memory import check_fits
from .._base.types import Complexes, Floats, Indices, Mask
from .defects import (
    LEAST_SINGULAR_RATIO,
    REPAIRABLE_DEFECT,
    SILENT_DEFECT,
    Origin,
    advice_if_not_amplitudes,
    advice_with_loss,
    advice_without_loss,
    is_nearly_orthogonal,
    missing_phases_or_transposed,
    phases_would_matter,
)
from .stack import blocks_of, naming_matrix, which_matrices

_ROUNDING = 1e-12
# A product of many components may leave this, relative to an amplitude of 1, in place of 0.
_ROUNDED_ZERO = 1e-14
# An entry above this share of its column's largest is never taken for a rounding error.
_LEAST_REAL_ENTRY = 1e-6
# A matrix with no entry above this is taken to be scaled down, together with its rounding errors.
_LEAST_UNSCALED_PEAK = 1e-4
_COPIES_IN_AN_SVD = 8  # the memory of an SVD in copies of a square matrix, with LAPACK's workspace
_BLOCK_ENTRIES = 2**15  # how many entries of a tall matrix go into one matrix product
_SMALL_PRODUCTS = 10_000  # up to this many products in A^H A, a plain loop is quicker than BLAS


def _peak(columns: Complexes) -> Floats:
    """Returns (..., 1, 1): each matrix's largest real or imaginary part.

    After division by it, no square overflows.
    """
    parts = np.maximum(np.abs(columns.real), np.abs(columns.imag))
    peaks: Floats = parts.max(axis=(-2, -1), keepdims=True, initial=1e-300)
    return peaks


def _adjoint(matrices: Complexes) -> Complexes:
    return matrices.conj().swapaxes(-2, -1)


def _right_svd(columns: Complexes) -> tuple[Floats, Complexes]:
    """Returns the singular values (..., c), in ascending order, and the right singular vectors."""
    peak = _peak(columns)
    scaled = columns / peak
    squares, vectors = np.linalg.eigh(_adjoint(scaled) @ scaled)
    with np.errstate(over="ignore"):
        return np.sqrt(squares.clip(0)) * peak[..., 0], vectors


def _suits_plain_loop(rows: int, columns: int) -> bool:
    return native.module is not None and rows * columns**2 <= _SMALL_PRODUCTS


def take_columns(stack: Complexes, columns: Indices) -> tuple[Complexes, Floats]:
    """Refuses a stack (B, m, k) that is not finite, and otherwise returns these c of its columns.

    Returns:
        (B, m, c), a copy of the columns; and (B,), the squared Frobenius norm of each A^H A - I.
    """
    count, rows, _ = stack.shape
    defects = np.empty(count)
    if _suits_plain_loop(rows, len(columns)):
        taken = np.empty((count, rows, len(columns)), np.complex128)
        if not native.module.take_columns(stack, columns.astype(np.int32), taken, defects):
            check_finite("matrix", stack)
        return taken, defects
    check_finite("matrix", stack)
    taken = stack.take(columns, axis=2)
    for block in blocks_of(count, rows * len(columns)):
        defects[block] = _squared_defects(taken[block])
    return taken, defects


def _squared_defects(columns: Complexes) -> Any:
    """Returns (...): the squared Frobenius norm of A^H A - I. After an overflow it may be NaN.

    This quick test spares most matrices an eigenvalue decomposition.
    """
    *stack_shape, rows, count = columns.shape
    if not stack_shape and _suits_plain_loop(rows, count):
        return native.module.gram_defect(columns)
    # A tall matrix goes in blocks: a whole conjugate copy would take longer than the product.
    step = max(count, _BLOCK_ENTRIES // max(1, count))
    defect = -np.eye(count, dtype=np.complex128)
    with np.errstate(all="ignore"):
        for first in range(0, rows, step):
            block = columns[..., first : first + step, :]
            defect = defect + _adjoint(block) @ block
        return (defect.real**2 + defect.imag**2).sum(axis=(-2, -1))


def nearest_isometry(matrix: ArrayLike) -> NDArray[Any]:
    """Returns the closest matrix with orthonormal columns, such as a measured device's should have.

    It is the unitary factor of the polar decomposition, and is closest both entry by entry, in the
    sum of squares, and in the spectral norm. It removes all loss. Each column given moves the
    others, so give only those that were measured, or only those that photons enter.

    Args:
        matrix: (m, k) with k <= m, the amplitudes as ``matrix[output, input]``, at any scale: an
            array, a SciPy sparse matrix or a Perceval circuit. Or a stack (B, m, k) of them.

    Returns:
        An array of that shape: complex128, or float64 for an array of a real type.

    Raises:
        InputError: the columns are not independent, so that no one isometry is the nearest.

    Examples:
        >>> import gpuboson as gb
        >>> gb.nearest_isometry([[0.72, 0.69], [0.70, -0.71]]).real.round(3)
        array([[ 0.717,  0.697],
               [ 0.697, -0.717]])
    """
    array = complex_array("matrix", matrix)
    if array.ndim not in (2, 3):
        raise InputError(
            f"matrix must have two dimensions, but its shape is {array.shape}; give "
            "matrix[output, input], with one column for each input mode, or a stack of such."
        )
    rows, columns = array.shape[-2:]
    if columns > rows:
        raise InputError(
            f"an isometry has no more columns than rows, but the matrix has {columns} columns and "
            f"{rows} rows; give only the columns that photons enter or, if it is stored as "
            "[input, output], give matrix.T (--transpose)."
        )
    if not array.size:
        return array
    if array.size > MANY_ENTRIES:
        what = f"the nearest isometry of {rows:,} x {columns:,}"
        check_fits(
            _COPIES_IN_AN_SVD * 16 * rows * columns, what, "give only the columns that you need"
        )
    stack = array.reshape(-1, rows, columns)  # a view of our own copy, which is overwritten
    for block in blocks_of(len(stack), rows * columns):
        some = stack[block]
        left, singular, right = np.linalg.svd(some / _peak(some), full_matrices=False)
        for place in np.flatnonzero(~(singular[:, -1] > LEAST_SINGULAR_RATIO * singular[:, 0])):
            with naming_matrix(block.start + place if array.ndim == 3 else None):
                _check_independent(some[place], singular[place])
        isometries = left @ right
        isometries[(some == 0) & (np.abs(isometries) < _ROUNDING)] = 0  # zeros make sums shorter
        some[:] = isometries
    is_real = isinstance(matrix, np.ndarray) and matrix.dtype.kind in "biuf"
    return array.real.copy() if is_real else array


def _check_independent(columns: Complexes, singular: Floats) -> None:
    """Refuses columns with these very unequal singular values, unless only their lengths differ."""
    if singular[-1] > _ROUNDING * singular[0]:
        singular = np.linalg.svd(columns / np.abs(columns).max(axis=0), compute_uv=False)
    rank = np.count_nonzero(singular > LEAST_SINGULAR_RATIO * singular[0])
    if rank < len(singular):
        raise InputError(
            "the matrix has no one nearest isometry, since its columns are not independent: their "
            f"rank is {rank}, not {len(singular)}; leave out any column that is empty, or that "
            "repeats others."
        )


def with_isometric_columns(matrix: Complexes, occupied: Indices) -> Complexes:
    """Returns a copy of the matrix whose `occupied` columns are their nearest isometry.

    The replacement would hide a wrong matrix from the later checks. So this refuses a matrix that
    lacks phases or seems transposed, and warns if it is far from an isometry.
    """
    columns = matrix[:, occupied]
    if not columns.size:
        return matrix
    if mistake := missing_phases_or_transposed(columns, (matrix, occupied)):
        raise InputError(f"the nearest isometry would be that of another device. {mistake}.")
    result = matrix.copy()
    result[:, occupied] = nearest_isometry(columns)
    if not is_nearly_orthogonal(columns):
        warn(
            "the occupied columns are further from orthogonal than errors of measurement explain, "
            "so their nearest isometry is another device. Check for unequal loss (--lossy), and "
            "for a missing imaginary part (--imag)."
        )
    return result


def check_isometric(
    columns: Complexes, lossy_hint: bool = True, origin: Origin | None = None
) -> Complexes:
    """Returns the columns, made orthonormal if they are nearly so, or refuses them.

    Args:
        columns: (m, c), the columns that photons enter.
        lossy_hint: whether the caller takes ``lossy=True``, which the error may then advise.
        origin: the whole matrix and the columns' indices, for the error's advice. It is None if the
            columns are the whole matrix.
    """
    if _squared_defects(columns) <= SILENT_DEFECT**2:
        return columns
    singular, vectors = _right_svd(columns)
    defect = float(np.abs(singular - 1).max())
    if defect <= SILENT_DEFECT:
        return columns
    if defect <= REPAIRABLE_DEFECT:
        isometry, fills_zeros = _projected(columns, singular, vectors)
        warn(_projection_warning(defect, fills_zeros))
        return isometry
    raise InputError(
        f"the occupied columns of the matrix must be orthonormal, as in a unitary, but their "
        f"singular values run from {singular[0]:.4g} to {singular[-1]:.4g}, not 1. "
        f"{advice_without_loss(columns, singular, origin, lossy_hint)}."
    )


def check_isometric_stack(
    columns: Complexes, squared_defects: Floats, lossy_hint: bool, origin: Origin
) -> Complexes:
    """Does `check_isometric` for the results of `take_columns`, in place and with one warning."""
    stack, occupied = origin
    defects, fills_zeros = np.zeros(len(columns)), False
    all_suspects = np.flatnonzero(~(squared_defects <= SILENT_DEFECT**2))
    for block in blocks_of(len(all_suspects), columns[:1].size):
        suspects = all_suspects[block]
        singular, vectors = _right_svd(columns[suspects])
        defects[suspects] = found = np.abs(singular - 1).max(axis=1)
        for index in suspects[~(found <= REPAIRABLE_DEFECT)]:
            with naming_matrix(index):
                check_isometric(columns[index], lossy_hint, (stack[index], occupied))
        repair = found > SILENT_DEFECT
        columns[suspects[repair]], filled = _projected(
            columns[suspects[repair]], singular[repair], vectors[repair]
        )
        fills_zeros |= filled
    if len(repaired := np.flatnonzero(defects > SILENT_DEFECT)):
        worst_first = repaired[np.argsort(-defects[repaired], kind="stable")]
        warning = _projection_warning(float(defects.max()), fills_zeros)
        warn(which_matrices(worst_first, len(columns)) + warning)
    return columns


def _projected(columns: Complexes, singular: Floats, vectors: Complexes) -> tuple[Complexes, bool]:
    """Returns the nearest isometry of each matrix, and whether any has fewer zeros than before."""
    # It is computed as a small correction, so that its rounding errors do not spoil exact zeros.
    stretched = vectors * (1 / singular - 1)[..., None, :]
    isometry: Complexes = columns + columns @ stretched @ _adjoint(vectors)
    return isometry, bool(np.abs(isometry[columns == 0]).max(initial=0) > _ROUNDING)


def _projection_warning(defect: float, fills_zeros: bool) -> str:
    return (
        f"the occupied columns of the matrix are not quite orthonormal (a singular value is "
        f"d = {defect:.2g} from 1), so the nearest isometry is used. "
        + ("It has fewer zeros, which can make a large job far slower. " if fills_zeros else "")
        + "Give more digits, such as eight, to avoid this or, for a measured matrix, first apply "
        "gpuboson.nearest_isometry (--nearest-isometry)."
    )


def check_passive(columns: Complexes, origin: Origin | None = None) -> Complexes:
    """Returns the columns of a lossy device, or refuses them if they would amplify light."""
    if not columns.size:
        return columns
    singular = _right_svd(columns)[0]
    if singular[-1] > 1 + SILENT_DEFECT:
        raise InputError(
            f"with lossy=True, the singular values of the occupied columns must be at most 1, but "
            f"the largest is {singular[-1]:.7g}. {advice_with_loss(columns, singular, origin)}."
        )
    if warning := _warning_if_not_amplitudes(columns):
        warn(warning)
    return columns


def check_passive_stack(columns: Complexes, origin: Origin) -> Complexes:
    """Does `check_passive` for a stack (B, m, c), with at most one warning."""
    if not columns.size:
        return columns
    stack, occupied = origin
    lacks_phases = np.zeros(len(columns), bool)
    for block in blocks_of(len(columns), columns[0].size):
        some = columns[block]
        for index in block.start + np.flatnonzero(_right_svd(some)[0][:, -1] > 1 + SILENT_DEFECT):
            with naming_matrix(index):
                check_passive(columns[index], (stack[index], occupied))
        is_positive = ~(some.imag.any(axis=(1, 2)) | (some.real < 0).any(axis=(1, 2)))
        if is_positive.any():
            lacks_phases[block] = is_positive & phases_would_matter(some.real)
    suspects = np.flatnonzero(lacks_phases)
    if len(suspects) and (warning := _warning_if_not_amplitudes(columns[suspects[0]])):
        warn(which_matrices(suspects, len(columns)) + warning)
    return columns


def _warning_if_not_amplitudes(columns: Complexes) -> str:
    """Returns a warning if lossy columns (m, c) seem to lack their phases, and otherwise ""."""
    if (mistake := advice_if_not_amplitudes(columns)) and phases_would_matter(columns.real):
        return f"the entries are taken for amplitudes, which they may not be. {mistake}."
    return ""


def split_loss(transfer: Complexes, margin: float = 1) -> tuple[Floats, Complexes]:
    """Writes a transfer matrix A, (..., m, c), as a loss at each input followed by an isometry.

    Loss is best taken at the inputs, where each lost photon halves the work. Two splits are tried:
    the same loss at every input, and a loss that follows each column's norm. The choice between
    them decides a seed's shots, so docs/random-stream.md gives its rule. For any loss that remains,
    the isometry has c more rows, sqrt(I - A^H A). These are the loss modes, which no detector
    watches. If any matrix of a stack has loss modes, the others get rows of zeros in their place.

    With a `margin` above 1, and if there are loss modes, the amplitude that survives each input is
    that many times as large, up to 1. The loss modes take the difference.

    Returns:
        (..., c), the probability that a photon of each column survives the loss at its input; and
            the isometry, (..., m, c) or (..., m + c, c).
    """
    *stack_shape, _, count = transfer.shape
    is_lossless = np.asarray(_squared_defects(transfer) <= _ROUNDING**2)[..., None]
    if is_lossless.all():
        return np.ones((*stack_shape, count)), transfer
    norms = np.linalg.norm(transfer, axis=-2)
    uniform = np.broadcast_to(_right_svd(transfer)[0][..., -1:], norms.shape)
    by_column = norms * _right_svd(_divided(transfer, norms))[0][..., -1:]
    follows_norms: Mask = (by_column.max(axis=-1) <= 1 + _ROUNDING) & (
        (by_column**2).sum(axis=-1) < 0.99 * (uniform**2).sum(axis=-1)
    )
    transmitted = np.where(is_lossless, 1, np.where(follows_norms[..., None], by_column, uniform))

    is_lit = norms.any(axis=-1)[..., None, None]
    kept = _with_loss_modes(_divided(transfer, transmitted) * is_lit, is_lossless)
    if margin > 1 and kept.shape != transfer.shape:
        transmitted = np.maximum(transmitted, np.minimum(1, margin * transmitted))
        kept = _with_loss_modes(_divided(transfer, transmitted) * is_lit, is_lossless)
    return np.where(transmitted**2 < 1 - _ROUNDING, transmitted**2, 1), kept


def _with_loss_modes(kept: Complexes, is_lossless: Mask) -> Complexes:
    """Returns the columns (..., m, c), followed by c loss modes unless they are an isometry."""
    singular, vectors = _right_svd(kept)
    # The square root would magnify rounding errors to 1e-8, and with them change some shots.
    lost = np.where((singular**2 < 1 - _ROUNDING) & ~is_lossless, 1 - singular**2, 0)
    if lost.any():
        loss = (vectors * np.sqrt(lost)[..., None, :]) @ _adjoint(vectors)
        kept = np.concatenate([kept, loss * (np.abs(loss) > _ROUNDED_ZERO)], axis=-2)
    return kept


def split_loss_of_stack(roots: Floats, columns: Complexes) -> tuple[Floats, Complexes]:
    """Does `split_loss` for the stack `roots * columns`, a block at a time to bound the memory."""
    count, m, c = columns.shape
    if len(blocks := blocks_of(count, m * c)) <= 1:
        return split_loss(roots * columns)
    check_fits(
        16 * count * (m + c + 1) * c,
        f"the loss modes of {count:,} matrices",
        "give a part of the stack at a time",
    )
    survival, isometry, rows = np.empty((count, c)), np.zeros((count, m + c, c), complex), m
    for block in blocks:
        survival[block], part = split_loss(roots * columns[block])
        isometry[block, : part.shape[1]] = part
        rows = max(rows, part.shape[1])
    return survival, isometry[:, :rows]


def _divided(columns: Complexes, factors: Floats) -> Complexes:
    """Returns the columns (..., m, c), each divided by its factor (..., c) unless that is 0."""
    return columns / np.where(factors > 0, factors, 1)[..., None, :]


def without_rounding_errors(columns: Complexes, matrix: Complexes | None = None) -> Complexes:
    """Returns the columns with 0 for each entry that is only a rounding error, as cos(pi / 2) is.

    Loss can shrink a column's large entries and leave its rounding errors as they were. So for
    lossy columns, pass the whole `matrix`, which shows how large the entries may once have been.
    Both arrays may be stacks.
    """
    sizes = np.abs(columns)
    largest = sizes.max(axis=-2, keepdims=True)
    floors = _ROUNDED_ZERO * largest
    if matrix is not None and columns.size:
        scale = np.minimum(_peak(matrix), _LEAST_UNSCALED_PEAK) / _LEAST_UNSCALED_PEAK
        rounding = _ROUNDED_ZERO * scale
        floors = np.where(
            largest > rounding, np.minimum(rounding, _LEAST_REAL_ENTRY * largest), rounding
        )
    return np.where(sizes > floors, columns, 0)


def with_triangular_loss(kept: Complexes, order: Indices) -> Complexes:
    """Extends a lossy matrix A, (m, c), to an isometry (m + c, c) with sparse loss modes.

    The loss modes are the Cholesky factor of I - A^H A. If the columns are taken in an `order` that
    makes A banded, that factor is banded too.
    """
    ordered = kept[:, order]
    # The small excess keeps the matrix definite where some light suffers no loss at all.
    missing = (1 + _ROUNDING) * np.eye(len(order)) - ordered.conj().T @ ordered
    loss = np.empty(missing.shape, np.complex128)
    loss[:, order] = np.linalg.cholesky(missing).conj().T
    return np.vstack([kept, loss])
