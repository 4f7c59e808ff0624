"""What the counts in single modes say of the detectors, and the photon numbers of the loss."""

from __future__ import annotations

import numpy as np

from ..._base.types import Floats
from ..moments import Rates
from .linear import Equations

_MOST_STEP = 1.5  # of the level


def next_efficiencies(observed: Rates, expected: Rates, current: Floats) -> Floats:
    """Returns the logs of relative efficiencies at which the counts in single modes should match.

    `expected` is of the device with the `current` ones. Given an event's number of photons, an
    efficiency weights it once for each count, so the counts' covariance is their response.
    """
    response = expected.covariance
    # As logs, so that a dead detector takes a few steps only.
    half = 0.5 / observed.events
    gaps = expected.singles * np.log((observed.singles + half) / (expected.singles + half))
    total_gap = observed.singles.sum() - expected.singles.sum()
    gaps += (total_gap - gaps.sum()) * expected.singles / expected.singles.sum()
    with_size = response.sum(axis=1)
    if with_size.sum() > 1e-9 * expected.singles.sum():
        gaps -= with_size * gaps.sum() / with_size.sum()
        response = response - np.outer(with_size, with_size) / with_size.sum()
    count = 1 / (1 / observed.events + 1 / expected.events)
    equations = Equations(count * response, count * (response @ current + gaps))
    modes = np.arange(len(current))
    return equations.solve(equations.likeliest_spreads(np.zeros(len(modes)), [modes]))[0]


def guessed_response(expected: Rates, survival: float) -> float:
    """Returns about how fast the mean number of photons grows with the log of all the light.

    That is exact for counted photons that each survive with this chance, also with selection.
    """
    return float(min(expected.singles.sum(), expected.covariance.sum() / max(1 - survival, 1e-9)))


def level_step(observed: Rates, expected: Rates, fewest: int, response: float) -> float:
    """Returns the change in the log of all the light at which the mean photon numbers match.

    The selection keeps events with `fewest` photons or more.
    """
    half = 0.5 / observed.events
    ours, theirs = (rates.singles.sum() - fewest + half for rates in (observed, expected))
    step = theirs * np.log(ours / theirs) / max(response, half)
    return float(np.clip(step, -_MOST_STEP, _MOST_STEP))
