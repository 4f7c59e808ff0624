"""Simulated labs and classical samplers for the tests of `validate`, and ways to read a report."""

import numpy as np

import gpuboson as gb

CLICKS = gb.Detectors(threshold=True)


def has_note(report, text):
    return any(text in note for note in report.notes)


def holds(interval, value):
    _, low, high = interval
    return bool(np.all((low <= value) & (value <= high)))


def row(report, name):
    return next(test for test in report.tests if test.name == name)


def measured(columns, sizes, phases, seed):
    """Returns the columns with these errors in each entry, made orthonormal by their SVD."""
    rng = np.random.default_rng([seed, 1])
    noisy = columns * rng.lognormal(0, sizes, columns.shape)
    left, _, right = np.linalg.svd(noisy * np.exp(1j * rng.normal(0, phases, columns.shape)), False)
    return left @ right


def pairwise(columns, count, seed):
    """Returns the occupations of a greedy sampler, which uses only one- and two-photon rates."""
    (m, n), light = columns.shape, abs(columns) ** 2
    means = light.sum(axis=1)
    pairs = np.outer(means, means) + abs(columns @ columns.conj().T) ** 2 - 2 * light @ light.T
    given_one = (
        pairs / means[:, None] * n / (n - 1) - means
    )  # what a photon adds to the next's rates

    def draw(strength, shots):
        rng, counts = np.random.default_rng(seed), np.zeros((shots, m), int)
        for _ in range(n):
            rates = (means + strength * counts @ given_one).clip(1e-12)
            counts += rng.multinomial(1, rates / rates.sum(axis=1, keepdims=True))
        return counts

    # Negative rates are cut off, so the strength is tuned to give the right number of collisions.
    trials = [draw(strength, 3000) for strength in (0.8, 1.1)]
    collisions = [(counts * (counts - 1)).sum(axis=1).mean() for counts in trials]
    return draw(np.interp(np.trace(pairs), collisions, (0.8, 1.1)), count)
