"""Finds the counts that no photon of the input explains: stray clicks, and photons too many."""

from __future__ import annotations

import numpy as np

from .._base.types import Mask
from .._model.experiment import Experiment
from .events import Events

# If a larger share of the events has such counts, the matrix or the input is wrong.
MAX_EXTRA_SHARE = 0.25


def unlit_modes(experiment: Experiment) -> Mask:
    """Returns (m,): whether no source's photon can reach each mode."""
    return np.asarray(~(np.abs(experiment.occupied) > 1e-12).any(axis=1))


def stray_clicks(experiment: Experiment, events: Events) -> Mask:
    """Returns a mask over `events.modes`: the counts in the `unlit_modes`."""
    return np.asarray(np.append(unlit_modes(experiment), False)[events.modes])


def most_single_photons(experiment: Experiment) -> int:
    """Returns the most photons that an event can have without g2 and dark counts."""
    return experiment.photons if experiment.photon_numbers is None else experiment.most_photons


def has_too_many(experiment: Experiment, events: Events) -> Mask:
    """Returns (events,): whether each has over `most_single_photons`, besides any stray clicks."""
    lit = events.sizes - stray_clicks(experiment, events).sum(axis=1)
    return np.asarray(lit > most_single_photons(experiment))
