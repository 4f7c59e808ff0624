"""Answers from the definitions, sharing no code with gpuboson."""

import functools
import itertools
import math
from collections import Counter, defaultdict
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


def distribution_by_definition(matrix, state):
    return {
        s: probability_by_definition(matrix, state, s) for s in outcomes(len(matrix), sum(state))
    }


def splitter_distribution(a, b):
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


def perceval_distribution(matrix, state, noise=None, lossy=False):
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


def selected(law, collision_free=False, min_photons=0, heralds=None, detected=(0, None)):
    """The law among the outcomes kept, and the chance of keeping one."""
    least, most = detected if isinstance(detected, tuple) else (detected, detected)
    kept = {
        s: p
        for s, p in law.items()
        if sum(s) >= max(min_photons, least)
        and (most is None or sum(s) <= most)
        and (max(s) <= 1 or not collision_free)
        and all(s[mode] == count for mode, count in (heralds or {}).items())
    }
    chance = sum(kept.values())
    return {s: p / chance for s, p in kept.items()}, chance


def assert_same_distribution(found, expected, tolerance=1e-10):
    for outcome in {*found, *expected}:
        assert abs(found.get(outcome, 0) - expected.get(outcome, 0)) < tolerance, outcome


def distribution_with_overlaps(matrix, columns, overlaps):
    """The law of photons in these `columns`, by the sum over pairs of permutations.

    overlaps[p, q] is <phi_p|phi_q> for the photons p and q. The matrix is an isometry.
    """
    n = len(columns)
    orders = np.array(list(itertools.permutations(range(n))), int).reshape(math.factorial(n), n)
    weights = np.asarray(overlaps)[orders[:, None], orders[None]].prod(axis=2)
    norm = permanent_by_definition(np.equal.outer(columns, columns) * overlaps)
    law = {}
    for outcome in outcomes(len(matrix), n):
        rows = np.repeat(np.arange(len(matrix)), outcome)
        amplitudes = matrix[rows, np.array(columns, int)[orders]].prod(axis=1)
        mu = math.prod(map(math.factorial, outcome))
        law[outcome] = (amplitudes.conj() @ weights @ amplitudes / norm).real / mu
    return law


def through_pixels(law, pixels):
    """What is reported, by listing the pixel of every photon. None counts photons."""
    m = len(next(iter(law)))
    for i, count in enumerate(pixels if isinstance(pixels, list | tuple) else [pixels] * m):
        if count is not None:
            before, law = law, defaultdict(float)
            for s, p in before.items():
                for hit, ways in _pixels_hit(s[i], count).items():
                    law[(*s[:i], hit, *s[i + 1 :])] += p * ways / count ** s[i]
    return dict(law)


@functools.cache
def _pixels_hit(photons, pixels):
    return Counter(len(set(hit)) for hit in itertools.product(range(pixels), repeat=photons))


def device_distribution(matrix, state, lossy=False, noise=None, detectors=None):
    """The whole model's law, from the fate of every source. The settings are given as dicts."""
    noise, detectors = dict(noise or {}), dict(detectors or {})
    occupied = np.flatnonzero(state)
    a, m = np.asarray(matrix, complex)[:, occupied], len(matrix)
    if lossy:
        values, vectors = np.linalg.eigh(np.eye(len(occupied)) - a.conj().T @ a)
        a = np.vstack([a, np.sqrt(values.clip(0))[:, None] * vectors.conj().T])
    overlaps = np.array(noise.get("overlaps", np.ones((len(occupied),) * 2)))
    if "visibilities" in noise:
        overlaps = np.sqrt(noise["visibilities"])
        np.fill_diagonal(overlaps, 1)
    b, g2 = noise.get("brightness", 1), noise.get("g2", 0)
    pair = b * b * g2 / (1 - b * g2 + math.sqrt(1 - 2 * b * g2))
    same = math.sqrt(noise.get("indistinguishability", 1))
    passing = np.broadcast_to(noise.get("transmittance", 1), len(state))[occupied]

    inputs = {((), ()): 1.0}  # the columns of the photons in their own source's state, and the rest
    for j in np.repeat(np.arange(len(occupied)), np.asarray(state)[occupied]).tolist():
        t = passing[j]
        firsts = [(0, 0, 1 - t), (1, 0, t * same), (0, 1, t * (1 - same))]
        seconds = [(0, b - pair), (0, pair * (1 - t)), (1, pair * t)]
        fates = [(0, 0, 1 - b)] + [(c, l + e, p * q) for c, l, p in firsts for e, q in seconds]
        before, inputs = inputs, defaultdict(float)
        for (common, lone), weight in before.items():
            for c, l, p in fates:
                if p:
                    inputs[common + (j,) * c, lone + (j,) * l] += weight * p

    @functools.cache
    def arrivals(common, lone):
        law = defaultdict(float)
        if not lone:
            for s, p in distribution_with_overlaps(
                a, common, overlaps[np.ix_(common, common)]
            ).items():
                law[s[:m]] += p
            return law
        for s, p in arrivals(common, lone[:-1]).items():
            for i, entry in enumerate(a[:, lone[-1]]):
                law[tuple(k + (i == mode) for mode, k in enumerate(s))] += p * abs(entry) ** 2
        return law

    law = defaultdict(float)
    for photons, weight in inputs.items():
        for s, p in arrivals(*photons).items():
            law[s] += weight * p
    pixels = detectors.pop("pixels", None)
    return through_pixels(detected(law, **detectors), pixels)


def random_overlaps(count, seed, rank=None):
    """Complex overlaps of random states that are fairly alike."""
    parts = np.random.default_rng(seed).standard_normal((rank or count, count, 2))
    states = parts.view(complex)[..., 0]
    states[0] += 1.5
    states /= np.linalg.norm(states, axis=0)
    return states.conj().T @ states


def mean_field(columns, count, seed, transmittance=1, threshold=False, fewest=0):
    """Occupations by Tichy et al.'s recipe: random phases, then independent photons."""
    rng, photons, kept = np.random.default_rng(seed), columns.shape[1], []
    while sum(map(len, kept)) < count:
        light = abs(np.exp(2j * np.pi * rng.random((count, photons))) @ columns.T) ** 2
        arriving = rng.binomial(photons, transmittance, count)
        events = rng.multinomial(arriving, light / light.sum(axis=1, keepdims=True))
        events = events.clip(0, 1) if threshold else events
        kept.append(events[events.sum(axis=1) >= fewest])
    return np.vstack(kept)[:count]
