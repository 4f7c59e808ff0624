"""Probabilities that are sums over the ways to take k of the input photons.

`_sums.subsets` defines the ways and their weights.
"""

from __future__ import annotations

import math

import numpy as np

from .._base.progress import no_progress
from .._base.types import Complexes, Floats, Ints, ProgressCallback
from .._engines.selector import EngineSelector
from .._model.occupations import modes_of
from .._sums import outcome_plan, subsets
from .._sums.repeats import LOG_FACTORIALS
from .transitions import log_transitions

_BLOCK = 2**15  # pairs of an outcome and a way, summed at once


def log_choices(photons: int) -> Floats:
    """Returns log C(photons, c) for each c: the weights of Lemma 1 for one column."""
    logs = LOG_FACTORIALS[: photons + 1]
    choices: Floats = logs[-1] - logs - logs[::-1]
    return choices


def log_survivors(photons: int, chance: float) -> Floats:
    """Returns the log of the chance that c of a column's photons survive, for each c."""
    kept = np.arange(photons + 1)
    if chance == 0 or chance > 1 - 1e-15:
        return np.where(kept == round(photons * chance), 0.0, -np.inf)
    logs: Floats = kept * math.log(chance) + kept[::-1] * math.log1p(-chance)
    return log_choices(photons) + logs


def log_subset_sums(
    matrix: Complexes,
    log_weights: list[Floats],
    modes: Ints,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Floats:
    """Returns the log of the sum over the ways, for each row of sorted `modes` (count, k)."""
    count, k = modes.shape
    if k == 0:
        return np.full(count, sum(column[0] for column in log_weights))
    if outcome_plan.pairs_subsets(log_weights, modes):
        return subsets.log_paired_sums(matrix, log_weights, modes, on_progress)

    logs = np.full(count, -np.inf)
    total = subsets.count_ways(log_weights, k)
    done = 0
    for ways, way_weights in subsets.list_ways(log_weights, k, max(1, _BLOCK // count)):
        rows = np.repeat(modes, len(ways), axis=0)
        columns = np.tile(modes_of(ways), (count, 1))
        log_q = log_transitions(matrix, rows, columns, selector, no_progress)
        terms = log_q.reshape(count, -1) + way_weights
        logs = np.logaddexp(logs, np.logaddexp.reduce(terms, axis=1))
        done += len(ways)
        on_progress(done / total)
    return logs
