"""What `estimate` returns, and how it reads."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

from .._base.memory import size_text
from .._base.progress import duration

_YEAR = 31_557_600


@dataclass(frozen=True)
class Estimate:
    """What a job would cost on this machine. Its text ends with the `notes`.

    Attributes:
        seconds: the mean time. One shot with many collisions may be 3 times faster or slower, and
            one of a lossy job far more. It is only a lower bound if a note says so.
        bytes: the memory that `sample` adds to the process, with its result.
        backend: the engine that would run.
        algorithm: the algorithm that would run: "b" or "progressive".
    """

    __module__ = "gpuboson"

    seconds: float
    bytes: int
    backend: str
    algorithm: str = "b"

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences that say why `sample` would refuse the job, or what makes the time unsure."""
        return tuple(vars(self).get("_notes", ()))

    def _with_notes(self, notes: Iterable[str], is_bound: bool = False) -> Estimate:
        """Stores the notes. They are no fields, so that programs can unpack and compare those."""
        vars(self).update(_notes=tuple(notes), _is_bound=is_bound)
        return self

    def __str__(self) -> str:
        is_bound = vars(self).get("_is_bound") or self.seconds == math.inf
        text = (
            f"{'at least' if is_bound else 'about'} {time_text(self.seconds)} and "
            f"{size_text(self.bytes)} on {self.backend}"
        )
        if self.algorithm == "progressive":
            text += ", by progressive sampling"
        return f"{text}. {' '.join(self.notes)}" if self.notes else text


def time_text(seconds: float) -> str:
    """Returns a time as `duration` does, but with few digits however long it is."""
    years = min(seconds / _YEAR, 1e300)
    if years < 1000:
        return duration(seconds)
    years = float(f"{years:.2g}")
    if years < 1e6:
        return f"{years:,.0f} years"
    if years < 1e12:
        return f"{years / 1e6:g} million years" if years < 1e9 else f"{years / 1e9:g} billion years"
    mantissa, exponent = f"{years:.1e}".split("e")
    return f"{mantissa} x 10^{int(exponent)} years".removeprefix("1.0 x ")
