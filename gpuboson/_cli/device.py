"""The flags that describe sources, loss, detectors and post-selection."""

import dataclasses
import functools
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from .._base.errors import InputError
from .._base.progress import say
from .._base.types import Complexes, Floats
from .._model.settings import DEFAULT_SETTINGS, Settings
from .help import device_flag, selection_flag
from .parsing import parse_count


def _numbers_in(text: str) -> list[float] | None:
    """Reads numbers such as 0.9,0.8,0.85, or returns None for any other text."""
    try:
        return [float(cell) for cell in re.split(r"\s*,\s*|\s+", text.strip("[]() "))]
    except ValueError:
        return None


def _parse_probabilities(flag: str, text: str) -> float | list[float]:
    """Reads one probability, such as 0.9, or one for each mode, such as 0.9,0.8,0.85."""
    values = _numbers_in(text)
    if values is None:
        raise InputError(
            f"{flag} must be a number from 0 to 1, or one for each mode, but is {text!r}; "
            "write it as 0.9 or 0.9,0.8,0.85."
        )
    return values if len(values) > 1 else values[0]


def _parse_pixels(text: str | None) -> int | list[int | None] | None:
    """Reads one number of pixels, such as 4, or one for each mode, such as 4,4,1,none."""
    cells = re.split(r"\s*,\s*|\s+", (text or "none").strip("[]() ").lower())
    if not all(cell == "none" or (cell.isdecimal() and len(cell) < 10) for cell in cells):
        raise InputError(
            f"--pixels must be a whole number, or one for each mode, but is {text!r}; write it as "
            "4 or 4,4,1,none, where none is a detector that counts photons."
        )
    values = [None if cell == "none" else int(cell) for cell in cells]
    return values if len(values) > 1 else values[0]


def _parse_detected(text: str | None) -> int | tuple[int, int | None] | None:
    """Reads 6 as 6, 4:6 as (4, 6), and 6: as (6, None)."""
    if text is None or text == "none":
        return None
    match = re.fullmatch(r"\s*(\d{1,9})?\s*(:)?\s*(\d{1,9})?\s*", text)
    if not match or not (match[1] or match[3]) or (match[3] and not match[2]):
        raise InputError(
            f"--detected must be N, N:M or N:, but is {text!r}; write 6 for exactly six photons, "
            "4:6 for four to six, or 6: for six or more."
        )
    least = int(match[1] or 0)
    return (least, int(match[3]) if match[3] else None) if match[2] else least


def _load_pair_matrix(name: str, path: str | None) -> Complexes | Floats | None:
    """Reads the file of overlaps or visibilities, and prints its read summary."""
    from .._files.matrices.interpret import MatrixHints
    from .._files.matrices.load import load_matrix_and_tell
    from .._files.matrices.visibilities import load_visibilities_and_tell

    if path is None or path == "none":
        return None
    matrix, summary = (
        load_visibilities_and_tell(path)
        if name == "visibilities"
        else load_matrix_and_tell(path, None, None, MatrixHints(None, None, None, False))
    )
    say(f"{name}: {summary}")
    return matrix


def _read_photon_numbers(text: str | None) -> Any:
    """Reads a list such as 0,0.98,0.02 or else a file, whose read summary it prints."""
    from .._files.matrices.photon_numbers import load_photon_numbers_and_tell

    if text is None or text == "none":
        return None
    if (numbers := _numbers_in(text)) is not None:
        return numbers
    if "," in text and not os.path.exists(text):
        raise InputError(
            f"--photon-numbers must list probabilities or name a file, but is {text!r}; write it "
            "as 0,0.98,0.02, or give a file with such a line for each source."
        )
    photon_numbers, summary = load_photon_numbers_and_tell(text)
    say(f"photon numbers: {summary}")
    return photon_numbers


def _parse_heralds(text: str | None) -> dict[int, int]:
    """Reads 0:1,5:0 as {0: 1, 5: 0}, the required number of photons by output mode."""
    cells = [] if text is None or text == "none" else text.strip("{} ").split(",")
    pairs = [re.fullmatch(r"\s*(\d{1,9})\s*[:=]\s*(\d{1,9})\s*", cell) for cell in cells]
    heralds = {int(pair[1]): int(pair[2]) for pair in pairs if pair}
    if len(heralds) < len(pairs):
        raise InputError(
            f"--heralds must list mode:count, each mode once, but is {text!r}; write it as 0:1,5:0."
        )
    return heralds


@dataclass
class ImperfectionOptions:
    """The flags for loss, `Noise` and `Detectors`. `given` names those that the user typed."""

    lossy: Annotated[
        bool,
        device_flag(
            "--lossy/--no-lossy",
            show_default=False,
            help="The matrix includes loss, and so is not unitary.",
        ),
    ] = False
    brightness: Annotated[
        float, device_flag(metavar="P", help="The probability that a source emits.")
    ] = 1
    g2: Annotated[
        float, device_flag(metavar="G", help="The sources' second-order correlation, g2(0).")
    ] = 0
    photon_numbers: Annotated[
        str | None,
        device_flag(
            metavar="P0,P1,...|FILE",
            help="The probabilities that a source emits 0, 1, ... identical photons, in place of "
            "--brightness and --g2. A file may have a line for each source.",
        ),
    ] = None
    indistinguishability: Annotated[
        float, device_flag(metavar="V", help="The Hong-Ou-Mandel visibility of any two sources.")
    ] = 1
    visibilities: Annotated[
        str | None,
        device_flag(
            metavar="FILE",
            help="The visibility of each pair of sources, as a full matrix, a triangular matrix or "
            "a list of pairs.",
        ),
    ] = None
    overlaps: Annotated[
        str | None,
        device_flag(
            metavar="FILE",
            help="The overlaps (Gram matrix) of the photons' internal states, in place of "
            "--visibilities.",
        ),
    ] = None
    transmittance: Annotated[
        str,
        device_flag(
            metavar="P[,P...]",
            help="The probability that a photon is not lost: one number, or one for each input "
            "mode.",
        ),
    ] = "1"
    efficiency: Annotated[
        str,
        device_flag(
            metavar="P[,P...]",
            help="The probability that a photon is detected: one number, or one for each output "
            "mode.",
        ),
    ] = "1"
    dark_count: Annotated[
        str, device_flag(metavar="P[,P...]", help="The probability of a dark count in a mode.")
    ] = "0"
    threshold: Annotated[
        bool,
        device_flag(
            "--threshold/--no-threshold",
            show_default=False,
            help="Use threshold (click) detectors, which report 0 or 1.",
        ),
    ] = False
    pixels: Annotated[
        str | None,
        device_flag(
            metavar="N[,N...]", help="Each detector consists of N click detectors (pixels)."
        ),
    ] = None
    given: frozenset[str] = dataclasses.field(default=frozenset(), init=False)

    def files(self) -> list[Path]:
        """Returns the files that the flags name, which no output may overwrite."""
        names = [self.visibilities, self.overlaps]
        if self.photon_numbers is not None and _numbers_in(self.photon_numbers) is None:
            names.append(self.photon_numbers)
        return [Path(name) for name in names if name is not None]

    @functools.cached_property
    def _photon_numbers(self) -> Any:
        return _read_photon_numbers(self.photon_numbers)

    @functools.cached_property
    def _pair_matrices(self) -> dict[str, Complexes | Floats | None]:
        return {
            name: _load_pair_matrix(name, getattr(self, name))
            for name in ("visibilities", "overlaps")
        }

    def settings(self, stored: Settings = DEFAULT_SETTINGS) -> Settings:
        """Returns the `stored` settings, with each field replaced whose flag was given.

        Visibilities and overlaps describe the same property, so a flag for either replaces both
        stored fields. The same holds for threshold and pixels, and for photon_numbers and the two
        fields that it replaces.
        """
        stored_noise, stored_detectors = stored.noise, stored.detectors
        if self.given & self._pair_matrices.keys():
            stored_noise = dataclasses.replace(stored_noise, visibilities=None, overlaps=None)
        if self._photon_numbers is not None:
            stored_noise = dataclasses.replace(stored_noise, brightness=1, g2=0)
        if self.given & {"brightness", "g2"}:
            stored_noise = dataclasses.replace(stored_noise, photon_numbers=None)
        if self.threshold or _parse_pixels(self.pixels) is not None:
            stored_detectors = dataclasses.replace(stored_detectors, threshold=False, pixels=None)
        noise = self._with_typed_flags(
            stored_noise,
            **self._pair_matrices,
            brightness=self.brightness,
            g2=self.g2,
            photon_numbers=self._photon_numbers,
            indistinguishability=self.indistinguishability,
            transmittance=_parse_probabilities("--transmittance", self.transmittance),
        )
        detectors = self._with_typed_flags(
            stored_detectors,
            efficiency=_parse_probabilities("--efficiency", self.efficiency),
            dark_count=_parse_probabilities("--dark-count", self.dark_count),
            threshold=self.threshold,
            pixels=_parse_pixels(self.pixels),
        )
        lossy = self.lossy if "lossy" in self.given else stored.lossy
        return Settings(lossy, noise, detectors, stored.postselect)

    def keywords(self) -> dict[str, Any]:
        """Returns the settings as keyword arguments of the Python functions."""
        return self.settings().keywords()

    def _with_typed_flags(self, stored: Any, **fields: object) -> Any:
        """Returns the dataclass `stored`, updated by those `fields` whose flags were typed."""
        typed = {name: value for name, value in fields.items() if name in self.given}
        return dataclasses.replace(stored, **typed)


@dataclass
class DeviceOptions(ImperfectionOptions):
    """The flags of `ImperfectionOptions`, and those for `PostSelect`."""

    collision_free: Annotated[
        bool,
        selection_flag(
            "--collision-free/--no-collision-free",
            show_default=False,
            help="Keep only shots with no two photons in a mode.",
        ),
    ] = False
    min_photons: Annotated[
        int,
        selection_flag(
            metavar="N",
            help="Keep only shots with N photons or more. With much loss, --detected is faster.",
        ),
    ] = 0
    detected: Annotated[
        str | None,
        selection_flag(
            metavar="N|N:M|N:",
            help="Keep only shots with N, N to M, or at least N detected photons. Loss then does "
            "not slow the sampling.",
        ),
    ] = None
    heralds: Annotated[
        str | None,
        selection_flag(
            metavar="0:1,5:0|none",
            help="Keep only shots with these photon numbers, each written as mode:count.",
        ),
    ] = None
    max_trials: Annotated[
        str, selection_flag(metavar="N", help="Give up on a shot after N trials.")
    ] = "1e6"

    @property
    def selects(self) -> bool:
        """Whether any flag for a rule of post-selection was typed."""
        return bool(self.given & {"collision_free", "min_photons", "detected", "heralds"})

    def settings(self, stored: Settings = DEFAULT_SETTINGS) -> Settings:
        postselect = self._with_typed_flags(
            stored.postselect,
            collision_free=self.collision_free,
            min_photons=self.min_photons,
            heralds=_parse_heralds(self.heralds),
            detected=_parse_detected(self.detected),
            max_trials=parse_count("--max-trials", self.max_trials),
        )
        return dataclasses.replace(super().settings(stored), postselect=postselect)
