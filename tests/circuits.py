"""Time-bin circuits, an input for them, and their progressive shots."""

import numpy as np

import gpuboson as gb


def loops(bins, *lengths, size=(), transmittance=1, between=(0.6, 1.0), seed=None):
    """Returns loops whose splitters are by default near balance, so that light stays in them."""
    gates = sum(bins - length for length in lengths)
    angles = np.random.default_rng(seed or bins).uniform(*between, (*size, gates))
    return gb.circuits.loops(bins, lengths, angles, transmittance=transmittance)


def any_loops(bins, *lengths, angle=None, transmittance=1):
    """Returns loops whose splitters all have this angle, or else any random ones."""
    between = (0, 2 * np.pi) if angle is None else (angle, angle)
    return loops(bins, *lengths, transmittance=transmittance, between=between, seed=1)


def every_other(photons):
    return [1, 0] * photons


def progressive(matrix, state, shots, **keywords):
    return gb.sample(matrix, state, shots=shots, rng=1, algorithm="progressive", **keywords)
