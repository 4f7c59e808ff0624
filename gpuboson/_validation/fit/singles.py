"""What the counts in single modes say of the detectors, and the photon numbers of the loss."""

from __future__ import annotations

import numpy as np

from ..._base.types import Floats
from ..moments import Rates
from .device import bounded
from .linear import Equations

_MOST_STEP = 1.5  # of the level


def next_efficiencies(observed: Rates, expected: Rates, current: Floats) -> Floats:
    """Returns the relative efficiencies at which the counts in single modes should match.

    `expected` is of the device with the `current` ones. Given an event's number of photons, an
    efficiency weights it once for each count, so the counts' covariance is their response.
    """
    response, gaps = expected.covariance, observed.singles - expected.singles
    with_size = response.sum(axis=1)
    if with_size.sum() > 1e-9 * expected.singles.sum():
        gaps = gaps - with_size * gaps.sum() / with_size.sum()
        response = response - np.outer(with_size, with_size) / with_size.sum()
    count = 1 / (1 / observed.events + 1 / expected.events)
    information = count * response / np.outer(current, current)
    modes = np.arange(len(current))
    pull = count * gaps / current + information @ (current - 1)
    equations = Equations(information, pull).centred(modes)
    spreads = equations.likeliest_spreads(np.zeros(len(modes)), [modes])
    return bounded(current, 1 + equations.solve(spreads)[0])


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
