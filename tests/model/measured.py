"""Matrices as a lab measures them."""

import numpy as np


def measured(matrix, error, seed, normalised=True):
    """Returns it with each modulus off by the share `error`, and each phase by twice that."""
    moduli, phases = np.random.default_rng(seed).standard_normal((2, *matrix.shape))
    found = matrix * (1 + error * moduli) * np.exp(2j * error * phases)
    return found / np.linalg.norm(found, axis=0) if normalised else found
