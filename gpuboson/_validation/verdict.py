"""Combines the results of the tests into a report."""

from __future__ import annotations

import dataclasses
import math

from . import caveats
from .causes import likely_causes, stray_note
from .data import Declaration, Resources, ValidationData
from .depth import interference_order
from .distances import distances
from .events import mean_squared_overlap
from .evidence import favoured, reuses_sources
from .fit.fit import Fit
from .hypotheses import MODEL, LeftOut
from .report import Interval, Report, Test, Visibilities
from .rivals import with_rivals_decided
from .run_tests import failed_tests, run_tests
from .statistics import CONFIDENCE
from .verdict_text import FULL_PASS, Findings, verdict_text
from .visibility import estimate_visibility

_DISTANCES_SHARE = 0.25  # of the extra work


def judge(
    declared: Declaration,
    data: ValidationData,
    fit: Fit | LeftOut | None,
    seed: int,
    resources: Resources,
) -> Report:
    """Runs every test that can be run, and returns the report.

    Args:
        declared: what the caller has stated.
        data: the events and references, for the fitted device if there is one, else the declared.
        fit: the fit, or the reason why it was left out, or None if none was asked for.
        seed: that of `validate`.
        resources: for the distances, and for finding the cause of a failure.
    """
    tests, left_out = run_tests(data)
    if isinstance(fit, LeftOut):
        left_out["fit"], fit = str(fit), None
    failed = failed_tests(tests, declared.level)
    tests = [dataclasses.replace(test, failed=test.name in failed) for test in tests]
    tests = with_rivals_decided(data, tests, declared.level)
    rejected = {test.rival for test in tests if test.rival_rejected}
    unrejected = [rival for rival in data.rivals if rival not in rejected]
    sampled = [rival for rival in unrejected if rival not in data.missing]
    best = favoured(data, sampled if failed else [MODEL, *sampled])

    is_low = _is_low(data, fit.visibility if fit else None)
    is_suspect = bool(fit and (is_low or fit.is_matrix_wrong or "distinguishable" in sampled))
    notes, is_mistaken = likely_causes(declared, data, failed, sampled, is_suspect, resources)
    visibility = None
    try:
        visibility = _visibility(data, fit, failed, unrejected, is_mistaken)
        tests.append(_visibility_test(data, visibility))
    except LeftOut as reason:
        left_out["indistinguishability"] = str(reason)
    if visibility and failed and not (notes or fit or sampled):
        notes += _notes_on_visibility(data, visibility)
    notes += _notes_on_model(declared, data, fit)

    claim = "boson sampling"
    if fit:
        notes += _notes_on_fit(fit, visibility, bool(failed))
        claim = f"a device of visibility {visibility:.2f}" if visibility else "the fitted device"
    elif declared.matrix_error:
        claim += f" (matrix error {declared.matrix_error:g})"
    if failed and not fit:
        is_low = _is_low(data, visibility)
    is_easy = is_low and data.model.photons > 2 and (visibility is not None or not failed)
    is_doubted = is_mistaken or bool(fit and fit.is_matrix_wrong)
    findings = Findings(tests, unrejected, best, claim, is_easy, is_doubted)
    verdict, conclusive = verdict_text(data, findings, declared.level)
    report = Report(
        events=len(data.given),
        consistent=not failed,
        conclusive=conclusive,
        favoured=best,
        indistinguishability=visibility or Interval(math.nan, 0, 1),
        verdict=verdict,
        level=declared.level,
        tests=tests,
        left_out=left_out,
        notes=notes,
        seed=seed,
        _data=data,
        matrix_error=declared.matrix_error,
        full_pass=verdict.startswith(FULL_PASS),
        interference_order=interference_order(data),
        distances=distances(data, resources.part(0, _DISTANCES_SHARE)),
    )
    return _with_fit(report, fit, visibility is not None) if fit else report


def _is_low(data: ValidationData, estimate: Interval | str | None) -> bool:
    """Whether the pairs' mean visibility is low: by this `estimate`, or else in the model."""
    factor = data.model.settings.noise.indistinguishability
    if isinstance(estimate, Interval):
        if data.fitted:
            return estimate.estimate <= caveats.LOW_VISIBILITY
        factor = estimate.estimate
    return factor * mean_squared_overlap(data.model) <= caveats.LOW_VISIBILITY


def _with_fit(report: Report, fit: Fit, shows_visibility: bool) -> Report:
    """Returns the report with the fitted values."""
    settings, unknown = fit.device.settings, Visibilities.unknown(len(fit.device.occupations))
    unused = None if fit.is_matrix_wrong else report.matrix_error
    return dataclasses.replace(
        report,
        fitted={"noise": settings.noise, "detectors": settings.detectors, **settings.keywords()},
        visibilities=fit.visibilities if shows_visibility else unknown,
        intervals=fit.intervals,
        matrix=fit.matrix,
        matrix_error=fit.matrix_error.estimate if fit.matrix_error else unused,
    )


def _notes_on_model(declared: Declaration, data: ValidationData, fit: Fit | None) -> list[str]:
    """Returns the notes that hold whatever the verdict."""
    notes = [caveats.classical_sources(declared.device)]
    if data.model.settings.detectors._has_dark_counts:
        notes.append(stray_note(data))
    if not (fit and fit.finds_loss):
        noise, detectors = data.model.settings.noise, data.model.settings.detectors
        stated = declared.device.settings
        device = data.model.with_settings(
            noise=dataclasses.replace(noise, transmittance=stated.noise.transmittance),
            detectors=dataclasses.replace(detectors, efficiency=stated.detectors.efficiency),
        )
        notes.append(caveats.loss_not_declared(device))
    if data.unused:
        notes.append(f"the budget leaves {data.unused:,} events out of the tests.")
    return list(filter(None, notes))


def _notes_on_fit(fit: Fit, visibility: Interval | None, has_failed: bool) -> list[str]:
    """Returns the fit's own notes, and those on its `visibility` if the report gives one."""
    notes = list(fit.notes)
    if visibility and fit.outlier_note and not has_failed:  # any misfit can make a source stand out
        notes.append(fit.outlier_note)
    if visibility and visibility.estimate < 0.99:
        notes.append(caveats.LOOKS_ALIKE)
    if has_failed:
        notes.append(
            "the fitted device fails, so its values may be further off than their intervals say."
        )
    return notes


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
    declared = data.model.settings.noise.indistinguishability
    if estimate.low <= declared <= estimate.high:
        return []
    return [
        f"if the matrix is right, the visibility is {estimate:.2f}, and not {declared:g}; but "
        f"{caveats.LOOKS_ALIKE} Pass --fit (fit=True) to judge the device as it is."
    ]
