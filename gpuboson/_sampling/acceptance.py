"""How many trials post-selection keeps, and how soon it stops the others, for `estimate`."""

from __future__ import annotations

import dataclasses
import math
import time
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.memory import rounded_count_text
from .._engines.trial_plans import TrialPlan
from .._model.experiment import Experiment
from .device import Device
from .urn_model import UrnModel

_MODEL_SECONDS = 0.15  # no new batch of the urn model starts after this time
_FIRST_MODEL_STEPS = 10**6  # a trial of n photons takes n^2 steps
ENOUGH_KEPT = 30  # this many kept trials give their rate to about 20%
_UNLIKELY = 3  # if this many kept trials were expected, none would be seen only once in 20 times


class Acceptance(NamedTuple):
    """The fraction of the trials that are run which post-selection keeps.

    Attributes:
        kept, tried: the test trials that it rests on. With none tried, `share` is the exact rate.
        share: the exact fraction of the trials that are like those tried. No other can be kept.
        is_modelled: whether the test trials were those of the urn model.
    """

    kept: int = 0
    tried: int = 0
    share: float = 1
    is_modelled: bool = False

    @property
    def is_bound(self) -> bool:
        """Whether no test trial was kept, so that the rate is only known to be below `rate`."""
        return self.kept == 0 < self.tried

    @property
    def rate(self) -> float:
        return self.share * (min(1, (self.kept or _UNLIKELY) / self.tried) if self.tried else 1)

    def or_better(self, other: Acceptance) -> Acceptance:
        """Returns `other` if these trials are too few, and it is more precise and agrees."""
        if self.kept >= ENOUGH_KEPT or not self.tried:
            return self
        expected = other.rate * self.tried / self.share
        agrees = abs(expected - self.kept) <= _UNLIKELY * math.sqrt(1 + expected)
        is_finer = not other.tried or other.tried / other.share > self.tried / self.share
        return other if agrees and is_finer else self

    def notes(self, shots: int, max_trials: int) -> list[str]:
        """Returns what the user should know of the rate, for a job of this many shots."""
        rarity = rounded_count_text(1 / self.rate, 2)
        rate = f"{self.rate:.0%} of the trials" if self.rate > 0.1 else f"1 trial in {rarity}"
        model = " in a model of the interference" if self.is_modelled else ""
        notes = [f"Post-selection keeps about {rate} that are run."]
        if self.is_bound:
            notes = [
                f"Post-selection kept none of {self.tried:,} test trials{model}, and may be "
                f"impossible. The time is for keeping {rate}, and so is only a lower bound."
            ]
        elif self.is_modelled:
            notes.append("That is from a model of the interference, and may be far off.")
        elif self.tried and self.kept < ENOUGH_KEPT:
            notes.append(f"That is rough, since it kept only {self.kept} of the test trials.")
        if shots * math.exp(-max_trials * self.rate) > 0.1:
            notes.append(f"`sample` may give up, unless you raise max_trials from {max_trials:,}.")
        return notes


def may_reject(device: Device, experiment: Experiment) -> bool:
    """Whether a trial that is run may be rejected."""
    if not device.selective or device.enumerated:
        return False
    is_fixed = experiment.ideal and experiment.fewest_photons == experiment.photons
    return not (device.coincidences or is_fixed) or _depends_on_modes(experiment)


def _depends_on_modes(experiment: Experiment) -> bool:
    """Whether it matters to post-selection where the photons land, and not only their number."""
    rules, may_merge = experiment.settings.postselect, experiment.settings.detectors._merges
    may_be_lost = experiment.rows > experiment.modes
    return bool(rules.heralds or rules.collision_free or may_merge or may_be_lost)


def model_selection(
    device: Device, experiment: Experiment, plan: TrialPlan
) -> tuple[Acceptance, float]:
    """Returns the acceptance of one matrix, and a trial's mean work, without any of its sums."""
    acceptance, work = _with_exact_share(device, experiment, plan)
    # The kept trials run to their end, and may have most of the work although none came up.
    common = math.sqrt(experiment.settings.noise.indistinguishability)
    required = 0 if device.detection.most_dark else int(common * device.detection.arrivals.start)
    photons = experiment.fewest_photons if experiment.ideal else required
    photons = min(photons, device.interferometer.supply.sources)
    return acceptance, max(work, acceptance.rate * plan.shot_work(photons))


def _with_exact_share(
    device: Device, experiment: Experiment, plan: TrialPlan
) -> tuple[Acceptance, float]:
    """Does `_by_urn_model` or, if few trials have enough photons, models only those that do."""
    acceptance, work = _by_urn_model(device, experiment, plan)
    rules, least = experiment.settings.postselect, device.detection.arrivals.start
    is_settled = acceptance.kept >= ENOUGH_KEPT and _depends_on_modes(experiment)
    if is_settled or rules.detected is not None or experiment.ideal or not least:
        return acceptance, work
    # Most trials may have too few photons. With `detected`, the exact fraction of those is known.
    twin = experiment.with_settings(postselect=dataclasses.replace(rules, detected=(least, None)))
    try:
        twin_device = Device(twin)
    except InputError:
        return acceptance, work
    assert twin_device.coincidences is not None
    share = twin_device.coincidences.probability
    acceptance, twin_work = _by_urn_model(twin_device, twin, plan)
    if twin_device.enumerated:
        return Acceptance(share=twin_device.enumerated.probability), max(work, share * twin_work)
    return acceptance._replace(share=share), max(work, share * twin_work)


def _by_urn_model(
    device: Device, experiment: Experiment, plan: TrialPlan
) -> tuple[Acceptance, float]:
    """Returns the acceptance and a trial's mean work, from this device's own trials."""
    model, supply = UrnModel(device.interferometer), device.interferometer.supply
    steps = supply.typical_photons**2 + 10 * device.numbers_per_trial
    size, kept, tried = 1 + _FIRST_MODEL_STEPS // (1 + steps), 0, 0
    stop = time.perf_counter() + _MODEL_SECONDS
    while not tried or time.perf_counter() < stop:
        kept += device.imitate(model, range(tried, tried + size))
        tried += size
    is_certain = kept == tried and not _depends_on_modes(experiment)
    acceptance = Acceptance() if is_certain else Acceptance(kept, tried, is_modelled=True)
    if not plan.stops_early:
        return acceptance, plan.work

    counts = np.bincount(model.stages).tolist()
    work = 1 + sum(count * plan.shot_work(k) for k, count in enumerate(counts) if count) / tried
    # Trials that are too large to have come up may have most of the work, unless they stop early.
    if len(model.photons):
        largest = model.photons >= np.quantile(model.photons, 0.99)
        finishing = float(np.mean(model.stages[largest] == model.photons[largest]))
        unseen = list(enumerate(supply.distribution))[model.photons.max() + 1 :]
        work += finishing and finishing * sum(p * plan.shot_work(n) for n, p in unseen if p)
    return acceptance, work
