"""The sources, detectors and post-selection rules, as users give them.

docs/devices.md describes the physical model, and features.py how the fields are declared.
"""

from __future__ import annotations

import math
import reprlib
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import flag, is_filled_list, number_or_list, unpacked, whole_number
from .._base.errors import InputError
from .._base.limits import check_photons
from .._base.types import Floats
from .features import declare, features_of, never_a_feature
from .overlaps import Gram, check_overlaps, check_visibilities, gram
from .photon_numbers import check_photon_numbers, is_one_photon

MOST_PIXELS = 10**6
ANY_NUMBER = 2**31  # more photons than any shot can hold


def _set(settings: object, name: str, value: object) -> None:
    """Stores the checked value of a field in a frozen dataclass."""
    object.__setattr__(settings, name, value)


def distinct_values(value: Any) -> set[Any]:
    """Returns the distinct values of a checked field, which is one value or a tuple of them."""
    return set(value) if isinstance(value, tuple) else {value}


def _check_probability(settings: object, name: str, mode_kind: str = "") -> None:
    """Converts the field `name` to a float in [0, 1], or refuses it.

    If `mode_kind` is "input" or "output", the field may instead list one probability for each mode
    of that kind, and then becomes a tuple.
    """
    value = getattr(settings, name)
    if type(value) in (int, float) and 0 <= value <= 1:
        _set(settings, name, float(value))
        return
    most_dimensions = 1 if mode_kind else 0
    or_a_list = f", or a list with one for each {mode_kind} mode" if mode_kind else ""
    value = unpacked(name, value, f"give a number from 0 to 1{or_a_list}")
    try:
        array = np.asarray(value)
        valid = array.dtype.kind in "iuf" and array.ndim <= most_dimensions and array.size > 0
    except ValueError:
        valid = False
    if not valid or not ((array >= 0) & (array <= 1)).all():
        or_a_list = f", or one for each {mode_kind} mode" if mode_kind else ""
        raise InputError(
            f"{name} must be a number from 0 to 1{or_a_list}, but is {reprlib.repr(value)}; "
            "give a fraction such as 0.9, not a percentage or decibels."
        )
    _set(settings, name, tuple(map(float, array)) if array.ndim else float(array))


@dataclass(frozen=True)
class Noise:
    """Imperfect sources. The first four fields are Perceval's ``NoiseModel``'s.

    Attributes:
        brightness: the probability that a source emits anything.
        g2: its second-order correlation. A second photon is distinguishable from all others.
        indistinguishability: the Hong-Ou-Mandel visibility V. Each photon is in the common internal
            state with probability sqrt(V), else in one of its own.
        transmittance: the probability that a photon is not lost: a number, or one for each input
            mode.
        visibilities: the Hong-Ou-Mandel visibility of each pair of sources, as a symmetric matrix.
            The overlaps are the positive square roots of its entries. Its diagonal is not used.
        overlaps: instead, the Gram matrix <phi_i|phi_j> of their photons' internal states, which
            may be complex. Either matrix has a row for each occupied input mode, in order, or for
            each source of a `Scattershot`. Photons of one mode share a state, which then takes the
            place of the common state in the model of `indistinguishability`.
        photon_numbers: in place of `brightness` and `g2`, the probabilities that a source emits 0,
            1, 2, ... identical photons, such as `gpuboson.sources` returns. It is one list, or one
            for each source: for each photon of the input in the order of their modes, or for each
            source of a `Scattershot`. A source's photons are in the common state together, with
            probability sqrt(V), or all in one state of their own. Each is lost by itself.
    """

    __module__ = "gpuboson"

    brightness: float = field(default=1, metadata=declare(version=1))
    g2: float = field(default=0, metadata=declare(version=1))
    indistinguishability: float = field(default=1, metadata=declare(version=1))
    transmittance: float | Sequence[float] = field(default=1, metadata=declare(version=1))
    visibilities: ArrayLike | None = field(default=None, metadata=declare(version=2))
    overlaps: ArrayLike | None = field(default=None, metadata=declare(version=2))
    photon_numbers: Sequence[float] | Sequence[Sequence[float]] | ArrayLike | None = field(
        default=None, metadata=declare(version=4, is_neutral=is_one_photon)
    )

    def __post_init__(self) -> None:
        for name in "brightness", "g2", "indistinguishability":
            _check_probability(self, name)
        _check_probability(self, "transmittance", "input")
        if 2 * self.brightness * self.g2 > 1:
            raise InputError(
                f"brightness times g2 is {self.brightness * self.g2:.3g}, but no source of one or "
                "two photons has more than 0.5; lower one of them."
            )
        if self.visibilities is not None and self.overlaps is not None:
            raise InputError("visibilities and overlaps are both given; drop one of them.")
        if self.visibilities is not None:
            _set(self, "visibilities", check_visibilities(self.visibilities))
        if self.overlaps is not None:
            _set(self, "overlaps", check_overlaps(self.overlaps))
        if self.photon_numbers is not None:
            _set(self, "photon_numbers", check_photon_numbers(self.photon_numbers))
            if self.brightness != 1 or self.g2:
                name = "g2" if self.g2 else "brightness"
                raise InputError(
                    f"photon_numbers and {name} are both given, but the first replaces brightness "
                    f"and g2; drop {name}. Loss belongs in transmittance."
                )

    @property
    def _pairwise(self) -> str | None:
        """The name of the field that holds the pairs' overlaps, or None if neither is given."""
        if self.visibilities is not None:
            return "visibilities"
        return None if self.overlaps is None else "overlaps"

    @property
    def _gram(self) -> Gram | None:
        """The Gram matrix from `visibilities` or `overlaps`, or None if neither is given."""
        return gram(getattr(self, self._pairwise), self._pairwise) if self._pairwise else None

    @property
    def _pair_probability(self) -> float:
        """The probability that a source emits two photons.

        With brightness b, it is (1 - b g2 - sqrt(1 - 2 b g2)) / g2, written so that nothing
        cancels.
        """
        x = self.brightness * self.g2
        return self.brightness * x / (1 - x + math.sqrt(1 - 2 * x))


@dataclass(frozen=True)
class Detectors:
    """Imperfect detectors. They apply the efficiency, then dark counts, then any pixels.

    Attributes:
        efficiency: the probability that a photon is detected: a number, or one for each output
            mode.
        dark_count: the probability that a mode reports one photon too many, in the same forms.
        threshold: whether any number of photons is reported as one.
        pixels: each photon or dark count hits one of this many click pixels at random, and the
            mode reports how many were hit. It is a number, or one for each output mode, where None
            stands for a detector that counts photons. One pixel is the same as `threshold`.
    """

    __module__ = "gpuboson"

    efficiency: float | Sequence[float] = field(default=1, metadata=declare(version=1))
    dark_count: float | Sequence[float] = field(default=0, metadata=declare(version=1))
    threshold: bool = field(default=False, metadata=declare(version=1))
    pixels: int | Sequence[int | None] | None = field(default=None, metadata=declare(version=2))

    def __post_init__(self) -> None:
        _check_probability(self, "efficiency", "output")
        _check_probability(self, "dark_count", "output")
        _set(self, "threshold", flag("threshold", self.threshold))
        if self.pixels is not None:
            _set(self, "pixels", _checked_pixels(self.pixels))
            if self.threshold and distinct_values(self.pixels) != {1}:
                raise InputError(
                    f"threshold means one pixel, but pixels is {reprlib.repr(self.pixels)}; drop "
                    "one of them."
                )

    @property
    def _only_clicks(self) -> bool:
        """Whether every mode reports 0 or 1."""
        return self.threshold or distinct_values(self.pixels) == {1}

    @property
    def _merges(self) -> bool:
        """Whether any mode may report two photons as one."""
        return self.threshold or distinct_values(self.pixels) != {None}

    def _pixels_by_mode(self, modes: int) -> Floats:
        """Returns (modes,): each detector's pixels, or infinity where it counts photons."""
        pixels = np.array(1 if self.threshold else self.pixels, np.float64)  # None becomes NaN
        pixels[np.isnan(pixels)] = np.inf
        return np.broadcast_to(pixels, modes)

    @property
    def _has_dark_counts(self) -> bool:
        return distinct_values(self.dark_count) != {0}


def _checked_pixels(pixels: Any) -> int | tuple[int | None, ...]:
    def checked(value: Any) -> int:
        count = whole_number("pixels", value, least=1)
        if count > MOST_PIXELS:
            raise InputError(
                f"pixels must be at most {MOST_PIXELS:,}, but is {count:,}; for a detector that "
                "counts photons, give None."
            )
        return count

    pixels = unpacked("pixels", pixels, "give a number, or a list with one for each output mode")
    if not is_filled_list(pixels):
        return checked(pixels)
    return tuple(None if value is None else checked(value) for value in pixels)


def _checked_detected(detected: Any) -> int | tuple[int, int | None]:
    if not isinstance(detected, range):  # range(4, 6) is not the pair (4, 5) that it lists
        detected = unpacked("detected", detected, "give a number, or the tuple (least, most)")
    if not is_filled_list(detected):
        return whole_number("detected", detected)
    if len(detected) == 2:
        least = whole_number("the least of detected", detected[0])
        most = None if detected[1] is None else whole_number("the most of detected", detected[1])
        if most is None or least <= most:
            return least, most
    raise InputError(
        f"detected must be a number of photons, or (least, most), but is {reprlib.repr(detected)}; "
        "give 6 for just six, or (6, None) for six or more."
    )


def _totals_allowed(detected: int | tuple[int, int | None] | None) -> range:
    """Returns the numbers of photons that a checked value of ``detected`` allows."""
    least, most = detected if isinstance(detected, tuple) else (detected, detected)
    return range(least or 0, ANY_NUMBER if most is None else min(most + 1, ANY_NUMBER))


def _allows_any_total(detected: int | tuple[int, int | None]) -> bool:
    return _totals_allowed(detected) == range(ANY_NUMBER)


@dataclass(frozen=True)
class PostSelect:
    """Keeps only some outcomes, judged by what the detectors report. `shots` counts those kept.

    Attributes:
        collision_free: whether no mode may report two photons.
        min_photons: the smallest total number of photons, including those in herald modes.
        heralds: {mode: the count that it must report}. These modes stay in the result.
        max_trials: the most trials for any one shot, after which the job ends in an error.
        detected: the total number of photons, including those in herald modes: a number, or (least,
            most), where most may be None. Unlike with `min_photons`, trials in which too few
            photons survive are counted but never run, so loss costs no time.
    """

    __module__ = "gpuboson"

    collision_free: bool = field(default=False, metadata=declare(version=1))
    min_photons: int = field(default=0, metadata=declare(version=1))
    heralds: Mapping[int, int] | None = field(default=None, metadata=declare(version=1))
    max_trials: int = field(
        default=1_000_000, metadata=declare(version=1, is_neutral=never_a_feature)
    )
    detected: int | tuple[int, int | None] | None = field(
        default=None, metadata=declare(version=2, is_neutral=_allows_any_total)
    )

    def __post_init__(self) -> None:
        _set(self, "collision_free", flag("collision_free", self.collision_free))
        _set(self, "min_photons", whole_number("min_photons", self.min_photons))
        _set(self, "max_trials", min(whole_number("max_trials", self.max_trials, least=1), 2**62))
        if not isinstance(self.heralds, Mapping | None):
            raise InputError(
                f"heralds must map modes to counts, but is {reprlib.repr(self.heralds)}; give a "
                "dict such as {0: 1, 5: 0}."
            )
        heralds = {
            whole_number("each mode of heralds", mode): whole_number("each count of heralds", count)
            for mode, count in (self.heralds or {}).items()
        }
        _set(self, "heralds", dict(sorted(heralds.items())) or None)
        if self.detected is not None:
            _set(self, "detected", _checked_detected(self.detected))

    def __hash__(self) -> int:
        return hash(repr(self))  # the dataclass's own hash would fail on the dict of heralds

    @property
    def _has_rules(self) -> bool:
        """Whether any rule is set."""
        return bool(features_of(self))

    @property
    def _fewest(self) -> int:
        """The fewest photons that a kept shot reports."""
        return max(self._totals.start, sum((self.heralds or {}).values()))

    @property
    def _totals(self) -> range:
        """The numbers of photons that `min_photons` and `detected` allow."""
        totals = _totals_allowed(self.detected)
        return range(max(totals.start, self.min_photons), totals.stop)


@dataclass(frozen=True)
class Scattershot:
    """An input that differs from shot to shot: one photon in each of a random set of modes.

    Attributes:
        photons: how many modes are occupied in each shot. All sets of that size are equally likely.
        sources: the modes that can be occupied, as a list, or as a number s for the first s modes.
            By default, all modes can be. They are sorted, so a setting with an entry for each
            source has those in ascending order of their modes.
    """

    __module__ = "gpuboson"

    # The one feature "scattershot" covers both of these fields.
    photons: int = field(metadata=declare(version=1, is_neutral=never_a_feature))
    sources: int | Sequence[int] | None = field(
        default=None, metadata=declare(version=1, is_neutral=never_a_feature)
    )

    _was_reordered = False  # whether the caller listed the sources in another order

    def __post_init__(self) -> None:
        _set(self, "photons", whole_number("photons", self.photons))
        check_photons(self.photons, "Scattershot")
        if self.sources is None:
            return
        sources = number_or_list("sources", self.sources, "mode numbers")
        if isinstance(sources, list) and len(set(sources)) < len(sources):
            raise InputError(
                f"sources must list each mode once, but is {reprlib.repr(sources)}; "
                "give mode numbers, not occupations."
            )
        if isinstance(sources, list) and not isinstance(self.sources, Set):
            _set(self, "_was_reordered", sources != sorted(sources))
        _set(self, "sources", tuple(sorted(sources)) if isinstance(sources, list) else sources)
