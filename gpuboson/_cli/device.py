"""The flags that describe sources, loss, detectors and post-selection."""

import dataclasses
import re
from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

from .._base.errors import InputError
from .._model.settings import DEFAULT_SETTINGS, Settings
from .parsing import parse_count

Lossy = Annotated[
    bool, Option("--lossy/--no-lossy", help="The matrix is a transfer matrix with loss.")
]


def _chances(flag: str, text: str) -> float | list[float]:
    try:
        values = [float(cell) for cell in re.split(r"\s*,\s*|\s+", text.strip("[]() "))]
    except ValueError:
        raise InputError(
            f"{flag} must be a number from 0 to 1, or one for each mode, but is {text!r}; "
            "write it as 0.9 or 0.9,0.8,0.85."
        ) from None
    return values if len(values) > 1 else values[0]


def _heralds(text: str | None) -> dict[int, int]:
    cells = [] if text is None or text == "none" else text.strip("{} ").split(",")
    pairs = [re.fullmatch(r"\s*(\d{1,9})\s*[:=]\s*(\d{1,9})\s*", cell) for cell in cells]
    heralds = {int(pair[1]): int(pair[2]) for pair in pairs if pair}
    if len(heralds) < len(pairs):
        raise InputError(
            f"--heralds must list mode:count, each mode once, but is {text!r}; write it as 0:1,5:0."
        )
    return heralds


@dataclass
class FlawOptions:
    """The flags for loss, `Noise` and `Detectors`. `given` names those that were typed."""

    lossy: Lossy = False
    brightness: Annotated[float, Option(metavar="P", help="The chance that a source emits.")] = 1
    g2: Annotated[float, Option(metavar="G", help="The sources' second-order correlation.")] = 0
    indistinguishability: Annotated[
        float, Option(metavar="V", help="The Hong-Ou-Mandel visibility.")
    ] = 1
    transmittance: Annotated[
        str, Option(metavar="P[,P...]", help="The chance that a photon is not lost, by input.")
    ] = "1"
    efficiency: Annotated[
        str, Option(metavar="P[,P...]", help="The chance that a photon is detected, by output.")
    ] = "1"
    dark_count: Annotated[
        str, Option(metavar="P[,P...]", help="The chance of a dark count in a mode.")
    ] = "0"
    threshold: Annotated[
        bool, Option("--threshold/--no-threshold", help="Detectors report only 0 or 1.")
    ] = False
    given: frozenset[str] = dataclasses.field(default=frozenset(), init=False)

    def settings(self, stored: Settings = DEFAULT_SETTINGS) -> Settings:
        """Returns the `stored` settings, with each field replaced whose flag was given."""
        noise = self._replaced(
            stored.noise,
            brightness=self.brightness,
            g2=self.g2,
            indistinguishability=self.indistinguishability,
            transmittance=_chances("--transmittance", self.transmittance),
        )
        detectors = self._replaced(
            stored.detectors,
            efficiency=_chances("--efficiency", self.efficiency),
            dark_count=_chances("--dark-count", self.dark_count),
            threshold=self.threshold,
        )
        lossy = self.lossy if "lossy" in self.given else stored.lossy
        return Settings(lossy, noise, detectors, stored.postselect)

    def keywords(self) -> dict[str, Any]:
        """Returns them as the Python functions take them."""
        return self.settings().keywords()

    def _replaced(self, stored: Any, **fields: object) -> Any:
        typed = {name: value for name, value in fields.items() if name in self.given}
        return dataclasses.replace(stored, **typed)


@dataclass
class DeviceOptions(FlawOptions):
    """The same, with the flags for `PostSelect`."""

    collision_free: Annotated[
        bool,
        Option(
            "--collision-free/--no-collision-free",
            help="Keep only shots with no two photons in a mode.",
        ),
    ] = False
    min_photons: Annotated[int, Option(metavar="N", help="Keep only shots with N or more.")] = 0
    heralds: Annotated[
        str | None,
        Option(metavar="0:1,5:0|none", help="Keep only shots with these counts, by mode."),
    ] = None
    max_trials: Annotated[str, Option(metavar="N", help="Give up on a shot after N trials.")] = (
        "1e6"
    )

    def settings(self, stored: Settings = DEFAULT_SETTINGS) -> Settings:
        postselect = self._replaced(
            stored.postselect,
            collision_free=self.collision_free,
            min_photons=self.min_photons,
            heralds=_heralds(self.heralds),
            max_trials=parse_count("--max-trials", self.max_trials),
        )
        return dataclasses.replace(super().settings(stored), postselect=postselect)
