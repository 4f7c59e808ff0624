"""What the detectors report, and whether post-selection keeps it.

Their efficiency is already in the experiment's isometry.
"""

from __future__ import annotations

import numpy as np

from .._base.errors import InputError
from .._base.limits import most_successes
from .._base.stream import Draws, Purpose
from .._base.types import Indices, Ints, Mask
from .experiment import Experiment
from .sources import NOWHERE


class Detection:
    """Attributes:
    width: the most photons that a shot can report.
    selective: whether any trial can be rejected.
    """

    def __init__(self, experiment: Experiment) -> None:
        detectors, self._rules = experiment.settings.detectors, experiment.settings.postselect
        self._modes, self._threshold = experiment.modes, detectors.threshold
        self._dark = np.broadcast_to(detectors.dark_count, experiment.modes)
        self._most_dark = most_successes(int(np.count_nonzero(self._dark)), float(self._dark.max()))
        self._heralds = self._rules.heralds or {}
        self._apart = self._rules.collision_free and not self._threshold
        self.width = experiment.most_photons + self._most_dark
        if self._threshold:
            self.width = min(self.width, self._modes)
        self.selective = bool(self._apart or self._rules.min_photons or self._heralds)
        self.uniforms = self._modes if self._most_dark else 0
        if self.selective:
            self._refuse_the_impossible(experiment)

    def dark_counts(self, draws: Draws) -> Ints:
        """Returns the modes with a dark count in each trial, then `NOWHERE`."""
        modes = np.full((len(draws), self._most_dark), NOWHERE, np.int32)
        if self._most_dark:
            trials, dark = np.nonzero(draws.uniforms(Purpose.DARK_COUNTS, self._modes) < self._dark)
            modes[trials, np.arange(len(trials)) - np.searchsorted(trials, trials)] = dark
        return modes

    def report(self, arrivals: Ints) -> Ints:
        """Sorts each trial's arrivals. Those that are not reported become `NOWHERE`."""
        modes = np.sort(np.where(arrivals < self._modes, arrivals, NOWHERE), axis=1)
        if self._threshold:
            modes[:, 1:][modes[:, 1:] == modes[:, :-1]] = NOWHERE
            modes.sort(axis=1)
        return modes

    def may_be_accepted(self, reported: Ints, coming: Indices | int) -> Mask:
        """Whether each trial can still be kept, with `coming` photons yet to land."""
        seen = reported < NOWHERE
        hopeful: Mask = np.ones(len(reported), bool)
        if self._rules.min_photons:
            hopeful &= np.count_nonzero(seen, axis=1) + coming >= self._rules.min_photons
        if self._apart:
            hopeful &= ~((reported[:, 1:] == reported[:, :-1]) & seen[:, 1:]).any(axis=1)
        missing = np.zeros(len(reported), np.intp)
        for mode, wanted in self._heralds.items():
            lacking = wanted - np.count_nonzero(reported == mode, axis=1)
            hopeful &= lacking >= 0
            missing += lacking
        hopeful &= missing <= coming
        return hopeful

    def _refuse_the_impossible(self, experiment: Experiment) -> None:
        """Counting rules some selections out. Interference can rule out more, as trials show."""
        if max(self._heralds, default=0) >= self._modes:
            raise InputError(
                f"heralds names mode {max(self._heralds)}, but there are {self._modes} output "
                f"modes; they count from 0 to {self._modes - 1}."
            )
        reached = experiment.isometry[: self._modes].any(axis=1)
        room = reached * experiment.most_photons + (self._dark > 0)
        if self._threshold or self._apart:
            room = np.minimum(room, 1)
        for mode, wanted in self._heralds.items():
            if wanted > room[mode]:
                _refuse(
                    f"heralds wants {wanted} photons in mode {mode}, which can report at most "
                    f"{room[mode]} with this matrix and input, and with threshold and "
                    "collision_free as they are"
                )
            room[mode] = wanted
        most = min(int(room.sum()), self.width)
        for name, wanted in (
            ("min_photons", self._rules.min_photons),
            ("heralds", sum(self._heralds.values())),
        ):
            if wanted > most:
                _refuse(f"{name} wants {wanted} photons, but at most {most} can be reported")
        if experiment.ideal and experiment.photons > most:
            rule = "collision_free" if self._apart else "heralds"
            _refuse(f"{rule} leaves room for {most} of the {experiment.photons} photons")


def _refuse(cause: str) -> None:
    raise InputError(
        f"post-selection cannot succeed, so 0 trials were made: {cause}. Ask for less."
    )
