"""Events, and the rates at which a model puts pairs of photons into pairs of modes."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._base.types import Complexes, Floats, Indices, Ints, Mask
from .._exact.identical import entry_probabilities, occupied_columns
from .._model.emitted import Emitted
from .._model.experiment import Experiment
from .._model.features import feature_set
from .._model.occupations import distinct_places, photons_of
from .._model.shots import ShotTable
from .._sums.repeats import run_lengths

# The features for which `pair_rates` is exact.
_CLOSED_FORM_FEATURES = feature_set(
    "lossy brightness transmittance indistinguishability photon_numbers efficiency"
)
_MAX_COUNTED_INPUTS = 20_000
_MIN_EVENTS_PER_INPUT = 4  # on average, for the inputs to be strata


@dataclass(frozen=True)
class Events:
    """Observed or simulated events.

    Attributes:
        modes: (events, most photons), the mode of each photon. Each row is sorted, and then padded
            with -1.
        inputs: (events, n), each event's input modes with scattershot, and otherwise None.
    """

    modes: Ints
    inputs: Ints | None = None

    @classmethod
    def joined(cls, parts: Sequence[Events | ShotTable]) -> Events:
        """Returns the events of all the parts, one after another."""
        width = max(part.modes.shape[1] for part in parts)
        modes = [
            np.pad(part.modes, ((0, 0), (0, width - part.modes.shape[1])), constant_values=-1)
            for part in parts
        ]
        inputs = [part.inputs for part in parts if part.inputs is not None]
        return cls(np.concatenate(modes), np.concatenate(inputs) if inputs else None)

    def __len__(self) -> int:
        return len(self.modes)

    def __getitem__(self, which: Indices | Mask | slice) -> Events:
        return Events(self.modes[which], None if self.inputs is None else self.inputs[which])

    def distinct(self) -> tuple[Events, Indices]:
        """Returns the distinct events, and each event's index among them."""
        rows = self.modes if self.inputs is None else np.hstack([self.modes, self.inputs])
        firsts, places = distinct_places(rows)
        return self[firsts], places

    def strata(self, by_size: bool = True) -> Indices:
        """Returns (events,): a label for each one's size and, if the inputs are few, its input."""
        labels = self.sizes * by_size
        if self.inputs is not None:
            firsts, inputs = distinct_places(self.inputs)
            if len(firsts) * _MIN_EVENTS_PER_INPUT <= len(self):
                labels = labels * len(firsts) + inputs
        return labels

    def seem_sorted(self) -> bool:
        """Whether their order is that of a table of counts, or of a sort, and not that of time."""
        outcomes = distinct_places(self.modes)[1]
        padded = np.pad(self.modes, ((0, 0), (0, 1)), constant_values=-1)
        sizes, collisions = self.sizes, self.collisions
        by_number = sizes, collisions, collisions.clip(max=1), sizes - collisions
        for key in outcomes, padded[:, 0] + 1, padded.max(axis=1) + 1, *by_number:
            counts = np.bincount(key)
            repeats, by_chance = (key[1:] == key[:-1]).sum(), counts @ (counts - 1) / len(self)
            changes, expected_changes = len(self) - 1 - repeats, len(self) - 1 - by_chance
            if repeats > 4 * by_chance + 5 or 4 * changes + 4 < expected_changes:
                return True
        return False

    @property
    def sizes(self) -> Indices:
        """(events,): the number of photons in each event."""
        return photons_of(self.modes)

    @property
    def collisions(self) -> Indices:
        """(events,): the number of photons in each event that are not the first in their mode."""
        again = (self.modes[:, 1:] == self.modes[:, :-1]) & (self.modes[:, 1:] >= 0)
        collisions: Indices = np.count_nonzero(again, axis=1)
        return collisions

    def pairs(self) -> Iterator[tuple[Indices, Ints, Ints]]:
        """Yields every pair of photons within an event, in groups.

        Yields:
            Three arrays with an entry for each pair: its event's index, its lower mode and its
            higher mode.
        """
        for gap in range(1, self.modes.shape[1]):
            events, places = np.nonzero(self.modes[:, gap:] >= 0)
            yield events, self.modes[events, places], self.modes[events, places + gap]


def source_columns(experiment: Experiment, inputs: Ints | None) -> Ints:
    """Returns the columns of each event's photons, or one row for all if the input is fixed."""
    if inputs is None:
        return experiment.photon_columns[None]
    return occupied_columns(experiment, inputs)


def with_inputs_of(experiment: Experiment, events: Events) -> Experiment:
    """Returns the experiment whose shots have the inputs of these scattershot events, in turn."""
    if events.inputs is None or not len(events):
        return experiment
    return dataclasses.replace(experiment, recorded=occupied_columns(experiment, events.inputs))


def firing_together(experiment: Experiment) -> Floats:
    """Returns (c, c): the share of the trials in which the sources of both columns fire."""
    count, recorded = len(experiment.occupations), experiment.recorded
    if recorded is None:
        return np.ones((count, count))
    fired = np.zeros((len(recorded := recorded[:_MAX_COUNTED_INPUTS]), count))
    np.put_along_axis(fired, recorded, 1, axis=1)
    return np.asarray(fired.T @ fired / len(fired))


def mean_emitted(experiment: Experiment, occupations: Ints | None = None) -> Emitted:
    """Returns `Emitted.of`, averaged over any `recorded` inputs as for independent sources."""
    means, antibunching = emitted = Emitted.of(experiment, occupations)
    if experiment.recorded is None:
        return emitted
    rates = np.bincount(experiment.recorded.ravel(), minlength=len(means)) / len(
        experiment.recorded
    )
    return Emitted(rates * means, (rates * means) ** 2 - rates * (means**2 - antibunching))


def squared_overlaps(experiment: Experiment) -> Floats:
    """Returns each pair's visibility if ``indistinguishability`` is 1.

    The result is (sources, sources), with 0 on the diagonal.
    """
    sources = len(experiment.occupations)
    overlaps = np.ones((sources, sources)) if experiment.overlaps is None else experiment.overlaps
    return np.asarray(np.abs(overlaps) ** 2 * (1 - np.eye(sources)))


def mean_squared_overlap(experiment: Experiment) -> float:
    """Returns the mean of `squared_overlaps` over the pairs, or 1 if there is none."""
    if experiment.overlaps is None or len(overlaps := squared_overlaps(experiment)) < 2:
        return 1.0
    return float(overlaps.sum() / (overlaps.size - len(overlaps)))


def visibility_of_pairs(experiment: Experiment) -> float:
    """Returns the mean Hong-Ou-Mandel visibility of the pairs of sources."""
    return experiment.settings.noise.indistinguishability * mean_squared_overlap(experiment)


def transfer_matrix(experiment: Experiment) -> Complexes:
    """Returns (m, sources): the amplitude from each source to each detector, after all loss."""
    transfer: Complexes = experiment.isometry[: experiment.modes] * np.sqrt(
        entry_probabilities(experiment)
    )
    return transfer


def mean_survival(transfer: Complexes) -> float:
    """Returns the mean probability that a photon is transmitted, or 1 if none ever is."""
    return float((np.abs(transfer) ** 2).sum()) / max(1, transfer.shape[1]) or 1.0


def meeting_sources(experiment: Experiment, least_overlap: float = 1e-6) -> Mask:
    """Returns (c, c): whether two columns' photons overlap, and can reach the same detector."""
    reaches = (np.abs(experiment.isometry[: experiment.modes]) ** 2 > 1e-12).astype(np.float64)
    reaches *= experiment.interfering() * Emitted.of(experiment).means > 0
    meet: Mask = reaches.T @ reaches > 0
    if experiment.overlaps is not None:
        meet &= np.abs(experiment.overlaps) > least_overlap
    return meet


def can_interfere(experiment: Experiment) -> bool:
    """Whether two photons of different input modes meet, as `meeting_sources` defines it."""
    return experiment.photons > 1 and bool(np.triu(meeting_sources(experiment), 1).any())


def hides_collisions(experiment: Experiment) -> bool:
    """Whether threshold detectors or post-selection keep events from showing a collision."""
    settings = experiment.settings
    return settings.detectors._only_clicks or settings.postselect.collision_free


def within_pixels(experiment: Experiment, events: Events) -> Mask:
    """Returns (events,): whether no mode has more photons than its detector can report."""
    pixels = np.append(experiment.settings.detectors._pixels_by_mode(experiment.modes), np.inf)
    return np.asarray((run_lengths(events.modes) <= pixels[events.modes]).all(axis=1))


def has_closed_form(experiment: Experiment) -> bool:
    """Whether `pair_rates` gives the exact first two moments of what the detectors report."""
    return experiment.settings.features <= _CLOSED_FORM_FEATURES


def pair_rates(a: Complexes, b: Complexes, emitted: Emitted) -> tuple[Floats, Floats]:
    """Returns the two parts of the mean number of ordered pairs of photons in two modes.

    Args:
        a, b: (..., i, sources) and (..., j, sources), rows of a transfer matrix.
        emitted: the photons that enter those columns.

    Returns:
        (classical, exchange), each (..., i, j). At visibility V, the mean is classical + V
        exchange.
    """
    t = emitted.means
    p = np.abs(a) ** 2
    q = np.abs(b).swapaxes(-1, -2) ** 2
    classical = (p @ t)[..., :, None] * (t @ q)[..., None, :] - (p * emitted.antibunching) @ q
    exchange = np.abs((a * t) @ b.conj().swapaxes(-1, -2)) ** 2 - (p * t**2) @ q
    return classical, exchange
