"""Combines the results of the tests into a verdict and a report."""

from __future__ import annotations

import math

import numpy as np

from .._model.emitted import Emitted
from .._model.experiment import Experiment
from .causes import likely_causes
from .data import Resources, ValidationData
from .events import can_interfere
from .evidence import favoured, reuses_sources
from .fit.fit import Fit
from .hypotheses import MODEL, RIVALS, LeftOut
from .hypothesis_tests import failed_tests, p_value_against, run_tests
from .report import Interval, Report, Test, Visibilities
from .statistics import CONFIDENCE, MIN_VALUES_FOR_MEAN
from .visibility import estimate_visibility

# These scores can reject a rival even where the tests aimed at it cannot, as for a Fourier matrix.
_OTHER_SCORES = {"uniform": ("ideal", "pairs"), "mean-field": ("log_ratio", "pairs")}
_RECORD_TESTS = {"repeats", "forbidden outcomes"}  # passing these says little about the model
_LEAST_CLASSICAL_G2 = 0.99  # 1, with a margin for the cut at the end of a list


def judge(
    declared: Experiment,
    data: ValidationData,
    fit: Fit | LeftOut | None,
    level: float,
    seed: int,
    resources: Resources,
) -> Report:
    """Runs every test that can be run, and returns the report.

    Args:
        declared: the device as the caller described it.
        data: the events and references, for the fitted device if there is one, else for `declared`.
        fit: the fit, or the reason why it was left out, or None if none was asked for.
        level, seed: the significance level and the seed of `validate`.
        resources: for finding the cause of a failure.
    """
    tests, left_out = run_tests(data)
    if isinstance(fit, LeftOut):
        left_out["fit"], fit = str(fit), None
    failed = failed_tests(tests, level)
    unrejected = [rival for rival in RIVALS if not _is_rejected(rival, data, tests, level)]
    sampled = [rival for rival in unrejected if rival not in data.missing]
    best = favoured(data, sampled if failed else [MODEL, *sampled])

    notes, is_mistaken = likely_causes(declared, data, failed, sampled, resources)
    visibility = None
    try:
        visibility = _visibility(data, fit, failed, unrejected, is_mistaken)
        tests.append(_visibility_test(data, visibility))
    except LeftOut as reason:
        left_out["indistinguishability"] = str(reason)
    if visibility and failed and not (notes or fit or sampled):
        notes += _notes_on_visibility(data, visibility)
    if _may_be_classical_light(declared):
        notes.append(
            "no source has a g2 below 1. If they are thermal or coherent, their light is "
            "classical, and a pass shows no quantum interference. No number of events tells "
            "coherent sources from mean-field light."
        )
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
            notes += filter(None, [fit.outlier_note])
            if failed:
                notes.append(
                    "the fitted device fails, so its values may be further off than their "
                    "intervals say. Errors in a measured matrix, for one, lower the visibility and "
                    "can make a good source stand out."
                )
    verdict, conclusive = _verdict(data, tests, failed, unrejected, best, claim, level)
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


def _may_be_classical_light(experiment: Experiment) -> bool:
    """Whether no source's ``photon_numbers`` are sub-Poissonian, as only quantum light's can be."""
    if experiment.photon_numbers is None:
        return False
    means, antibunching = Emitted.of(experiment, np.ones_like(experiment.photon_columns))
    return bool((antibunching <= (1 - _LEAST_CLASSICAL_G2) * means**2).all())


def _is_rejected(rival: str, data: ValidationData, tests: list[Test], level: float) -> bool:
    """Whether a test rejects this rival, by Bonferroni's rule weighted to the tests aimed at it."""
    weighted = [(test.rival_p_value, 6) for test in tests if test.rival == rival]
    weighted += [(p_value_against(data, rival, score), 1) for score in _OTHER_SCORES.get(rival, ())]
    known = [(p, weight) for p, weight in weighted if p is not None]
    total = sum(weight for _, weight in known)
    return any(p < level * weight / total for p, weight in known)


def _visibility(
    data: ValidationData,
    fit: Fit | None,
    failed: list[str],
    unrejected: list[str],
    is_mistaken: bool,
) -> Interval:
    """Returns the visibility, or raises `LeftOut` if it is unknown or would mislead."""
    if not len(data.events):
        raise LeftOut(data.missing[MODEL])
    if is_mistaken:
        raise LeftOut("it assumes that the matrix and the input are right")
    estimate = fit.visibility if fit else estimate_visibility(data)
    if isinstance(estimate, str):
        raise LeftOut(estimate)
    if "mean-field" in unrejected:
        raise LeftOut("mean-field light, which mimics a high visibility, is not rejected")
    # Mean-field light whose coherence differs from the rival's would also end up here.
    if "source reuse" in failed and reuses_sources(data):
        raise LeftOut("the events reuse sources as mean-field light does, which mimics it")
    return estimate


def _visibility_test(data: ValidationData, visibility: Interval) -> Test:
    """Returns the row of the report's table that shows the visibility."""
    given = data.experiment.settings.noise._pairwise
    on_top = f" on top of the given {given}" if given and not data.fitted else ""
    source = (
        "The fitted pairs of sources have a mean"
        if data.fitted
        else "The pairs of modes look like a"
    )
    sentence = (
        f"{source} Hong-Ou-Mandel visibility of {visibility.estimate:.2f}{on_top}, between "
        f"{visibility.low:.2f} and {visibility.high:.2f} at {CONFIDENCE:.0%} confidence."
    )
    return Test(
        "indistinguishability", visibility.estimate, None, sentence, interval=visibility[1:]
    )


def _notes_on_visibility(data: ValidationData, estimate: Interval) -> list[str]:
    """Returns a note if the model's visibility is outside the estimate's confidence interval."""
    if estimate.low <= data.visibility <= estimate.high:
        return []
    return [
        f"if the matrix is right, the visibility is {estimate:.2f}, and not {data.visibility:g}. "
        "Pass --fit (fit=True) to judge the device as it is."
    ]


def _verdict(
    data: ValidationData,
    tests: list[Test],
    failed: list[str],
    unrejected: list[str],
    best: str,
    claim: str,
    level: float,
) -> tuple[str, bool]:
    """Returns the verdict on a `claim` in words, and whether it is conclusive."""
    at_level = f"at the {100 * level:g}% level"
    rivals = f"{_join_names(unrejected, 'or') or 'any other'} sampling"
    unsampled = [rival for rival in unrejected if rival in data.missing]
    fits_best = ""
    if best in unrejected and best not in unsampled:
        fits_best = f" Of the hypotheses that are not rejected, {best} sampling fits best."
    if failed:
        rest = fits_best if unrejected else " The three rivals are rejected too."
        return f"NOT CONSISTENT with {claim} {at_level}; failed: {', '.join(failed)}.{rest}", True

    is_tested = any(t.p_value is not None and t.name not in _RECORD_TESTS for t in tests)
    if len(data.given) >= MIN_VALUES_FOR_MEAN:
        if not can_interfere(data.experiment):
            return (
                "UNDECIDED: the model fits, but no two of its photons interfere, so no number of "
                "events can tell it from distinguishable sampling."
            ), False
        if not is_tested and MODEL in data.missing:
            rest = (
                f"The events may be {rivals}." if unrejected else "The three rivals are rejected."
            )
            why = data.missing[MODEL]
            return f"UNDECIDED: {claim} was not tested, since {why}. {rest}{fits_best}", False
        if unsampled:
            return (
                f"UNDECIDED: the events do not reject {claim}, but {unsampled[0]} sampling was not "
                f"tested, since {data.missing[unsampled[0]]}."
            ), False
        if is_tested and not unrejected:
            rejected = f"{_join_names(list(RIVALS), 'and')} sampling are rejected"
            return f"CONSISTENT with {claim} {at_level}; {rejected}.", True
    return (
        f"TOO FEW EVENTS: {len(data.given):,} do not reject {claim}, but cannot tell it from "
        f"{rivals}.{fits_best}"
    ), False


def _join_names(names: list[str], word: str) -> str:
    """Returns "a, b and c", with this `word` before the last."""
    return f" {word} ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
