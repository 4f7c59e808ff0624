"""Looks for the likely cause of a failure: a setting that the model lacks, or a common mistake."""

from __future__ import annotations

import numpy as np

from .._base.text import counted
from .data import Declaration, Resources, ValidationData
from .drift import drift_note
from .events import hides_collisions
from .extra_counts import MAX_EXTRA_SHARE, has_too_many, stray_clicks
from .fit.fit import fit_device
from .hypotheses import MODEL, LeftOut
from .mistakes import MistakeSearch
from .report_text import list_text
from .run_tests import RECORD_TESTS

_SINGLE_MODE_TESTS = {"row norm", "binned modes"}
_OR_FIT = "or have --fit (fit=True) find"
_MAX_EVENTS_OF_FIT = 100_000  # that looks for errors in the matrix


def likely_causes(
    declared: Declaration,
    data: ValidationData,
    failed: list[str],
    unrejected: list[str],
    is_suspect: bool,
    resources: Resources,
) -> tuple[list[str], bool]:
    """Explains why the events fail, if a known cause fits them.

    Args:
        declared: what the caller has stated.
        data: the events and references, for the declared device or for a fitted one.
        failed: the names of the tests that reject the model.
        unrejected: the rivals that were sampled and not rejected.
        is_suspect: whether to look for a mistake even if no test fails. A fit that shows little
            interference can hide a wrong matrix.
        resources: for confirming a mistake.

    Returns:
        A sentence on each likely cause, and whether the matrix or the input seems to be wrong.
    """
    of_record = [drift_note(data)] if "drift" in failed else []
    if "repeats" in failed:
        of_record.append(
            "events repeat as if they were recorded twice. Check that no file or run was added "
            "twice, and that no count was doubled."
        )
    notes = _missing_settings(data)
    if "stray clicks" in failed and not data.fitted:
        notes.append(
            f"the stray clicks do not match the dark counts. Check --dark-count, {_OR_FIT} it."
        )
    is_explained = set(failed) <= RECORD_TESTS - {"forbidden outcomes"} and not is_suspect
    if is_explained or (notes and not of_record):
        return notes + of_record, False
    notes += of_record
    search = MistakeSearch(declared, data.given, resources)
    if mistake := search.find_mistake():
        return [mistake], True
    if notes or unrejected:  # a rival that is not rejected explains the failure
        return notes, False
    if not data.fitted and (inexact := _inexact_matrix(declared, data, resources)):
        return [inexact], True
    if _SINGLE_MODE_TESTS.intersection(failed):
        if search.pairs_contradict_model():
            return ["neither single modes nor pairs fit this matrix and input. Check both."], True
        if search.pairs_support_model() and not data.fitted:
            or_visibility = ", or a lower visibility" * hides_collisions(declared.device)
            notes.append(
                "the pairs of modes fit this matrix, but the counts in single modes do not, as "
                f"with undeclared efficiencies of the detectors or the sources{or_visibility}. "
                f"Give --efficiency and --transmittance, {_OR_FIT} them."
            )
    elif "photon number" in failed and not data.fitted:
        notes.append(
            "the events have more or fewer photons than this loss leaves. Check --transmittance "
            f"and --efficiency, {_OR_FIT} them."
        )
    return notes, False


def _inexact_matrix(
    declared: Declaration, data: ValidationData, resources: Resources
) -> str | None:
    """Returns a sentence on errors of the matrix, if a fit finds larger ones than were declared."""
    events = data.given[resources.rng.permutation(len(data.given))[:_MAX_EVENTS_OF_FIT]]
    try:
        error = fit_device(declared._replace(matrix_error=None), events, resources).matrix_error
    except LeftOut:
        return None
    if error is None or not error.exceeds(declared.matrix_error or 0):
        return None
    return (
        f"the matrix seems to be off by about {100 * error.estimate:.2g}% in its entries, as a "
        f"measured one often is. Give --matrix-error {error.estimate:.2g} (matrix_error=...), "
        f"{_OR_FIT} the errors."
    )


def stray_note(data: ValidationData) -> str | None:
    """Names the stray clicks, if a few events have any."""
    is_stray = stray_clicks(data.model, data.given)
    count = int(is_stray.any(axis=1).sum())
    if not 0 < count <= MAX_EXTRA_SHARE * len(data.given):
        return None
    modes = np.unique(data.given.modes[is_stray]).tolist()
    return (
        f"there is a stray click in {counted(count, 'event')}: no photon can reach "
        f"{'mode' if len(modes) == 1 else 'the modes'} {list_text(modes)}."
    )


def _missing_settings(data: ValidationData) -> list[str]:
    """Returns a sentence for each sign that the events were made with an undeclared setting."""
    experiment, given = data.experiment, data.given
    fewest = given.sizes.min()
    notes = []
    if data.unreportable and fewest < experiment.photons and experiment.ideal:
        notes.append(
            f"some events have fewer than the input's {experiment.photons} photons. Check the "
            f"input, or describe the loss with --lossy, --efficiency or --threshold, {_OR_FIT} it."
        )
    has_dark_counts = experiment.settings.detectors._has_dark_counts
    if not has_dark_counts and (strays := stray_note(data)):
        notes.append(f"{strays} Dark counts would explain that. Give --dark-count, {_OR_FIT} it.")
    too_many = has_too_many(experiment, given) & (given.sizes > experiment.most_photons)
    if too_many.any() and not has_dark_counts:
        is_listed = experiment.photon_numbers is not None
        photons = experiment.most_photons if is_listed else experiment.photons
        notes.append(
            f"{too_many.sum():,} of the events have more than the input's {photons} photons. Check "
            "the input, or describe the others with --g2, --photon-numbers or --dark-count."
        )
    model = data.references.get(MODEL, data.references.get("distinguishable"))
    if model is None:
        return notes

    def is_improbable(probability: float) -> bool:
        """Whether it is improbable that all events have a property of this probability."""
        return bool(probability ** len(given) < 1e-4)

    if not given.collisions.any() and is_improbable(np.mean(model.collisions == 0)):
        notes.append(
            f"no event has two photons in a mode, but {np.mean(model.collisions > 0):.1%} or so "
            "should. If they were selected so, pass --collision-free "
            "(PostSelect(collision_free=True)); if the detectors only click, --threshold."
        )
    if is_improbable(np.mean(model.sizes >= fewest)):
        notes.append(
            f"no event has fewer than {fewest} photons, but in this model some should. If they "
            f"were selected so, pass --min-photons {fewest} (PostSelect(min_photons=...))."
        )
    heralds = experiment.settings.postselect.heralds or {}
    for mode in np.unique(given.modes[0]).tolist():
        if mode < 0 or mode in heralds:
            continue
        in_all_events = (given.modes == mode).any(axis=1).all()
        model_share = (model.modes == mode).any(axis=1).mean()
        if in_all_events and is_improbable(model_share ** (1 / 3)):
            notes.append(
                f"every event has a photon in mode {mode}. If it heralds them, pass --heralds "
                f"{mode}:1."
            )
    return notes
