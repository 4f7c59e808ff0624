"""The outcomes that a device can report, and the linear map to them from the arrivals.

Both depend only on the shapes and the settings, never on the matrix, so a whole stack shares them.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.types import Floats, Indices, Ints, Mask
from .._model.detection import Detection
from .._model.experiment import Experiment
from .._model.features import feature_set
from .._model.occupations import distinct_places, modes_of
from .._sums import fock
from .fock_basis import FockBasis, add_up_at
from .pixels import report_distribution

# With only these features, a photon of every source arrives at the detectors.
_LOSSLESS_FEATURES = feature_set(
    "superposition g2 indistinguishability visibilities overlaps",
    "dark_count threshold pixels collision_free min_photons heralds detected",
)

# A list takes longer to make than a distribution over it, and programs often loop over matrices.
_MOST_CACHED_BYTES, _MOST_CACHED_LISTS = 2**25, 32
_cache: dict[Hashable, OutcomeList] = {}


class _Step(NamedTuple):
    """A sparse linear map: each of its entries moves a share of one outcome's probability."""

    sources: NDArray[np.integer]
    targets: NDArray[np.integer]
    shares: Floats
    size: int  # the number of outcomes afterwards


class OutcomeList(NamedTuple):
    """The outcomes of a table, and how their probabilities follow from those of the arrivals.

    The arrivals are the states of the layer of all the photons if the device `has_one_layer`,
    and otherwise those of its `FockBasis`.

    Attributes:
        outcomes: (N, m), read-only: most photons first, then in descending lexicographic order.
        steps: what the detectors do.
        places: where each outcome is after those steps, or None if all are in their places.
    """

    outcomes: Ints
    steps: tuple[_Step, ...]
    places: Indices | None

    @property
    def width(self) -> int:
        """The most numbers that `probabilities` holds in one array, for each matrix."""
        return max([len(self.outcomes), *(len(step.sources) for step in self.steps)])

    @property
    def nbytes(self) -> int:
        arrays = self.outcomes, self.places, *(array for step in self.steps for array in step[:3])
        return sum(array.nbytes for array in arrays if array is not None)

    def probabilities(self, arrivals: Floats) -> Floats:
        """Returns (matrices, N), given the distributions of the arrivals, (matrices, states)."""
        for step in self.steps:
            moved = arrivals.take(step.sources, axis=1)
            moved *= step.shares
            arrivals = add_up_at(step.targets, moved, step.size)
        return arrivals if self.places is None else arrivals.take(self.places, axis=1)

    def cotangents_of_arrivals(self, cotangents: Floats, states: int) -> Floats:
        """Transposes `probabilities`: turns (matrices, N) into (matrices, states)."""
        *sizes, last = states, *(step.size for step in self.steps)
        if self.places is not None:
            of_kept, cotangents = cotangents, np.zeros((len(cotangents), last))
            cotangents[:, self.places] = of_kept
        for step, size in zip(self.steps[::-1], sizes[::-1], strict=True):
            moved = cotangents.take(step.targets, axis=1)
            moved *= step.shares
            cotangents = add_up_at(step.sources, moved, size)
        return cotangents


def list_outcomes(experiment: Experiment, detection: Detection | None) -> OutcomeList:
    """Returns the outcomes that `detection` keeps, or all of them if it is None."""
    settings = experiment.settings
    key = (
        experiment.modes,
        _arriving_photons(experiment),
        None if settings.ideal else settings.detectors,
        None if detection is None else settings.postselect,
    )
    if (listed := _cache.get(key)) is None:
        listed = _make_list(experiment, detection)
        if listed.nbytes <= _MOST_CACHED_BYTES:
            sizes = [other.nbytes for other in (listed, *_cache.copy().values())]
            if sum(sizes) > _MOST_CACHED_BYTES or len(sizes) > _MOST_CACHED_LISTS:
                _cache.clear()
            _cache[key] = listed
    # Unlike the array that owns the memory, a view of it can be neither reshaped for other callers
    # nor made writeable.
    return OutcomeList(listed.outcomes.view(), listed.steps, listed.places)


def list_clicks(experiment: Experiment, detection: Detection | None) -> Ints:
    """Returns the outcomes of `list_outcomes` alone, without listing the arrivals.

    That is quicker for click detectors that get many photons.
    """
    detectors, arriving = experiment.settings.detectors, _arriving_photons(experiment)
    pixels = detectors._pixels_by_mode(experiment.modes)
    has_dark = np.broadcast_to(detectors.dark_count, experiment.modes) > 0
    shape = np.minimum(pixels, arriving[-1] + has_dark).astype(np.intp) + 1
    reports = np.indices(shape.tolist(), np.int16).reshape(len(shape), -1)
    totals = reports.sum(axis=0)
    fewest_photons = totals - np.count_nonzero(reports[has_dark], axis=0)
    hides_photons = reports[pixels < np.inf].any(axis=0)
    reports = reports[
        :, (fewest_photons <= arriving[-1]) & (hides_photons | (totals >= arriving[0]))
    ]
    return _as_outcomes(reports[:, _kept_in_order(reports, detection)].T)


def places_in_table(table_modes: Ints, modes: Ints) -> Indices:
    """Returns each outcome's index in a table, or the table's length if it is not there.

    Both arguments have sorted modes in each row, padded with -1.
    """
    size = len(table_modes)
    both = np.full((size + len(modes), max(table_modes.shape[1], modes.shape[1])), -1, np.int32)
    both[:size, : table_modes.shape[1]] = table_modes
    both[size:, : modes.shape[1]] = modes
    firsts, numbers = distinct_places(both)
    places = np.full(len(firsts), size)
    places[numbers[:size]] = np.arange(size)
    return places[numbers[size:]]


def _arriving_photons(experiment: Experiment) -> range:
    """Returns the numbers of photons that the settings allow to arrive at the detectors."""
    is_lossless = experiment.settings.features <= _LOSSLESS_FEATURES
    return range(experiment.fewest_photons if is_lossless else 0, experiment.most_photons + 1)


def has_one_layer(experiment: Experiment) -> bool:
    """Whether the device is ideal, and its input has a definite number of photons."""
    return experiment.ideal and experiment.fewest_photons == experiment.photons


def _make_list(experiment: Experiment, detection: Detection | None) -> OutcomeList:
    if has_one_layer(experiment):
        layer = fock.list_occupations(experiment.modes, experiment.photons, np.int32)
        if detection is None:
            return OutcomeList(_as_outcomes(layer), (), None)
        places = np.flatnonzero(detection.accepts(modes_of(layer)))
        return OutcomeList(_as_outcomes(layer[places]), (), places)

    arriving = _arriving_photons(experiment)
    basis = FockBasis(experiment.modes, arriving[-1])
    first = basis.size(arriving[0] - 1)
    steps, occupations = _detector_steps(basis.occupations[:, first:], experiment)
    places = _kept_in_order(occupations, detection, is_basis=not steps)
    outcomes = _as_outcomes(occupations[:, places].T)
    if not steps:
        return OutcomeList(outcomes, (), places + first)
    steps[0] = steps[0]._replace(sources=steps[0].sources.astype(np.intp) + first)
    return OutcomeList(outcomes, tuple(steps), places)


def _detector_steps(
    occupations: NDArray[np.int16], experiment: Experiment
) -> tuple[list[_Step], NDArray[np.int16]]:
    """Returns the steps from these arrivals, (m, states), to the reports, and those reports."""
    detectors = experiment.settings.detectors
    pixels = detectors._pixels_by_mode(experiment.modes)
    steps = []

    def step(reports: NDArray[np.int16], sources: Indices, shares: Floats) -> NDArray[np.int16]:
        """Adds the step that sends each source to its column of `reports`, and merges those."""
        distinct, targets = distinct_places(reports.T)
        index = np.int32 if len(sources) < 2**30 else np.intp  # the steps are kept, so size matters
        steps.append(_Step(sources.astype(index), targets.astype(index), shares, len(distinct)))
        return reports[:, distinct]

    if (pixels == 1).any():
        clicks = np.where(pixels[:, None] == 1, occupations > 0, occupations)
        occupations = step(clicks, np.arange(clicks.shape[1]), np.ones(clicks.shape[1]))
    for mode in np.flatnonzero((pixels > 1) & (pixels < np.inf)).tolist():
        arrived = occupations[mode]
        shares = report_distribution(pixels[mode], int(arrived.max()))
        hit = np.arange(shares.shape[1])
        possible: Mask = (hit <= arrived[:, None]) & ((hit > 0) == (arrived[:, None] > 0))
        sources, hits = np.nonzero(possible)
        reports = occupations[:, sources]
        reports[mode] = hits
        occupations = step(reports, sources, shares[arrived[sources], hits])
    for mode, chance in enumerate(np.broadcast_to(detectors.dark_count, experiment.modes)):
        if chance:
            # A dark count adds a click only on a pixel that no photon has hit.
            adds_click = chance * (1 - occupations[mode] / pixels[mode])
            unchanged = np.arange(len(adds_click))
            raised = np.flatnonzero(occupations[mode] < pixels[mode])
            sources = np.hstack([unchanged, raised])
            reports = occupations[:, sources]
            reports[mode, len(unchanged) :] += 1
            occupations = step(reports, sources, np.hstack([1 - adds_click, adds_click[raised]]))
    return steps, occupations


def _kept_in_order(
    occupations: NDArray[Any], detection: Detection | None, is_basis: bool = False
) -> Indices:
    """Returns the indices of the kept columns of `occupations`, in the order of a table.

    `is_basis` says that those with equally many photons are in order already.
    """
    totals = occupations.sum(axis=0)
    if is_basis:
        order = np.argsort(-totals, kind="stable")
    else:
        order = np.lexsort([*occupations[::-1], totals])[::-1]
    if detection is not None:
        order = order[detection.accepts(modes_of(occupations.T))[order]]
    return np.ascontiguousarray(order)


def _as_outcomes(rows: NDArray[Any]) -> Ints:
    """Returns these rows, which nothing else may hold, as a read-only array."""
    outcomes: Ints = np.require(rows, np.int32, ["C_CONTIGUOUS", "OWNDATA"])
    outcomes.setflags(write=False)
    return outcomes
