"""What ``validate`` returns."""

from __future__ import annotations

import dataclasses
import json
import math
import textwrap
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Floats, PathLike
from .._model.settings import as_json
from .data import ValidationData
from .evidence import evidence_by_event
from .hypotheses import LeftOut
from .pictures import picture_of_report

_WIDTH = 100
_MOST_SHOWN_PAIRS, _SHOWN_OF_MANY, _MOST_SHOWN_VALUES = 28, 8, 40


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

    def __format__(self, spec: str) -> str:
        if not spec:
            return str(self)
        return f"{self.estimate:{spec}} ({self.low:{spec}} to {self.high:{spec}})"


class Visibilities(NamedTuple):
    """The visibility of each pair of sources, and the ends of its confidence interval.

    Each is (c, c), for the occupied input modes in order, with 1 on the diagonal. A pair that the
    events do not determine has (NaN, 0, 1).
    """

    estimate: Floats
    low: Floats
    high: Floats

    @classmethod
    def unknown(cls, sources: int) -> Visibilities:
        return cls(*(np.where(np.eye(sources), 1.0, value) for value in (np.nan, 0, 1)))


@dataclass(frozen=True)
class Report:
    """The verdict on a device's events.

    Attributes:
        consistent: whether no test rejects the model. A true model is rejected with a chance of
            at most `level`. With too few events nothing can be rejected, so see `conclusive` too.
        conclusive: whether the events reject the model, or else reject all three rivals.
        favoured: "indistinguishable", "distinguishable", "uniform" or "mean-field": the best of
            those that are not rejected. If all four are, the nearest.
        indistinguishability: (estimate, low, high), at 95%. (NaN, 0, 1) if it cannot be told, or
            if mean-field light, which mimics it, is not rejected.
        verdict: all that in a sentence or two.
        left_out: the tests that were not made, and why.
        notes: the likely causes of a failure, and what a fit does not determine.
        seed: repeats the report when passed as `rng`.
        fitted: after a fit, the keywords of `sample` that simulate the device.
        visibilities: after a fit, the matrices (estimate, low, high) for the pairs of sources.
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
    fitted: dict[str, Any] | None = None
    visibilities: Visibilities | None = field(default=None, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, fit for JSON."""
        plain = {name: value for name, value in vars(self).items() if name[0] != "_"}
        interval = self.indistinguishability._asdict()
        plain["indistinguishability"] = {
            k: None if math.isnan(v) else v for k, v in interval.items()
        }
        plain["tests"] = [dataclasses.asdict(test) for test in self.tests]
        if self.fitted is not None:
            plain["fitted"] = json.loads(json.dumps(self.fitted, default=as_json))
        if self.visibilities is not None:
            plain["visibilities"] = {
                name: [[None if math.isnan(x) else x for x in row] for row in matrix.tolist()]
                for name, matrix in self.visibilities._asdict().items()
            }
        return plain

    def plot(self, path: PathLike | None = None) -> Any:
        """Returns a matplotlib figure (extra ``plot``), and saves it if `path` is given."""
        evidence: Floats | str
        try:
            evidence = evidence_by_event(self._data)
        except LeftOut as reason:
            evidence = str(reason)
        pairs: Visibilities | str | None = self.visibilities
        if self.visibilities and not self._known_pairs():
            pairs = self.left_out.get("indistinguishability", "no single pair is determined")
        return picture_of_report(self._data, evidence, pairs, self.verdict, path)

    def __str__(self) -> str:
        lines = [f"{'test':<22}{'statistic':>10}{'p, model':>11}  {'p, rival':>9}"]
        for test in self.tests:
            last = ""
            if test.rival_p_value is not None:
                last = f"{_p(test.rival_p_value):>9} {test.rival}"
            if test.interval:
                last = f"{test.interval[0]:.2f} to {test.interval[1]:.2f}"
            statistic = f"{test.statistic:{',.0f' if abs(test.statistic) >= 1000 else '.3g'}}"
            lines.append(f"{test.name:<22}{statistic:>10}{_p(test.p_value):>11}  {last}".rstrip())
        if self.fitted is not None:
            lines += ["", *self._fit_lines()]
        remarks = [f"Left out: {name}, since {why}." for name, why in self.left_out.items()]
        remarks += [f"Note: {note}" for note in self.notes] + [self.verdict]
        wrapped = [textwrap.fill(text, _WIDTH, break_on_hyphens=False) for text in remarks]
        return "\n".join([*lines, "", *wrapped])

    def _fit_lines(self) -> list[str]:
        """Returns the fitted values, as far as they fit on a screen."""
        device = self._data.experiment
        noise, detectors = device.settings.noise, device.settings.detectors
        transmittance = np.array(noise.transmittance)
        if transmittance.ndim:
            transmittance = transmittance[device.occupied_columns]
        lines = [
            f"Fitted on {self._data.fitted:,} events, "
            f"and judged on {len(self._data.events):,} others:",
            _values_line("efficiency", np.array(detectors.efficiency), "detectors"),
            _values_line("transmittance", transmittance, "sources"),
        ]
        known = self._known_pairs()
        shown = list(known)
        if len(known) > _MOST_SHOWN_PAIRS:
            shown = sorted(known, key=lambda pair: known[pair].high)[:_SHOWN_OF_MANY]
            lines.append(f"the {len(shown)} lowest of {len(known)} pairs:")
        for first, second in shown:
            lines.append(f"{f'visibility {first} with {second}':<21} {known[first, second]:.2f}")
        return lines

    def _known_pairs(self) -> dict[tuple[int, int], Interval]:
        """Returns the `visibilities` that are determined, by their sources' input modes."""
        if self.visibilities is None:
            return {}
        modes = self._data.experiment.occupied_columns.tolist()
        places = np.argwhere(np.triu(~np.isnan(self.visibilities.estimate), 1))
        return {
            (modes[i], modes[j]): Interval(*(matrix[i, j] for matrix in self.visibilities))
            for i, j in places
        }


def _values_line(name: str, values: Floats, things: str) -> str:
    """Returns a setting that has one value, or one for each of some `things`."""
    text = " ".join(f"{value:#.2g}" if value < 0.1 else f"{value:.2f}" for value in values.flat)
    if not values.ndim:
        text += f" for all {things}"
    elif len(values) > _MOST_SHOWN_VALUES:
        text = f"from {values.min():.2g} to {values.max():.2g}, for {len(values):,} {things}"
    return textwrap.fill(f"{name:<22}{text}", _WIDTH, subsequent_indent=" " * 22)


def _p(value: float | None) -> str:
    """Returns a p-value as the table shows it."""
    if value is None:
        return ""
    return "<1e-12" if value < 1e-12 else f"{value:.2g}"
