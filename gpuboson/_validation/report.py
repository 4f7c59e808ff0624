"""What ``validate`` returns."""

from __future__ import annotations

import dataclasses
import math
import textwrap
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .._base.types import Floats, PathLike
from .data import ValidationData
from .pictures import picture_of_report


@dataclass(frozen=True)
class Test:
    """One test of the events.

    Attributes:
        p_value: under the model, not yet corrected for the number of tests. None for an estimate,
            or where only the rival could be sampled.
        sentence: what the statistic is, in plain words.
        rival, rival_p_value: the sampler that this test is aimed at, and the p-value under it.
        interval: for an estimate.
    """

    __test__ = False  # for pytest

    name: str
    statistic: float
    p_value: float | None
    sentence: str
    rival: str | None = None
    rival_p_value: float | None = None
    interval: tuple[float, float] | None = None


class Interval(NamedTuple):
    """An estimate, and the ends of its confidence interval."""

    estimate: float
    low: float
    high: float


@dataclass(frozen=True)
class Report:
    """The verdict on a device's events.

    Attributes:
        consistent: whether no test rejects the model. A true model is rejected with a chance of
            at most `level`. With too few events nothing can be rejected, so see `conclusive` too.
        conclusive: whether the events reject the model, or else reject both rivals.
        favoured: "indistinguishable", "distinguishable" or "uniform": the one that fits best,
            even if none fits.
        indistinguishability: (estimate, low, high), at 95%. (NaN, 0, 1) if it cannot be told.
        verdict: all that in a sentence or two.
        left_out: the tests that were not made, and why.
        notes: signs that the model lacks a setting.
        seed: repeats the report when passed as `rng`.
    """

    __module__ = "gpuboson"

    events: int
    consistent: bool
    conclusive: bool
    favoured: str
    indistinguishability: Interval
    verdict: str
    level: float
    tests: list[Test]
    left_out: dict[str, str]
    notes: list[str]
    seed: int
    _data: ValidationData = field(repr=False, compare=False)
    _evidence: Floats | None = field(repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, fit for JSON."""
        plain = {name: value for name, value in vars(self).items() if name[0] != "_"}
        interval = self.indistinguishability._asdict()
        plain["indistinguishability"] = {
            k: None if math.isnan(v) else v for k, v in interval.items()
        }
        plain["tests"] = [dataclasses.asdict(test) for test in self.tests]
        return plain

    def plot(self, path: PathLike | None = None) -> Any:
        """Returns a matplotlib figure (extra ``plot``), and saves it if `path` is given."""
        return picture_of_report(self._data, self._evidence, self.verdict, path)

    def __str__(self) -> str:
        lines = [f"{'test':<22}{'statistic':>10}{'p, model':>11}  {'p, rival':>9}"]
        for test in self.tests:
            last = ""
            if test.rival_p_value is not None:
                last = f"{_p(test.rival_p_value):>9} {test.rival}"
            if test.interval:
                last = f"{test.interval[0]:.2f} to {test.interval[1]:.2f}"
            lines.append(
                f"{test.name:<22}{test.statistic:>10.3g}{_p(test.p_value):>11}  {last}".rstrip()
            )
        remarks = [f"Left out: {name}, since {why}." for name, why in self.left_out.items()]
        remarks += [f"Note: {note}" for note in self.notes] + [self.verdict]
        wrapped = [textwrap.fill(text, 100, break_on_hyphens=False) for text in remarks]
        return "\n".join([*lines, "", *wrapped])


def _p(value: float | None) -> str:
    """Returns a p-value as the table shows it."""
    if value is None:
        return ""
    return "<1e-12" if value < 1e-12 else f"{value:.2g}"
