"""The generating function F of generating.py, for sources of several identical photons.

Let N be as there, and let N_t repeat its row and column j for each of the t_j common-state photons
of an input. That input contributes its probability times Per(N_t) / t!, and each distinguishable
photon of column j multiplies that by N_jj. By MacMahon's master theorem, Per(N_t) / t! is the
coefficient a(t) of x^t in 1 / det(I - diag(x) N). So all of them follow from the recurrence

    a(t) = sum_S (-1)^(|S| + 1) det(N_S) a(t - 1_S),

where S runs over the sets of columns that are not empty. Its cost does not depend on the number of
modes, internal modes or loss modes. It also separates the inputs by their total of survivors.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from .._base.binomial import thinned
from .._base.memory import memory_bytes
from .._base.types import Complexes, Floats, Indices
from .._engines.selector import EngineSelector
from .._model.emitted import Emitted
from .._model.experiment import Experiment
from .._model.features import Features
from .._model.surviving import entering_table
from .._sums.scaled import Exponents
from .generating import Points, SourceTerms
from .multiphoton import MULTIPHOTON_FEATURES, Inputs, Total, lists_by_column, lists_of

# The measured work at a complex point: of one term of the recurrence, and of one determinant.
_TERM_WORK, _DETERMINANT_WORK = 16, 3000
_BYTES_PER_TERM = 40
_BLOCK_ENTRIES, _LEAST_POINTS = 2**19, 4
_MOST_LOG = 600  # of the highest power in a source's own generating function


class _Step(NamedTuple):
    """The terms of the recurrence in which S has one size, for the inputs of one total.

    Attributes:
        size: that of S.
        adds_up: a sparse matrix. It takes the products of each determinant with each a(t) of the
            total that is lower by `size`, and adds each to the entry of t + 1_S.
    """

    size: int
    adds_up: Any


class _Recurrence:
    """Evaluates F of one matrix for each total of survivors."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        (self._columns,) = np.nonzero(inputs.most)  # those that can have a common-state photon
        self._sizes = range(1, min(len(self._columns), inputs.cut) + 1)

    @functools.cached_property
    def work(self) -> float:
        """The work of one complex point, or infinity if the steps would not fit in memory."""
        inputs, columns = self._inputs, len(self._columns)
        if np.log2(inputs.most + 1).sum() > 62:  # each input is numbered by one integer
            return math.inf
        up_to = inputs.sizes().cumsum()
        terms = sum(math.comb(columns, size) * up_to[-1 - size] for size in self._sizes)
        kinds = inputs.most_kinds * (inputs.cut + 1)
        if _BYTES_PER_TERM * (terms + _LEAST_POINTS * kinds) > memory_bytes() / 2:
            return math.inf
        terms += 2 * inputs.distinguishable_steps * (inputs.cut + 1) + kinds + up_to[-1]
        determinants = sum(math.comb(columns, size) for size in self._sizes)
        return float(_TERM_WORK * terms + _DETERMINANT_WORK * (1 + determinants))

    @functools.cached_property
    def _sets(self) -> dict[int, Indices]:
        """For each size, the sets S, (sets, size)."""
        columns = self._columns.tolist()
        return {size: np.array(list(itertools.combinations(columns, size))) for size in self._sizes}

    @functools.cached_property
    def _steps(self) -> list[list[_Step]]:
        """The steps for each total."""
        from scipy import sparse

        most, layers = self._inputs.most, self._inputs.layers
        strides = np.append(np.cumprod(most[:0:-1] + 1)[::-1], 1)[: len(most)]
        bits = (most > 0) << ((most > 0).cumsum() - 1).clip(0)
        numbers = [layer @ strides for layer in layers]  # these ascend
        full_columns = [(layer == most) @ bits for layer in layers]
        steps: list[list[_Step]] = [[] for _ in layers]
        for size, sets in self._sets.items():
            shifts, masks = strides[sets].sum(axis=1)[:, None], bits[sets].sum(axis=1)[:, None]
            for total in range(size, len(layers)):
                has_room = (full_columns[total - size] & masks == 0).ravel()
                raised = (numbers[total - size] + shifts).ravel()[has_room]
                targets = np.searchsorted(numbers[total], raised)
                entries = np.ones(len(targets)), targets, np.append(0, has_room.cumsum())
                shape = len(layers[total]), len(has_room)
                steps[total].append(_Step(size, sparse.csc_matrix(entries, shape)))
        return steps

    def by_total(self, n: Complexes, is_real: bool) -> Points:
        """Returns (points, cut + 1): each total's share of F.

        `n` is (points, c, c), N, with any part of the survival that the inputs' weights lack. It is
        Hermitian if the points are real.
        """
        widths = [step.adds_up.shape[1] for steps in self._steps for step in steps]
        widest = max([*widths, self._inputs.weights[0].shape[0] * len(self._steps)])
        step = max(_LEAST_POINTS, _BLOCK_ENTRIES // widest)
        parts = (n[first : first + step] for first in range(0, len(n), step))
        with np.errstate(all="ignore"):  # what overflows fails the callers' checks
            return np.concatenate([self._of_block(part, is_real).T for part in parts])

    def _of_block(self, n: Complexes, is_real: bool) -> Points:
        """Does `by_total`, with the points as the last axis."""
        dtype = np.float64 if is_real else np.complex128

        def by_point(values: Complexes) -> Points:
            return np.ascontiguousarray((values.real if is_real else values).T)

        def product(matrix: Any, values: Points) -> Points:
            return np.asarray(matrix @ values.reshape(-1, len(n)).view(np.float64)).view(dtype)

        determinants = {
            size: by_point(np.linalg.det(n[:, sets[:, :, None], sets[:, None]])) * -((-1) ** size)
            for size, sets in self._sets.items()
        }
        layers: list[Points] = []
        for steps, inputs in zip(self._steps, self._inputs.layers, strict=True):
            layer = np.full((len(inputs), len(n)), not layers, dtype)
            for size, adds_up in steps:
                layer += product(adds_up, determinants[size][:, None] * layers[-size])
            layers.append(layer)
        diagonal = by_point(n.diagonal(0, 1, 2))

        def add_photon(values: Points, column: int) -> Points:
            raised = np.zeros_like(values)
            np.multiply(values[:, :-1], diagonal[column], out=raised[:, 1:])
            return raised

        by_kind = np.stack(list(map(product, self._inputs.weights, layers)), axis=1)
        return self._inputs.with_distinguishable(by_kind, add_photon)


class MultiphotonTerms(SourceTerms):
    """The terms of F for the inputs up to a `cut`. Its classical results have all the inputs."""

    def __init__(self, experiment: Experiment, cut: int) -> None:
        super().__init__(experiment)
        self._cut, self._lists = cut, lists_of(experiment)
        self._means = Emitted.of(experiment).means
        self._latest: tuple[Floats, _Recurrence] | None = None

    @classmethod
    def lacking(cls, experiment: Experiment, left_out: float) -> MultiphotonTerms:
        """Returns the terms whose inputs lack a probability of at most `left_out`."""
        return cls(experiment, Total(entering_table(experiment)).cut(left_out))

    @property
    def features(self) -> Features:
        return MULTIPHOTON_FEATURES

    @property
    def most_photons(self) -> int:
        return self._cut

    def emissions(self, column: int) -> list[Floats]:
        lists = lists_by_column(self.experiment, self._lists)[column]
        return [np.trim_zeros(own, "b") for own in lists]

    def diagonal(self, s: Floats, y: Floats) -> tuple[Floats, Floats]:
        # A column's sources may differ, so the result is their geometric mean.
        lists, starts = self._lists, self.counts.cumsum() - self.counts
        f = np.minimum(1 - s + s * y, math.exp(_MOST_LOG / lists.shape[1]))
        powers = f[..., self.experiment.photon_columns, None] ** np.arange(lists.shape[1])
        values = (powers * lists).sum(axis=-1)
        slopes = (powers[..., :-1] * (lists * np.arange(lists.shape[1]))[:, 1:]).sum(axis=-1)
        with np.errstate(divide="ignore"):
            means = np.exp(np.add.reduceat(np.log(values), starts, axis=-1) / self.counts)
        ratios = np.add.reduceat(slopes / np.where(values > 0, values, np.inf), starts, axis=-1)
        return means, s * means * ratios / self.counts

    def _in_weights(self, s: Floats) -> Floats:
        """Returns the part of each survivor's factor s that the weights have. N has the rest.

        With all of it, heavy loss would make the weights underflow. With none, those of bright
        columns would overflow.
        """
        parts: Floats = np.maximum(s, 1 / self._means.clip(1))
        return parts

    def _recurrence(self, s: Floats) -> _Recurrence:
        """Returns the recurrence for the survival `s`, (c,). The latest one is kept."""
        if self._latest is None or (self._latest[0] != s).any():
            columns = self.experiment.photon_columns
            weights = thinned(self._lists, self._in_weights(s)[columns], 1 - s[columns])
            self._latest = s, _Recurrence(Inputs(self.experiment, weights, self._cut))
        return self._latest[1]

    @functools.cached_property
    def point_work(self) -> float:
        return self._recurrence(self.survival[0]).work

    def by_total(self, s: Floats, n: Complexes, is_real: bool) -> Points:
        """Returns (b, points, cut + 1): the share of F that each total of survivors has.

        The arguments are those of `values`.
        """
        roots = np.sqrt(s / self._in_weights(s))
        n *= roots[..., :, None] * roots[..., None, :]
        # Matrices with equal loss share a recurrence.
        ends = [*(np.flatnonzero(np.diff(s[:, 0], axis=0).any(axis=1)) + 1).tolist(), len(s)]
        parts = [
            self._recurrence(s[first, 0]).by_total(np.concatenate(n[first:end]), is_real)
            for first, end in itertools.pairwise([0, *ends])
        ]
        return np.concatenate(parts).reshape(*n.shape[:2], -1)

    def values(
        self, s: Floats, n: Complexes, sizes: Floats, is_real: bool, selector: EngineSelector
    ) -> tuple[Complexes, Exponents]:
        values = self.by_total(s, n, is_real).sum(axis=2) + 0j
        return values, np.zeros(values.shape, np.int64)
