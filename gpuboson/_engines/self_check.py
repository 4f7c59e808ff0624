"""What happens when a sum fails its self-check, and the judge of sums with signs on the rows.

Every sum by Glynn's formula also adds up something that is 0 in exact arithmetic, and is made of
the same v-vectors: a *check sum* (`_sums.row_signs`), or the vanishing moments of look-ahead
(look_ahead_sums.py). If that is far more than rounding, some terms were lost, counted twice or
computed wrongly. All engines then follow one policy:

- In float32, the draw counts as uncertain, so its stage is retried in double.
- In double, they raise `CheckFailed`, and `repeat_once` has the work done again.

The rounding of a check sum is relative to the square root of

    squared size = check squares + 0.68^c * the number of terms * prod_j |column j|^2,

where j runs over the check's c columns. The second part is the floor that mixed.py explains. An
infinite size, as from squares that overflow, passes any check sum that is a number.

That holds while the terms' errors are independent. Where the terms are all alike, as near the
identity, so are their errors, which can then add up to sqrt(the number of terms) times as much. In
double the margin is therefore never less than that factor. In float32 such a margin would hide lost
terms, so the squared size gains that of the minors instead, which is large in just those cases.

Kernels that finish whole sums themselves judge them by kernels/self_check.h, and write NaN for the
results of one that fails.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .._base import kernel_constants
from .._base.errors import BackendError, warn
from .._base.types import Complexes, Floats, Mask, ProgressCallback
from .._sums.row_signs import CHECK_WIDTH, RowSignSum, roots_of_unity
from . import mixed
from .base import AddUp

# A check sum counts as a fault if it is this many times the usual rounding error.
# benchmarks/accuracy.py prints the largest ratio that correct sums reach.
CHECK_MARGIN = kernel_constants.CHECK_MARGIN

_SEARCHES, _SEARCH_ROUNDS = 8, 4  # for the largest term of a sum

Result = TypeVar("Result")


class CheckFailed(BackendError):
    """A sum in double failed its self-check. The message names the sum, as a sentence's subject."""


def repeat_once(compute: Callable[[], Result]) -> Result:
    """Returns compute(). If that raises `CheckFailed`, it is called once more, with a warning.

    Raises:
        BackendError: the second call failed too. It is no `CheckFailed`, so no caller repeats it.
    """
    try:
        return compute()
    except CheckFailed as failure:
        first = str(failure)  # the exception itself would keep the failed call's arrays alive
    try:
        result = compute()
    except CheckFailed as failure:
        raise BackendError(
            f"{failure} failed its own check twice, so no result is given. This is a fault of "
            "gpuboson or of the hardware. Please run `gpuboson selftest --report FILE`, and send "
            "us that file with the job and its seed. Meanwhile, use another backend."
        ) from None
    warn(
        f"{first} failed its own check, and passed when it was repeated. The results are right, "
        "but the hardware may be failing; run `gpuboson selftest`."
    )
    return result


def usual_rounding(k: int) -> float:
    """Returns the usual relative error of a term of k factors in double."""
    return math.sqrt(k) * 2.0**-53


def add_up_checked(
    add_up: AddUp,
    whole: RowSignSum,
    on_progress: ProgressCallback,
    forget: Callable[[RowSignSum], None] = lambda faulty: None,
) -> Complexes:
    """Returns the permanents or minors of a whole sum in double, once they have passed the check.

    Args:
        add_up: adds up the terms.
        whole: the sums, each over all its terms.
        on_progress: is called with the fraction that is done.
        forget: deletes any checkpoint of one matrix's sum, so that `add_up` computes it afresh.

    Returns:
        What `add_up` gives, without the check's numbers.
    """

    def attempt() -> Complexes:
        sums = add_up(whole, on_progress)
        suspects = np.flatnonzero(fails_check(whole, sums))
        each = whole.one_by_one() if len(suspects) else []
        faulty = [each[i] for i in suspects if not _is_rounding(each[i], sums[i, -CHECK_WIDTH])]
        if not faulty:
            return sums[:, :-CHECK_WIDTH]
        for one in faulty:
            forget(one)
        raise CheckFailed(name_of(whole.columns, whole.kind.is_minors))

    return repeat_once(attempt)


def name_of(columns: int, minors: bool) -> str:
    """Returns the words for a sum with signs on the rows, for `CheckFailed`."""
    return f"the sum for {'the minors' if minors else 'a permanent'} of {columns} columns"


@np.errstate(all="ignore")
def fails_check(whole: RowSignSum, sums: Complexes, rounding: float = 0) -> Mask:
    """Whether each matrix's check sum is too far from 0.

    Args:
        whole: the sums, each over all its terms.
        sums: (matrices, width), what an engine gave for them.
        rounding: in float32, a term's relative error with its margin, from `mixed.rounding`.
    """
    margin = max(CHECK_MARGIN, math.sqrt(len(whole.terms)))
    tolerance = rounding or margin * usual_rounding(whole.columns)
    found = np.abs(sums[:, -CHECK_WIDTH])
    # The check squares alone nearly always suffice, and the rest would slow a short sum down.
    passes = found <= tolerance * np.sqrt(sums[:, -1].real)
    fails: Mask = ~(passes if passes.all() else found <= tolerance * sizes_of(whole, sums))
    return fails


@np.errstate(all="ignore")
def sizes_of(whole: RowSignSum, sums: Complexes) -> Floats:
    """Returns the size that each check sum's rounding is relative to, as (matrices,).

    Squares underflow long before terms do. So the size is never below the root of the smallest
    double, which passes a check sum that is too small to be squared.
    """
    columns = whole.rows[:, :, : whole.check_columns]
    squared_norms = (columns.real**2 + columns.imag**2).sum(axis=1).prod(axis=1)
    floor = squared_norms * mixed.least_sum_of_squares(whole.check_columns, len(whole.terms))
    squares = sums[:, -1].real + floor + np.finfo(float).tiny
    if whole.kind.float32:
        squares += mixed.squared_sizes(sums[:, :-CHECK_WIDTH], len(whole.terms))[:, 0]
    sizes: Floats = np.sqrt(squares)
    return sizes


@np.errstate(all="ignore")
def _is_rounding(one: RowSignSum, check: complex) -> bool:
    """Whether rounding can explain one matrix's check sum, although `fails_check` doubts it.

    A factor v_j that cancels to 0 keeps a rounding error in proportion to its column's norm. If it
    does so in every term, as in the Hong-Ou-Mandel effect, the check squares are themselves only
    rounding, and the floor is too low where the other factors are large. So this searches for the
    term whose other factors are largest, by changing one z_i at a time.
    """
    columns = one.rows[0, :, : one.check_columns]
    norms = np.linalg.norm(columns, axis=0)
    if not (norms.size and norms.all()):
        return False
    columns = columns / norms

    def log_errors(v: Complexes) -> Floats:
        logs = np.log(np.abs(v) + usual_rounding(len(columns)))
        without_least: Floats = logs.sum(axis=-1) - np.minimum(logs.min(axis=-1), 0)
        return without_least

    rng = np.random.default_rng(0)
    z = np.array([rng.choice(roots_of_unity(order), _SEARCHES) for order in one.orders]).T
    for _ in range(_SEARCH_ROUNDS):
        for i, roots in enumerate(map(roots_of_unity, one.orders)):
            z[:, i] = 0
            choices = (z @ columns)[:, None] + roots[:, None] * columns[i]
            z[:, i] = roots[log_errors(choices).argmax(axis=1)]
    largest = np.exp(log_errors(z @ columns).max() + np.log(norms).sum())
    return bool(abs(check) <= CHECK_MARGIN * usual_rounding(one.columns) * largest)
