"""What ``validate`` returns."""

from __future__ import annotations

import dataclasses
import json
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._base.text import counted
from .._base.types import Floats, PathLike
from .._model.settings import as_json
from .data import ValidationData
from .evidence import evidence_by_event
from .hypotheses import LeftOut
from .pictures import picture_of_report
from .report_text import ReportText, TestRow, p_value_text, values_text

_MAX_SHOWN_PAIRS, _SHOWN_OF_MANY = 28, 8


@dataclass(frozen=True)
class Test:
    """One test of the events.

    Attributes:
        name: as in the table.
        statistic: what the test found in the events.
        p_value: under the model, not yet corrected for the number of tests. None for an estimate,
            or where only the rival could be sampled.
        sentence: what the statistic is, in plain words.
        rival: the classical sampler that this test is aimed at, if any.
        rival_p_value: the p-value if the events came from that rival.
        interval: the confidence interval, for an estimate.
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

    Each is (sources, sources), in the order of the input modes, with 1 on the diagonal. A pair that
    the events do not determine has (NaN, 0, 1).
    """

    estimate: Floats
    low: Floats
    high: Floats

    @classmethod
    def unknown(cls, sources: int) -> Visibilities:
        """Returns the matrices for a device in which no pair is determined."""
        return cls(*(np.where(np.eye(sources), 1.0, value) for value in (np.nan, 0, 1)))


@dataclass(frozen=True, repr=False)
class Report:
    """The verdict on a device's events. `print` shows it as a table, and so does a notebook.

    Attributes:
        events: how many were given.
        consistent: whether no test rejects the model. A true model is rejected with a probability
            of at most `level`. Too few events reject nothing, so see `conclusive` too.
        conclusive: whether the events reject the model, or else reject all three rivals.
        favoured: "indistinguishable", "distinguishable", "uniform" or "mean-field": the best of
            those that are not rejected. If all four are, the nearest.
        indistinguishability: the visibility as (estimate, low, high), at 95% confidence. It is
            (NaN, 0, 1) if it is unknown, or if mean-field light, which mimics it, is not rejected.
        verdict: the conclusion, in a sentence or two.
        level: as it was given to `validate`.
        tests: each with its `name`, `statistic` and `p_value`, its `rival` and `rival_p_value`,
            and a `sentence` that says what it measures.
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
    _data: ValidationData = field(compare=False)
    fitted: dict[str, Any] | None = None
    visibilities: Visibilities | None = field(default=None, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """Returns the attributes as plain values that JSON can hold."""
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
        """Draws the events beside the model and its rivals. It needs the extra ``plot``.

        Args:
            path: a .png, .pdf or .svg file to save it in.

        Returns:
            The matplotlib figure.
        """
        evidence: Floats | str
        try:
            evidence = evidence_by_event(self._data)
        except LeftOut as reason:
            evidence = str(reason)
        pairs: Visibilities | str | None = self.visibilities
        if self.visibilities and not self._known_pairs():
            pairs = self.left_out.get("indistinguishability", "no single pair is determined")
        return picture_of_report(self._data, evidence, pairs, self.verdict, path)

    def __repr__(self) -> str:
        return f"<Report on {counted(self.events, 'event')}: {self.verdict}>"

    def __str__(self) -> str:
        return self._text().plain()

    def _repr_html_(self) -> str:
        """Returns what a notebook shows."""
        return self._text().html()

    def _text(self) -> ReportText:
        remarks = [f"Left out: {name}, since {why}." for name, why in self.left_out.items()]
        remarks += [f"Note: {note}" for note in self.notes]
        fit_title, fit_rows = "", []
        if self.fitted is not None:
            fit_title = (
                f"Fitted on {self._data.fitted:,} events, "
                f"and judged on {len(self._data.events):,} others:"
            )
            fit_rows = self._fit_rows()
        return ReportText(list(map(_row, self.tests)), fit_title, fit_rows, remarks, self.verdict)

    def _fit_rows(self) -> list[tuple[str, str]]:
        """Returns the fitted values by name, as far as they fit on a screen."""
        device = self._data.experiment
        rows = [
            (
                "efficiency",
                values_text(np.array(device.settings.detectors.efficiency), "detectors"),
            ),
            ("transmittance", values_text(device.transmittance, "sources")),
        ]
        known = self._known_pairs()
        shown = list(known)
        if len(known) > _MAX_SHOWN_PAIRS:
            shown = sorted(known, key=lambda pair: known[pair].high)[:_SHOWN_OF_MANY]
            rows.append((f"the {len(shown)} lowest of {len(known)} pairs:", ""))
        return rows + [(f"visibility {i} with {j}", f"{known[i, j]:.2f}") for i, j in shown]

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


def _row(test: Test) -> TestRow:
    """Returns a test as the table shows it."""
    statistic = f"{test.statistic:{',.0f' if abs(test.statistic) >= 1000 else '.3g'}}"
    rival = "" if test.rival_p_value is None else test.rival or ""
    if test.interval:
        rival = f"{test.interval[0]:.2f} to {test.interval[1]:.2f}"
    p_values = p_value_text(test.p_value), p_value_text(test.rival_p_value)
    return TestRow(test.name, statistic, *p_values, rival, test.sentence)
