"""Answers from the definitions, sharing no code with gpuboson."""

import itertools
import math
from collections import defaultdict
from fractions import Fraction

import numpy as np

SPLITTER = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


def fourier(m):
    return np.exp(2j * np.pi * np.outer(range(m), range(m)) / m) / np.sqrt(m)


def unitary(m, seed):
    from scipy.stats import unitary_group

    return unitary_group.rvs(m, random_state=seed) if m > 1 else np.array([[1j]])


def gaussian_integers(shape, seed, size=9):
    rng = np.random.default_rng(seed)
    return rng.integers(-size, size + 1, shape) + 1j * rng.integers(-size, size + 1, shape)


def permanent_by_definition(matrix):
    n = len(matrix)
    orders = np.array(list(itertools.permutations(range(n))), dtype=int).reshape(
        math.factorial(n), n
    )
    return np.asarray(matrix)[np.arange(n), orders].prod(axis=1).sum()


def exact_minors(matrix):
    """The minors of a (k - 1, k) matrix of Gaussian integers, by expansion in Python ints."""
    k = matrix.shape[1]
    table = {0: (1, 0)}
    for row in matrix:
        larger = defaultdict(lambda: (0, 0))
        for used, (x, y) in table.items():
            for j, entry in enumerate(row):
                if not used >> j & 1:
                    a, b = int(entry.real), int(entry.imag)
                    re, im = larger[used | 1 << j]
                    larger[used | 1 << j] = re + a * x - b * y, im + a * y + b * x
        table = larger
    return np.array([complex(*table[(1 << k) - 1 - (1 << l)]) for l in range(k)])


def exact_permanent(matrix):
    return exact_minors(np.column_stack([matrix, np.zeros(len(matrix))]))[-1]


def outcomes(modes, photons):
    for z in itertools.combinations_with_replacement(range(modes), photons):
        yield tuple(z.count(mode) for mode in range(modes))


def probability_by_definition(matrix, state, outcome):
    rows = np.repeat(np.arange(len(outcome)), outcome)
    columns = np.repeat(np.arange(len(state)), state)
    mu = math.prod(map(math.factorial, [*state, *outcome]))
    return abs(permanent_by_definition(np.asarray(matrix)[np.ix_(rows, columns)])) ** 2 / mu


def law_by_definition(matrix, state):
    return {
        s: probability_by_definition(matrix, state, s) for s in outcomes(len(matrix), sum(state))
    }


def splitter_law(a, b):
    """The exact law of |a, b> on a balanced splitter, from (x + y)^a (x - y)^b."""
    n, f = a + b, math.factorial
    law = {}
    for s in range(n + 1):
        c = sum(math.comb(a, s - j) * math.comb(b, j) * (-1) ** j for j in range(min(b, s) + 1))
        law[s, n - s] = float(Fraction(c * c * f(s) * f(n - s), f(a) * f(b) * 2**n))
    return law


def terms_summed_directly(rows, orders, terms, minors):
    """What Engine.add_up is defined to give for one matrix."""
    total = 0
    for term in terms:
        z = []
        for order in orders:
            term, digit = divmod(term, order)
            z.append(np.exp(2j * np.pi * digit / order))
        v = np.array(z) @ rows
        products = [np.delete(v, l).prod() for l in range(len(v))] if minors else [v.prod()]
        total = total + np.prod(z) * np.array(products)
    return total


def assert_close(found, expected, tolerance=1e-12):
    """Relative to the largest entry, since some entries cancel to 0."""
    expected = np.asarray(expected)
    assert np.shape(found) == expected.shape
    assert np.abs(found - expected).max(initial=0) <= tolerance * np.abs(expected).max(initial=0)


def perceval_law(matrix, state, noise=None, lossy=False):
    """The exact law by Perceval's SLOS. Loss by path goes through a larger unitary."""
    import perceval as pcvl

    m, columns = np.shape(matrix)
    a = np.zeros((max(m, columns),) * 2, complex)
    a[:m, :columns] = matrix
    if lossy:
        u, s, vh = np.linalg.svd(a)
        c = np.sqrt((1 - s**2).clip(0))
        a = np.block([[a, (u * c) @ u.conj().T], [(vh.conj().T * c) @ vh, -a.conj().T]])
    model = pcvl.NoiseModel(**(noise or {}))
    processor = pcvl.Processor("SLOS", pcvl.Unitary(pcvl.Matrix(a)), noise=model)
    processor.min_detected_photons_filter(0)
    processor.with_input(pcvl.BasicState([*state, *[0] * (len(a) - len(state))]))
    law = defaultdict(float)
    for outcome, p in processor.probs(precision=0)["results"].items():
        law[tuple(outcome)[:m]] += p
    return dict(law)


def detected(law, efficiency=1, dark_count=0, threshold=False):
    """What the detectors report, one mode at a time, by their definition."""
    m = len(next(iter(law)))
    for i, (eta, dark) in enumerate(np.broadcast(np.broadcast_to(efficiency, m), dark_count)):
        before, law = law, defaultdict(float)
        for s, p in before.items():
            for seen, extra in itertools.product(range(s[i] + 1), (0, 1)):
                chance = math.comb(s[i], seen) * eta**seen * (1 - eta) ** (s[i] - seen)
                count = min(seen + extra, 1) if threshold else seen + extra
                law[(*s[:i], count, *s[i + 1 :])] += p * chance * (dark if extra else 1 - dark)
    return {s: p for s, p in law.items() if p}


def selected(law, collision_free=False, min_photons=0, heralds=None):
    """The law among the outcomes kept, and the chance of keeping one."""
    kept = {
        s: p
        for s, p in law.items()
        if sum(s) >= min_photons
        and (max(s) <= 1 or not collision_free)
        and all(s[mode] == count for mode, count in (heralds or {}).items())
    }
    chance = sum(kept.values())
    return {s: p / chance for s, p in kept.items()}, chance


def assert_same_law(found, expected, tolerance=1e-10):
    for outcome in {*found, *expected}:
        assert abs(found.get(outcome, 0) - expected.get(outcome, 0)) < tolerance, outcome
