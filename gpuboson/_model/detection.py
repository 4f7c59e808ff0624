"""What the detectors report in each trial, and whether post-selection keeps the trial.

The detectors' efficiency is not applied here, since the experiment's isometry already includes it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._base import native
from .._base.binomial import most_successes
from .._base.checks import check_mode_numbers
from .._base.errors import InputError
from .._base.stream import Draws, Purpose
from .._base.types import Indices, Ints, Mask
from .apparatus import ANY_NUMBER
from .experiment import Experiment
from .features import check_supported, feature_set, features_of
from .occupations import distinct_places
from .sources import NOWHERE, SAMPLING
from .stack import naming_matrix
from .surviving import check_trial_photons, most_detected

# The features of detectors and post-selection that `Detection` simulates.
DETECTION_FEATURES = feature_set(
    "efficiency dark_count threshold pixels collision_free min_photons heralds detected"
)
_SHORT_ROW = 16  # up to this length, adding the columns one by one is faster than `count_nonzero`


class Detection:
    """An experiment's detectors and post-selection rules.

    Attributes:
        width: the most photons that a shot can report. With ``photon_numbers``, it leaves out the
            numbers that hardly ever occur.
        selective: whether any trial can be rejected.
        heralded: the total number of photons that the heralds require.
        any_photon_may_fail: whether any interfering photon can get its trial rejected, by a
            collision or by being lost.
        uniforms: how many uniforms a trial needs for its dark counts.
        most_dark: the most dark counts that a trial can have.
        totals: the numbers of photons that a kept shot may report.
        arrivals: the possible values, for a kept shot, of the number of photons that enter the
            isometry plus the number of dark counts.

    Raises:
        InputError: counting photons shows that no trial can be kept, or a feature is not in
            `DETECTION_FEATURES`.
    """

    def __init__(self, experiment: Experiment) -> None:
        check_supported(experiment.settings.detection_features, DETECTION_FEATURES, SAMPLING)
        detectors = experiment.settings.detectors
        rules = experiment.settings.postselect
        self._modes = experiment.modes
        self._threshold = detectors._only_clicks
        self._pixels = detectors._pixels_by_mode(self._modes)
        self._has_pixels = detectors._merges and not self._threshold
        self._heralds = rules.heralds or {}
        self.heralded = sum(self._heralds.values())
        self.totals = rules._totals
        # Threshold detectors never report a collision, so there the rule rejects nothing.
        self._collision_free = rules.collision_free and not self._threshold
        may_go_unseen = detectors._merges or experiment.rows > self._modes
        least = rules._fewest
        self.arrivals = range(least, ANY_NUMBER if may_go_unseen else self.totals.stop)

        self._dark = np.asarray(detectors.dark_count)  # one probability, or one for each mode
        self.most_dark = 0
        if detectors._has_dark_counts:
            noisy_modes = int(np.count_nonzero(np.broadcast_to(self._dark, self._modes)))
            self.most_dark = most_successes(noisy_modes, float(self._dark.max()))
            if rules.detected is not None:  # dark counts may have to replace any missing photons
                self.most_dark = min(noisy_modes, self.most_dark + least)

        self._has_lists = experiment.photon_numbers is not None
        photons = most_detected(experiment, least) if self._has_lists else experiment.most_photons
        self.width = photons + self.most_dark
        if detectors._merges:
            self.width = int(min(self.width, self._pixels.sum()))
        counts_photons = self.totals != range(ANY_NUMBER)
        self.selective = self._collision_free or bool(features_of(rules) - {"collision_free"})
        self.any_photon_may_fail = self._collision_free or (counts_photons and may_go_unseen)
        self.uniforms = self._modes if self.most_dark else 0
        if self.selective:
            self._refuse_the_impossible(experiment)
        self.width = min(self.width, self.totals.stop - 1)

    def dark_counts(self, draws: Draws) -> Ints:
        """Returns (trials, most_dark): the modes with a dark count, padded with `NOWHERE`."""
        modes = np.full((len(draws), self.most_dark), NOWHERE, np.int32)
        if self.most_dark:
            uniforms = draws.uniforms(Purpose.DARK_COUNTS, self._modes)
            trials, dark_modes = np.nonzero(uniforms < self._dark)
            place_in_trial = np.arange(len(trials)) - np.searchsorted(trials, trials)
            modes[trials, place_in_trial] = dark_modes
        return modes

    def detect(self, arrivals: Sequence[Ints], draws: Draws) -> tuple[Ints, Mask]:
        """Applies the detectors and post-selection to finished trials.

        Args:
            arrivals: as for `report`.
            draws: the trials' random numbers.

        Returns:
            The sorted modes that each trial reports, (trials, width), padded with -1; and whether
                each trial is accepted.

        Raises:
            InputError: an accepted trial reports more than `width` photons.
        """
        threads = draws.stream.threads
        may_exceed = self._has_lists and sum(part.shape[1] for part in arrivals) > self.width
        if not (self.selective or self._has_pixels or may_exceed):
            return self._sorted(arrivals, self.width, -1, threads), np.ones(len(draws), bool)
        reported = self._through_pixels(self.report(arrivals, threads), draws)
        accepted = self.is_accepted(reported)
        if may_exceed:
            too_wide = reported[accepted & (reported[:, self.width] < NOWHERE)]
            check_trial_photons(row_counts(too_wide < NOWHERE), self.width, "are detected")
        return self._sorted([reported], self.width, -1, threads), accepted

    def report(self, arrivals: Sequence[Ints], threads: int = 1) -> Ints:
        """Returns each trial's arrival modes, sorted, with `NOWHERE` for those not reported.

        Photons that might share a pixel are all still listed.

        Args:
            arrivals: arrays (trials, any width) with the modes of photons and dark counts. An entry
                that is a loss mode or `NOWHERE` is not reported.
            threads: the most threads to use.
        """
        return self._sorted(arrivals, sum(part.shape[1] for part in arrivals), NOWHERE, threads)

    def _sorted(self, arrivals: Sequence[Ints], width: int, padding: int, threads: int) -> Ints:
        """Returns (trials, width): the modes that `report` lists, followed by the `padding`."""
        result = np.empty((len(arrivals[0]), width), np.int32)
        if native.module is not None:
            parts = [np.ascontiguousarray(part, np.int32) for part in arrivals]
            native.module.report_modes(
                parts, self._modes, self._threshold, padding, result, threads
            )
            return result
        modes = np.hstack(arrivals)
        modes = np.sort(np.where(modes < self._modes, modes, NOWHERE), axis=1)
        if self._threshold:
            modes[:, 1:][modes[:, 1:] == modes[:, :-1]] = NOWHERE
            modes.sort(axis=1)
        result[:] = padding
        result[:, : modes.shape[1]] = np.where(modes < NOWHERE, modes, padding)[:, :width]
        return result

    def _through_pixels(self, modes: Ints, draws: Draws) -> Ints:
        """Takes the result of `report` for finished trials, and keeps one photon per pixel hit."""
        if not self._has_pixels:
            return modes
        (trials,) = np.nonzero(_collisions(modes).any(axis=1))
        colliding = modes[trials]
        pixels = np.append(self._pixels, np.inf)[np.minimum(colliding, self._modes)]
        uniforms = draws[trials].uniforms(Purpose.PIXELS, colliding.shape[1])
        # Where a detector counts photons, each has a pixel of its own.
        hit = np.where(
            pixels < np.inf, uniforms * pixels.clip(0, 2**31), np.arange(colliding.shape[1])
        )
        places = np.sort(colliding.astype(np.int64) << 31 | hit.astype(np.int64), axis=1)
        colliding[:, 1:][places[:, 1:] == places[:, :-1]] = NOWHERE
        merged = modes.copy()
        merged[trials] = np.sort(colliding, axis=1)
        return merged

    def may_be_accepted(self, reported: Ints, still_to_land: Indices | int) -> Mask:
        """Returns (trials,): whether post-selection can still keep each unfinished trial.

        Args:
            reported: the result of `report` for the photons that have landed so far.
            still_to_land: how many photons have yet to land.
        """
        if not self._has_pixels:
            return self._may_meet_rules(reported, reported, still_to_land)
        fewest = reported.copy()  # the report if all photons of a mode hit the same pixel
        fewest[:, 1:][_collisions(reported)] = NOWHERE
        return self._may_meet_rules(fewest, reported, still_to_land)

    def is_accepted(self, reported: Ints) -> Mask:
        """Whether post-selection keeps each trial, given its modes, padded with `NOWHERE`."""
        return self._may_meet_rules(reported, reported, 0)

    def _may_meet_rules(self, fewest: Ints, most: Ints, still_to_land: Indices | int) -> Mask:
        """Whether each trial may still be kept.

        `fewest` and `most` are the smallest and the largest report that its photons so far can
        give.
        """
        possible: Mask = np.ones(len(most), bool)
        if self.totals.start:
            possible &= row_counts(most < NOWHERE) + still_to_land >= self.totals.start
        if self.totals.stop <= most.shape[1]:
            possible &= row_counts(fewest < NOWHERE) < self.totals.stop
        if self._collision_free:
            possible &= row_counts(_collisions(fewest)) == 0
        missing = np.zeros(len(most), np.intp)
        for mode, wanted in self._heralds.items():
            held = row_counts(most == mode)
            possible &= (held if fewest is most else np.minimum(held, 1)) <= wanted
            missing += np.maximum(wanted - held, 0)
        possible &= missing <= still_to_land
        return possible

    def accepts(self, modes: Ints) -> Mask:
        """Whether post-selection keeps each outcome, given as sorted modes padded with -1."""
        return self.is_accepted(np.where(modes < 0, NOWHERE, modes))

    def _refuse_the_impossible(self, experiment: Experiment) -> None:
        """Refuses rules that no trial can meet, as far as counting photons can show it.

        Interference can make other rules impossible too, which only the trials reveal.
        """
        check_mode_numbers("heralds", self._heralds, self._modes, "output")
        reached: Mask = np.asarray(experiment.isometry[..., : self._modes, :].any(axis=-1))
        if not experiment.is_stack:
            return self._refuse_unreachable(experiment, reached)
        self._refuse_unreachable(experiment, np.ones(self._modes, bool))  # whatever the matrix
        lacks_modes = np.flatnonzero(~reached.all(axis=1))
        for index in lacks_modes[np.sort(distinct_places(reached[lacks_modes])[0])]:
            with naming_matrix(experiment.indices[index]):
                self._refuse_unreachable(experiment, reached[index])

    def _refuse_unreachable(self, experiment: Experiment, reached: Mask) -> None:
        """Does `_refuse_the_impossible` for a matrix whose light gets to the `reached` modes."""
        capacity = reached * experiment.most_photons + (self._dark > 0)
        capacity = np.minimum(capacity, 1 if self._collision_free else self._pixels).astype(np.intp)
        for mode, wanted in self._heralds.items():
            if wanted > capacity[mode]:
                _refuse(
                    f"heralds wants {wanted} photons in mode {mode}, which can report at most "
                    f"{capacity[mode]} with this matrix and input, and with threshold, pixels and "
                    "collision_free as they are"
                )
            capacity[mode] = wanted
        most = min(int(capacity.sum()), self.width)
        rules = experiment.settings.postselect
        for name, wanted in (
            ("min_photons", rules.min_photons),
            ("detected", self.totals.start),
            ("heralds", self.heralded),
        ):
            if wanted > most:
                _refuse(f"{name} wants {wanted} photons, but at most {most} can be reported")
            if wanted >= self.totals.stop:
                _refuse(
                    f"{name} wants {wanted} photons, but detected allows {self.totals.stop - 1}"
                )
        fewest = experiment.fewest_photons
        if experiment.ideal and fewest >= self.totals.stop:
            _refuse(f"detected allows fewer than the {fewest} photons, but none is lost")
        if experiment.ideal and fewest > most:
            rule = "collision_free" if self._collision_free else "heralds"
            _refuse(f"{rule} leaves room for {most} of the {fewest} photons")


def row_counts(mask: Mask) -> Indices:
    """Returns how many entries of each row are true. NumPy is slow to add along short rows."""
    if mask.shape[1] > _SHORT_ROW:
        return np.asarray(np.count_nonzero(mask, axis=1))
    counts = np.zeros(len(mask), np.uint8)
    for column in mask.view(np.uint8).T:
        counts += column
    return counts.astype(np.intp)


def _collisions(modes: Ints) -> Mask:
    """Whether each photon after the first shares the mode of the one before it."""
    shared: Mask = (modes[:, 1:] == modes[:, :-1]) & (modes[:, 1:] < NOWHERE)
    return shared


def _refuse(cause: str) -> None:
    raise InputError(
        f"post-selection cannot succeed, so 0 trials were made: {cause}. Ask for less."
    )
