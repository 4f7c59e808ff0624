"""Reference answers, computed from the definitions. They share no code with gpuboson.

A distribution is a dict from an outcome, the tuple of each mode's photon count, to its probability.
"""

import copy
import functools
import itertools
import math
import pickle
from collections import Counter, defaultdict
from fractions import Fraction

import numpy as np

SPLITTER = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


def cached(function):
    """Like functools.cache, but for arguments such as arrays. Each call gets its own copy."""
    results = {}

    @functools.wraps(function)
    def lookup(*arguments, **keywords):
        key = pickle.dumps((arguments, keywords))
        if key not in results:
            results[key] = function(*arguments, **keywords)
        return copy.deepcopy(results[key])

    return lookup


def fourier(m):
    return np.exp(2j * np.pi * np.outer(range(m), range(m)) / m) / np.sqrt(m)


@cached
def unitary(m, seed):
    """A Haar-random unitary. The seed is an int."""
    from scipy.stats import unitary_group

    return unitary_group.rvs(m, random_state=seed) if m > 1 else np.array([[1j]])


def gaussian_integers(shape, seed, size=9):
    rng = np.random.default_rng(seed)
    return rng.integers(-size, size + 1, shape) + 1j * rng.integers(-size, size + 1, shape)


@functools.cache
def _permutations(n):
    return np.array(list(itertools.permutations(range(n))), int).reshape(math.factorial(n), n)


def permanent_by_definition(matrix):
    n = len(matrix)
    return np.asarray(matrix)[np.arange(n), _permutations(n)].prod(axis=1).sum()


@cached
def exact_minors(matrix):
    """The minors of a (k - 1, k) matrix of Gaussian integers, by Laplace expansion in ints."""
    k = matrix.shape[1]
    # Entry S is the permanent of the first |S| rows and of the columns in the bit mask S.
    real, imag = np.zeros((2, 2**k), object)
    real[0] = 1
    sizes = np.array([mask.bit_count() for mask in range(2**k)])
    for i, row in enumerate(matrix):
        sets = np.flatnonzero(sizes == i)
        for j, entry in enumerate(row):
            a, b = int(entry.real), int(entry.imag)
            without = sets[sets >> j & 1 == 0]
            x, y = real[without], imag[without]
            real[without + 2**j] += a * x - b * y
            imag[without + 2**j] += a * y + b * x
    all_but_one = [2**k - 1 - 2**l for l in range(k)]
    return np.array([complex(real[mask], imag[mask]) for mask in all_but_one])


def exact_permanent(matrix):
    """The permanent of a matrix of Gaussian integers: the last minor, once a column is added."""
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


@cached
def splitter_distribution(a, b):
    """The exact distribution of |a, b> on a 50:50 beam splitter, from (x + y)^a (x - y)^b."""
    n, f = a + b, math.factorial
    plus = np.array([math.comb(a, j) for j in range(a + 1)], object)
    minus = np.array([math.comb(b, j) * (-1) ** j for j in range(b + 1)], object)
    distribution = {}
    for s, c in enumerate(np.convolve(plus, minus)):
        distribution[s, n - s] = float(Fraction(c * c * f(s) * f(n - s), f(a) * f(b) * 2**n))
    return distribution


@cached
def terms_summed_directly(rows, orders, terms, minors):
    """What Engine.add_up is defined to give for one matrix, up to and with the check sum."""
    total = 0
    check_columns = min(sum(order - 1 for order in orders) - 1, rows.shape[1] - 2 - minors)
    for term in terms:
        z = []
        for order in orders:
            term, digit = divmod(term, order)
            z.append(np.exp(2j * np.pi * digit / order))
        v = np.array(z) @ rows
        products = [np.delete(v, l).prod() for l in range(len(v))] if minors else [v.prod()]
        total = total + np.prod(z) * np.array([*products, v[:check_columns].prod()])
    return total


def assert_close(found, expected, tolerance=1e-12):
    """Compares arrays. The tolerance is relative to the largest entry, since some cancel to 0."""
    expected = np.asarray(expected)
    assert np.shape(found) == expected.shape
    assert np.abs(found - expected).max(initial=0) <= tolerance * np.abs(expected).max(initial=0)


@cached
def perceval_distribution(matrix, state, noise=None, lossy=False):
    """The exact distribution by Perceval's SLOS. A lossy matrix is embedded in a larger unitary."""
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
    distribution = defaultdict(float)
    for outcome, p in processor.probs(precision=0)["results"].items():
        distribution[tuple(outcome)[:m]] += p
    return dict(distribution)


def detected(distribution, efficiency=1, dark_count=0, threshold=False):
    """What the detectors report, one mode at a time, by their definition."""
    m = len(next(iter(distribution)))
    for i, (eta, dark) in enumerate(np.broadcast(np.broadcast_to(efficiency, m), dark_count)):
        before, distribution = distribution, defaultdict(float)
        for s, p in before.items():
            for seen, extra in itertools.product(range(s[i] + 1), (0, 1)):
                probability = math.comb(s[i], seen) * eta**seen * (1 - eta) ** (s[i] - seen)
                count = min(seen + extra, 1) if threshold else seen + extra
                distribution[(*s[:i], count, *s[i + 1 :])] += (
                    p * probability * (dark if extra else 1 - dark)
                )
    return {s: p for s, p in distribution.items() if p}


def selected(distribution, collision_free=False, min_photons=0, heralds=None, detected=(0, None)):
    """The distribution after post-selection, and the probability that an outcome is accepted."""
    least, most = detected if isinstance(detected, tuple) else (detected, detected)
    kept = {
        s: p
        for s, p in distribution.items()
        if sum(s) >= max(min_photons, least)
        and (most is None or sum(s) <= most)
        and (max(s) <= 1 or not collision_free)
        and all(s[mode] == count for mode, count in (heralds or {}).items())
    }
    probability = sum(kept.values())
    return {s: p / probability for s, p in kept.items()}, probability


def assert_same_distribution(found, expected, tolerance=1e-10):
    for outcome in {*found, *expected}:
        assert abs(found.get(outcome, 0) - expected.get(outcome, 0)) < tolerance, outcome


def distribution_with_overlaps(matrix, columns, overlaps):
    """The distribution of photons sent into these `columns`, by the sum over pairs of permutations.

    overlaps[p, q] is <phi_p|phi_q> for the photons p and q. The matrix is an isometry.
    """
    n = len(columns)
    orders = _permutations(n)
    weights = np.asarray(overlaps)[orders[:, None], orders[None]].prod(axis=2)
    norm = permanent_by_definition(np.equal.outer(columns, columns) * overlaps)
    distribution = {}
    for outcome in outcomes(len(matrix), n):
        rows = np.repeat(np.arange(len(matrix)), outcome)
        amplitudes = matrix[rows, np.array(columns, int)[orders]].prod(axis=1)
        mu = math.prod(map(math.factorial, outcome))
        distribution[outcome] = (amplitudes.conj() @ weights @ amplitudes / norm).real / mu
    return distribution


def through_pixels(distribution, pixels):
    """What detectors with `pixels` report, by enumerating the pixel that each photon hits.

    A detector whose number of pixels is None counts photons exactly.
    """
    m = len(next(iter(distribution)))
    for i, count in enumerate(pixels if isinstance(pixels, list | tuple) else [pixels] * m):
        if count is not None:
            before, distribution = distribution, defaultdict(float)
            for s, p in before.items():
                for hit, ways in _pixels_hit(s[i], count).items():
                    distribution[(*s[:i], hit, *s[i + 1 :])] += p * ways / count ** s[i]
    return dict(distribution)


@functools.cache
def _pixels_hit(photons, pixels):
    return Counter(len(set(hit)) for hit in itertools.product(range(pixels), repeat=photons))


def device_distribution(matrix, state, lossy=False, noise=None, detectors=None):
    """The distribution of a device with any imperfections, by enumerating what each source emits.

    `noise` and `detectors` are dicts of the fields of gpuboson's Noise and Detectors.
    """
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
    transmittances = np.broadcast_to(noise.get("transmittance", 1), len(state))[occupied]

    # A key has the columns of the photons that interfere, and those of the distinguishable ones.
    inputs = {((), ()): 1.0}
    columns = np.repeat(np.arange(len(occupied)), np.asarray(state)[occupied]).tolist()
    lists = noise.get("photon_numbers")
    for source, j in enumerate(columns):
        t = transmittances[j]
        # A source's first photon is lost, interferes or is distinguishable. It may have a second.
        firsts = [(0, 0, 1 - t), (1, 0, t * same), (0, 1, t * (1 - same))]
        seconds = [(0, b - pair), (0, pair * (1 - t)), (1, pair * t)]
        fates = [(0, 0, 1 - b)] + [(c, l + e, p * q) for c, l, p in firsts for e, q in seconds]
        if lists is not None:
            # Of k photons, s survive. Identical photons of one input alone land independently.
            fates = [
                (c * s, (1 - c) * s, p * q * math.comb(k, s) * t**s * (1 - t) ** (k - s))
                for k, p in enumerate(lists[source] if np.ndim(lists[0]) else lists)
                for s in range(k + 1)
                for c, q in ((1, same), (0, 1 - same))
            ]
        before, inputs = inputs, defaultdict(float)
        for (common, distinguishable), weight in before.items():
            for c, l, p in fates:
                if p:
                    inputs[common + (j,) * c, distinguishable + (j,) * l] += weight * p

    @functools.cache
    def arrivals(common, distinguishable):
        distribution = defaultdict(float)
        if not distinguishable:
            for s, p in distribution_with_overlaps(
                a, common, overlaps[np.ix_(common, common)]
            ).items():
                distribution[s[:m]] += p
            return distribution
        for s, p in arrivals(common, distinguishable[:-1]).items():
            for i, entry in enumerate(a[:, distinguishable[-1]]):
                distribution[tuple(k + (i == mode) for mode, k in enumerate(s))] += (
                    p * abs(entry) ** 2
                )
        return distribution

    distribution = defaultdict(float)
    for photons, weight in inputs.items():
        for s, p in arrivals(*photons).items():
            distribution[s] += weight * p
    pixels = detectors.pop("pixels", None)
    return through_pixels(detected(distribution, **detectors), pixels)


def random_overlaps(count, seed, rank=None):
    """Complex overlaps of random states that are fairly similar."""
    parts = np.random.default_rng(seed).standard_normal((rank or count, count, 2))
    states = parts.view(complex)[..., 0]
    states[0] += 1.5
    states /= np.linalg.norm(states, axis=0)
    return states.conj().T @ states


def mean_field(columns, count, seed, transmittance=1, threshold=False, fewest=0):
    """Occupations from Tichy et al.'s mean-field sampler: random phases, independent photons."""
    rng, photons, kept = np.random.default_rng(seed), columns.shape[1], []
    while sum(map(len, kept)) < count:
        light = abs(np.exp(2j * np.pi * rng.random((count, photons))) @ columns.T) ** 2
        arriving = rng.binomial(photons, transmittance, count)
        events = rng.multinomial(arriving, light / light.sum(axis=1, keepdims=True))
        events = events.clip(0, 1) if threshold else events
        kept.append(events[events.sum(axis=1) >= fewest])
    return np.vstack(kept)[:count]
