"""What ``validate`` returns."""

from __future__ import annotations

import dataclasses
import json
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._base.text import counted
from .._base.types import Complexes, Floats, PathLike
from .._model.settings import as_json
from .._plots.panels import FittedValues
from .data import ValidationData
from .evidence import evidence_by_event
from .hypotheses import LeftOut
from .pictures import picture_of_report
from .report_text import ReportText, TestRow, distance_text, interval_text, p_value_text

_MAX_SHOWN_PAIRS, _SHOWN_OF_MANY = 10, 5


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
        failed: whether this test rejects the model, once the number of tests is allowed for.
        rival_rejected: whether it rejects the rival.
    """

    __test__ = False  # for pytest

    name: str
    statistic: float
    p_value: float | None
    sentence: str
    rival: str | None = None
    rival_p_value: float | None = None
    interval: tuple[float, float] | None = None
    failed: bool = False
    rival_rejected: bool = False


class Interval(NamedTuple):
    """An estimate, and the ends of its confidence interval."""

    estimate: float
    low: float
    high: float

    def __format__(self, spec: str) -> str:
        if not spec:
            return str(self)
        return f"{self.estimate:{spec}} ({self.low:{spec}} to {self.high:{spec}})"


class Intervals(NamedTuple):
    """The estimates for each detector or source, and the ends of their confidence intervals."""

    estimate: Floats
    low: Floats
    high: Floats


class Distance(NamedTuple):
    """How far the events are from the model.

    Attributes:
        estimate: the figure for these events. Too few events raise it even for a perfect device.
        low, high: the ends of the confidence interval for its mean over runs of as many events.
        expected: that mean for the model itself.
    """

    estimate: float
    low: float
    high: float
    expected: float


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
        conclusive: whether the events reject the model, or else reject all the rivals.
        favoured: "indistinguishable", "distinguishable", "uniform", "mean-field" or one of your
            `rivals`: the best of those that are not rejected. If all are, the nearest.
        indistinguishability: the visibility as (estimate, low, high), at 95% confidence. It is
            (NaN, 0, 1) if it is unknown, or if mean-field light, which mimics it, is not rejected.
        verdict: the conclusion, in a sentence or two.
        level: as it was given to `validate`.
        tests: each with its `name`, `statistic` and `p_value`, its `rival` and `rival_p_value`,
            whether it `failed` and has its `rival_rejected`, and a `sentence` on what it measures.
        left_out: the tests that were not made, and why.
        notes: the likely causes of a failure, and what a fit does not determine.
        seed: repeats the report when passed as `rng`.
        fitted: after a fit, the keywords of `sample` that simulate the device.
        visibilities: after a fit, the matrices (estimate, low, high) for the pairs of sources.
        intervals: after a fit, (estimate, low, high) for each value that it did not keep as
            declared, among "efficiency", "transmittance", "g2", "dark_count" and "matrix_error".
            The first two have arrays, with an entry for each output mode and for each source.
        matrix: after the fit of a small device, the refined matrix, to use with `fitted`. It is
            None if the matrix was taken as given.
        matrix_error: the error of the given matrix: as a fit found it, or else as declared.
        full_pass: whether the verdict is CONSISTENT, and not in one- and two-photon statistics
            only. Scripts should test this.
        interference_order: the most photons whose joint interference any test examined. It is 2 if
            only the statistics of pairs were used.
        distances: "total_variation", "fidelity" and "cross_entropy", as far as they can be had.
            Each has an `estimate`, its interval from `low` to `high`, and the value `expected`
            of the model itself with as many events.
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
    intervals: dict[str, Any] = field(default_factory=dict, compare=False)
    matrix: Complexes | None = field(default=None, compare=False)
    matrix_error: float | None = None
    full_pass: bool = False
    interference_order: int = 2
    distances: dict[str, Distance] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """Returns the attributes as plain values that JSON can hold."""
        plain = {name: _plain(value) for name, value in vars(self).items() if name[0] != "_"}
        plain["tests"] = [dataclasses.asdict(test) for test in self.tests]
        if self.fitted is not None:
            plain["fitted"] = json.loads(json.dumps(self.fitted, default=as_json))
        return plain

    def plot(self, path: PathLike | None = None) -> Any:
        """Draws the events beside the model and its rivals. It needs the extra ``plot``.

        Args:
            path: a .png, .pdf or .svg file to save it in.

        Returns:
            The matplotlib figure.
        """
        evidence: dict[str, Floats] | str
        try:
            evidence = evidence_by_event(self._data)
        except LeftOut as reason:
            evidence = str(reason)
        fitted = None
        if self.visibilities:
            pairs: Visibilities | str = self.visibilities
            if not self._known_pairs():
                pairs = self.left_out.get("indistinguishability", "no single pair is determined")
            device = self._data.model
            efficiencies = self.intervals.get("efficiency", "the fit keeps them as declared")
            fitted = FittedValues(device.occupied_columns, pairs, efficiencies)
        return picture_of_report(self._data, evidence, fitted, self.verdict, path)

    def __repr__(self) -> str:
        return f"<Report on {counted(self.events, 'event')}: {self.verdict}>"

    def __str__(self) -> str:
        return self._text().plain()

    def _repr_html_(self) -> str:
        """Returns what a notebook shows."""
        return self._text().html()

    def _text(self) -> ReportText:
        by_reason: dict[str, list[str]] = {}
        for name, why in self.left_out.items():
            by_reason.setdefault(why, []).append(name)
        remarks = [
            f"Left out: {', '.join(names)}, since {why}." for why, names in by_reason.items()
        ]
        remarks += [f"Note: {note}" for note in self.notes]
        sections = {}
        if self.fitted is not None:
            fitted, judged = self._data.fitted, len(self._data.events)
            sections[f"Fitted on {fitted:,} events, and judged on {judged:,} others:"] = (
                self._fit_rows()
            )
        if self.distances:
            sections["Distance from the model:"] = [
                (name.replace("_v", " v").replace("_", "-"), distance_text(*distance))
                for name, distance in self.distances.items()
            ]
        return ReportText(list(map(_row, self.tests)), sections, remarks, self.verdict)

    def _fit_rows(self) -> list[tuple[str, str]]:
        """Returns the fitted values by name, as far as they fit on a screen."""
        rows = [(name, interval_text(*values)) for name, values in self.intervals.items()]
        known = self._known_pairs()
        shown = list(known)
        if len(known) > _MAX_SHOWN_PAIRS:
            shown = sorted(known, key=lambda pair: known[pair].high)[:_SHOWN_OF_MANY]
            rows.append((f"the {len(shown)} lowest of {len(known)} pairs:", ""))
        rows += [(f"visibility {i} with {j}", f"{known[i, j]:.2f}") for i, j in shown]
        device = self._data.model
        declared = {
            "efficiency": device.settings.detectors.efficiency,
            "transmittance": device.transmittance,
            "g2": device.settings.noise.g2,
            "dark_count": device.settings.detectors.dark_count,
            "matrix_error": self.matrix_error or 0,
        }
        kept = [
            f"{name} {np.mean(value):g}" if np.ptp(value) == 0 else name
            for name, value in declared.items()
            if name not in self.intervals
        ]
        return [*rows, ("assumed", ", ".join(kept))] if kept else rows

    def _known_pairs(self) -> dict[tuple[int, int], Interval]:
        """Returns the `visibilities` that are determined, by their sources' input modes."""
        if self.visibilities is None:
            return {}
        modes = self._data.model.occupied_columns.tolist()
        places = np.argwhere(np.triu(~np.isnan(self.visibilities.estimate), 1))
        return {
            (modes[i], modes[j]): Interval(*(matrix[i, j] for matrix in self.visibilities))
            for i, j in places
        }


def _plain(value: Any) -> Any:
    """Returns a value with dicts for its named tuples, lists for arrays, and None for NaN."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, np.ndarray):
        if np.iscomplexobj(value):
            return {"real": value.real.tolist(), "imag": value.imag.tolist()}
        return np.where(np.isfinite(value), value.astype(object), np.array(None)).tolist()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _row(test: Test) -> TestRow:
    """Returns a test as the table shows it."""
    statistic = f"{test.statistic:{',.0f' if abs(test.statistic) >= 1000 else '.3g'}}"
    rival = "" if test.rival_p_value is None else test.rival or ""
    if test.interval:
        rival = f"{test.interval[0]:.2f} to {test.interval[1]:.2f}"
    p_values = (
        p_value_text(test.p_value, test.failed),
        p_value_text(test.rival_p_value, test.rival_rejected),
    )
    return TestRow(test.name, statistic, *p_values, rival, test.sentence)
