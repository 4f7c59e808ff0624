"""The flags that describe sources, loss, detectors and post-selection."""

import re
from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

from .._base.errors import InputError
from .._model.settings import Detectors, Noise, PostSelect, Settings
from .parsing import parse_count

Lossy = Annotated[bool, Option("--lossy", help="The matrix is a transfer matrix with loss.")]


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
    cells = [] if text is None else text.strip("{} ").split(",")
    pairs = [re.fullmatch(r"\s*(\d{1,9})\s*[:=]\s*(\d{1,9})\s*", cell) for cell in cells]
    heralds = {int(pair[1]): int(pair[2]) for pair in pairs if pair}
    if len(heralds) < len(pairs):
        raise InputError(
            f"--heralds must list mode:count, each mode once, but is {text!r}; write it as 0:1,5:0."
        )
    return heralds


@dataclass
class DeviceOptions:
    """The flags for loss, `Noise`, `Detectors` and `PostSelect`."""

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
    threshold: Annotated[bool, Option("--threshold", help="Detectors report only 0 or 1.")] = False
    collision_free: Annotated[
        bool, Option("--collision-free", help="Keep only shots with no two photons in a mode.")
    ] = False
    min_photons: Annotated[int, Option(metavar="N", help="Keep only shots with N or more.")] = 0
    heralds: Annotated[
        str | None, Option(metavar="0:1,5:0", help="Keep only shots with these counts, by mode.")
    ] = None
    max_trials: Annotated[str, Option(metavar="N", help="Give up on a shot after N trials.")] = (
        "1e6"
    )

    def settings(self) -> Settings:
        return Settings.of(**self.keywords())

    def keywords(self) -> dict[str, Any]:
        return {
            "lossy": self.lossy,
            "noise": Noise(
                self.brightness,
                self.g2,
                self.indistinguishability,
                _chances("--transmittance", self.transmittance),
            ),
            "detectors": Detectors(
                _chances("--efficiency", self.efficiency),
                _chances("--dark-count", self.dark_count),
                self.threshold,
            ),
            "postselect": PostSelect(
                self.collision_free,
                self.min_photons,
                _heralds(self.heralds),
                parse_count("--max-trials", self.max_trials),
            ),
        }
