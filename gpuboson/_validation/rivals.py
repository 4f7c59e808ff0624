"""Decides which rivals the events reject, so that the table shows the reason for each."""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np
from scipy import stats

from . import statistics
from .data import ValidationData
from .events import Events
from .hypotheses import PAIRWISE, RIVALS, LeftOut
from .hypothesis_tests import binned_modes, outcome_counts, p_value_against
from .report import Test
from .statistics import StratifiedSample

# These scores can reject a rival even where the tests aimed at it cannot, as for a Fourier matrix.
_OTHER_SCORES = {"uniform": ("ideal", "pairs"), "mean-field": ("log_ratio", "pairs")}
_AIMED_WEIGHT = 6  # in Bonferroni's rule, of a test that is aimed at the rival; any other has 1
_TEST_OF_SCORE = {
    "row_norm": "row norm",
    "log_ratio": "likelihood ratio",
    "pairs": "correlations",
    "collisions": "bunching",
    "reuse": "source reuse",
    "ideal": "log-probability",
}


def with_rivals_decided(data: ValidationData, tests: list[Test], level: float) -> list[Test]:
    """Returns the tests, with `rival_rejected` set where a rival's p-value is small enough.

    A row "against NAME" is added for each of the caller's own rivals, and for any other that only a
    test aimed elsewhere rejects.
    """
    tests, added = list(tests), []
    for rival in *data.rivals, PAIRWISE:
        aimed = {
            place: test.rival_p_value
            for place, test in enumerate(tests)
            if test.rival == rival and test.rival_p_value is not None
        }
        others = _other_p_values(data, rival)
        total = _AIMED_WEIGHT * len(aimed) + len(others)
        decisive = [place for place, p in aimed.items() if p < level * _AIMED_WEIGHT / total]
        for place in decisive:
            tests[place] = dataclasses.replace(tests[place], rival_rejected=True)
        if decisive or not others:
            continue
        best = min(others, key=others.__getitem__)
        p = min(1.0, others[best] * total)
        if p < level or rival not in RIVALS:
            sentence = (
                f"Of {len(others)} tests, that of the {best} tells the events from {rival} "
                "sampling best. The statistic is its distance in standard errors, and the p-value "
                "allows for the choice."
            )
            distance = float(stats.norm.isf(max(others[best], 1e-300) / 2))
            row = Test(f"against {rival}", abs(distance), None, sentence, rival, p)
            added.append(dataclasses.replace(row, rival_rejected=p < level))
    after = 1 + max((place for place, test in enumerate(tests) if test.rival), default=-1)
    return tests[:after] + added + tests[after:]


def _other_p_values(data: ValidationData, rival: str) -> dict[str, float]:
    """Returns the rival's p-value in each further test that can be made, by the test's name."""
    if rival not in data.references:
        return {}
    p_values: dict[str, float | None]
    if rival in RIVALS:
        scores = _OTHER_SCORES.get(rival, ())
        p_values = {_TEST_OF_SCORE[score]: p_value_against(data, rival, score) for score in scores}
    else:
        p_values = {name: _given_inputs(data, rival, x) for x, name in _TEST_OF_SCORE.items()}
        for check in (binned_modes, outcome_counts) if data.events.inputs is None else ():
            with contextlib.suppress(LeftOut):
                if test := check(data, rival):
                    p_values[test.name] = test.p_value
    return {name: p for name, p in p_values.items() if p is not None}


def _given_inputs(data: ValidationData, rival: str, score: str) -> float | None:
    """Does `p_value_against` for a rival whose inputs need not be as frequent as the events'."""
    if data.events.inputs is None:
        return p_value_against(data, rival, score)
    values = np.concatenate([getattr(data.scores[name], score) for name in ("observed", rival)])
    strata = Events.joined([data.events, data.references[rival]]).strata()
    is_known = ~np.isnan(values)
    is_observed = (np.arange(len(values)) < len(data.events))[is_known]
    if min(is_observed.sum(), (~is_observed).sum()) < statistics.MIN_VALUES_FOR_MEAN:
        return None
    ranks = StratifiedSample(stats.rankdata(values[is_known]), strata[is_known])
    found = statistics.adjusted_difference(ranks.where(is_observed), ranks.where(~is_observed))
    return statistics.inflated_p_value(
        statistics.normal_p_value(*found), data.inflation(score, rival)
    )
