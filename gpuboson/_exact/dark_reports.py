"""Adds the dark counts to results that were computed without them.

A detector of p pixels that would report r gains one with the probability q (1 - r / p), where q is
its dark count probability. That depends on no other detector. So the full distribution, which the
dark counts would multiply by 2^m outcomes, need not have them.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from .._base.memory import check_fits
from .._base.types import Floats, Ints
from .._model.experiment import Experiment


def without_dark_counts(experiment: Experiment) -> Experiment:
    """Returns the experiment with detectors that have no dark counts."""
    detectors = dataclasses.replace(experiment.settings.detectors, dark_count=0)
    return experiment.with_settings(detectors=detectors)


def _chances(experiment: Experiment) -> tuple[Floats, Floats]:
    """Returns q and q / p for each mode."""
    detectors = experiment.settings.detectors
    dark = np.broadcast_to(detectors.dark_count, experiment.modes)
    return dark, dark / detectors._pixels_by_mode(experiment.modes)


def means_with_dark_counts(experiment: Experiment, means: Floats) -> Floats:
    """Returns the mean reports, (..., m), given those without dark counts."""
    dark, slopes = _chances(experiment)
    return dark + (1 - slopes) * means


def covariances_with_dark_counts(
    experiment: Experiment, means: Floats, covariances: Floats
) -> Floats:
    """Returns the covariances, (..., m, m), given both moments without dark counts."""
    dark, slopes = _chances(experiment)
    gains = dark - slopes * means
    own = gains * (1 - gains) - slopes**2 * covariances.diagonal(0, -2, -1)
    result: Floats = covariances * np.outer(1 - slopes, 1 - slopes)
    np.einsum("...ii->...i", result)[:] += own
    return result


def reports_before_dark_counts(experiment: Experiment, modes: Ints) -> tuple[Ints, Floats]:
    """Lists what the detectors may have reported without dark counts.

    Args:
        experiment: the device.
        modes: (count, width), the sorted modes of some reports, padded with -1.

    Returns:
        Such modes, (count, 2^width, width), and the probability that the dark counts turn each into
            its report, (count, 2^width).
    """
    count, width = modes.shape
    what = f"the dark counts of {count:,} outcomes"
    check_fits(40 * count * 2**width * (1 + width), what, "ask for fewer outcomes at a time")
    dark, slopes = _chances(experiment)
    is_first = (np.diff(modes, axis=1, prepend=-1) > 0)[:, None]
    reports = (modes[:, :, None] == modes[:, None]).sum(axis=2)
    gained = (dark[modes] - slopes[modes] * (reports - 1)).clip(0)[:, None]
    kept = 1 - (dark[modes] - slopes[modes] * reports).clip(0)[:, None]
    is_dark = (np.arange(2**width)[:, None] >> np.arange(width)) % 2 == 1
    chances = np.where(is_dark, gained * is_first, np.where(is_first, kept, 1)).prod(axis=2)

    # The modes that report nothing had no dark count. One that always has is counted by itself.
    logs, is_sure = np.log1p(-np.where(dark < 1, dark, 0)), dark == 1
    of_silent = np.exp(logs.sum() - (logs[modes] * is_first[:, 0]).sum(axis=1))
    of_silent *= (is_sure[modes] & is_first[:, 0]).sum(axis=1) == is_sure.sum()

    last = np.int32(experiment.modes)
    before = np.sort(np.where(is_dark | (modes < 0)[:, None], last, modes[:, None]), axis=2)
    return np.where(before == last, np.int32(-1), before), chances * of_silent[:, None]
