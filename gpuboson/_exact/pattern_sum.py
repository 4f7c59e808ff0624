"""A weighted sum of values of F that leaves just the coefficients of one pattern.

generating.py defines F. Each *rule* gives points and weights for some of its variables, and all
combinations of the rules' points are taken. Such sums cancel, so each knows its rounding error.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from .._base.binomial import most_successes
from .._base.progress import progress_between
from .._base.types import Complexes, Floats, Indices, ProgressCallback
from .._engines.selector import EngineSelector
from .._sums.scaled import ScaledValues
from .._sums.subsets import TERM_ROUNDING
from . import pixels as pixel_distributions
from .generating import GeneratingFunction, SourceDistributions
from .rules import Rule, circle_rule, counting_rule, merging_rule

_BLOCK_POINTS = 2**16
_PROBES, _PROBED_SHARE = 64, 0.02  # at least so many permanents plan a sum's error


@dataclass(frozen=True)
class Reading:
    """What some modes must report in all: a number in `reports`.

    Attributes:
        pixels: of their detector. Only a single mode with a single report can have finitely many.
    """

    modes: Indices
    reports: range
    pixels: float = math.inf

    @property
    def merges(self) -> bool:
        return self.pixels < math.inf

    @property
    def is_count(self) -> bool:
        """Whether it asks for one exact number of photons."""
        return not self.merges and len(self.reports) == 1


@dataclass
class PatternSum:
    """For the `readings` of some modes, where no photon comes to any other but the `unwatched`.

    Dark counts are photons like any other here, so that they too have the degree of their number.

    Attributes:
        alone: the merging readings that have a circle of their own. That costs more points, but
            keeps the digits of a mode that is much darker than the others.
        merged: which trials count, by whether photons share a pixel in the other merging readings.
    """

    sources: SourceDistributions
    readings: list[Reading]
    unwatched: Indices
    alone: frozenset[int] = frozenset()
    merged: Literal["any", "none", "some"] = "any"

    def __post_init__(self) -> None:
        experiment = self.sources.experiment
        dark = np.broadcast_to(experiment.settings.detectors.dark_count, experiment.modes)
        self._dark = [dark[one.modes][dark[one.modes] > 0] for one in self.readings]
        self._least = np.array([one.reports.start for one in self.readings], np.intp)
        least = int(self._least.sum())
        most_dark = sum(
            min(len(chances), least + most_successes(len(chances), float(chances.max())))
            for chances in self._dark
            if len(chances)
        )
        # How many degrees there are, from the pattern's own to the highest of F.
        self._span = self.sources.most_photons + most_dark - least + 1
        if any(one.reports.start > one.pixels for one in self.readings):
            self._span = 0

    @functools.cached_property
    def _function(self) -> GeneratingFunction:
        variables = [one.modes for one in self.readings]
        return GeneratingFunction(self.sources, variables, self.unwatched)

    @functools.cached_property
    def _kinds(self) -> tuple[list[int], list[int], list[int]]:
        """The readings of the counting rule, of the merging one, and with own circles."""
        counting, merging, circles = [], [], []
        for i, one in enumerate(self.readings):
            none_merge = self._span == 1 or (self.merged == "none" and i not in self.alone)
            if one.is_count or (one.merges and none_merge):
                counting.append(i)
            elif one.merges and i not in self.alone:
                merging.append(i)
            else:
                circles.append(i)
        return counting, merging, circles

    @property
    def has_merging_rule(self) -> bool:
        """Whether it has one. Only then can the next two methods help."""
        return bool(self._kinds[1])

    def in_two_parts(self) -> list[PatternSum]:
        """Returns two sums that add up to this one, and cancel far less.

        The merging rule cancels most in the trials where no photons merge. Those can be counted.
        """
        return [dataclasses.replace(self, merged="none"), dataclasses.replace(self, merged="some")]

    def with_darkest_alone(self) -> PatternSum:
        """Returns the same sum, with the merging rule's darkest reading taken out of that rule."""
        brightness = self._means(self._radii) / self._least.clip(1)
        darkest = min(self._kinds[1], key=lambda i: brightness[i])
        return dataclasses.replace(self, alone=self.alone | {darkest})

    @property
    def work(self) -> float:
        """The most work that it needs."""
        if self._span < 1:
            return 0.0
        counting, merging, circles = self._kinds
        directions = math.prod(int(self._least[i]) + 1 for i in counting + merging)
        points = directions * self._span ** (bool(counting) + bool(merging))
        points *= math.prod(self._span + int(self._least[i]) for i in circles)
        return min(points, 1e200) * self.sources.point_work / (2 if self._span > 2 else 1)

    def _means(self, z: Floats) -> Floats:
        """Returns the classical mean of each reading's photons and dark counts at a point."""
        dark = [(q * own / (1 - q + q * own)).sum() for q, own in zip(self._dark, z, strict=True)]
        return np.asarray(self._function.classical_means(z) + np.array(dark))

    @functools.cached_property
    def _radii(self) -> Floats:
        """The point nearest to 1 at which the readings are typical.

        The merging ones share a radius.
        """
        counting, merging, circles = self._kinds
        groups = [[i] for i in counting + circles] + [merging] * bool(merging)
        belongs = np.zeros((len(groups), len(self.readings)))
        for row, group in zip(belongs, groups, strict=True):
            row[group] = 1
        corner = np.ones(len(self.readings))  # the outermost direction of each rule
        corner[merging] = [self._least[i] / self.readings[i].pixels for i in merging]
        most = [
            math.inf if one.merges and i not in counting else one.reports.stop - 1
            for i, one in enumerate(self.readings)
        ]
        least = belongs @ self._least
        if self.merged == "some":
            least[-1] += 1  # the merging group then has a photon more than it reports
        total = max(1, least.sum())
        # A little less than the least, which may need every photon that there is.
        low = least * (1 - 0.1 / total)
        high = np.array([max(0.1, sum(most[i] for i in group)) for group in groups])

        logs, last, strides = np.zeros(len(groups)), np.zeros(len(groups)), np.ones(len(groups))
        for _ in range(100):
            radii: Floats = corner * np.exp(logs @ belongs)
            with np.errstate(all="ignore"):
                means = belongs @ self._means(radii)
                steps = np.clip(-logs, np.log(low / means), np.log(high / means))
            steps = np.nan_to_num(steps, nan=0, posinf=0, neginf=0)
            if np.abs(steps).max(initial=0) * total < 0.3:
                break
            # The means level off between photons and the rarer kinds, so steps grow to cross that.
            strides = np.where(steps * last > 0, 1.5 * strides, np.maximum(strides / 3, 0.5))
            last = steps
            longest = np.maximum(np.abs(steps), 3)
            logs += np.clip(strides * steps, -longest, longest)
            logs = logs.clip(-300, self._function.most_log_radius)
        return radii

    def log_classical(self) -> float:
        """Returns the log of the whole pattern's chance for distinguishable photons.

        They are added one by one to a table of all the reports so far, so nothing cancels.
        """
        if self._span < 1:
            return -math.inf
        sources, function = self.sources, self._function
        sizes = [min(one.reports.stop, one.reports.start + self._span) for one in self.readings]
        # Each report has the weight of a radius, so that the table cannot underflow.
        weights = [
            radius * (one.pixels / one.reports.start if i in self._kinds[1] else 1)
            for i, (one, radius) in enumerate(zip(self.readings, self._radii, strict=True))
        ]
        hit = [
            (np.arange(size) / one.pixels).reshape(-1, *[1] * (len(sizes) - 1 - i))
            for i, (one, size) in enumerate(zip(self.readings, sizes, strict=True))
        ]

        def with_photon(table: Floats, chances: Floats, unseen: float) -> Floats:
            result = table * sum((p * h for p, h in zip(chances, hit, strict=True)), unseen)
            for i in np.flatnonzero(chances):
                before = (slice(None),) * i
                raised = table * (chances[i] * weights[i] * (1 - hit[i]))
                result[(*before, slice(1, None))] += raised[(*before, slice(-1))]
            return result

        table, log_scale = np.zeros(sizes), 0.0
        table[(0,) * len(sizes)] = 1
        for j, s in enumerate(sources.survival):
            fate = s * function.chances[:, j], 1 - s + s * function.unseen[j]
            for _ in range(sources.counts[j]):
                once = with_photon(table, *fate)
                table = sources.silent * table + sources.single * once
                if sources.pair:
                    table += sources.pair * with_photon(once, *fate)
                if not table.any():
                    return -math.inf
                log_scale += math.log(largest := table.max())
                table /= largest
        for i, chances in enumerate(self._dark):
            for q in chances:
                table = with_photon(table, q * (np.arange(len(sizes)) == i), 1 - q)

        with np.errstate(divide="ignore"):
            logs = np.log(table) - sum(
                np.arange(size).reshape(h.shape) * math.log(weight)
                for size, h, weight in zip(sizes, hit, weights, strict=True)
            )
        wanted = logs[tuple(slice(least, None) for least in self._least)]
        return log_scale + float(np.logaddexp.reduce(wanted, axis=None))

    @functools.cached_property
    def _rules(self) -> list[Rule]:
        counting, merging, circles = self._kinds
        radii, least = self._radii, self._least
        pixels = np.array([one.pixels for one in self.readings])
        rules = []
        if counting:
            rule = counting_rule(counting, least[counting], radii[counting], self._span)
            apart = sum(pixel_distributions.log_all_apart(pixels[i], least[i]) for i in counting)
            rules.append(rule._replace(log_factor=rule.log_factor + apart))
        if merging:
            radius = radii[merging[0]] * pixels[merging[0]] / least[merging[0]]
            own = merging, least[merging], pixels[merging]
            rules.append(merging_rule(*own, radius, self._span, self.merged == "some"))
        for i in circles:
            reports = self.readings[i].reports
            law = pixel_distributions.report_distribution(pixels[i], least[i] + self._span - 1)
            rules.append(circle_rule(i, law[:, reports.start : reports.stop].sum(axis=1), radii[i]))
        if rules:
            rules[0] = rules[0].without_conjugates()
        return rules

    @property
    def _point_count(self) -> int:
        return math.prod(rule.size for rule in self._rules)

    def _blocks(self) -> Iterator[tuple[Complexes, Complexes]]:
        """Yields all combinations of the rules' points, some at a time, with their weights."""
        count = self._point_count
        for first in range(0, count, _BLOCK_POINTS):
            numbers = np.arange(first, min(first + _BLOCK_POINTS, count))
            z = np.empty((len(numbers), len(self.readings)), np.complex128)
            weights = np.ones(len(numbers), np.complex128)
            for rule in self._rules:
                numbers, own = np.divmod(numbers, rule.size)
                z[:, rule.variables], factors = rule.at(own)
                weights *= factors
            yield z, weights

    def _dark_factors(self, z: Complexes | Floats) -> Any:
        """Returns the dark counts' part of F at these points, over its value at the radii."""
        factors = np.ones(len(z), z.dtype)
        for i, chances in enumerate(self._dark):
            for q, count in zip(*np.unique(chances, return_counts=True), strict=True):
                factors *= ((1 - q + q * z[:, i]) / (1 - q + q * self._radii[i])) ** count
        return factors

    @property
    def _log_factor(self) -> float:
        """The log of what turns the weighted sum of F times `_dark_factors` into the chance."""
        pairs = zip(self._dark, self._radii, strict=True)
        dark = sum(float(np.log(1 - q + q * radius).sum()) for q, radius in pairs)
        return dark + sum(rule.log_factor for rule in self._rules)

    def _log_error(self, log_size: float) -> float:
        """Returns the log of the chance's rounding error, from that of the terms' norm."""
        rounding = TERM_ROUNDING * math.sqrt(1 + self.sources.photons)
        return math.log(rounding) + log_size + self._log_factor

    @functools.cached_property
    def _classical_terms(self) -> tuple[float, Complexes, Floats]:
        """The log of the terms' norm for distinguishable photons, and a few typical points.

        The last array has the log of the share of that norm's square which each stands for.
        """
        top = float(self._function.classical_logs(self._radii))
        points, shares = [], []
        for z, weights in self._blocks():
            sizes = np.exp(self._function.classical_logs(np.abs(z)) - top)
            squares = np.abs(weights * sizes * self._dark_factors(np.abs(z))) ** 2
            order = np.argsort(squares)
            running = squares[order].cumsum()
            if running[-1]:
                probes = math.ceil(len(z) * max(_PROBES / self._point_count, _PROBED_SHARE))
                middles = (np.arange(probes) + 0.5) / probes * running[-1]
                places, repeats = np.unique(np.searchsorted(running, middles), return_counts=True)
                points.append(z[order[places]])
                shares.append(repeats / probes * running[-1])
        share = np.concatenate(shares)
        return top + math.log(share.sum()) / 2, np.concatenate(points), np.log(share / share.sum())

    def log_classical_error(self) -> float:
        """Returns the log of the rounding error that distinguishable photons would have."""
        return self._log_error(self._classical_terms[0])

    def log_probed_error(self, selector: EngineSelector) -> float:
        """Returns that of the real photons, which bunch, from a few of the sum's permanents."""
        log_norm, z, log_shares = self._classical_terms
        gains = self._function.values(z, selector).log_sizes()
        gains -= self._function.classical_logs(np.abs(z))
        log_gain = float(np.logaddexp.reduce(log_shares + 2 * gains)) / 2
        return self._log_error(log_norm + max(0, log_gain))

    def total(
        self, log_unit: float, selector: EngineSelector, on_progress: ProgressCallback
    ) -> tuple[float, float]:
        """Returns the sum and its rounding error, in a unit that is near the pattern's chance."""
        count, done = self._point_count, 0
        exponent = round(float(self._function.classical_logs(self._radii)) / math.log(2))
        total = squares = 0.0
        for z, weights in self._blocks():
            own_progress = progress_between(on_progress, done / count, (done + len(z)) / count)
            mantissas, powers = self._function.values(z, selector, own_progress).normalised()
            values = ScaledValues(mantissas, powers - exponent).plain()
            terms = weights * values * self._dark_factors(z)
            total += math.fsum(terms.real)
            squares += float(np.vdot(terms, terms).real)
            done += len(z)
        log_scale = exponent * math.log(2) - log_unit
        error = math.sqrt(squares) * math.exp(self._log_error(log_scale))
        return total * math.exp(log_scale + self._log_factor), error
