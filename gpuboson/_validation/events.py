"""Events, and their first two moments as observed and as a model has them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._base.types import Complexes, Floats, Indices, Ints, Mask
from .._model.experiment import Experiment
from .._samples import Samples, occupations_of

MOST_CORRELATED = 500  # modes whose covariance is kept, for plots
_BLOCK_CELLS = 2**20


@dataclass(frozen=True)
class Events:
    """Sorted modes that end in -1, and with scattershot each event's input modes."""

    modes: Ints
    inputs: Ints | None = None

    @classmethod
    def joined(cls, parts: Sequence[Events | Samples]) -> Events:
        width = max(part.modes.shape[1] for part in parts)
        pads = [((0, 0), (0, width - part.modes.shape[1])) for part in parts]
        modes = [
            np.pad(p.modes, pad, constant_values=-1) for p, pad in zip(parts, pads, strict=True)
        ]
        inputs = [part.inputs for part in parts if part.inputs is not None]
        return cls(np.concatenate(modes), np.concatenate(inputs) if inputs else None)

    def __len__(self) -> int:
        return len(self.modes)

    def __getitem__(self, which: Indices | Mask | slice) -> Events:
        return Events(self.modes[which], None if self.inputs is None else self.inputs[which])

    @property
    def sizes(self) -> Indices:
        sizes: Indices = np.count_nonzero(self.modes >= 0, axis=1)
        return sizes

    @property
    def collisions(self) -> Indices:
        """The photons that are not the first in their mode."""
        again = (self.modes[:, 1:] == self.modes[:, :-1]) & (self.modes[:, 1:] >= 0)
        collisions: Indices = np.count_nonzero(again, axis=1)
        return collisions


@dataclass(frozen=True)
class Moments:
    """Each mode's mean occupation and its standard error, and the first modes' covariance."""

    means: Floats
    errors: Floats
    covariance: Floats


def observed_moments(modes: Ints, mode_count: int) -> Moments:
    sums, squares, count = np.zeros(mode_count), np.zeros(mode_count), max(1, len(modes))
    kept, step = min(mode_count, MOST_CORRELATED), max(1, _BLOCK_CELLS // mode_count)
    products = np.zeros((kept, kept))
    for start in range(0, len(modes), step):
        block = occupations_of(modes[start : start + step], mode_count).astype(np.float64)
        sums += block.sum(axis=0)
        squares += np.einsum("ij,ij->j", block, block)
        products += block[:, :kept].T @ block[:, :kept]
    means = sums / count
    errors = np.sqrt((squares / count - means**2).clip(0) / count)
    return Moments(means, errors, products / count - np.outer(means[:kept], means[:kept]))


def transfer_matrix(experiment: Experiment) -> Complexes:
    """(m, c): the amplitudes from each source to each detector, with every loss in them."""
    passing = experiment.survival * experiment.settings.noise.brightness
    return experiment.isometry[: experiment.modes] * np.sqrt(passing).astype(np.complex128)


def has_closed_form(experiment: Experiment) -> bool:
    settings = experiment.settings
    flawed = (
        settings.noise.g2 or settings.detectors.threshold or np.any(settings.detectors.dark_count)
    )
    return not (settings.postselect._has_rules or flawed or settings.scattershot)


def pair_rates(a: Complexes, b: Complexes, photons: Ints) -> tuple[Floats, Floats]:
    """For rows a_i and b_j of a transfer matrix, the mean number of ordered pairs of photons in
    the modes (i, j) is classical + V exchange. Returns those two. The rows may be stacked."""
    t, p, q = photons.astype(np.float64), np.abs(a) ** 2, np.abs(b).swapaxes(-1, -2) ** 2
    classical = (p @ t)[..., :, None] * (t @ q)[..., None, :] - (p * t) @ q
    return classical, np.abs((a * t) @ b.conj().swapaxes(-1, -2)) ** 2 - (p * t**2) @ q


def model_moments(experiment: Experiment, visibility: float) -> Moments:
    """Exact for an experiment that `has_closed_form`. Otherwise a rough guide."""
    transfer = transfer_matrix(experiment)
    means, first = np.abs(transfer) ** 2 @ experiment.occupations, transfer[:MOST_CORRELATED]
    classical, exchange = pair_rates(first, first, experiment.occupations)
    own = means[:MOST_CORRELATED]
    covariance = classical + visibility * exchange + np.diag(own) - np.outer(own, own)
    return Moments(means, np.zeros_like(means), covariance)


def expected_moments(
    experiment: Experiment, visibility: float, reference: Callable[[], Events | None]
) -> Moments | None:
    """By the closed form, else from exact samples, if there are any."""
    if has_closed_form(experiment):
        return model_moments(experiment, visibility)
    events = reference()
    return None if events is None else observed_moments(events.modes, experiment.modes)
