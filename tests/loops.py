"""Time-bin circuits, and an input for them."""

import numpy as np

import gpuboson as gb


def loops(bins, *lengths, size=(), transmittance=1):
    """Returns loops whose splitters are never far from balanced, so that light stays in them."""
    gates = sum(bins - length for length in lengths)
    angles = np.random.default_rng(bins).uniform(0.6, 1.0, (*size, gates))
    return gb.circuits.loops(bins, lengths, angles, transmittance=transmittance)


def every_other(photons):
    return [1, 0] * photons
