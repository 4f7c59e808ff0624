"""Weighs the tests into a verdict."""

from __future__ import annotations

import math

from .._model.experiment import Experiment
from .causes import likely_causes
from .checks import failed_tests, make_tests, p_against
from .data import Resources, ValidationData
from .events import can_interfere
from .evidence import favoured, reuses_sources
from .fit.fit import Fit
from .hypotheses import MODEL, RIVALS, LeftOut
from .report import Interval, Report, Test, Visibilities
from .statistics import CONFIDENCE, LEAST_FOR_A_MEAN
from .visibility import estimate_visibility

# These tell a rival too, even in a matrix where the tests aimed at it cannot, such as Fourier's.
_OTHER_SCORES = {"uniform": ("ideal", "pairs"), "mean-field": ("log_ratio", "pairs")}
_OF_THE_RECORD = {"repeats", "forbidden outcomes"}  # to pass these says little of the model


def judge(
    declared: Experiment,
    data: ValidationData,
    fit: Fit | LeftOut | None,
    level: float,
    seed: int,
    resources: Resources,
) -> Report:
    """Makes every test that it can, and returns the report. `level` is as for `validate`.

    The `data` are of the `declared` device, unless there is a `fit`, or why it was left out. The
    `resources` are for finding the cause of a failure.
    """
    tests, left_out = make_tests(data)
    if isinstance(fit, LeftOut):
        left_out["fit"], fit = str(fit), None
    failed = failed_tests(tests, level)
    standing = [rival for rival in RIVALS if not _is_rejected(rival, data, tests, level)]
    sampled = [rival for rival in standing if rival not in data.missing]
    best = favoured(data, sampled if failed else [MODEL, *sampled])

    notes, is_mistaken = likely_causes(declared, data, failed, sampled, resources)
    visibility = None
    try:
        visibility = _visibility(data, fit, failed, standing, is_mistaken)
        tests.append(_visibility_test(data, visibility))
    except LeftOut as reason:
        left_out["indistinguishability"] = str(reason)
    if visibility and failed and not (notes or fit or sampled):
        notes += _other_visibility(data, visibility)
    if data.unused:
        notes.append(f"the budget leaves {data.unused:,} events out of the tests.")

    claim, fitted, visibilities = "boson sampling", None, None
    if fit:
        settings = fit.device.settings
        fitted = {"noise": settings.noise, "detectors": settings.detectors, **settings.keywords()}
        notes += fit.notes
        claim, visibilities = "the fitted device", Visibilities.unknown(len(declared.occupations))
        if visibility:
            claim, visibilities = f"a device of visibility {visibility:.2f}", fit.visibilities
            notes += filter(None, [fit.odd_source])
            if failed:
                notes.append(
                    "the fitted device fails, so its values may be further off than their "
                    "intervals say. Errors in a measured matrix, for one, lower the visibility and "
                    "can make a sound source stand out."
                )
    verdict, conclusive = _verdict(data, tests, failed, standing, best, claim, level)
    return Report(
        events=len(data.given),
        consistent=not failed,
        conclusive=conclusive,
        favoured=best,
        indistinguishability=visibility or Interval(math.nan, 0, 1),
        verdict=verdict,
        level=level,
        tests=tests,
        left_out=left_out,
        notes=notes,
        seed=seed,
        _data=data,
        fitted=fitted,
        visibilities=visibilities,
    )


def _is_rejected(rival: str, data: ValidationData, tests: list[Test], level: float) -> bool:
    """Whether a test rejects this rival, by Bonferroni's rule. Those aimed at it count most."""
    weighted = [(test.rival_p_value, 6) for test in tests if test.rival == rival]
    weighted += [(p_against(data, rival, score), 1) for score in _OTHER_SCORES.get(rival, ())]
    known = [(p, weight) for p, weight in weighted if p is not None]
    total = sum(weight for _, weight in known)
    return any(p < level * weight / total for p, weight in known)


def _visibility(
    data: ValidationData, fit: Fit | None, failed: list[str], standing: list[str], is_mistaken: bool
) -> Interval:
    """Returns the visibility, or raises `LeftOut` if it is unknown or would mislead."""
    if not len(data.events):
        raise LeftOut(data.missing[MODEL])
    if is_mistaken:
        raise LeftOut("it assumes that the matrix and the input are right")
    found = fit.visibility if fit else estimate_visibility(data)
    if isinstance(found, str):
        raise LeftOut(found)
    if "mean-field" in standing:
        raise LeftOut("mean-field light, which mimics a high visibility, is not rejected")
    if "source reuse" in failed and reuses_sources(data):  # as light of another coherence would
        raise LeftOut("the events reuse sources as mean-field light does, which mimics it")
    return found


def _visibility_test(data: ValidationData, found: Interval) -> Test:
    given = data.experiment.settings.noise._pairwise
    on_top = f" on top of the given {given}" if given and not data.fitted else ""
    source = (
        "The fitted pairs of sources have a mean"
        if data.fitted
        else "The pairs of modes look like a"
    )
    sentence = (
        f"{source} Hong-Ou-Mandel visibility of {found.estimate:.2f}{on_top}, between "
        f"{found.low:.2f} and {found.high:.2f} at {CONFIDENCE:.0%} confidence."
    )
    return Test("indistinguishability", found.estimate, None, sentence, interval=found[1:])


def _other_visibility(data: ValidationData, found: Interval) -> list[str]:
    """Returns a note if the visibility is not the model's."""
    if found.low <= data.visibility <= found.high:
        return []
    return [
        f"if the matrix is right, the visibility is {found:.2f}, and not {data.visibility:g}. Pass "
        "--fit (fit=True) to judge the device as it is."
    ]


def _verdict(
    data: ValidationData,
    tests: list[Test],
    failed: list[str],
    standing: list[str],
    best: str,
    claim: str,
    level: float,
) -> tuple[str, bool]:
    """Returns the verdict on a `claim` in words, and whether it is conclusive."""
    at_level = f"at the {100 * level:g}% level"
    rivals = f"{_listed(standing, 'or') or 'any other'} sampling"
    unsampled = [rival for rival in standing if rival in data.missing]
    fits_best = ""
    if best in standing and best not in unsampled:
        fits_best = f" Of the hypotheses that are not rejected, {best} sampling fits best."
    if failed:
        rest = fits_best if standing else " The three rivals are rejected too."
        return f"NOT CONSISTENT with {claim} {at_level}; failed: {', '.join(failed)}.{rest}", True

    is_tested = any(t.p_value is not None and t.name not in _OF_THE_RECORD for t in tests)
    if len(data.given) >= LEAST_FOR_A_MEAN:
        if not can_interfere(data.experiment):
            return (
                "UNDECIDED: the model fits, but no two of its photons interfere, so no number of "
                "events can tell it from distinguishable sampling."
            ), False
        if not is_tested and MODEL in data.missing:
            rest = f"The events may be {rivals}." if standing else "The three rivals are rejected."
            why = data.missing[MODEL]
            return f"UNDECIDED: {claim} was not tested, since {why}. {rest}{fits_best}", False
        if unsampled:
            return (
                f"UNDECIDED: the events do not reject {claim}, but {unsampled[0]} sampling was not "
                f"tested, since {data.missing[unsampled[0]]}."
            ), False
        if is_tested and not standing:
            rejected = f"{_listed(list(RIVALS), 'and')} sampling are rejected"
            return f"CONSISTENT with {claim} {at_level}; {rejected}.", True
    return (
        f"TOO FEW EVENTS: {len(data.given):,} do not reject {claim}, but cannot tell it from "
        f"{rivals}.{fits_best}"
    ), False


def _listed(names: list[str], word: str) -> str:
    """Returns "a, b and c", with this `word` before the last."""
    return f" {word} ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
