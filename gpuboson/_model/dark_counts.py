"""Draws the modes of a trial's dark counts, given how many there are. It serves ``detected``."""

from __future__ import annotations

import numpy as np

from .._base.memory import check_fits
from .._base.types import Floats, Indices, Ints
from .experiment import Experiment
from .sources import NOWHERE


class DarkCounts:
    """Draws the modes of the dark counts, given their number, which is at most `most`.

    Attributes:
        log_distribution: the log-probability of each number of dark counts.
    """

    def __init__(self, experiment: Experiment, most: int) -> None:
        probabilities = np.broadcast_to(experiment.settings.detectors.dark_count, experiment.modes)
        self._always = np.flatnonzero(probabilities == 1)
        self._modes = np.flatnonzero((probabilities > 0) & (probabilities < 1))
        probabilities = probabilities[self._modes]
        most -= len(self._always)
        check_fits(
            16 * (most + 1) * (len(probabilities) + 1),
            "the table for detected, with so many dark counts,",
            "use min_photons",
        )
        # [r, i]: the log of the sum, over all sets of r modes from the i-th on, of the product of
        # their odds p / (1 - p).
        self._log_sums = np.full((most + 1, len(probabilities) + 1), -np.inf)
        self._log_sums[0] = 0
        log_odds = np.log(probabilities) - np.log1p(-probabilities)
        for r in range(1, most + 1):
            starting_at = log_odds + self._log_sums[r - 1, 1:]
            self._log_sums[r, :-1] = np.logaddexp.accumulate(starting_at[::-1])[::-1]
        log_distribution = self._log_sums[:, 0] + np.log1p(-probabilities).sum()
        self.log_distribution: Floats = np.concatenate(
            [np.full(len(self._always), -np.inf), log_distribution]
        )

    def place(self, counts: Indices, uniforms: Floats) -> Ints:
        """Returns each trial's modes with a dark count, padded with `NOWHERE`.

        Args:
            counts: (trials,), the number of dark counts in each trial.
            uniforms: (most dark counts, trials).
        """
        modes = np.full((len(counts), int(counts.max(initial=0))), NOWHERE, np.int32)
        modes[:, : len(self._always)] = self._always[: modes.shape[1]]
        counts = counts - len(self._always)
        first = np.zeros(len(counts), np.intp)  # the first mode that each trial may still choose
        for remaining in range(int(counts.max(initial=0)), 0, -1):
            trials = np.flatnonzero(counts >= remaining)
            # The probability that the next dark count is in mode i or later is the ratio of the
            # sums for i and for `first`.
            sums = self._log_sums[remaining]
            targets = sums[first[trials]] + np.log1p(-uniforms[remaining - 1, trials])
            chosen = np.maximum(np.searchsorted(-sums, -targets, side="right") - 1, first[trials])
            modes[trials, len(self._always) + counts[trials] - remaining] = self._modes[chosen]
            first[trials] = chosen + 1
        return modes
