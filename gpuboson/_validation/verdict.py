"""Weighs the tests into a verdict, and looks for settings that the model lacks."""

from __future__ import annotations

import math

import numpy as np

from .._base.types import Floats, Indices
from . import statistics
from .checks import CHECKS, MODEL, LeftOut
from .data import ValidationData
from .hypotheses import NAMES
from .report import Interval, Report, Test
from .scores import Scores
from .statistics import LEAST_FOR_A_MEAN

_MOST_FITTED = 4000  # events of each reference that the regression learns from
_ALIKE = 0.01  # in log-likelihood for each event: hypotheses this close cannot be told apart


def judge(data: ValidationData, level: float, seed: int) -> Report:
    """Makes every test that it can, and returns the report. `level` is as for `validate`."""
    tests = []
    left_out = {}
    for name, check in CHECKS.items():
        try:
            if not len(data.events) and name != "forbidden outcomes":
                raise LeftOut("the model allows none of the events")
            tests.append(check(data))
        except LeftOut as reason:
            left_out[name] = str(reason)

    failed = failed_tests(tests, level)
    standing = [rival for rival in NAMES[1:] if not _rejected(rival, data, tests, level)]
    evidence, alike = _evidence(data)
    favoured = _favoured(data, evidence, alike)
    intervals = [Interval(test.statistic, *test.interval) for test in tests if test.interval]
    estimate = intervals[0] if intervals else Interval(math.nan, 0, 1)

    count = len(data.given)
    enough = count >= LEAST_FOR_A_MEAN
    tested = sum(test.p_value is not None for test in tests) > 1
    if failed:
        verdict = (
            f"NOT CONSISTENT with boson sampling at the {100 * level:g}% level; failed: "
            f"{', '.join(failed)}."
        )
    elif not enough or (standing and not alike.issuperset(standing)):
        rivals = " or ".join(standing) or "any other"
        verdict = (
            f"TOO FEW EVENTS: {count:,} do not reject boson sampling, but cannot tell it from "
            f"{rivals} sampling."
        )
    elif not tested:
        verdict = (
            "UNDECIDED: the impostors are rejected, but boson sampling itself was too costly "
            "to test."
        )
    elif standing:
        verdict = (
            "UNDECIDED: boson sampling fits, but with this matrix and input so does "
            f"{' or '.join(standing)} sampling."
        )
    else:
        verdict = (
            f"CONSISTENT with boson sampling at the {100 * level:g}% level; distinguishable and "
            "uniform sampling are rejected."
        )
    verdict += f" Of the three hypotheses, {favoured} fits best."
    conclusive = bool(failed) or (enough and tested and not standing)
    return Report(
        events=count,
        consistent=not failed,
        conclusive=conclusive,
        favoured=favoured,
        indistinguishability=estimate,
        verdict=verdict,
        level=level,
        tests=tests,
        left_out=left_out,
        notes=_notes(data),
        seed=seed,
        _data=data,
        _evidence=evidence,
    )


def failed_tests(tests: list[Test], level: float) -> list[str]:
    """Returns the names of the tests that reject the model.

    That is Bonferroni's rule on half the level. The other half allows for approximate p-values.
    """
    fitted = {test.name: test.p_value for test in tests if test.p_value is not None}
    return [name for name, p in fitted.items() if p < level / 2 / len(fitted)]


def _rejected(rival: str, data: ValidationData, tests: list[Test], level: float) -> bool:
    """Whether any test aimed at this rival rejects it, by Bonferroni's rule."""
    found = [t.rival_p_value for t in tests if t.rival == rival and t.rival_p_value is not None]
    if rival == "uniform" and rival in data.scores:  # where all rows have one norm, others tell
        for score in "log_q", "pairs":
            ours, theirs = (getattr(data.scores[name], score) for name in ("observed", rival))
            if len(ours) and len(theirs):
                found.append(statistics.same_level(ours, theirs))
    return any(p < level / len(found) for p in found)


def _features(scores: Scores, permanents: bool, sizes: Indices) -> Floats:
    """Returns (events, features): the scores from which the regression learns."""
    known = ~np.isnan(scores.ideal)
    columns = [
        scores.row_norm.clip(-50),
        scores.pairs,
        scores.collisions,
        *(scores.sizes == s for s in sizes),
    ]
    if permanents:
        columns += [known, np.where(known, scores.ideal, 0), np.where(known, scores.classical, 0)]
    return np.column_stack(columns).astype(np.float64)


def _evidence(data: ValidationData) -> tuple[Floats | None, set[str]]:
    """Each event's log-likelihood under the three hypotheses, and the rivals that are the model."""
    if any(name not in data.scores for name in NAMES):
        return None, set()
    sets = [data.scores[name] for name in ("observed", *NAMES)]
    permanents = all(len(scores.log_q) for scores in sets)
    if permanents:  # keep the events whose permanents were wanted, which come first
        sets = [scores[: np.flatnonzero(~np.isnan(scores.ideal))[-1] + 1] for scores in sets]
    sizes = np.unique(sets[1].sizes)[1:50]
    observed = _features(sets[0], permanents, sizes)
    classes = [_features(scores[:_MOST_FITTED], permanents, sizes) for scores in sets[1:]]
    logs = statistics.log_likelihoods(classes, np.vstack([observed, classes[0]]))
    gaps = (logs[len(observed) :, :1] - logs[len(observed) :]).mean(axis=0)
    return logs[: len(observed)], {NAMES[i] for i in (1, 2) if gaps[i] < _ALIKE}


def _favoured(data: ValidationData, evidence: Floats | None, alike: set[str]) -> str:
    """Returns the hypothesis that fits best: by the evidence, or else by the cheap scores."""
    if evidence is not None:
        best = NAMES[int(evidence.sum(axis=0).argmax())]
        return MODEL if best in alike else best
    if "distinguishable" not in data.scores or not len(data.events):
        return "uniform"  # the only one that allows any event
    observed, classical, uniform = (data.scores[name] for name in ("observed", *NAMES[1:]))
    # Interference leaves each photon's own law alone, and raises the mean score of pairs by about
    # its variance.
    bright, flat = classical.row_norm.mean(), uniform.row_norm.mean()
    if bright - flat > 1e-6 and observed.row_norm.mean() < (bright + flat) / 2:
        return "uniform"
    rise = observed.pairs.mean() - classical.pairs.mean()
    return MODEL if rise >= classical.pairs.var() / 2 else "distinguishable"


def _notes(data: ValidationData) -> list[str]:
    """Returns a sentence for each sign that the events were made with an undeclared setting."""
    experiment = data.experiment
    given = data.given
    sizes = given.sizes
    notes = []
    model = data.references.get(MODEL, data.references.get("distinguishable"))

    def surprising(share: float) -> bool:
        """Whether all events would hardly be of a kind that the model gives this `share`."""
        return bool(share ** len(given) < 1e-3)

    if (
        model is not None
        and not given.collisions.any()
        and surprising(np.mean(model.collisions == 0))
    ):
        notes.append(
            f"no event has two photons in a mode, but {np.mean(model.collisions > 0):.0%} or so "
            "should. "
            "If they were selected so, pass --collision-free (PostSelect(collision_free=True)); if "
            "the detectors only click, --threshold."
        )
    if model is not None and surprising(np.mean(model.sizes >= sizes.min())):
        notes.append(
            f"no event has fewer than {sizes.min()} photons, but with this loss some should. "
            "If they "
            f"were selected so, pass --min-photons {sizes.min()} (PostSelect(min_photons=...))."
        )
    if data.unreportable and sizes.min() < experiment.photons and experiment.ideal:
        notes.append(
            f"some events have fewer than the input's {experiment.photons} photons. Check "
            "the input, "
            "or describe the loss with --lossy, --efficiency or --threshold."
        )
    if model is None:
        return notes
    heralds = experiment.settings.postselect.heralds or {}
    for mode in np.unique(given.modes[0]).tolist():
        if mode < 0 or mode in heralds:
            continue
        in_all_events = (given.modes == mode).any(axis=1).all()
        model_share = (model.modes == mode).any(axis=1).mean()
        if in_all_events and surprising(model_share ** (1 / 3)):
            notes.append(
                f"every event has a photon in mode {mode}. If it heralds them, pass --heralds "
                f"{mode}:1."
            )
    return notes
