"""Chooses the family of devices that a fit searches, and the point at which it starts."""

from __future__ import annotations

import math

import numpy as np
from scipy import stats

from ..._base.types import Floats, Indices
from ..._model.apparatus import ANY_NUMBER
from ..._model.experiment import Experiment
from ..events import Events, mean_emitted, mean_survival, transfer_matrix
from ..extra_counts import (
    MAX_EXTRA_SHARE,
    has_too_many,
    most_single_photons,
    stray_clicks,
    unlit_modes,
)
from .device_family import DeviceFamily, Parameters, extras_of

# If this many events with fewer photons are expected and none is seen, post-selection is assumed.
_MIN_MISSING_EVENTS = 7
_MAX_FIRST_G2 = 0.05


def families(declared: Experiment, given: Events) -> tuple[list[DeviceFamily], Parameters]:
    """Returns the families of devices that allow the events, and the first guess of the parameters.

    The first family varies every cause of the extra counts. The last varies as few as will do.
    """
    has_extras = extras_of(declared).any() or declared.photon_numbers is not None
    # Extra counts of an unknown rate say nothing of the loss.
    sizes = given.sizes[given.sizes <= most_single_photons(declared)]
    shows_loss = bool(np.ptp(given.sizes if has_extras or not len(sizes) else sizes))
    start = _initial_parameters(declared, given)
    selection = _inferred_selection(declared, given.sizes, shows_loss)
    fixed_log_scale = None if shows_loss else start.log_scale
    return [
        DeviceFamily(declared, selection, fixed_log_scale, extras)
        for extras in _first_extras(declared, given, math.exp(start.log_scale))
    ], start


def _first_extras(declared: Experiment, given: Events, scale: float) -> list[Floats]:
    """Returns choices of `DeviceFamily.extras`: the declared ones, and any that the events need."""
    extras = extras_of(declared)
    strays = stray_clicks(declared, given).any(axis=1).mean()
    too_many = has_too_many(declared, given).mean()
    if max(strays, too_many) > MAX_EXTRA_SHARE:
        return [extras]
    survival = mean_survival(transfer_matrix(declared)) * scale
    too_many *= not extras.any()
    if strays and not extras[1]:
        # A dark count takes the place of a photon among the selected events.
        extras[1] = strays / unlit_modes(declared).sum() * math.sqrt(survival)
    if not too_many:
        return [extras]
    can_have_g2 = declared.photon_numbers is None
    share = too_many / np.mean(given.sizes >= declared.photons)
    g2 = can_have_g2 * min(_MAX_FIRST_G2, 2 * share / declared.photons / survival)
    both = np.array([g2, extras[1] or share / declared.modes / 4])
    return [both, np.array([g2, 0])] if g2 and not strays else [both]


def _inferred_selection(
    declared: Experiment, sizes: Indices, shows_loss: bool
) -> int | tuple[int, None] | None:
    """Returns the ``detected`` that the events' photon numbers show, beyond what is declared.

    Labs often record only coincidences, and seldom the trials without a click.
    """
    n, rules = declared.photons, declared.settings.postselect
    fewest, heralded = int(sizes.min()), sum((rules.heralds or {}).values())
    if fewest not in rules._totals or not heralded <= fewest <= declared.most_photons:
        return None
    if not np.ptp(sizes):
        return fewest
    fewer = stats.binom.cdf(fewest - 1, n, min(1, sizes.mean() / n)) * len(sizes)
    is_new = fewest > max(rules._totals.start, heralded) and rules._totals.stop == ANY_NUMBER
    # With n photons or more in every event, no loss can be told from any loss with selection.
    is_needed = fewer > _MIN_MISSING_EVENTS or fewest == n or not shows_loss
    return (fewest, None) if is_new and is_needed else None


def _initial_parameters(declared: Experiment, given: Events) -> Parameters:
    """Returns the declared parameters, with enough loss not to exceed the events' photon number."""
    light = float((np.abs(transfer_matrix(declared)) ** 2 @ mean_emitted(declared).means).sum())
    log_scale = min(0.0, round(math.log(given.sizes.mean() / light), 9))
    sources = len(declared.occupations)
    visibility = declared.settings.noise.indistinguishability
    deviations = np.zeros((sources, sources))
    return Parameters(
        np.ones(declared.modes), np.ones(sources), log_scale, visibility, deviations, np.ones(2)
    )
