"""What the sources of ``Noise.photon_numbers`` send into the device, for the exact results.

Such sources give a mixture of Fock inputs. Their lists are long, so the exact results leave out the
inputs with more than some total of *survivors*, which are the photons that pass the loss at the
inputs. That total is the *cut*. Each result chooses it from a bound on what it then lacks.

- multiphoton_generating.py has the generating function of the inputs up to a cut.
- multiphoton_patterns.py gets single outcomes from it, and multiphoton_grid.py distributions.
- multiphoton_fock.py builds the full distribution over all Fock states.
- multiphoton_tables.py chooses among these.
- multiphoton_clicks.py has the moments of clicks, in polynomial time and with no cut.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.binomial import most_but_rarely
from .._base.types import Floats, Indices
from .._model.experiment import Experiment
from .._model.features import feature_set
from .._model.occupations import distinct_places
from .._model.surviving import surviving_table

# The features that the files above handle between them.
MULTIPHOTON_FEATURES = feature_set(
    "photon_numbers lossy transmittance indistinguishability visibilities overlaps",
    "efficiency dark_count threshold pixels collision_free min_photons heralds detected",
)
# The share that a result may lack. It is as much as the lists of `gpuboson.sources` do.
LEFT_OUT = 1e-12


def is_multiphoton(experiment: Experiment) -> bool:
    """Whether the experiment has ``photon_numbers``, and nothing that these files lack."""
    features = experiment.settings.features
    return "photon_numbers" in features and features <= MULTIPHOTON_FEATURES


@dataclasses.dataclass(frozen=True, kw_only=True)
class CutExperiment(Experiment):
    """The same experiment, for code that sizes its lists and arrays by `most_photons`."""

    cut: int

    @classmethod
    def of(cls, experiment: Experiment, cut: int) -> CutExperiment:
        fields = experiment.matrix, experiment.input_state, experiment.settings, experiment.occupied
        return cls(*fields, experiment.first_index, cut=cut)

    @property
    def most_photons(self) -> int:
        return self.cut


def lists_of(experiment: Experiment) -> Floats:
    """Returns `Experiment.photon_numbers` of an experiment that has them."""
    lists = experiment.photon_numbers
    assert lists is not None
    return lists


def survivors(experiment: Experiment) -> Floats:
    """Returns (sources, most + 1): the distribution of each source's survivors, for one matrix."""
    return surviving_table(experiment, experiment.survival)


class Total:
    """The total of the photons of some sources, whose distributions are the rows of `lists`.

    Attributes:
        weights: the probability of each total. A caller may multiply them by further chances.
    """

    def __init__(self, lists: Floats) -> None:
        self.weights: Floats = functools.reduce(np.convolve, lists, np.ones(1))

    def at_least(self, photons: int) -> float:
        """Returns the probability of so many photons or more."""
        return float(self.weights[photons:].sum())

    def cut(self, left_out: float) -> int:
        """Returns the least total that is exceeded with a probability of at most `left_out`."""
        return most_but_rarely(self.weights, left_out)


def column_table(lists: Floats, common_fraction: float, cut: int) -> Floats:
    """Returns the joint weights of one column's common-state and distinguishable photons.

    Args:
        lists: (sources, most + 1), the weights of the photons of each of the column's sources.
        common_fraction: the probability that a source's photons are in the common state.
        cut: no entry has more photons in all.

    Returns:
        An array whose entry [t, d] is for t common-state photons and d distinguishable ones. It has
        no rows or columns of zeros at its end, but at least one entry.
    """
    table = np.ones((1, 1))
    for weights in lists[:, : cut + 1]:
        (rows, columns), growth = table.shape, len(weights) - 1
        grown = np.zeros((rows + growth, columns + growth * (common_fraction < 1)))
        for k in np.flatnonzero(weights).tolist():
            grown[k : k + rows, :columns] += weights[k] * common_fraction * table
            if common_fraction < 1:
                grown[:rows, k : k + columns] += weights[k] * (1 - common_fraction) * table
        grown[sum(np.indices(grown.shape, sparse=True)) > cut] = 0
        last_row, last_column = (places.max(initial=0) for places in np.nonzero(grown))
        table = grown[: last_row + 1, : last_column + 1]
    return table


def lists_by_column(experiment: Experiment, lists: Floats) -> list[Floats]:
    """Splits `lists`, with a row for each source, into those of each occupied column."""
    return np.split(lists, experiment.occupations.cumsum())[:-1]


class Inputs:
    """The Fock inputs of the common-state photons, up to a cut, with their weights.

    Inputs are of one *kind* if the same distributions of distinguishable photons come with them. So
    a method adds up its results for each kind, and then calls `with_distinguishable`.

    Only `sizes` and `most_kinds` are cheap. They tell whether the rest can be afforded.

    Args:
        experiment: the device.
        lists: (sources, most + 1), the weights of each source's survivors.
        cut: the most survivors.

    Attributes:
        most: (c,), the most common-state photons in each column.
    """

    def __init__(self, experiment: Experiment, lists: Floats, cut: int) -> None:
        fraction = math.sqrt(experiment.settings.noise.indistinguishability)
        self.cut = cut
        self._tables = [
            column_table(own, fraction, cut) for own in lists_by_column(experiment, lists)
        ]
        self._has_others = [np.asarray(table[:, 1:].any(axis=1)) for table in self._tables]
        self.most = np.array([len(table) - 1 for table in self._tables], np.intp)

    def sizes(self, only_possible: bool = False) -> Floats:
        """Returns (cut + 1,): the inputs of each total, or only those that have a weight."""
        sizes: Floats = np.eye(1, self.cut + 1)[0]
        for table in self._tables:
            own = table.any(axis=1) if only_possible else np.ones(len(table))
            sizes = np.convolve(sizes, own)[: self.cut + 1].clip(None, 1e100)
        return sizes

    @property
    def most_kinds(self) -> float:
        """A bound on the number of kinds."""
        kinds = math.prod(float(has.sum() + (not has.all())) for has in self._has_others)
        return min(kinds, float(self.sizes().sum()))

    @property
    def distinguishable_steps(self) -> float:
        """About how many photons `with_distinguishable` adds, over all the kinds."""
        return self.most_kinds * sum(table.shape[1] - 1 for table in self._tables) / 2

    @functools.cached_property
    def layers(self) -> list[NDArray[np.int16]]:
        """For each total, its inputs, (inputs, c), in ascending lexicographic order."""
        inputs, totals = np.zeros((1, 0), np.int16), np.zeros(1, np.intp)
        for most in self.most.tolist():
            earlier, photons = np.nonzero(np.arange(most + 1) <= self.cut - totals[:, None])
            inputs = np.column_stack([inputs[earlier], photons.astype(np.int16)])
            totals = totals[earlier] + photons
        return [inputs[totals == total] for total in range(self.cut + 1)]

    @functools.cached_property
    def _kinds(self) -> tuple[NDArray[np.int16], Indices]:
        """The kinds, (kinds, c), and that of each input of all the layers.

        A kind has the row of each column's table, or -1 if that has no distinguishable photon.
        """
        rows = np.concatenate(self.layers)
        for column, has_others in zip(rows.T, self._has_others, strict=True):
            column[~has_others[column]] = -1
        firsts, numbers = distinct_places(rows[:, (rows >= 0).any(axis=0)])
        return rows[firsts], numbers

    @functools.cached_property
    def weights(self) -> list[Any]:
        """For each total, a sparse matrix, (kinds, inputs), with each input's weight."""
        from scipy import sparse

        (kinds, numbers), matrices = self._kinds, []
        factors = [
            np.where(has_others, 1, table[:, 0])
            for table, has_others in zip(self._tables, self._has_others, strict=True)
        ]
        for layer in self.layers:
            size, weights = len(layer), np.ones(len(layer))
            for own, photons in zip(factors, layer.T, strict=True):
                weights *= own[photons]
            entries = weights, numbers[:size], np.arange(size + 1)
            matrices.append(sparse.csc_matrix(entries, (len(kinds), size)))
            numbers = numbers[size:]
        return matrices

    def with_distinguishable(
        self, by_kind: NDArray[Any], add_photon: Callable[[NDArray[Any], int], NDArray[Any]]
    ) -> NDArray[Any]:
        """Adds each kind's distinguishable photons to its result, and returns the sum of all.

        Args:
            by_kind: (kinds, ...), the weighted sum of the results of each kind's inputs. It is
                overwritten.
            add_photon: takes some such results and a column, and returns them after one more
                distinguishable photon from that column. It drops what then exceeds the cut.
        """
        for column, (rows, table) in enumerate(zip(self._kinds[0].T, self._tables, strict=True)):
            for row in np.unique(rows[rows >= 0]).tolist():
                *lower, highest = np.trim_zeros(table[row], "b")
                own = by_kind[rows == row]
                total = highest * own
                for weight in reversed(lower):
                    total = add_photon(total, column)
                    total += weight * own
                by_kind[rows == row] = total
        return np.asarray(by_kind.sum(axis=0))


def by_partition(counts: NDArray[Any]) -> Iterator[tuple[tuple[int, ...], Indices, Indices]]:
    """Groups the rows of `counts` that are permutations of each other.

    Yields:
        A group's counts that are not 0, in descending order; (members,), its rows; and for each of
        those, the places of these counts in it.
    """
    order = np.argsort(-counts, axis=1, kind="stable")
    descending = np.take_along_axis(counts, order, axis=1)
    firsts, numbers = distinct_places(descending)
    groups: Sequence[Indices] = np.split(
        np.argsort(numbers, kind="stable"), np.bincount(numbers).cumsum()[:-1]
    )
    for first, members in zip(firsts, groups, strict=False):
        partition = tuple(count for count in descending[first].tolist() if count)
        yield partition, members, order[members, : len(partition)]
