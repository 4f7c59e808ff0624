"""A job's settings as one object, and the form in which files and run folders store it."""

from __future__ import annotations

import dataclasses
import functools
import json
import reprlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._base.checks import flag
from .._base.errors import InputError
from .apparatus import Detectors, Noise, PostSelect, Scattershot
from .features import Features, declare, feature_set, features_of, never_a_feature, stored_versions
from .superposition import Superposition, superposition_from_json, superposition_to_json

_CLASSES: dict[str, Any] = {
    "noise": Noise,
    "detectors": Detectors,
    "postselect": PostSelect,
    "scattershot": Scattershot,
}
_ALWAYS_PRESENT = Noise, Detectors, PostSelect
# The defaults are frozen, so all jobs can share them.
_DEFAULTS: dict[str, Any] = {
    "lossy": False,
    "noise": Noise(),
    "detectors": Detectors(),
    "postselect": PostSelect(),
}
# These choose a trial's input and whether it is kept, but do not change what happens in it.
_IDEAL_FEATURES = feature_set(
    "scattershot superposition collision_free min_photons heralds detected"
)


@dataclass(frozen=True)
class Settings:
    """Everything that defines a job except its matrix, its one Fock input and its seed."""

    lossy: bool = field(default=False, metadata=declare(version=1))
    noise: Noise = field(default=_DEFAULTS["noise"], metadata=declare(version=1))
    detectors: Detectors = field(default=_DEFAULTS["detectors"], metadata=declare(version=1))
    postselect: PostSelect = field(default=_DEFAULTS["postselect"], metadata=declare(version=1))
    scattershot: Scattershot | None = field(default=None, metadata=declare(version=1))
    # A key of `_sampling.algorithms.ALGORITHMS`. It decides a seed's shots, but not their
    # distribution, and so is no feature. Shots that were joined may have several, joined by "+".
    algorithm: str = field(default="b", metadata=declare(version=3, is_neutral=never_a_feature))
    superposition: Superposition | None = field(default=None, metadata=declare(version=4))
    # With ``photon_numbers``, a source's first photon is in the common state with the root of this
    # probability, and its others always are. That is Perceval's ``g2_distinguishable=False``. Only
    # the translation from Perceval sets it, and its jobs are never stored.
    first_photon_visibility: float = field(default=1, metadata=declare(version=4))

    @classmethod
    def of(
        cls,
        lossy: bool = False,
        noise: Noise | None = None,
        detectors: Detectors | None = None,
        postselect: PostSelect | None = None,
    ) -> Settings:
        """Returns the settings for the keywords of a public function, or refuses them."""
        if lossy is False and noise is None and detectors is None and postselect is None:
            return DEFAULT_SETTINGS
        keywords = {"noise": noise, "detectors": detectors, "postselect": postselect}
        given: dict[str, Any] = {
            name: value for name, value in keywords.items() if value is not None
        }
        for name, value in given.items():
            if not isinstance(value, _CLASSES[name]):
                raise InputError(
                    f"{name} must be a gpuboson.{_CLASSES[name].__name__} or None, but is "
                    f"{reprlib.repr(value)}; make one from its fields."
                )
        return cls(flag("lossy", lossy), **given)

    def __getstate__(self) -> dict[str, Any]:
        """Returns the fields alone, so that no cached property is stored in a pickle."""
        return {one.name: getattr(self, one.name) for one in dataclasses.fields(self)}

    @functools.cached_property
    def features(self) -> Features:
        """The names of all the fields that are not neutral, as features.py explains."""
        names: set[str] = set()
        for name, default in _FIELD_DEFAULTS:
            value = getattr(self, name)
            if value is default:
                continue
            if name in _CLASSES:
                names |= features_of(value)
            # `Noise`, `Detectors` and `PostSelect` are always present, so only their fields count.
            if not isinstance(default, _ALWAYS_PRESENT) and value != default:
                names.add(name)
        return frozenset(names)

    @functools.cached_property
    def detection_features(self) -> Features:
        """The features of the detectors and of post-selection."""
        features: Features = frozenset()
        for name in "detectors", "postselect":
            if (part := getattr(self, name)) is not _DEFAULTS[name]:
                features |= features_of(part)
        return features

    @property
    def source_features(self) -> Features:
        """All the other features: those of the input, the sources and the matrix."""
        return self.features - self.detection_features

    @functools.cached_property
    def ideal(self) -> bool:
        """Whether there is no loss, noise or detector error, so a shot's probability is known."""
        return self.features <= _IDEAL_FEATURES

    @property
    def plain(self) -> bool:
        """Whether the job is ideal, and also has one Fock input and no post-selection."""
        return not self.features

    def keywords(self) -> dict[str, Any]:
        """Returns the keywords that describe the device, and differ from their defaults."""
        values = {name: getattr(self, name) for name in _DEFAULTS}
        return {name: value for name, value in values.items() if value != _DEFAULTS[name]}

    def in_words(self) -> list[str]:
        """Returns a word or two for each part that is not ideal, and any algorithm but B."""
        words = {
            "lossy": "lossy",
            "noise": "noisy sources",
            "detectors": "real detectors",
            "postselect": "post-selected",
        }
        parts = ["scattershot"] * bool(self.scattershot)
        parts += ["superposed input"] * bool(self.superposition)
        parts += [words[name] for name in self.keywords()]
        return parts + [f"algorithm={self.algorithm!r}"] * (self.algorithm != "b")

    @property
    def version(self) -> int:
        """The lowest version of stored settings that can hold every field in use."""
        parts = [part for name in _CLASSES if (part := getattr(self, name)) is not None]
        return max(version for part in (self, *parts) for version in stored_versions(part).values())

    def to_json(self) -> str:
        """Returns the form in which files and run folders store the settings."""
        fields = self.keywords()
        if self.scattershot:
            fields["scattershot"] = self.scattershot
        if self.superposition:
            fields["superposition"] = superposition_to_json(self.superposition)
        if self.algorithm != DEFAULT_SETTINGS.algorithm:
            fields["algorithm"] = self.algorithm
        return json.dumps(fields, default=as_json)

    @classmethod
    def from_json(cls, text: str) -> Settings:
        """Reads what `to_json` wrote."""
        fields = json.loads(text)
        heralds = fields.get("postselect", {}).get("heralds")
        if heralds:  # JSON has turned the keys into strings
            fields["postselect"]["heralds"] = {int(mode): n for mode, n in heralds.items()}
        if parts := fields.get("noise", {}).get("overlaps"):
            fields["noise"]["overlaps"] = np.array(parts["real"]) + 1j * np.array(parts["imag"])
        if "superposition" in fields:
            fields["superposition"] = superposition_from_json(fields["superposition"])
        for name in fields.keys() & _CLASSES.keys():
            fields[name] = _CLASSES[name](**fields[name])
        return cls(**fields)


def as_json(part: Any) -> dict[str, Any]:
    """Returns the stored fields of a `Noise`, `Detectors`, `PostSelect` or `Scattershot`."""
    values = {name: getattr(part, name) for name in stored_versions(part)}
    if "overlaps" in values:
        overlaps = np.array(values["overlaps"])
        values["overlaps"] = {"real": overlaps.real.tolist(), "imag": overlaps.imag.tolist()}
    return values


# The name and the default of each field that can be a feature, or can hold some.
_FIELD_DEFAULTS = tuple(
    (one.name, one.default)
    for one in dataclasses.fields(Settings)
    if one.metadata.get("is_neutral") is not never_a_feature
)
DEFAULT_SETTINGS = Settings()
