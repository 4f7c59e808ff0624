"""A sampler that follows docs/random-stream.md, and must reproduce the shots of `gb.sample`.

It shares no code with the package, except that it asks `gb.distribution` for the probabilities of
an enumerated job, and `gb.marginal_probability` for those of Algorithm A.
"""

import functools
import itertools
import math

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag

import gpuboson as gb

SEED = 5
KEY = np.random.SeedSequence(SEED).generate_state(2, np.uint64)

# What one source sends in: (an interfering photon, a distinguishable first one, a second one).
FATES = [(*first, second) for second in (0, 1) for first in ((0, 0), (1, 0), (0, 1))]


@functools.cache
def four_uniforms(*counter):
    philox = np.random.Philox(key=KEY, counter=np.array(counter, np.uint64))
    return np.random.Generator(philox).random(4).tolist()


def uniform(shot, attempt, purpose, w):
    return four_uniforms(shot, w // 4, attempt, purpose)[w % 4]


def pick(u, weights):
    running = np.cumsum(weights)
    return int(np.argmax(running > u * running[-1]))


def lab_trials(u, probability):
    return 1 + math.floor(math.log1p(-u) / math.log1p(-probability))


def permanent(matrix):
    rows = np.arange(len(matrix))
    return sum(matrix[rows, list(order)].prod() for order in itertools.permutations(rows))


def split_loss(a, lossy, efficiency, margin=1):
    """Returns the page's g_j^2 and W: "Loss at the inputs" and "The loss modes"."""
    c = a.shape[1]
    if not lossy and np.ptp(efficiency) == 0:
        return np.full(c, efficiency[0]), a
    b = np.sqrt(efficiency)[:, None] * a
    norms = np.linalg.norm(b, axis=0)
    s = np.linalg.norm(b, 2)
    g = norms * np.linalg.norm(b / np.where(norms, norms, 1), 2)
    if g.max() > 1 + 1e-12 or g @ g >= 0.99 * c * s**2:
        g = np.full(c, s)
    k = b / np.where(norms, g, 1)
    values, vectors = np.linalg.eigh(np.eye(c) - k.conj().T @ k)
    values[values <= 1e-12] = 0
    root = vectors * np.sqrt(values) @ vectors.conj().T
    root[abs(root) <= 1e-14] = 0
    if margin > 1 and values.any():
        g = np.maximum(g, np.minimum(1, margin * g))
        k = b / np.where(norms, g, 1)
        values, vectors = np.linalg.eigh(np.eye(c) - k.conj().T @ k)
        root = vectors * np.sqrt(values.clip(0)) @ vectors.conj().T
    return np.where(g**2 >= 1 - 1e-12, 1, g**2), np.vstack([k, root]) if values.any() else k


def with_loss_modes_of_large_jobs(w, outputs, n, q):
    """The section of that name, for a W whose columns need no reordering."""
    most = max(i for i in range(n + 1) if math.comb(n, i) * q**i * (1 - q) ** (n - i) > 1e-30)
    d = min(most - 1, int(w.any(axis=1).sum())) - 1
    if len(w) == outputs or d < 1:
        return w
    a, b = divmod(most - 2, d)
    k = w[:outputs]
    if (a + 2) ** b * (a + 1) ** (d - b) <= 2**62 or abs(k[abs(k[:, 0]).argmax()]).min() > 1e-15:
        return w
    k = np.where(abs(k) > 1e-15 * np.linalg.norm(k, axis=0), k, 0)
    lower = np.linalg.cholesky((1 + 1e-12) * np.eye(k.shape[1]) - k.conj().T @ k)
    return np.vstack([k, lower.conj().T])


def algorithm_b(w, columns, u):
    """Returns the rows that photons in these columns take. `u(i)` is uniform i of purpose 0."""
    levels = next(count for count in itertools.count(1) if 16**count >= len(w))
    columns = list(columns)
    for i in range(1, len(columns)):
        other = int(u(i * (1 + levels)) * (i + 1))
        columns[i], columns[other] = columns[other], columns[i]
    share_a_row = (w != 0).T @ (w != 0)
    rows = []
    for k, newest in enumerate(columns):
        # All matrices here are dense, or made of dense blocks. Other blocks than the newest
        # photon's give all weights the same factor.
        block = [i for i in range(k + 1) if share_a_row[newest, columns[i]]]
        part = w[:, [columns[i] for i in block]]
        drawn = part[[rows[i] for i in block[:-1]]]
        minors = [permanent(np.delete(drawn, i, axis=1)) for i in range(len(block))]
        weights = np.pad(abs(part @ minors) ** 2, (0, 16**levels - len(w)))
        row = 0
        for level in range(levels):
            weights = weights.reshape(16, -1)
            digit = pick(u(k * (1 + levels) + 1 + level), weights.sum(axis=1))
            row, weights = 16 * row + digit, weights[digit]
        rows.append(row)
    return rows


class PageSampler:
    """Takes the arguments of `gb.sample`, with the input as occupations or as a `Scattershot`."""

    split_loss = staticmethod(split_loss)
    fates = FATES

    def interfere(self, columns, u):
        return algorithm_b(self.internal, columns, functools.partial(u, 0))

    def __init__(self, matrix, state, lossy=False, noise=None, detectors=None, postselect=None):
        self.noise = noise = noise or gb.Noise()
        self.detectors = detectors = detectors or gb.Detectors()
        self.rules = postselect or gb.PostSelect()
        self.lossy, self.m = lossy, len(matrix)
        self.scattershot = isinstance(state, gb.Scattershot)
        occupations = np.ones(matrix.shape[1], int) if self.scattershot else np.array(state)
        occupied = np.flatnonzero(occupations)
        self.columns = np.repeat(range(len(occupied)), occupations[occupied]).tolist()
        self.n = state.photons if self.scattershot else len(self.columns)
        self.dark = np.broadcast_to(detectors.dark_count, self.m)
        self.pixels = 1 if detectors.threshold else detectors.pixels
        self.same = math.sqrt(noise.indistinguishability)
        x = noise.brightness * noise.g2
        self.pair = (1 - x - math.sqrt(1 - 2 * x)) / noise.g2 if noise.g2 else 0

        efficiency = np.broadcast_to(detectors.efficiency, self.m)
        passing, self.w = self.split_loss(matrix[:, occupied], lossy, efficiency)
        self.p = passing * np.broadcast_to(noise.transmittance, len(occupations))[occupied]
        # For overlaps of full rank, the Gram-Schmidt basis gives the Cholesky factor.
        states = np.ones((1, len(occupied)))
        if noise.overlaps is not None:
            states = np.linalg.cholesky(noise.overlaps).conj().T
        self.rank = len(states)
        internal = (self.w[:, None] * states).reshape(-1, len(occupied))
        q = self.p.max() * noise.brightness * self.same
        self.internal = with_loss_modes_of_large_jobs(internal, self.m * self.rank, self.n, q)

        detected = self.rules.detected
        least, most = detected if isinstance(detected, tuple) else (detected, detected)
        self.heralds = self.rules.heralds or {}
        self.least = max(least or 0, self.rules.min_photons, sum(self.heralds.values()))
        self.most = math.inf if most is None else most

    def is_enumerated(self):
        noise, rules, has_dark = self.noise, self.rules, self.dark.any()
        if rules.detected is None or self.scattershot:
            return False
        is_limited = self.least > 0 or self.most < math.inf
        if not (self.heralds or rules.collision_free or (self.pixels and is_limited)):
            return False
        may_lose = self.lossy or np.ndim(self.detectors.efficiency) > 0
        emitted = self.n * (2 if noise.g2 else 1)
        size = math.comb(self.m + may_lose * len(self.p) + emitted, emitted)
        differ = noise.g2 or self.same < 1 or noise.overlaps or noise.visibilities
        is_dim = noise.brightness < 1 or np.min(noise.transmittance) < 1
        if differ or (is_dim and (has_dark or self.least < self.n)):
            size *= 2**self.n
        return size * (2**self.m if has_dark else 1) <= 2**15

    def source_columns(self, u):
        if not self.scattershot:
            return self.columns
        chosen = []
        for i, top in enumerate(range(len(self.columns) - self.n, len(self.columns))):
            source = int(u(1, i) * (top + 1))
            chosen.append(top if source in chosen else source)
        return sorted(chosen)

    def fire(self, columns, u):
        """Returns the sources' fates and the modes of the dark counts, by purposes 2 and 4."""
        fates = []
        for i, j in enumerate(columns):
            emission, first_loss, state, second_loss = (u(2, 4 * i + x) for x in range(4))
            first = emission < self.noise.brightness and first_loss < self.p[j]
            second = emission < self.pair and second_loss < self.p[j]
            fates.append((first and state < self.same, first and state >= self.same, second))
        return fates, [i for i in np.flatnonzero(self.dark).tolist() if u(4, i) < self.dark[i]]

    def fate_weights(self, source):
        p = self.p[self.columns[source]]
        firsts = [1 - p, p * self.same, p * (1 - self.same)]
        seconds = [self.noise.brightness - self.pair * p, self.pair * p]
        weights = np.outer(seconds, firsts).ravel()
        weights[0] += 1 - self.noise.brightness
        return weights

    @functools.cached_property
    def cases_with_enough(self):
        """{((dark counts, photons), each source's fate, each dark count's mode): probability}."""
        each_source = [
            [(fate, weight) for fate, weight in enumerate(self.fate_weights(source)) if weight]
            for source in range(self.n)
        ]
        noisy = np.flatnonzero(self.dark).tolist()
        most = math.inf if self.pixels or len(self.w) > self.m else self.most
        cases = {}
        for count in range(len(noisy) + 1):
            for dark in itertools.combinations(noisy, count):
                of_dark = math.prod(self.dark[i] if i in dark else 1 - self.dark[i] for i in noisy)
                for sources in itertools.product(*each_source):
                    fates, weights = zip(*sources, strict=True)
                    photons = sum(sum(self.fates[fate]) for fate in fates)
                    if self.least <= count + photons <= most:
                        cases[((count, photons), *fates, *dark)] = of_dark * math.prod(weights)
        return cases

    def fire_with_enough(self, u):
        """Returns what `fire` does, by purpose 6."""
        cases, chosen = self.cases_with_enough, []

        def choose(w):
            nonlocal cases
            weights = {}
            for case, weight in cases.items():
                weights[case[len(chosen)]] = weights.get(case[len(chosen)], 0) + weight
            options = sorted(weights)
            option = options[pick(u(6, w), [weights[option] for option in options])]
            cases = {case: weight for case, weight in cases.items() if case[len(chosen)] == option}
            chosen.append(option)
            return option

        dark_counts, _ = choose(0)
        fates = [self.fates[choose(1 + i)] for i in range(self.n)]
        return fates, [choose(1 + self.n + i) for i in reversed(range(dark_counts))]

    def distinguishable(self, columns, fates):
        """Yields the column of each distinguishable photon, and the number of its uniform."""
        for i, (j, (_, first, second)) in enumerate(zip(columns, fates, strict=True)):
            for w in [i] * int(first) + [self.n + i] * int(second):
                yield j, w

    def trial(self, u):
        """Returns the reported modes. `u(purpose, w)` gives the trial's uniforms."""
        columns = self.source_columns(u)
        detected = self.rules.detected is not None
        fates, modes = self.fire_with_enough(u) if detected else self.fire(columns, u)
        for j, w in self.distinguishable(columns, fates):
            modes.append(pick(u(3, w), abs(self.w[:, j]) ** 2))
        interfering = [
            j for j, fate in zip(columns, fates, strict=True) for _ in range(int(fate[0]))
        ]
        rows = self.interfere(interfering, u)
        modes = sorted(mode for mode in modes + [row // self.rank for row in rows] if mode < self.m)
        if self.pixels:
            hit = {(mode, int(u(5, i) * self.pixels)) for i, mode in enumerate(modes)}
            return sorted(mode for mode, _ in hit)
        return modes

    def is_kept(self, modes):
        has_heralds = all(modes.count(mode) == count for mode, count in self.heralds.items())
        collides = self.rules.collision_free and len(set(modes)) < len(modes)
        return has_heralds and not collides and self.least <= len(modes) <= self.most

    def shot(self, number):
        """Returns a shot's modes, and how many of a lab's trials it stands for."""
        trials = 0
        for attempt in itertools.count():
            u = functools.partial(uniform, number, attempt)
            if self.rules.detected is None:
                trials += 1
            else:
                trials += lab_trials(u(7, 0), sum(self.cases_with_enough.values()))
            if self.is_kept(modes := self.trial(u)):
                return modes, trials


class SeveralPhotonsSampler(PageSampler):
    """The section "Sources with `photon_numbers`", for a list for each source."""

    fates = ((0, 0), *(fate for s in range(1, 9) for fate in ((s, 0), (0, s))))

    def is_enumerated(self):
        return False

    def entering(self, source):
        emitted, p = self.noise.photon_numbers[source], self.p[self.columns[source]]
        counts = np.arange(len(emitted))
        return stats.binom.pmf(counts[:, None], counts, p) @ emitted

    def fate_weights(self, source):
        none, *some = self.entering(source)
        return [none, *np.outer(some, [self.same, 1 - self.same]).ravel()]

    def fire(self, columns, u):
        fates = []
        for i, source in enumerate(columns if self.scattershot else range(self.n)):
            s = pick(u(10, i), self.entering(source))
            fates.append((s, 0) if u(10, self.n + i) < self.same else (0, s))
        return fates, super().fire(columns, u)[1]

    def distinguishable(self, columns, fates):
        return zip(np.repeat(columns, [fate[1] for fate in fates]), itertools.count())


def enumerated_shots(sampler, distribution, count):
    """Returns what `PageSampler.shot` does for each shot, from the distribution of all trials."""
    outcomes = [(np.repeat(range(sampler.m), s).tolist(), p) for s, p in distribution.items()]
    kept, weights = zip(*sorted(pair for pair in outcomes if sampler.is_kept(pair[0])), strict=True)
    return [
        (kept[pick(uniform(i, 0, 8, 0), weights)], lab_trials(uniform(i, 0, 8, 1), sum(weights)))
        for i in range(count)
    ]


def check_shots(matrix, state, count, enumerated=False, **settings):
    has_lists = settings.get("noise", gb.Noise()).photon_numbers
    sampler = (SeveralPhotonsSampler if has_lists else PageSampler)(matrix, state, **settings)
    assert sampler.is_enumerated() == enumerated
    shots = gb.sample(matrix, state, shots=count, rng=SEED, **settings)
    if enumerated:
        del settings["postselect"]
        expected = enumerated_shots(sampler, gb.distribution(matrix, state, **settings), count)
    else:
        expected = [sampler.shot(i) for i in range(count)]
    assert [row[row >= 0].tolist() for row in shots.modes] == [modes for modes, _ in expected]
    assert shots.trials == sum(trials for _, trials in expected)


U = gb.haar_unitary(14, columns=4, rng=1)  # with four loss modes, a draw needs a second digit
LOSSY = gb.haar_unitary(20, columns=4, rng=2)[:14]
UNEQUAL = gb.Detectors(efficiency=np.linspace(0.5, 1, 14))
NOISY = gb.Noise(brightness=0.9, g2=0.2, indistinguishability=0.7, transmittance=0.8)
OVERLAPS = 0.8 ** abs(np.subtract.outer(range(4), range(4)))
DARK = [0.3, 0, 0, 0.2, 0.4] + [0] * 9
ONES = [1, 1, 1, 1]

JOBS = {
    "ideal": (U, [2, 0, 1, 1], {}),
    "input loss": (U, ONES, {"noise": gb.Noise(transmittance=[0.9, 0.5, 0.7, 1])}),
    "equal detectors": (U, ONES, {"detectors": gb.Detectors(efficiency=0.7)}),
    "uniform loss in the matrix": (0.9 * U, ONES, {"lossy": True}),
    "input loss in the matrix": (U * [0.9, 0.7, 1, 0.8], ONES, {"lossy": True}),
    "under 1% of input loss": (0.7 * U * [1, 1, 1, 0.981], ONES, {"lossy": True}),
    "over 1% of input loss": (0.7 * U * [1, 1, 1, 0.979], ONES, {"lossy": True}),
    "a lossy matrix": (LOSSY, ONES, {"lossy": True}),
    "a lossy matrix with dim inputs": (LOSSY * [0.8, 0.5, 0.8, 0.6], ONES, {"lossy": True}),
    "a lossy matrix with a dark input": (LOSSY * [0.8, 0, 0.8, 0.8], ONES, {"lossy": True}),
    "unequal detectors": (U, [2, 0, 1, 1], {"detectors": UNEQUAL}),
    "overlaps": (LOSSY, ONES, {"lossy": True, "noise": gb.Noise(overlaps=OVERLAPS)}),
    "scattershot": (LOSSY, gb.Scattershot(3), {"lossy": True, "detectors": UNEQUAL}),
    "noise and pixels": (
        LOSSY,
        ONES,
        {"lossy": True, "noise": NOISY, "detectors": gb.Detectors(dark_count=DARK, pixels=2)},
    ),
    "min_photons": (U, ONES, {"detectors": UNEQUAL, "postselect": gb.PostSelect(min_photons=3)}),
    "detected": (U, ONES, {"detectors": UNEQUAL, "postselect": gb.PostSelect(detected=3)}),
    "detected, with noise": (
        U,
        [1, 0, 1, 0],
        {
            "noise": NOISY,
            "detectors": gb.Detectors(dark_count=DARK),
            "postselect": gb.PostSelect(detected=(3, 4)),
        },
    ),
}


@pytest.mark.parametrize("name", JOBS)
def test_the_page_gives_the_shots(name):
    matrix, state, settings = JOBS[name]
    check_shots(matrix, state, 20, **settings)


@pytest.mark.parametrize(
    ("state", "detected"), [([2, 0, 1], None), ([2, 0, 1], (3, 4)), (gb.Scattershot(2), None)]
)
def test_the_page_gives_the_shots_of_several_photons_from_a_source(state, detected):
    lists = [[0.1, 0.5, 0.4], [0.2, 0.3, 0.2, 0.3], [0, 1]]
    check_shots(
        LOSSY[:, :3],
        state,
        20,
        lossy=True,
        noise=gb.Noise(photon_numbers=lists, indistinguishability=0.5, transmittance=[0.9, 1, 0.7]),
        detectors=gb.Detectors(dark_count=DARK, pixels=2),
        postselect=gb.PostSelect(detected=detected),
    )


@pytest.mark.parametrize("sources", [64, 65])
def test_the_page_gives_the_shots_on_each_side_of_the_term_limit(sources):
    splitters = block_diag(*(gb.haar_unitary(2, rng=seed) for seed in range(33)))
    detectors = gb.Detectors(efficiency=np.linspace(0.3, 1, 66)[np.arange(66) * 25 % 66])
    check_shots(splitters[:, :sources], [1] * sources, 2, detectors=detectors)


@pytest.mark.parametrize(
    ("modes", "efficiency", "detected", "enumerated"),
    [
        (12, 0.8, 3, True),  # the size is C(16, 4) 2^4 = 29,120
        (13, 0.8, 3, False),  # C(17, 4) 2^4 = 38,080
        (13, 0.8, 4, True),  # every photon is needed, so there is no factor of 2^4
        (8, [0.8] * 8, 3, True),  # a list adds four rows
        (9, [0.8] * 9, 3, False),
    ],
)
def test_the_page_says_which_jobs_are_enumerated(modes, efficiency, detected, enumerated):
    check_shots(
        gb.haar_unitary(modes, columns=4, rng=1),
        ONES,
        10,
        enumerated,
        noise=gb.Noise(transmittance=0.5),
        detectors=gb.Detectors(efficiency=efficiency, threshold=True),
        postselect=gb.PostSelect(detected=detected),
    )


def test_the_page_gives_the_shots_of_algorithm_a():
    matrix = gb.haar_unitary(5, rng=1)
    expected = []
    for uniforms in np.random.default_rng(SEED).random((3, 3)):
        modes = []
        for u in uniforms:
            weights = [gb.marginal_probability(matrix, 3, [*modes, i]) for i in range(5)]
            modes.append(pick(u, weights))
        expected.append(sorted(modes))
    assert gb.reference.sample_algorithm_a(matrix, 3, shots=3, rng=SEED).modes.tolist() == expected
