"""Small devices that combine the model's settings, each with its exact distribution."""

import functools

import numpy as np

import gpuboson as gb

from .oracles import device_distribution, random_overlaps, selected, unitary

U = unitary(4, 3)
LEAKY = np.diag([0.9, 0.7, 0.95, 0.8]) @ U @ np.diag([1, 0.8, 0.9, 0.85])
THREE = 1, 1, 1, 0
OVERLAPS = np.array([[1, 0.6, 0.5j], [0.6, 1, 0.5], [-0.5j, 0.5, 1]])
VISIBILITIES = [[1, 0.9, 0.5], [0.9, 1, 0.6], [0.5, 0.6, 1]]
SOURCE = {"brightness": 0.8, "g2": 0.1, "indistinguishability": 0.8}

# The matrix, the input, and the fields of Noise and of Detectors.
DEVICES = {
    "ideal": (U, THREE, {}, {}),
    "complex overlaps": (U, THREE, {"overlaps": OVERLAPS}, {}),
    "overlaps of rank 2": (U, THREE, {"overlaps": random_overlaps(3, 2, rank=2)}, {}),
    "bunched overlaps": (U, (2, 0, 1, 0), {"overlaps": random_overlaps(2, 3)}, {}),
    "visibilities and loss": (LEAKY, THREE, {"visibilities": VISIBILITIES}, {}),
    "unequal loss": (U, THREE, {"transmittance": [0.3, 0.05, 0.6, 1]}, {"efficiency": 0.7}),
    "pixels": (U, (2, 1, 1, 0), {}, {"pixels": 2}),
    "unequal detectors": (U, (2, 0, 1, 0), {"transmittance": 0.8}, {"pixels": [3, None, 1, 2]}),
    "noisy sources": (U, THREE, {**SOURCE, "transmittance": 0.4}, {}),
    "dark clicks": (U, THREE, {"transmittance": 0.2}, {"dark_count": 0.1, "threshold": True}),
    "everything": (
        LEAKY,
        THREE,
        {**SOURCE, "transmittance": [0.5, 0.9, 0.7, 1], "overlaps": OVERLAPS},
        {"efficiency": [0.9, 0.8, 1, 0.7], "dark_count": [0.1, 0, 0.05, 0.2], "pixels": 2},
    ),
}

# The same for sources of several identical photons. The definition is slow from six photons.
TWO = 1, 0, 1, 0
PAIRS = [0.1, 0.6, 0.3]
UNEQUAL = [[0, 0.7, 0.3], [0.4, 0.6], [0.2, 0.5, 0.3]]
PHOTON_NUMBER_DEVICES = {
    "pairs": (U, TWO, {"photon_numbers": PAIRS}, {}),
    "fixed numbers": (U, TWO, {"photon_numbers": [[0, 0, 0, 1], [0, 1]]}, {}),
    "unequal lists": (U, THREE, {"photon_numbers": UNEQUAL, "transmittance": [0.3, 0.9, 1, 1]}, {}),
    "distinguishable pairs": (
        U,
        TWO,
        {"photon_numbers": [[0.1, 0.4, 0.3, 0.2], PAIRS], "indistinguishability": 0.6},
        {"efficiency": 0.8},
    ),
    "pairs in one mode": (
        U,
        (2, 0, 1, 0),
        {"photon_numbers": UNEQUAL, "indistinguishability": 0.7, "transmittance": 0.8},
        {"pixels": [3, None, 1, 2]},
    ),
    "pairs and clicks": (
        LEAKY,
        TWO,
        {"photon_numbers": PAIRS},
        {"dark_count": 0.05, "threshold": True},
    ),
    "pairs and visibilities": (
        U,
        THREE,
        {"photon_numbers": UNEQUAL, "visibilities": VISIBILITIES, "transmittance": 0.7},
        {},
    ),
    "pairs and everything": (
        LEAKY,
        (1, 2, 0, 0),
        {
            "photon_numbers": [PAIRS, [0.4, 0.6], [0.3, 0.7]],
            "indistinguishability": 0.8,
            "transmittance": [0.5, 0.9, 0.7, 1],
            "overlaps": random_overlaps(2, 3),
        },
        {"efficiency": [0.9, 0.8, 1, 0.7], "dark_count": [0.1, 0, 0.05, 0.2], "pixels": 2},
    ),
}


def arguments(name):
    """Returns the matrix, the input and the keyword arguments of the named device."""
    matrix, state, noise, detectors = (DEVICES | PHOTON_NUMBER_DEVICES)[name]
    keywords = {"noise": gb.Noise(**noise), "detectors": gb.Detectors(**detectors)}
    return matrix, state, {"lossy": matrix is LEAKY, **keywords}


@functools.cache
def exact_distribution(name):
    """Returns the named device's distribution by the definition, as {outcome: probability}."""
    matrix, state, noise, detectors = (DEVICES | PHOTON_NUMBER_DEVICES)[name]
    return device_distribution(matrix, state, matrix is LEAKY, noise, detectors)


def kept_distribution(name, **rules):
    """Returns its distribution under post-selection, and the probability that a trial is kept."""
    return selected(exact_distribution(name), **rules)
