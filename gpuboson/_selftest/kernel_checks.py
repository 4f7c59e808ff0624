"""Checks that reach every kernel, against an engine on the host."""

from __future__ import annotations

import collections
import functools
import itertools
import math
import operator
from collections.abc import Iterator

import numpy as np

from .._base import native
from .._base.limits import MAX_PHOTONS
from .._base.progress import no_progress
from .._base.types import Complexes, Ints
from .._engines.cuda import modules
from .._engines.cuda.engine import CudaEngine
from .._engines.cuda.layouts import Layout
from .._engines.selector import EngineSelector
from .._model.apparatus import Noise, PostSelect
from .._model.haar import haar_unitary
from .._sums.row_signs import CHECK_WIDTH, Kind, RowSignSum, group_by_repeats
from .findings import TOLERANCE, Check, Findings, Keywords, WrongAnswer, compare
from .haar_shots import haar_draws, haar_plan
from .quick_checks import check_same_shots

# The most columns that a sum of each kind can have. The permanent of an outcome with loss has one
# for each photon sent and for each one detected.
_MOST_COLUMNS = {
    Kind.MINORS: MAX_PHOTONS + 1,
    Kind.FLOAT_MINORS: 64,
    Kind.PERMANENT: 2 * MAX_PHOTONS - 1,
}
_LEAST_COLUMNS = 4  # fewer have no check sum
_MOST_DISTINCT_ROWS = 62
_BUNCHED_MODES = 8  # so few keep a sum of any width within the limit on terms
_PIECE_WORK = 2**20  # several chunks of any kernel, and a twentieth of a second for NumPy
_MOST_MATRICES = 3
_FLOAT_TOLERANCE = 1e-3
# Engines may overestimate the check squares. By more than this, the self-check would be blind.
_MOST_SQUARES_RATIO = 1e6

# With the quick checks' jobs, these take every path of a shot. A slow engine gets fewer shots.
_JOBS: dict[str, Keywords] = {
    "a million small shots": {"modes": 16, "input_state": 4, "shots": 10**6},
    "a full card of 14 photons in 28 modes": {"modes": 28, "input_state": 14, "shots": 40_000},
    "20 photons in 20 modes": {"modes": 20, "input_state": 20, "shots": 2000},
    "20 photons in 200 modes": {"modes": 200, "input_state": 20, "shots": 500},
    "draws from 4,100 modes": {"modes": 4100, "input_state": 15, "shots": 500},
    "120 photons in 3 modes": {"modes": 3, "input_state": [40, 40, 40], "shots": 20},
    "mixed precision, with collisions": {
        "modes": 38,
        "input_state": 19,
        "shots": 2000,
        "precision": "mixed",
    },
    "mixed precision, in 2,100 modes": {
        "modes": 2100,
        "input_state": 17,
        "shots": 1000,
        "precision": "mixed",
    },
    "lossy shots": {
        "modes": 40,
        "input_state": 10,
        "shots": 50_000,
        "noise": Noise(transmittance=0.9),
    },
    "noisy shots of 17 photons": {
        "modes": 60,
        "input_state": 17,
        "shots": 5000,
        "noise": Noise(transmittance=0.9, indistinguishability=0.95, g2=0.02),
    },
    "post-selection between stages": {
        "modes": 200,
        "input_state": 15,
        "shots": 2000,
        "postselect": PostSelect(collision_free=True),
    },
    "a stack of 300 matrices": {"modes": 12, "input_state": 6, "size": 300, "shots": 100},
    "a stack with 15 photons": {"modes": 30, "input_state": 15, "size": 5, "shots": 500},
}


def variants() -> dict[Layout, tuple[Kind, range]]:
    """Returns each variant of the GPU's kernel for row signs, with the sums that it serves."""
    found = {}
    for kind, most in _MOST_COLUMNS.items():
        layout_of = functools.partial(Layout.of, minors=kind.is_minors, float32=kind.float32)
        for layout, group in itertools.groupby(range(_LEAST_COLUMNS, most + 1), layout_of):
            columns = list(group)
            found[layout] = kind, range(columns[0], columns[-1] + 1)
    return found


def compile_kernels(keywords: Keywords) -> Findings:
    """Compiles and loads all the GPUs' modules, in parallel, so that no timing waits for one."""
    engine = EngineSelector(**keywords).select()
    assert isinstance(engine, CudaEngine)
    wanted = [*modules.ALL_BUT_WALKS, *(layout.module for layout in variants())]
    for card in engine.cards:
        card.compile(wanted)
    return {"modules": len(wanted)}


def variant_checks() -> dict[str, Check]:
    """Returns a check for each of the `variants`, by name. They suit the vector engine too."""
    checks: dict[str, Check] = {}
    for kind, columns in variants().values():
        what = "minors" if kind.is_minors else "permanent"
        widths = " to ".join(map(str, sorted({columns[0], columns[-1]})))
        name = f"row signs: {what} of {widths} columns{', in float32' * kind.float32}"
        checks[name] = functools.partial(_check_variant, kind, columns)
    return checks


def _check_variant(kind: Kind, columns: range, keywords: Keywords) -> Findings:
    """Compares pieces of sums with NumPy's, with their check sums and check squares."""
    engines = EngineSelector(**keywords).select(), EngineSelector("numpy").select()
    tolerance = _FLOAT_TOLERANCE if kind.float32 else TOLERANCE
    errors, last_term = [], 0
    for piece in _pieces(kind, columns):
        actual, expected = (engine.add_up(piece, no_progress) for engine in engines)
        orders = dict(collections.Counter(piece.orders))
        where = f"in {piece.terms} of a sum of {piece.columns} columns, with rows by order {orders}"
        values = slice(piece.columns if kind.is_minors else 1)
        found = compare(actual[:, values], expected[:, values], tolerance, where)
        errors.append(found["relative_error"])
        _compare_checks(actual[:, -CHECK_WIDTH:], expected[:, -CHECK_WIDTH:], tolerance, where)
        last_term = max(last_term, piece.terms[-1])
    return {"relative_error": max(errors), "last_term": last_term}


def _compare_checks(actual: Complexes, expected: Complexes, tolerance: float, where: str) -> None:
    """Compares check sums and check squares, (matrices, 2)."""
    squares = expected[:, 1].real
    if not (np.abs(actual[:, 0] - expected[:, 0]) <= tolerance * np.sqrt(squares)).all():
        raise WrongAnswer(f"the check sum is wrong {where}")
    if not (np.abs(actual[:, 1]) <= _MOST_SQUARES_RATIO * squares).all():
        raise WrongAnswer(f"the check squares are too large {where}")


def _row_labels(photons: int, pattern: str) -> Ints:
    """Returns labels, (1, photons), that are equal where rows are. `_pieces` names the patterns."""
    if pattern == "all repeated":
        modes = min(max(2, photons // 3), _BUNCHED_MODES)
        return np.arange(photons, dtype=np.int32)[None] % modes
    if photons <= _MOST_DISTINCT_ROWS:
        distinct = np.arange(photons, dtype=np.int32)[None]
        return distinct if pattern == "distinct" else haar_draws(photons, photons, 1)
    labels = haar_draws(photons, _BUNCHED_MODES, 1)
    if pattern == "distinct":  # so many cannot all be, but these have signs to walk
        labels[0, :_BUNCHED_MODES] = -1 - np.arange(_BUNCHED_MODES)
    return labels


def _pieces(kind: Kind, columns: range) -> Iterator[RowSignSum]:
    """Yields pieces from far into sums whose rows are distinct, collide, or are all repeated.

    Each sum gives a piece that starts with a Gray-code walk, and a short one with ragged ends.
    """
    for k, pattern in (
        (columns[-1], "distinct"),
        (columns[0], "collide"),
        (columns[-1], "all repeated"),
    ):
        labels = _row_labels(k - kind.is_minors, pattern)
        (group,) = group_by_repeats(labels)
        length = min(group.terms, _PIECE_WORK // k)
        count = min(_MOST_MATRICES, _PIECE_WORK // k // length)
        rows = haar_unitary(2 * k, columns=len(group.orders), size=count, rng=k)[:, :k]
        rows = rows / np.linalg.norm(rows, axis=2, keepdims=True)
        whole = group.whole_sum(np.ascontiguousarray(rows.swapaxes(1, 2)), kind)
        walk = max(n for n in itertools.accumulate(group.orders, operator.mul) if n <= length)
        start = (group.terms - length) * 5 // 7 // walk * walk
        yield whole.over(range(start, start + length))
        if length > 200:
            yield whole.over(range(start + 37, start + 200))


def shot_checks(seconds: float) -> dict[str, Check]:
    """Returns checks of whole jobs against the host, by name. Each takes up to `seconds`."""
    checks: dict[str, Check] = {
        f"the host's shots: {name}": functools.partial(_check_job, job, seconds)
        for name, job in _JOBS.items()
    }
    return checks | {"the host's permanents of outcomes": _check_outcomes}


def _check_job(job: Keywords, seconds: float, keywords: Keywords) -> Findings:
    """Checks one of the `_JOBS`, with as many of its shots as both engines have time for."""
    reference = "cpu" if keywords["backend"] == "cuda" and native.module is not None else "numpy"
    engines = EngineSelector(**keywords).select(), EngineSelector(reference).select()
    work = haar_plan(int(np.sum(job["input_state"])), job["modes"]).work * job.get("size", 1)
    each = sum(work / engine.work_per_second for engine in engines)
    shots = min(job["shots"], math.ceil(seconds / each))
    return {
        "reference": reference,
        **check_same_shots({**job, "shots": shots}, keywords, reference),
    }


def _check_outcomes(keywords: Keywords) -> Findings:
    """Compares the permanents that an engine gathers from a loaded matrix with NumPy's."""
    photons, modes, count = 16, 24, 20
    matrix = haar_unitary(modes, columns=photons, rng=1)
    outcomes = np.sort(haar_draws(photons, modes, count), axis=1)
    columns = np.tile(np.arange(photons, dtype=np.int32), (count, 1))
    actual, expected = (
        selector.select().load(matrix).permanents(outcomes.copy(), columns.copy(), no_progress)
        for selector in (EngineSelector(**keywords), EngineSelector("numpy"))
    )
    return compare(actual, expected)
