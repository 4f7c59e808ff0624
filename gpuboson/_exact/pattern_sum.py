"""A weighted sum of values of the generating function F that gives one pattern's probability.

generating.py defines F. Each of its variables belongs to one rule of quadrature.py, which gives
points and weights, and the sum runs over all combinations of the rules' points. Such a sum cancels,
so it also estimates its rounding error.

One `PatternSum` holds b sums that have the same rules, but their own matrices, modes and radii.
"""

from __future__ import annotations

import collections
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
from .._sums.scaled import Exponents, ScaledValues
from .._sums.subsets import TERM_ROUNDING
from . import pixels as pixel_detectors
from .generating import GeneratingFunction, SourceTerms
from .quadrature import QuadratureRule, circle_rule, counting_rule, merging_rule
from .report_conditions import ReportCondition

_BLOCK_POINTS = 2**16
# To predict a sum's error, F is evaluated at about this many of its points, or at this share of
# them if that is more.
_PROBES, _PROBED_SHARE = 64, 0.02


@dataclass
class PatternSum:
    """The sum for the probability that the reports meet all the `conditions`.

    Dark counts are treated as photons here, so each adds 1 to the degree of a term.

    Attributes:
        sources: the experiment's terms of F.
        conditions: what some disjoint sets of modes must report. Each set is one variable of F.
        unobserved: modes that may hold anything. No photon may arrive in any remaining mode.
        owners: (b,), the matrix of each sum. By default, each matrix has one.
        separate: the indices of conditions on pixel detectors that get a circle rule of their own,
            in place of the shared merging rule. That takes more points, but keeps the digits of a
            mode that is much dimmer than the others.
        merged: which trials are counted, by whether photons share a pixel in the other conditions
            on pixel detectors: all trials, those in which none do, or those in which some do.
    """

    sources: SourceTerms
    conditions: list[ReportCondition]
    unobserved: Indices
    owners: Indices | None = None
    separate: frozenset[int] = frozenset()
    merged: Literal["any", "none", "some"] = "any"

    def __post_init__(self) -> None:
        experiment = self.sources.experiment
        dark = np.broadcast_to(experiment.settings.detectors.dark_count, experiment.modes)
        self._dark = dark
        of_conditions = (dark[condition.typical_modes] for condition in self.conditions)
        self._dark_probabilities = [each[each > 0] for each in of_conditions]
        self._min_reports = np.array(
            [condition.reports.start for condition in self.conditions], np.intp
        )
        least = int(self._min_reports.sum())
        most_dark = sum(
            min(
                len(probabilities),
                least + most_successes(len(probabilities), float(probabilities.max())),
            )
            for probabilities in self._dark_probabilities
            if len(probabilities)
        )
        # The number of degrees from the pattern's own to the highest of F. It is below 1 if the
        # pattern is impossible.
        self._degree_count = self.sources.most_photons + most_dark - least + 1
        if any(condition.reports.start > condition.pixels for condition in self.conditions):
            self._degree_count = 0

    @functools.cached_property
    def function(self) -> GeneratingFunction:
        variables = [condition.modes for condition in self.conditions]
        return GeneratingFunction(self.sources, variables, self.unobserved, self.owners)

    def __len__(self) -> int:
        return len(self.sources.isometries if self.owners is None else self.owners)

    def take(self, places: Indices | slice) -> PatternSum:
        """Returns some of the sums."""
        owners = np.arange(len(self)) if self.owners is None else self.owners
        conditions = [
            dataclasses.replace(each, modes=each.modes[places]) if each.modes.ndim > 1 else each
            for each in self.conditions
        ]
        return dataclasses.replace(self, conditions=conditions, owners=owners[places])

    def log_no_dark_counts(self) -> float:
        """Returns the log of the probability that no mode which must be empty has a dark count.

        That factor is in none of the other results.
        """
        must_be_empty = np.ones(len(self._dark), bool)
        for modes in self.unobserved, *(condition.typical_modes for condition in self.conditions):
            must_be_empty[modes] = False
        with np.errstate(divide="ignore"):
            return float(np.log1p(-self._dark[must_be_empty]).sum())

    @functools.cached_property
    def _conditions_by_rule(self) -> tuple[list[int], list[int], list[int]]:
        """The indices of the conditions for the counting rule, the merging rule and circles."""
        counting, merging, circles = [], [], []
        for i, condition in enumerate(self.conditions):
            none_merge = self._degree_count == 1 or (
                self.merged == "none" and i not in self.separate
            )
            if condition.is_count or (condition.merges and none_merge):
                counting.append(i)
            elif condition.merges and i not in self.separate:
                merging.append(i)
            else:
                circles.append(i)
        return counting, merging, circles

    @property
    def has_merging_rule(self) -> bool:
        """Whether any condition uses that rule. Only then can the next two methods help."""
        return bool(self._conditions_by_rule[1])

    def in_two_parts(self) -> list[PatternSum]:
        """Returns two sums that add up to this one, and cancel far less.

        The merging rule cancels most in the trials where no photons merge. Those trials get a sum
        of their own, which uses the counting rule.
        """
        return [dataclasses.replace(self, merged="none"), dataclasses.replace(self, merged="some")]

    def with_dimmest_separate(self) -> PatternSum:
        """Returns the same sum, with the dimmest mode of the merging rule on its own circle."""
        brightness = self._means(self._radii)[0] / self._min_reports.clip(1)
        dimmest = min(self._conditions_by_rule[1], key=lambda i: brightness[i])
        return dataclasses.replace(self, separate=self.separate | {dimmest})

    @property
    def work(self) -> float:
        """An upper bound on the work of each sum of `total`."""
        return self.most_points * self.sources.point_work if self._degree_count > 0 else 0.0

    @property
    def most_points(self) -> float:
        """About the most values of F that each sum takes."""
        if self._degree_count < 1:
            return 0.0
        counting, merging, circles = self._conditions_by_rule
        directions = math.prod(int(self._min_reports[i]) + 1 for i in counting + merging)
        points = directions * self._degree_count ** (bool(counting) + bool(merging))
        points *= math.prod(self._degree_count + int(self._min_reports[i]) for i in circles)
        return min(points, 1e200) / (2 if self._degree_count > 2 else 1)

    def _means(self, z: Floats) -> Floats:
        """Returns each condition's classical mean of photons and dark counts, tilted by `z`.

        Both `z` and the result are (b, conditions).
        """
        means = self.function.classical_means(z[:, None])[:, 0]
        for i, q in enumerate(self._dark_probabilities):
            if len(q):
                means[:, i] += (q * z[:, i, None] / (1 - q + q * z[:, i, None])).sum(axis=1)
        return means

    @functools.cached_property
    def _radii(self) -> Floats:
        """(b, conditions): the point nearest to z = 1 at which the wanted reports are typical.

        It is found by iteration, until the tilted mean of each group of conditions lies in its
        allowed range. The conditions of the merging rule form one group, and are scaled together.
        """
        counting, merging, circles = self._conditions_by_rule
        groups = [[i] for i in counting + circles] + [merging] * bool(merging)
        membership = np.zeros((len(groups), len(self.conditions)))
        for row, group in zip(membership, groups, strict=True):
            row[group] = 1
        outermost = np.ones(len(self.conditions))  # the outermost direction of each rule
        outermost[merging] = [self._min_reports[i] / self.conditions[i].pixels for i in merging]
        most = [
            math.inf if condition.merges and i not in counting else condition.reports.stop - 1
            for i, condition in enumerate(self.conditions)
        ]
        least = membership @ self._min_reports
        if self.merged == "some":
            least[-1] += 1  # the merging group then has a photon more than it reports
        total = max(1, least.sum())
        # The target is a little below the least report. That report may need every photon, and then
        # no finite radius has it as its mean.
        low = least * (1 - 0.1 / total)
        high = np.array([max(0.1, sum(most[i] for i in group)) for group in groups])

        logs, last_steps = np.zeros((2, len(self), len(groups)))
        strides = np.ones(logs.shape)
        for _ in range(100):
            radii: Floats = outermost * np.exp(logs @ membership)
            with np.errstate(all="ignore"):
                means = self._means(radii) @ membership.T
                steps = np.clip(-logs, np.log(low / means), np.log(high / means))
            steps[~np.isfinite(steps)] = 0
            has_converged = np.abs(steps).max(axis=1, initial=0) * total < 0.3
            if has_converged.all():
                break
            steps[has_converged] = 0
            # The means have plateaus where the first photons are used up, and second photons and
            # dark counts are still rare. The steps grow in order to cross them.
            strides = np.where(steps * last_steps > 0, 1.5 * strides, np.maximum(strides / 3, 0.5))
            last_steps = steps
            longest = np.maximum(np.abs(steps), 3)
            logs += np.clip(strides * steps, -longest, longest)
            logs = logs.clip(-300, self.function.max_log_radius[:, None])
        return radii

    def log_classical(self) -> Floats:
        """Returns (b,): the log of the pattern's classical probability, whatever `merged` is.

        The photons are added one by one to a table of the probabilities of all the reports so far,
        so nothing cancels.
        """
        if self._degree_count < 1:
            return np.full(len(self), -np.inf)
        sources, function = self.sources, self.function
        sizes = [
            min(condition.reports.stop, condition.reports.start + self._degree_count)
            for condition in self.conditions
        ]
        # The table is tilted by the radii, so that the wanted entries cannot underflow. Its last
        # axis is b, since the others are too short for NumPy's loops.
        weights = [
            radius
            * (
                condition.pixels / condition.reports.start
                if i in self._conditions_by_rule[1]
                else 1
            )
            for i, (condition, radius) in enumerate(
                zip(self.conditions, self._radii.T, strict=True)
            )
        ]
        hit_fractions = [
            (np.arange(size) / condition.pixels).reshape(-1, *[1] * (len(sizes) - i))
            for i, (condition, size) in enumerate(zip(self.conditions, sizes, strict=True))
        ]

        merging = [i for i, condition in enumerate(self.conditions) if condition.merges]

        def add_photon(table: Floats, probabilities: Floats, unobserved: Floats | float) -> Floats:
            result = table * sum((probabilities[i] * hit_fractions[i] for i in merging), unobserved)
            for i in np.flatnonzero(probabilities.any(axis=1)):
                before = (slice(None),) * i
                raised = table[(*before, slice(-1))] * (probabilities[i] * weights[i])
                if i in merging:
                    raised *= 1 - hit_fractions[i][:-1]
                result[(*before, slice(1, None))] += raised
            return result

        table, log_scale = np.zeros((*sizes, len(self))), np.zeros(len(self))
        table[(0,) * len(sizes)] = 1
        for j, s in enumerate(function.survival[:, 0].T):
            destinations = (
                s * function.variable_probabilities[:, :, j].T,
                1 - s + s * function.unobserved_probabilities[:, 0, j],
            )
            for chances in sources.emissions(j):
                with_photons, table = table, chances[0] * table
                for chance in chances[1:]:
                    with_photons = add_photon(with_photons, *destinations)
                    table += chance * with_photons
                log_scale += _rescale(table)
        for i, probabilities in enumerate(self._dark_probabilities):
            for q in probabilities:
                table = add_photon(table, q * (np.arange(len(sizes)) == i)[:, None], 1 - q)
                log_scale += _rescale(table)

        with np.errstate(divide="ignore"):
            logs = np.log(table[tuple(slice(least, None) for least in self._min_reports)])
        for least, size, h, weight in zip(
            self._min_reports, sizes, hit_fractions, weights, strict=True
        ):
            logs -= np.arange(least, size).reshape(-1, *h.shape[1:]) * np.log(weight)
        classical: Floats = log_scale + np.logaddexp.reduce(logs.reshape(-1, len(self)), axis=0)
        return classical

    @functools.cached_property
    def _rules(self) -> list[QuadratureRule]:
        """The quadrature rules, which between them cover every variable once."""
        counting, merging, circles = self._conditions_by_rule
        radii, least = self._radii, self._min_reports
        pixels = np.array([condition.pixels for condition in self.conditions])
        rules = []
        if counting:
            rule = counting_rule(counting, least[counting], radii[:, counting], self._degree_count)
            log_unmerged = sum(
                pixel_detectors.log_no_merging(pixels[i], least[i]) for i in counting
            )
            rules.append(rule._replace(log_factor=rule.log_factor + log_unmerged))
        if merging:
            radius = radii[:, merging[0]] * pixels[merging[0]] / least[merging[0]]
            merging_modes = merging, least[merging], pixels[merging]
            rules.append(
                merging_rule(*merging_modes, radius, self._degree_count, self.merged == "some")
            )
        for i in circles:
            reports = self.conditions[i].reports
            reports_given_photons = pixel_detectors.report_distribution(
                pixels[i], least[i] + self._degree_count - 1
            )
            rules.append(
                circle_rule(
                    i,
                    reports_given_photons[:, reports.start : reports.stop].sum(axis=1),
                    radii[:, i],
                )
            )
        if rules:
            rules[0] = rules[0].without_conjugates()
        return rules

    @property
    def _point_count(self) -> int:
        return math.prod(rule.size for rule in self._rules)

    def _point_blocks(self) -> Iterator[tuple[Complexes, Complexes]]:
        """Yields all points, in blocks (b, points, conditions), with their weights (b, points)."""
        count = self._point_count
        for first in range(0, count, _BLOCK_POINTS):
            numbers = np.arange(first, min(first + _BLOCK_POINTS, count))
            z = np.empty((len(self), len(numbers), len(self.conditions)), np.complex128)
            weights = np.ones(z.shape[:2], np.complex128)
            for rule in self._rules:
                numbers, rule_numbers = np.divmod(numbers, rule.size)
                z[:, :, rule.variables], factors = rule.at(rule_numbers)
                weights *= factors
            yield z, weights

    def _dark_factors(self, z: Complexes | Floats) -> Any:
        """Returns the dark counts' factor of F at these points, over its value at the radii."""
        factors = np.ones(z.shape[:2], z.dtype)
        for i, probabilities in enumerate(self._dark_probabilities):
            for q, count in collections.Counter(probabilities.tolist()).items():
                at_radius = 1 - q + q * self._radii[:, i, None]
                factors *= ((1 - q + q * z[:, :, i]) / at_radius) ** count
        return factors

    @functools.cached_property
    def log_factor(self) -> Floats:
        """(b,): the log of the factor that turns the sum of the terms into the probability."""
        logs = sum((rule.log_factor for rule in self._rules), np.zeros(len(self)))
        for i, q in enumerate(self._dark_probabilities):
            if len(q):
                logs = logs + np.log(1 - q + q * self._radii[:, i, None]).sum(axis=1)
        return logs

    @functools.cached_property
    def _log_largest(self) -> Floats:
        """(b,): log F of distinguishable photons at the radii, where it is largest."""
        return self.function.classical_logs(self._radii[:, None])[:, 0]

    def log_error(self, log_size: Floats) -> Floats:
        """Returns the log of the probability's rounding error, from the log of the terms' norm."""
        rounding = TERM_ROUNDING * math.sqrt(1 + self.sources.photons)
        return math.log(rounding) + log_size + self.log_factor

    def _classical_squares(self) -> Iterator[tuple[Complexes, Floats]]:
        """Yields the blocks of points, each with its squared terms for distinguishable photons.

        The terms are divided by exp(`_log_largest`).
        """
        for z, weights in self._point_blocks():
            moduli = np.abs(z)
            sizes = np.exp(self.function.classical_logs(moduli) - self._log_largest[:, None])
            yield z, np.abs(weights * sizes * self._dark_factors(moduli)) ** 2

    @functools.cached_property
    def log_classical_error(self) -> Floats:
        """(b,): the log of the rounding error that distinguishable photons would have."""
        total = sum(squares.sum(axis=1) for _, squares in self._classical_squares())
        return self.log_error(self._log_largest + np.log(total) / 2)

    def log_probed_error(self, selector: EngineSelector) -> float:
        """Returns the log of the error predicted for the real photons, from a few values of F.

        Bunching can make their terms larger than the classical ones. There must be just one sum.
        """
        # Each of these points stands for a share of the squared norm of the classical terms.
        points, shares = [], []
        for (z,), (squares,) in self._classical_squares():
            order = np.argsort(squares)
            running = squares[order].cumsum()
            if running[-1]:
                probes = math.ceil(len(z) * max(_PROBES / self._point_count, _PROBED_SHARE))
                middles = (np.arange(probes) + 0.5) / probes * running[-1]
                places, repeats = np.unique(np.searchsorted(running, middles), return_counts=True)
                points.append(z[order[places]])
                shares.append(repeats / probes * running[-1])
        probed, share = np.concatenate(points)[None], np.concatenate(shares)
        gains = self.function.values(probed, selector).log_sizes()
        gains -= self.function.classical_logs(np.abs(probed))
        log_gain = float(np.logaddexp.reduce(np.log(share / share.sum()) + 2 * gains[0])) / 2
        return float(self.log_classical_error[0]) + max(0, log_gain)

    @property
    def exponents(self) -> Exponents:
        """(b,): powers of two by which F must be divided, so that it does not overflow."""
        exponents: Exponents = np.rint(self._log_largest / math.log(2)).astype(np.int64)
        return exponents

    def terms(self) -> Iterator[tuple[Complexes, Complexes]]:
        """Does `_point_blocks`, with the dark counts in the weights. They lack the `log_factor`."""
        for z, weights in self._point_blocks():
            yield z, weights * self._dark_factors(z)

    def total(
        self, log_unit: Floats | float, selector: EngineSelector, on_progress: ProgressCallback
    ) -> tuple[Floats, Floats]:
        """Returns the sums and their rounding errors, each (b,) and divided by exp(log_unit).

        That unit should be near the pattern's probability, so that nothing underflows.
        """
        count, done, exponents = self._point_count, 0, self.exponents
        totals, squares = np.zeros((2, len(self)))
        for z, weights in self.terms():
            start, done = done, done + z.shape[1]
            block_progress = progress_between(on_progress, start / count, done / count)
            mantissas, powers = self.function.values(z, selector, block_progress).normalised()
            values = ScaledValues(mantissas, powers - exponents[:, None]).plain()
            terms = weights * values
            totals += _sums_without_rounding(terms.real)
            squares += (terms.real**2 + terms.imag**2).sum(axis=1)
        log_scale = exponents * math.log(2) - log_unit
        errors = np.sqrt(squares) * np.exp(self.log_error(log_scale))
        return totals * np.exp(log_scale + self.log_factor), errors


def _rescale(table: Floats) -> Floats:
    """Divides each table of (..., b) by its largest entry, and returns the logs of those."""
    largest = table.reshape(-1, table.shape[-1]).max(axis=0)
    largest[largest == 0] = 1
    table /= largest
    logs: Floats = np.log(largest)
    return logs


def _sums_without_rounding(terms: Floats) -> Floats:
    """Returns the sum of each row, with an error far below the last digit of its largest term.

    Adding and subtracting a large power of two rounds the terms to a grid on which their sum is
    exact. What that leaves of them is so small that its own rounding does not matter.
    """
    bounds = np.abs(terms).sum(axis=1, keepdims=True)
    shifts = np.ldexp(4.0, np.frexp(bounds)[1])
    leading = (terms + shifts) - shifts
    sums: Floats = leading.sum(axis=1) + (terms - leading).sum(axis=1)
    return sums
