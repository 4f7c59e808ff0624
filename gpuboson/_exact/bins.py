"""Turns a distribution of the photons that arrive into that of the totals which bins report."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.binomial import most_successes
from .._base.types import Floats, Indices
from .._model.experiment import Experiment
from .fock_basis import add_up_at
from .pixels import report_distribution


class BinAxis(NamedTuple):
    """One axis of a distribution: some photon-counting modes of a bin, or one mode with `pixels`.

    It runs over the photons that arrive if it `counts_photons`, and otherwise over the pixels hit.
    """

    modes: Indices
    pixels: float
    bin: int
    counts_photons: bool


def reports_in_bins(
    experiment: Experiment, bins: Sequence[Indices], axes: Sequence[BinAxis], probabilities: Floats
) -> Floats:
    """Applies the detectors to `probabilities`, (b, *axes), and returns `add_up_totals` of that."""
    for place, axis in enumerate(axes, 1):
        reported = _reported(experiment, np.moveaxis(probabilities, place, -1), axis)
        probabilities = np.moveaxis(reported, -1, place)
    shape = binned_shape(experiment, bins)
    totals = [np.zeros((), np.intp)] * len(shape)
    each_axis: tuple[Indices, ...] = np.indices(probabilities.shape[1:], sparse=True)
    for axis, reports in zip(axes, each_axis, strict=True):
        totals[axis.bin] = totals[axis.bin] + reports
    return add_up_totals(totals, probabilities, shape)


def reports_backwards(
    experiment: Experiment, axes: Sequence[BinAxis], lengths: Sequence[int], cotangents: Floats
) -> Floats:
    """Transposes `reports_in_bins` for one matrix, where each bin has one of the `axes`.

    The `cotangents` have the `binned_shape`, and the result has the axes' `lengths`.
    """
    cotangents = cotangents.transpose([axis.bin for axis in axes])
    for axis, length in zip(axes, lengths, strict=True):
        transition = _reported(experiment, np.eye(length), axis)
        cotangents = np.tensordot(cotangents[: transition.shape[1]], transition, (0, 1))
    return cotangents


def _reported(experiment: Experiment, probabilities: Floats, axis: BinAxis) -> Floats:
    """Applies the detectors of `axis`, with their dark counts, to the array's last axis."""
    if axis.counts_photons and axis.pixels < math.inf:
        most = probabilities.shape[-1] - 1
        probabilities = probabilities @ report_distribution(axis.pixels, most)
    dark = _dark_probabilities(experiment, axis.modes)
    size = min(most_reported(experiment, axis.modes) + 1, probabilities.shape[-1] + len(dark))
    probabilities = probabilities[..., :size]
    if not len(dark):
        return probabilities
    transition = np.eye(probabilities.shape[-1], size)  # [reports without dark counts, with them]
    for dark_probability in dark:
        raised = transition * dark_probability * (1 - np.arange(size) / axis.pixels)
        transition -= raised
        transition[:, 1:] += raised[:, :-1]
    return probabilities @ transition


def _dark_probabilities(experiment: Experiment, modes: Indices) -> Floats:
    """Returns the probabilities of a dark count in those of the `modes` that have any."""
    dark = np.broadcast_to(experiment.settings.detectors.dark_count, experiment.modes)[modes]
    positive: Floats = dark[dark > 0]
    return positive


def most_reported(experiment: Experiment, modes: Indices) -> int:
    """Returns the most photons that these modes report together, in practice."""
    dark = _dark_probabilities(experiment, modes)
    most_dark = most_successes(len(dark), float(dark.max())) if len(dark) else 0
    pixels = experiment.settings.detectors._pixels_by_mode(experiment.modes)
    return int(min(pixels[modes].sum(), experiment.most_photons + most_dark))


def binned_shape(experiment: Experiment, bins: Sequence[Indices]) -> tuple[int, ...]:
    """Returns, for each bin, one more than the most photons that it can report."""
    return tuple(most_reported(experiment, modes) + 1 for modes in bins)


def add_up_totals(
    totals: Sequence[Indices], probabilities: Floats, shape: tuple[int, ...]
) -> Floats:
    """Returns (b, entries): each matrix's distribution of the bins' totals, flattened from `shape`.

    `probabilities` is (b, ...), with those of each outcome. `totals` has an array for each bin,
    with its total in each outcome, which broadcasts to (...). Totals beyond `shape` are dropped.
    """
    count, *outcomes = probabilities.shape
    places, inside = np.zeros(outcomes, np.intp), np.ones(outcomes, bool)
    for bin_totals, size in zip(totals, shape, strict=True):
        places = places * size + bin_totals
        inside &= bin_totals < size
    kept = np.flatnonzero(inside)
    weights = probabilities.reshape(count, -1).take(kept, axis=1)
    return add_up_at(np.ravel(places)[kept], weights, math.prod(shape))
