"""Checks of whole sums and shots that are too long for the host to repeat.

On an H100 the sums have 2^33 terms or more. A slower engine gets the largest that it has time for.

Their answers come from a matrix of the form [[A, 0], [u w^T, D]], where A is (a - 1) x a and D is
square. Its rows of A use all but one of the first a columns, so each of its minors is a product of
minors of A and of [u, D]. Those have half the size, and take NumPy a moment. The engine is not told
of the zeros, and adds up every term.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._api.sampler import sample
from .._base.progress import no_progress
from .._base.types import Complexes, Indices
from .._engines import mixed, self_check
from .._engines.base import Engine
from .._engines.look_ahead_sums import LookAheadSums
from .._engines.selector import EngineSelector
from .._exact.permanents import permanent_minors
from .._exact.probability import probability
from .._model.haar import haar_unitary
from .._sums import look_ahead
from .._sums.row_signs import CHECK_WIDTH, Kind, RepeatGroup, group_by_repeats
from .._sums.stage_groups import MOST_DEPTH, look_ahead_work
from .findings import TOLERANCE, Check, Findings, Keywords, WrongAnswer, compare
from .haar_shots import expected_seconds
from .quick_checks import check_zero_transmission

_LEAST_SIZE = 15
# The multiplicities of the rows, in a cycle. With collisions they are about those of m = n.
_DISTINCT, _COLLIDING = (1,), (1, 2, 1, 3, 1, 2, 1, 4)
# By whether the products are in float32. The terms of the largest sum here cancel to a thousandth
# of their root sum of squares, which should leave errors of about 1e-12 and 1e-3.
_TOLERANCES = {False: TOLERANCE, True: 2e-2}
_FOURIER_SHOTS = 3


class KnownMinors(NamedTuple):
    """A `matrix`, (k - 1, k), whose columns have norm 1, and its `minors`, (k,)."""

    matrix: Complexes
    minors: Complexes

    @classmethod
    def of(cls, labels: Indices) -> KnownMinors:
        """Returns one whose rows are equal where the sorted `labels`, (k - 1,), are."""
        k = len(labels) + 1
        generator = np.random.default_rng(k)
        matrix = generator.standard_normal((k, k, 2)).view(np.complex128)[labels, :, 0]
        a = int(np.searchsorted(labels, labels[k // 2 - 1])) + 1
        u, w = matrix[a - 1 :, 0].copy(), matrix[-1, :a] / 4
        matrix[: a - 1, a:] = 0
        matrix[a - 1 :, :a] = np.outer(u, w)
        norms = np.linalg.norm(matrix, axis=0)
        matrix /= norms
        blocks = matrix[: a - 1, :a], np.column_stack([u, matrix[a - 1 :, a:]])
        upper, lower = (permanent_minors(block, backend="numpy") for block in blocks)
        return cls(matrix, np.concatenate([upper * lower[0], (w / norms[:a] @ upper) * lower[1:]]))


def _labels(rows: int, multiplicities: tuple[int, ...]) -> Indices:
    counts = list(itertools.islice(itertools.cycle(multiplicities), rows))
    return np.repeat(np.arange(rows), counts)[:rows]


def _group(labels: Indices) -> RepeatGroup:
    return next(group_by_repeats(labels[None]))


def _largest(most: int, seconds_of: Callable[[int], float], seconds: float) -> tuple[int, Findings]:
    """Returns the largest size up to `most` that takes at most `seconds`, and its findings."""
    size = next((n for n in range(most, _LEAST_SIZE, -1) if seconds_of(n) <= seconds), _LEAST_SIZE)
    findings = {"photons": size, "summary": f"{size} photons"}
    return size, findings | ({"left_out": f"{size + 1} to {most} photons"} if size < most else {})


def _speed(engine: Engine, float32: bool) -> float:
    return engine.work_per_second * (engine.float_gain if float32 else 1)


def _check_row_signs(
    kind: Kind, multiplicities: tuple[int, ...], most: int, seconds: float, keywords: Keywords
) -> Findings:
    """Checks a whole sum with signs on the rows: its values, and its own check sum."""
    engine = EngineSelector(**keywords).select()
    speed = _speed(engine, kind.float32)
    k, findings = _largest(
        most, lambda k: k * _group(_labels(k - 1, multiplicities)).terms / speed, seconds
    )
    labels = _labels(k - 1, multiplicities)
    matrix, expected = KnownMinors.of(labels)
    if kind is Kind.PERMANENT:
        # The permanent is this row times the minors, and none of those products cancel.
        row = np.exp(-1j * np.angle(expected)) / math.sqrt(k)
        matrix, labels = np.vstack([matrix, row]), np.append(labels, k)
        expected = row[None] @ expected
    group = _group(labels)
    rows = matrix[np.searchsorted(labels, group.labels)] * np.sqrt(group.repeats)[:, None]
    whole = group.whole_sum(rows, kind)
    sums = engine.add_up(whole, no_progress)
    factor = group.factor * math.sqrt(math.prod(map(math.factorial, group.repeats)))
    where = f"at {k} photons"
    findings |= compare(
        factor * sums[0, : len(expected)], expected, _TOLERANCES[kind.float32], where
    )
    residual = float(abs(sums[0, -CHECK_WIDTH]) / self_check.sizes_of(whole, sums)[0])
    if self_check.fails_check(whole, sums, mixed.rounding(k, 1) if kind.float32 else 0)[0]:
        raise WrongAnswer(f"the self-check fails {where}, with a residual of {residual:.1e}")
    return findings | {"terms": group.terms, "self_check_residual": residual}


def _check_look_ahead(float32: bool, most: int, seconds: float, keywords: Keywords) -> Findings:
    """Checks a whole look-ahead sum: the minors of its last stage, and its vanishing moments."""
    engine = EngineSelector(**keywords).select()
    speed = _speed(engine, float32)
    k, findings = _largest(most, lambda k: look_ahead_work(k, MOST_DEPTH) / speed, seconds)
    matrix, expected = KnownMinors.of(np.arange(k - 1))
    drawn = k - MOST_DEPTH
    whole, scales = look_ahead.balanced_sum(matrix[None, :drawn], float32)
    sums = engine.add_up(whole, no_progress)
    table, vanishing, squares = look_ahead.parts_of(sums, k, MOST_DEPTH)
    minors, _ = look_ahead.minors_from_table(table, scales, matrix[None, drawn:], np.zeros(1), 0)
    findings |= compare(minors[0], expected, _TOLERANCES[float32], f"at {k} photons")
    residual = float(np.abs(vanishing).max() / np.sqrt(squares[0]))
    judged = LookAheadSums(np.zeros((1, drawn), np.int32), sums, scales, float32)
    if not (residual < mixed.rounding(k, 1) if float32 else not judged.faulty()[0]):
        raise WrongAnswer(f"the self-check fails at {k} photons, with a residual of {residual:.1e}")
    return findings | {"terms": len(whole.terms), "self_check_residual": residual}


def _check_shot(modes_per_photon: int, most: int, seconds: float, keywords: Keywords) -> Findings:
    """Checks a shot's probability against its permanent, and the same shot in mixed precision.

    The shot's comes from the minors of its last stage, and so from other kernels and other terms.
    """
    n, findings = _largest(
        most, lambda n: 3 * expected_seconds(keywords, n, modes_per_photon * n), seconds
    )
    matrix = haar_unitary(modes_per_photon * n, columns=n, rng=n)
    shot = sample(matrix, rng=1, **keywords)
    expected = probability(matrix, n, shot.occupations, **keywords)
    findings |= compare(shot.probabilities, expected, TOLERANCE, f"at {n} photons")
    if keywords["backend"] != "numpy":
        again = sample(matrix, rng=1, precision="mixed", **keywords)
        if not np.array_equal(again.modes, shot.modes):
            raise WrongAnswer(f"mixed precision gives another shot of {n} photons")
        compare(
            again.probabilities, expected, mixed.ACCURACY, f"at {n} photons, in mixed precision"
        )
    return findings


def _check_fourier(most: int, seconds: float, keywords: Keywords) -> Findings:
    """Checks the zero-transmission law, which a wrong shot of n photons obeys once in n times."""

    def seconds_of(n: int) -> float:
        return _FOURIER_SHOTS * expected_seconds(keywords, n, n) if n % 2 else math.inf

    n, findings = _largest(most, seconds_of, seconds)
    return findings | check_zero_transmission(keywords, n, _FOURIER_SHOTS)


def long_checks(backend: str, seconds: float) -> dict[str, Check]:
    """Returns an engine's checks by name. By its own estimate, each takes at most `seconds`."""
    checks: dict[str, tuple[Any, ...]] = {
        "minors": (_check_row_signs, Kind.MINORS, _DISTINCT, 36),
        "minors in float32": (_check_row_signs, Kind.FLOAT_MINORS, _DISTINCT, 36),
        "minors with collisions": (_check_row_signs, Kind.MINORS, _COLLIDING, 46),
        "minors with collisions, in float32": (_check_row_signs, Kind.FLOAT_MINORS, _COLLIDING, 46),
        "permanent": (_check_row_signs, Kind.PERMANENT, _DISTINCT, 36),
        "permanent with collisions": (_check_row_signs, Kind.PERMANENT, _COLLIDING, 46),
        "look-ahead": (_check_look_ahead, False, 36),
        "look-ahead in float32": (_check_look_ahead, True, 36),
        "a shot at m = 2n, against its permanent": (_check_shot, 2, 38),
        "a shot at m = 40n, against its permanent": (_check_shot, 40, 34),
        "zero-transmission law": (_check_fourier, 41),
    }
    return {
        f"long: {name}": functools.partial(check, *arguments, seconds)
        for name, (check, *arguments) in checks.items()
        if not (backend == "numpy" and name.endswith("float32"))  # it has only double
    }
