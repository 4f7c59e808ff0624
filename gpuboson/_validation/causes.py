"""Looks for the likely cause of a failure: a setting that the model lacks, or a usual mistake."""

from __future__ import annotations

import numpy as np

from .._model.experiment import Experiment
from .data import Resources, ValidationData
from .events import saturates
from .hypotheses import MODEL
from .suspects import Suspects

_OF_SINGLE_MODES = {"row norm", "binned modes"}
_OR_FIT = "or have --fit (fit=True) find"


def likely_causes(
    declared: Experiment,
    data: ValidationData,
    failed: list[str],
    standing: list[str],
    resources: Resources,
) -> tuple[list[str], bool]:
    """Returns a sentence on each, and whether the matrix or the input seems to be wrong.

    The `data` are of the `declared` device or of a fitted one, which has `failed` these tests.
    A fit may instead hide a mistake in its efficiencies, and find no interference.
    """
    notes = _missing_settings(data)
    if "repeats" in failed:
        notes.append(
            "events repeat as if they were recorded twice. Check that no file or run was added "
            "twice, and that no count was doubled."
        )
    may_hide = data.fitted and "distinguishable" in standing
    if (notes and "repeats" not in failed) or not (set(failed) - {"repeats"} or may_hide):
        return notes, False
    suspects = Suspects(declared, data.given, resources)
    if mistake := suspects.mistake():
        return [mistake], True
    if notes or standing:  # a rival that stands is cause enough
        return notes, False
    if _OF_SINGLE_MODES.intersection(failed):
        if suspects.pairs_speak_against():
            return ["neither single modes nor pairs fit this matrix and input. Check both."], True
        if suspects.pairs_speak_for() and not data.fitted:
            or_visibility = ", or a lower visibility" * saturates(declared)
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
    if given.sizes.max() > experiment.most_photons and not has_dark_counts:
        notes.append(
            f"some events have more than the input's {experiment.photons} photons. Check the "
            "input, or describe the others with --g2 or --dark-count."
        )
    model = data.references.get(MODEL, data.references.get("distinguishable"))
    if model is None:
        return notes

    def is_surprising(share: float) -> bool:
        """Whether all events would hardly be of a kind that the model gives this `share`."""
        return bool(share ** len(given) < 1e-4)

    if not given.collisions.any() and is_surprising(np.mean(model.collisions == 0)):
        notes.append(
            f"no event has two photons in a mode, but {np.mean(model.collisions > 0):.1%} or so "
            "should. If they were selected so, pass --collision-free "
            "(PostSelect(collision_free=True)); if the detectors only click, --threshold."
        )
    if is_surprising(np.mean(model.sizes >= fewest)):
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
        if in_all_events and is_surprising(model_share ** (1 / 3)):
            notes.append(
                f"every event has a photon in mode {mode}. If it heralds them, pass --heralds "
                f"{mode}:1."
            )
    return notes
