"""Events, and the rates at which a model puts pairs of photons into pairs of modes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._base.types import Complexes, Floats, Indices, Ints, Mask
from .._laws.identical import with_all_loss_in_the_matrix
from .._model.experiment import Experiment
from .._model.shots import ShotTable


@dataclass(frozen=True)
class Events:
    """Sorted modes that end in -1, and with scattershot each event's input modes."""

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

    @property
    def sizes(self) -> Indices:
        """The photons in each event."""
        sizes: Indices = np.count_nonzero(self.modes >= 0, axis=1)
        return sizes

    @property
    def collisions(self) -> Indices:
        """The photons that are not the first in their mode."""
        again = (self.modes[:, 1:] == self.modes[:, :-1]) & (self.modes[:, 1:] >= 0)
        collisions: Indices = np.count_nonzero(again, axis=1)
        return collisions


def transfer_matrix(experiment: Experiment) -> Complexes:
    """(m, c): the amplitudes from each source to each detector, with every loss in them."""
    return with_all_loss_in_the_matrix(experiment).occupied


def has_closed_form(experiment: Experiment) -> bool:
    """Whether `pair_rates` gives the exact first two moments of what the detectors report."""
    settings = experiment.settings
    detectors = settings.detectors
    noise = settings.noise
    flawed = noise.g2 or noise._pairwise or detectors._merges or detectors._has_dark_counts
    return not (settings.postselect._has_rules or flawed or settings.scattershot)


def pair_rates(a: Complexes, b: Complexes, photons: Ints) -> tuple[Floats, Floats]:
    """Returns (classical, exchange) for the rows a_i and b_j of a transfer matrix, or for stacks.

    With `photons` in its columns and visibility V, the mean number of ordered pairs of photons in
    the modes (i, j) is classical + V exchange.
    """
    t = photons.astype(np.float64)
    p = np.abs(a) ** 2
    q = np.abs(b).swapaxes(-1, -2) ** 2
    classical = (p @ t)[..., :, None] * (t @ q)[..., None, :] - (p * t) @ q
    exchange = np.abs((a * t) @ b.conj().swapaxes(-1, -2)) ** 2 - (p * t**2) @ q
    return classical, exchange
