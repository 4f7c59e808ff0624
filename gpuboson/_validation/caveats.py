"""Notes on what a report assumes, and on what it does not show."""

from __future__ import annotations

import numpy as np

from .._model.emitted import Emitted
from .._model.experiment import Experiment
from .events import mean_survival
from .matrix_errors import with_loss

LOOKS_ALIKE = (
    "phase jitter, crosstalk, and undeclared g2 or dark counts all look like a lower visibility."
)
_LEAST_CLASSICAL_G2 = 0.99  # 1, with a margin for the cut at the end of a list
LOW_VISIBILITY = 0.5  # up to this, few photons interfere at a time
_HEAVY_LOSS = 0.5  # a photon's probability of being detected


def classical_sources(experiment: Experiment) -> str | None:
    """Warns if no source's ``photon_numbers`` are sub-Poissonian, as only quantum light is."""
    if experiment.photon_numbers is None:
        return None
    means, antibunching = Emitted.of(experiment, np.ones_like(experiment.photon_columns))
    if (antibunching > (1 - _LEAST_CLASSICAL_G2) * means**2).any():
        return None
    return (
        "no source has a g2 below 1. If they are thermal or coherent, their light is classical, "
        "and a pass shows no quantum interference. No number of events tells coherent sources "
        "from mean-field light."
    )


def loss_not_declared(device: Experiment) -> str | None:
    """Warns if the events were selected, and the device has extra counts but hardly any loss."""
    settings = device.settings
    extras = [x for x in ("g2", "photon_numbers", "dark_count") if x in settings.features]
    has_loss = "transmittance" in settings.features or settings.lossy
    if not extras or not settings.postselect._fewest or has_loss:
        return None
    if mean_survival(with_loss(device, device.occupied)) < _HEAVY_LOSS:
        return None
    needs = "needs" if len(extras) == 1 else "need"
    return (
        f"{' and '.join(extras)} {needs} the loss, and none is declared. An extra count takes the "
        "place of a lost photon, so without the loss the visibility comes out too low. Give "
        "--transmittance."
    )
