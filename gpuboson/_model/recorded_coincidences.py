"""``detected`` for scattershot trials whose inputs are given, as validation needs them."""

from __future__ import annotations

import numpy as np

from .._base.stream import Draws, Purpose
from .._base.types import Floats, Indices, Ints
from .coincidences import Coincidences, Survivors
from .occupations import distinct_places

_BLOCK_CELLS = 2**20


class RecordedCoincidences(Coincidences):
    """Draws each trial's photons and dark counts, given its input and that their total is allowed.

    The inputs are the experiment's `recorded` ones. `probability` remains that of a random input.
    """

    def draw(self, draws: Draws) -> Survivors:
        """Returns what the sources and the dark counts do in each trial."""
        columns = self._experiment.recorded_columns(draws.shots)
        if not self._picks_sources:  # equal sources do the same, whichever they are
            return super().draw(draws)._replace(columns=columns)
        uniforms = draws.uniforms(Purpose.COINCIDENCES, self.uniforms)
        step = 1 + _BLOCK_CELLS // (self._joint.size + columns.shape[1] * self._joint.shape[1])
        blocks = [
            self._draw_block(columns[first : first + step], uniforms[first : first + step])
            for first in range(0, len(draws), step)
        ]
        emissions, dark_counts = map(np.concatenate, zip(*blocks, strict=True))
        dark_modes = self._dark.place(dark_counts, uniforms.T[1 + len(self._log_emissions) :])
        common, distinguishable, *more = self._emissions.entering.take(emissions, 1)
        return Survivors(columns, common, distinguishable, more[0] if more else None, dark_modes)

    def _draw_block(self, columns: Ints, uniforms: Floats) -> tuple[Indices, Indices]:
        """Returns the emission of each source that fires, (trials, n), and the dark counts."""
        firsts, places = distinct_places(columns)
        logs, photons = self._log_emissions[:, :-1], self._emissions.photons[:-1]
        n, totals = columns.shape[1], self._joint.shape[1]
        # [j, input, a]: the log-probability that the sources from j on supply a photons. The
        # padding at the end of the last axis serves the negative numbers.
        later = np.full((n + 1, len(firsts), totals + photons.max()), -np.inf)
        later[n, :, 0] = 0
        rest = np.arange(totals)[:, None] - photons
        for j in reversed(range(n)):
            by_emission = later[j + 1][:, rest] + logs[columns[firsts, j], None]
            later[j, :, :totals] = np.logaddexp.reduce(by_emission, axis=2)

        joint = self._dark.log_distribution[:, None] + later[0, places, None, :totals]
        joint = np.where(self._joint > 0, joint, -np.inf).reshape(len(columns), -1)
        dark_counts, left = np.divmod(_pick(joint, uniforms[:, 0]), totals)
        emissions = np.empty(columns.shape, np.intp)
        for j in range(n):
            weights = later[j + 1, places[:, None], rest[left]] + logs[columns[:, j]]
            emissions[:, j] = _pick(weights, uniforms[:, 1 + j])
            left = rest[left, emissions[:, j]]
        return emissions, dark_counts


def _pick(log_weights: Floats, uniforms: Floats) -> Indices:
    """Draws an index from each row of (trials, choices). It is 0 if all the weights are."""
    largest = log_weights.max(axis=1, keepdims=True).clip(-1e300)
    cumulative = np.exp(log_weights - largest).cumsum(axis=1)
    picked: Indices = (cumulative > uniforms[:, None] * cumulative[:, -1:]).argmax(axis=1)
    return picked
