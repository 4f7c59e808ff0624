"""Small devices with a superposed input, and their distributions by the definition.

The answers share no code with gpuboson. A superposition is a dict from occupations to amplitudes.
"""

import functools
import math
from collections import defaultdict

import numpy as np

import gpuboson as gb

from .devices import LEAKY, U
from .oracles import (
    SPLITTER,
    detected,
    outcomes,
    permanent_by_definition,
    selected,
    through_pixels,
    unitary,
)


def normalised(terms):
    norm = math.sqrt(sum(abs(amplitude) ** 2 for amplitude in terms.values()))
    return {state: amplitude / norm for state, amplitude in terms.items()}


def random_terms(states, seed):
    """A superposition of these Fock states with random complex amplitudes."""
    amplitudes = np.random.default_rng(seed).standard_normal((len(states), 2)).view(complex)[:, 0]
    return normalised(dict(zip(map(tuple, states), amplitudes.tolist(), strict=True)))


def amplitude_by_definition(matrix, terms, outcome):
    """The sum of the permanents of the terms that have as many photons as the outcome."""
    rows, total = np.repeat(np.arange(len(outcome)), outcome), 0j
    for state, amplitude in terms.items():
        if sum(state) == sum(outcome):
            columns = np.repeat(np.arange(len(state)), state)
            permanent = permanent_by_definition(np.asarray(matrix)[np.ix_(rows, columns)])
            mu = math.prod(map(math.factorial, [*state, *outcome]))
            total += amplitude * permanent / math.sqrt(mu)
    return total


def superposed_distribution(matrix, terms, transmittance=1, detectors=None):
    """What the detectors report. All loss before them goes to further modes, which none sees.

    `detectors` is a dict of the fields of gpuboson's Detectors.
    """
    a, m = np.asarray(matrix, complex) * np.sqrt(transmittance), len(matrix)
    values, vectors = np.linalg.eigh(np.eye(a.shape[1]) - a.conj().T @ a)
    lost = values > 1e-13
    a = np.vstack([a, np.sqrt(values[lost])[:, None] * vectors[:, lost].conj().T])
    arrivals = defaultdict(float)
    for photons in sorted({sum(state) for state in terms}):
        for outcome in outcomes(len(a), photons):
            arrivals[outcome[:m]] += abs(amplitude_by_definition(a, terms, outcome)) ** 2
    detectors = dict(detectors or {})
    pixels = detectors.pop("pixels", None)
    return through_pixels(detected(arrivals, **detectors), pixels)


BELL = normalised({(1, 0, 1, 0): 1, (0, 1, 0, 1): 1})
DISJOINT = {(1, 0, 0, 1): 0.6, (0, 1, 1, 0): 0.8j}
SHARED = random_terms([(1, 1, 1, 0), (1, 1, 0, 1), (1, 0, 1, 1), (0, 1, 1, 1)], 1)
BUNCHED = random_terms([(3, 0, 0, 0), (2, 1, 0, 0), (1, 1, 0, 1), (0, 2, 0, 1), (0, 0, 0, 3)], 2)
UNEQUAL = random_terms(
    [(0, 0, 0, 0), (1, 0, 0, 0), (0, 0, 1, 0), (1, 1, 0, 0), (0, 1, 1, 0), (2, 0, 1, 0)], 3
)
NOON = normalised({(4, 0): 1, (0, 4): 1j})
EVERY_PAIR = random_terms(list(outcomes(4, 2)), 4)
CLICKS = {"efficiency": [0.9, 0.8, 1, 0.7], "dark_count": [0.1, 0, 0.05, 0.2], "threshold": True}

# The matrix, the terms, the transmittance, and the fields of Detectors.
CASES = {
    "Bell": (U, BELL, 1, {}),
    "disjoint terms": (U, DISJOINT, 1, {}),
    "shared photons": (U, SHARED, 1, {}),
    "bunched terms": (U, BUNCHED, 1, {}),
    "unequal photon numbers": (U, UNEQUAL, 1, {}),
    "every pair": (unitary(5, 1)[:, :4], EVERY_PAIR, 1, {}),
    "NOON": (SPLITTER, NOON, 1, {}),
    "forbidden outcomes": (SPLITTER, normalised({(2, 0): 1, (0, 2): -1}), 1, {}),
    "equal loss": (U, SHARED, 0.6, {}),
    "unequal transmittance": (U, BUNCHED, [0.3, 0.8, 0.5, 1], {}),
    "lossy NOON": (SPLITTER, NOON, [0.9, 0.6], {"efficiency": 0.8}),
    "lossy matrix": (LEAKY, SHARED, 1, {}),
    "lossy unequal photon numbers": (LEAKY, UNEQUAL, 0.8, {}),
    "pixels": (U, BUNCHED, 1, {"pixels": [3, None, 1, 2]}),
    "clicks": (U, EVERY_PAIR, 0.7, CLICKS),
    "everything": (LEAKY, UNEQUAL, [0.5, 0.9, 0.7, 1], {**CLICKS, "threshold": False, "pixels": 2}),
}


def arguments(name):
    """Returns the matrix, the input and the keyword arguments of the named case."""
    matrix, terms, transmittance, detectors = CASES[name]
    keywords = {
        "lossy": matrix is LEAKY,
        "noise": gb.Noise(transmittance=transmittance),
        "detectors": gb.Detectors(**detectors),
    }
    return matrix, gb.Superposition(terms), keywords


@functools.cache
def exact_distribution(name):
    """Returns the named case's distribution by the definition, as {outcome: probability}."""
    return superposed_distribution(*CASES[name])


def kept_distribution(name, **rules):
    """Returns its distribution under post-selection, and the probability that a trial is kept."""
    return selected(exact_distribution(name), **rules)
