"""Weighs the tests into a verdict, and looks for settings that the model lacks."""

from __future__ import annotations

import math

import numpy as np

from .._base.types import Floats, Indices
from . import statistics
from .checks import CHECKS, MODEL, LeftOut
from .hypotheses import NAMES
from .report import Interval, Report, Test
from .scores import Scores
from .statistics import LEAST_FOR_A_MEAN
from .study import ValidationData

_MOST_FITTED = 4000  # events of each reference that the regression learns from
_ALIKE = 0.01  # in log-likelihood for each event: hypotheses this close cannot be told apart


def judge(study: ValidationData, level: float, seed: int) -> Report:
    tests, left_out = [], {}
    for name, check in CHECKS.items():
        try:
            if not len(study.events) and name != "forbidden outcomes":
                raise LeftOut("the model allows none of the events")
            tests.append(check(study))
        except LeftOut as reason:
            left_out[name] = str(reason)

    failed = failed_tests(tests, level)
    standing = [rival for rival in NAMES[1:] if not _rejected(rival, study, tests, level)]
    evidence, alike = _evidence(study)
    favoured = _favoured(study, evidence, alike)
    estimate = next(
        (Interval(t.statistic, *t.interval) for t in tests if t.interval), Interval(math.nan, 0, 1)
    )

    count, enough = len(study.given), len(study.given) >= LEAST_FOR_A_MEAN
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
        count,
        not failed,
        conclusive,
        favoured,
        estimate,
        verdict,
        level,
        tests,
        left_out,
        _notes(study),
        seed,
        study,
        evidence,
    )


def failed_tests(tests: list[Test], level: float) -> list[str]:
    """Bonferroni's rule on half the level. The other half allows for approximate p-values."""
    fitted = {test.name: test.p_value for test in tests if test.p_value is not None}
    return [name for name, p in fitted.items() if p < level / 2 / len(fitted)]


def _rejected(rival: str, study: ValidationData, tests: list[Test], level: float) -> bool:
    found = [t.rival_p_value for t in tests if t.rival == rival and t.rival_p_value is not None]
    if rival == "uniform" and rival in study.scores:  # where all rows have one norm, others tell
        for score in "log_q", "pairs":
            ours, theirs = (getattr(study.scores[name], score) for name in ("observed", rival))
            found += [statistics.same_level(ours, theirs)] if len(ours) and len(theirs) else []
    return any(p < level / len(found) for p in found)


def _features(scores: Scores, permanents: bool, sizes: Indices) -> Floats:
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


def _evidence(study: ValidationData) -> tuple[Floats | None, set[str]]:
    """Each event's log-likelihood under the three hypotheses, and the rivals that are the model."""
    if any(name not in study.scores for name in NAMES):
        return None, set()
    sets = [study.scores[name] for name in ("observed", *NAMES)]
    permanents = all(len(scores.log_q) for scores in sets)
    if permanents:  # keep the events whose permanents were wanted, which come first
        sets = [scores[: np.flatnonzero(~np.isnan(scores.ideal))[-1] + 1] for scores in sets]
    sizes = np.unique(sets[1].sizes)[1:50]
    observed = _features(sets[0], permanents, sizes)
    classes = [_features(scores[:_MOST_FITTED], permanents, sizes) for scores in sets[1:]]
    logs = statistics.log_likelihoods(classes, np.vstack([observed, classes[0]]))
    gaps = (logs[len(observed) :, :1] - logs[len(observed) :]).mean(axis=0)
    return logs[: len(observed)], {NAMES[i] for i in (1, 2) if gaps[i] < _ALIKE}


def _favoured(study: ValidationData, evidence: Floats | None, alike: set[str]) -> str:
    if evidence is not None:
        best = NAMES[int(evidence.sum(axis=0).argmax())]
        return MODEL if best in alike else best
    if "distinguishable" not in study.scores or not len(study.events):
        return "uniform"  # the only one that allows any event
    observed, classical, uniform = (study.scores[name] for name in ("observed", *NAMES[1:]))
    # Interference leaves each photon's own law alone, and raises the mean score of pairs by about
    # its variance.
    seen, norms = observed.row_norm.mean(), (classical.row_norm.mean(), uniform.row_norm.mean())
    if norms[0] - norms[1] > 1e-6 and seen < sum(norms) / 2:
        return "uniform"
    rise = observed.pairs.mean() - classical.pairs.mean()
    return MODEL if rise >= classical.pairs.var() / 2 else "distinguishable"


def _notes(study: ValidationData) -> list[str]:
    experiment, given, notes = study.experiment, study.given, []
    rules, sizes = experiment.settings.postselect, given.sizes
    model = study.references.get(MODEL, study.references.get("distinguishable"))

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
    if study.unreportable and sizes.min() < experiment.photons and experiment.ideal:
        notes.append(
            f"some events have fewer than the input's {experiment.photons} photons. Check "
            "the input, "
            "or describe the loss with --lossy, --efficiency or --threshold."
        )
    for mode in np.unique(given.modes[0]).tolist() if model is not None else ():
        always, modelled = ((e.modes == mode).any(axis=1) for e in (given, model or given))
        if (
            mode >= 0
            and mode not in (rules.heralds or {})
            and always.all()
            and surprising(modelled.mean() ** (1 / 3))
        ):
            notes.append(
                f"every event has a photon in mode {mode}. If it heralds them, pass --heralds "
                f"{mode}:1."
            )
    return notes
