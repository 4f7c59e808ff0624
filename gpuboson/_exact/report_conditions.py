"""Describes a pattern as conditions on what the detectors report."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._base.types import Indices, Ints
from .._model.experiment import Experiment


@dataclass(frozen=True)
class ReportCondition:
    """The condition that the total which some modes report lies in a range.

    Attributes:
        modes: the output modes, (size,). It is (b, size) if they differ between the sums, and their
            detectors must then be alike.
        reports: the totals that are allowed.
        pixels: the pixels of their detector, or infinity if it counts photons. A finite number
            needs a single mode and a single allowed report.
    """

    modes: Indices
    reports: range
    pixels: float = math.inf

    @property
    def typical_modes(self) -> Indices:
        """(size,): the modes of the first sum, whose detectors stand for those of all."""
        return self.modes if self.modes.ndim == 1 else self.modes[0]

    @property
    def merges(self) -> bool:
        """Whether the detector can report several photons as one."""
        return self.pixels < math.inf

    @property
    def is_count(self) -> bool:
        """Whether it asks for one exact number of photons."""
        return not self.merges and len(self.reports) == 1


def conditions_of_outcome(experiment: Experiment, modes: Ints) -> list[ReportCondition]:
    """Returns a condition for each mode that reports. `modes` are sorted, and padded with -1."""
    pixels = experiment.settings.detectors._pixels_by_mode(experiment.modes)
    reporting_modes, reports = np.unique(modes[modes >= 0], return_counts=True)
    return [
        ReportCondition(np.array([mode]), range(report, report + 1), pixels[mode])
        for mode, report in zip(reporting_modes, reports.tolist(), strict=True)
    ]
