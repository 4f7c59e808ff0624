"""What the detectors report, and whether post-selection keeps it.

Their efficiency is already in the experiment's isometry.
"""

from __future__ import annotations

import numpy as np

from .._base.binomial import most_successes
from .._base.errors import InputError
from .._base.stream import Draws, Purpose
from .._base.types import Indices, Ints, Mask
from .experiment import Experiment
from .sources import NOWHERE


class Detection:
    """An experiment's detectors and post-selection. It refuses one that counting rules out.

    Attributes:
        width: the most photons that a shot can report.
        selective: whether any trial can be rejected.
        heralded: the photons that the heralds want.
        any_photon_may_fail: whether one that interferes can end its trial, by a collision or loss.
        uniforms: how many a trial needs for its dark counts.
    """

    def __init__(self, experiment: Experiment) -> None:
        detectors = experiment.settings.detectors
        rules = experiment.settings.postselect
        self._modes = experiment.modes
        self._threshold = detectors.threshold
        self._dark = np.asarray(detectors.dark_count)  # one chance, or one for each mode
        self._most_dark = 0
        if detectors._has_dark_counts:
            noisy_modes = int(np.count_nonzero(np.broadcast_to(self._dark, self._modes)))
            self._most_dark = most_successes(noisy_modes, float(self._dark.max()))
        self._min_photons = rules.min_photons
        self._heralds = rules.heralds or {}
        # Threshold detectors never report a collision, so there the rule rejects nothing.
        self._collision_free = rules.collision_free and not self._threshold

        self.width = experiment.most_photons + self._most_dark
        if self._threshold:
            self.width = min(self.width, self._modes)
        self.selective = bool(self._collision_free or self._min_photons or self._heralds)
        self.heralded = sum(self._heralds.values())
        may_go_unseen = self._threshold or len(experiment.isometry) > self._modes
        self.any_photon_may_fail = bool(
            self._collision_free or (self._min_photons and may_go_unseen)
        )
        self.uniforms = self._modes if self._most_dark else 0
        if self.selective:
            self._refuse_the_impossible(experiment)

    def dark_counts(self, draws: Draws) -> Ints:
        """Returns the modes with a dark count in each trial, then `NOWHERE`."""
        modes = np.full((len(draws), self._most_dark), NOWHERE, np.int32)
        if self._most_dark:
            uniforms = draws.uniforms(Purpose.DARK_COUNTS, self._modes)
            trials, dark_modes = np.nonzero(uniforms < self._dark)
            place_in_trial = np.arange(len(trials)) - np.searchsorted(trials, trials)
            modes[trials, place_in_trial] = dark_modes
        return modes

    def report(self, arrivals: Ints) -> Ints:
        """Returns each trial's arrivals, sorted, with `NOWHERE` for those that are not reported."""
        modes = np.sort(np.where(arrivals < self._modes, arrivals, NOWHERE), axis=1)
        if self._threshold:
            modes[:, 1:][modes[:, 1:] == modes[:, :-1]] = NOWHERE
            modes.sort(axis=1)
        return modes

    def may_be_accepted(self, reported: Ints, coming: Indices | int) -> Mask:
        """Whether post-selection can still keep each trial.

        Args:
            reported: what `report` gives for the photons that have landed so far.
            coming: how many are yet to land. With 0, the answer is final.
        """
        seen = reported < NOWHERE
        possible: Mask = np.ones(len(reported), bool)
        if self._min_photons:
            possible &= np.count_nonzero(seen, axis=1) + coming >= self._min_photons
        if self._collision_free:
            collisions = (reported[:, 1:] == reported[:, :-1]) & seen[:, 1:]
            possible &= ~collisions.any(axis=1)
        missing = np.zeros(len(reported), np.intp)
        for mode, wanted in self._heralds.items():
            lacking = wanted - np.count_nonzero(reported == mode, axis=1)
            possible &= lacking >= 0
            missing += lacking
        possible &= missing <= coming
        return possible

    def accepts(self, modes: Ints) -> Mask:
        """Whether post-selection keeps each outcome, given as sorted modes that end in -1."""
        return self.may_be_accepted(np.where(modes < 0, NOWHERE, modes), 0)

    def _refuse_the_impossible(self, experiment: Experiment) -> None:
        """Counting rules some selections out. Interference can rule out more, as trials show."""
        if max(self._heralds, default=0) >= self._modes:
            raise InputError(
                f"heralds names mode {max(self._heralds)}, but there are {self._modes} output "
                f"modes; they count from 0 to {self._modes - 1}."
            )
        reached = experiment.isometry[: self._modes].any(axis=1)
        room = reached * experiment.most_photons + (self._dark > 0)
        if self._threshold or self._collision_free:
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
            ("min_photons", self._min_photons),
            ("heralds", sum(self._heralds.values())),
        ):
            if wanted > most:
                _refuse(f"{name} wants {wanted} photons, but at most {most} can be reported")
        if experiment.ideal and experiment.photons > most:
            rule = "collision_free" if self._collision_free else "heralds"
            _refuse(f"{rule} leaves room for {most} of the {experiment.photons} photons")


def _refuse(cause: str) -> None:
    raise InputError(
        f"post-selection cannot succeed, so 0 trials were made: {cause}. Ask for less."
    )
