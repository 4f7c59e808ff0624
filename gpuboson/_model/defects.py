"""Diagnoses why a matrix's occupied columns are not an isometry, and words the advice."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from .._base.types import Complexes, Floats, Indices, Mask

# The *defect* is d = max |s - 1| over the singular values s of the occupied columns. Up to the
# first bound it is ignored, and up to the second the nearest isometry is used, with a warning.
SILENT_DEFECT = 1e-6  # covers the rounding of complex64
REPAIRABLE_DEFECT = 1e-2  # covers a unitary printed to a few decimals

# A singular value below this share of the largest may be a rounded 0.
LEAST_SINGULAR_RATIO = 1e-6

# The largest relative error of an entry that a measurement can explain. Errors of 10% and 0.2 rad
# make 0.22, and entries with random phases seem to have 0.7.
_MOST_ENTRY_ERROR = 0.35
# For normalised columns, measurement error explains any defect up to the first of these, and none
# above the second.
_SMALL_DEFECT, _LARGEST_DEFECT = 0.15, 0.7
_MOST_NORM_ERROR = 0.05  # that it explains in the norms of columns that are otherwise right

_MOST_FITTED_ROWS = 1000  # up to here, fitting a loss at each output takes under a second
_ROUNDING = 1e-12
_AMPLIFIES = (
    "No passive device amplifies; check that the entries are amplitudes, scaled so that no column "
    "has a norm above 1, and indexed [output, input]"
)
_GIVE_PHASES = "Give the complex amplitudes, or their moduli with a file of phases (--phase)"
_TRANSPOSE = (
    "The rows are nearer to orthogonal than the columns, so the matrix seems to be stored as "
    "[input, output]; if so, pass matrix.T (--transpose)"
)

Origin: TypeAlias = tuple[Complexes, Indices]  # a whole matrix, and its occupied columns' indices


def advice_without_loss(
    columns: Complexes, singular: Floats, origin: Origin | None, lossy_hint: bool
) -> str:
    """Returns the likely cause and the remedy for columns that should have been orthonormal.

    Args:
        columns: (m, c), the occupied columns.
        singular: their singular values, in ascending order.
        origin: the matrix that they were taken from, or None if they are a whole matrix.
        lossy_hint: whether the caller takes ``lossy=True``.
    """
    if mistake := advice_if_not_amplitudes(columns):
        return mistake
    largest = float(singular[-1])
    is_passive = largest <= 1 + SILENT_DEFECT
    declare_loss = (
        "If the device is lossy, pass lossy=True (--lossy)"
        if lossy_hint
        else "This function is for lossless devices; for one with lossy=True, use sample"
    )
    if _seems_transposed(columns, origin):
        return f"{_TRANSPOSE}. {declare_loss if is_passive else _AMPLIFIES}"
    if is_passive:
        advice = declare_loss
        if _may_lack_imaginary_part(columns, singular):
            advice = (
                f"The matrix is real; if it is only the real part, add the rest (--imag). {advice}"
            )
        if _has_small_errors(columns, singular) and not _is_plain_loss(columns):
            advice += (
                ". If instead the columns are only not normalised, the rest looks like measurement "
                f"error; then {_advice_to_project(origin)}"
            )
        return advice
    divide = f"divide the matrix by {largest:.8g} and pass lossy=True (--lossy)"
    shows_no_loss = 1 - singular[0] <= largest - 1 <= _MOST_NORM_ERROR
    if shows_no_loss or _has_small_errors(columns, singular):
        keep_loss = f". To keep unequal losses instead, {divide}" if lossy_hint else ""
        where = "" if singular[0] <= 1 + _MOST_NORM_ERROR else " in columns that are not normalised"
        return f"That looks like measurement error{where}; {_advice_to_project(origin)}{keep_loss}"
    if largest <= 1 + _MOST_NORM_ERROR and lossy_hint:
        return _advice_for_slight_gain(divide, singular, origin, "")
    return _AMPLIFIES


def advice_with_loss(columns: Complexes, singular: Floats, origin: Origin | None) -> str:
    """Returns the likely cause and the remedy for lossy columns with a singular value above 1.

    The arguments are those of `advice_without_loss`.
    """
    if mistake := advice_if_not_amplitudes(columns):
        return mistake
    if _seems_transposed(columns, origin):
        return f"{_TRANSPOSE}. {_AMPLIFIES}"
    if singular[-1] > 1 + _MOST_NORM_ERROR and not _has_small_errors(columns, singular):
        return _AMPLIFIES
    divide = f"divide the matrix by {singular[-1]:.8g}"
    return _advice_for_slight_gain(divide, singular, origin, "drop lossy=True (--lossy) and ")


def _advice_for_slight_gain(
    divide: str, singular: Floats, origin: Origin | None, first_step: str
) -> str:
    """Returns the advice for a lossy device that seems to amplify a little."""
    advice = (
        f"The excess over 1 looks like measurement error, or rounding. To keep the loss, {divide}"
    )
    if singular[0] > 2 * LEAST_SINGULAR_RATIO * singular[-1]:
        advice += f". To remove all loss, {first_step}{_advice_to_project(origin)}"
    return advice


def _advice_to_project(origin: Origin | None) -> str:
    """Returns the advice to use the nearest isometry.

    It names only the occupied columns, since the other columns may hold anything.
    """
    if origin is None or len(origin[1]) == origin[0].shape[1]:
        return "use gpuboson.nearest_isometry(matrix), or the flag --nearest-isometry"
    listed = origin[1].tolist()
    place, meaning = str(listed), ""
    if listed[-1] == len(listed) - 1:
        place = f":{len(listed)}"
    elif len(listed) > 12:
        place, meaning = "occupied", ", where occupied lists the modes that photons enter"
    return (
        f"set matrix[..., {place}] = gpuboson.nearest_isometry(matrix[..., {place}]){meaning}, or "
        "use the flag --nearest-isometry"
    )


def _normalised(columns: Complexes) -> Complexes:
    """Returns the columns with norm 1, whatever their scale. A column of zeros stays zero."""
    peaks = np.maximum(np.abs(columns.real), np.abs(columns.imag)).max(axis=0)
    scaled = columns / np.maximum(peaks, 1e-300)
    unit: Complexes = scaled / np.linalg.norm(scaled, axis=0).clip(1e-300)
    return unit


def _orthogonality_defect(columns: Complexes) -> float:
    """Returns the defect d of the normalised columns, which is 0 if they are orthogonal."""
    if columns.shape[1] > len(columns):
        return 1.0  # a singular value is 0
    unit = _normalised(columns)
    return float(np.abs(np.sqrt(np.linalg.eigvalsh(unit.conj().T @ unit).clip(0)) - 1).max())


def _has_small_errors(columns: Complexes, singular: Floats) -> bool:
    """Whether the columns are nearly orthogonal but not quite, and so have a nearest isometry."""
    is_independent = singular[0] > 2 * LEAST_SINGULAR_RATIO * singular[-1]
    return bool(
        is_independent and _orthogonality_defect(columns) > SILENT_DEFECT
    ) and is_nearly_orthogonal(columns)


def is_nearly_orthogonal(columns: Complexes) -> bool:
    """Whether measurement errors in the entries can explain why the columns are not orthogonal."""
    defect = _orthogonality_defect(columns)
    if defect > _LARGEST_DEFECT:
        return False
    # Independent relative errors of size e give the overlap of columns j and k the variance
    # 2 e^2 sum_i |a_ij a_ik|^2.
    unit = _normalised(columns)
    powers, off_diagonal = np.abs(unit) ** 2, ~np.eye(unit.shape[1], dtype=bool)
    overlaps = (np.abs(unit.conj().T @ unit) ** 2)[off_diagonal].sum()
    explained = 2 * _MOST_ENTRY_ERROR**2 * (powers.T @ powers)[off_diagonal].sum()
    return bool(defect <= _SMALL_DEFECT or overlaps <= explained)


def _is_plain_loss(columns: Complexes) -> bool:
    """Whether loss alone is the likely reason that these short columns are not orthogonal."""
    # Unequal loss inside a circuit spoils orthogonality by about as much as it shortens columns.
    shortening = 1 - np.linalg.norm(columns, axis=0).min()
    return not REPAIRABLE_DEFECT / 10 < _orthogonality_defect(
        columns
    ) < shortening / 6 or _output_loss_explains(columns)


def _output_loss_explains(columns: Complexes) -> bool:
    """Whether the columns might be orthogonal but for a loss at each output.

    If so, some weights w of the rows make the columns orthogonal. The sum of their squared overlaps
    is a quadratic form in w, whose least value is compared with its value for equal weights.
    """
    unit = _normalised(columns)
    unit = unit[np.abs(unit).max(axis=1) > SILENT_DEFECT]
    if len(unit) > _MOST_FITTED_ROWS:
        return True
    powers = np.abs(unit) ** 2
    form = np.abs(unit @ unit.conj().T) ** 2 - powers @ powers.T
    sizes = powers.sum(axis=1)
    least = np.linalg.eigvalsh(form / np.outer(sizes, sizes))[0]
    return bool(least < 0.01 * form.sum() / (sizes @ sizes))


def _seems_transposed(columns: Complexes, origin: Origin | None) -> bool:
    """Whether the matrix is wide, and its rows are nearer to orthogonal than these columns."""
    matrix = columns if origin is None else origin[0]
    if matrix.shape[1] <= len(matrix):
        return False
    defect = _orthogonality_defect(columns)
    return defect > _SMALL_DEFECT and _orthogonality_defect(matrix.T) < min(
        defect / 2, _SMALL_DEFECT
    )


def missing_phases_or_transposed(columns: Complexes, origin: Origin) -> str:
    """Returns the mistake and its remedy if the matrix lacks phases or seems transposed, or ""."""
    if _seems_transposed(columns, origin):
        return _TRANSPOSE
    return advice_if_not_amplitudes(columns)


def advice_if_not_amplitudes(columns: Complexes) -> str:
    """Returns what the columns seem to hold in place of amplitudes, with the remedy, or "".

    If two inputs of an interferometer reach the same output, some entry must be negative or
    complex.
    """
    values = columns.real
    if columns.imag.any() or values.min() < 0:
        return ""
    is_positive = values > 0
    with np.errstate(over="ignore"):
        sums, squares = values.sum(axis=0), (values**2).sum(axis=0)
    if np.abs(sums - 1).max() <= REPAIRABLE_DEFECT and values.max() < 1 - REPAIRABLE_DEFECT:
        return (
            "The matrix looks like intensities, the squared moduli: each column is positive and "
            f"sums to 1. {_GIVE_PHASES}"
        )
    if np.count_nonzero(is_positive, axis=1).max() < 2:
        return ""
    if (values == values.round()).all():
        return (
            "The matrix has only whole numbers, as events and counted intensities do. If these are "
            f"the events, name the matrix before them. {_GIVE_PHASES}"
        )
    if np.abs(squares - 1).max() <= REPAIRABLE_DEFECT:
        return f"The matrix looks like moduli without their phases. {_GIVE_PHASES}"
    return (
        "The matrix looks like intensities or moduli: no entry is negative or complex. "
        f"{_GIVE_PHASES}"
    )


def phases_would_matter(values: Floats) -> Mask:
    """Whether each matrix (..., m, c) of non-negative entries seems measured, and would interfere.

    It would if two outputs are each reached from several inputs. A matrix whose nonzero entries are
    all equal is more likely a model, such as that of an absorbing beam splitter.
    """
    shared_outputs = np.count_nonzero(np.count_nonzero(values, axis=-1) > 1, axis=-1)
    least = values.min(axis=(-2, -1), where=values > 0, initial=np.inf)
    return np.asarray((shared_outputs > 1) & (values.max(axis=(-2, -1)) - least > _ROUNDING))


def _may_lack_imaginary_part(columns: Complexes, singular: Floats) -> bool:
    """Whether the columns are real and unevenly short, as a unitary's real part is."""
    return not columns.imag.any() and singular[-1] - singular[0] > REPAIRABLE_DEFECT
