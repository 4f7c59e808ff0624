"""The devices, true and classical, whose events calibration.py gives to `validate`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import gpuboson as gb


@dataclass(frozen=True)
class DeviceKind:
    """A kind of device.

    Attributes:
        transmittance: the range from which each data set draws its own.
        fewest: the fewest photons that an event may have.
        events: the sizes of its data sets, which are used in turn.
    """

    photons: int = 6
    modes: int = 30
    transmittance: tuple[float, float] = (1, 1)
    threshold: bool = False
    collision_free: bool = False
    fewest: int = 0
    events: tuple[int, ...] = (50, 300, 1000)

    def keywords(self, seed: int, visibility: float = 1) -> dict[str, Any]:
        """Returns the keywords of `sample` and `validate` for the data set with this seed."""
        low, high = self.transmittance
        transmittance = low * (high / low) ** np.random.default_rng(seed).random()
        return {
            "noise": gb.Noise(indistinguishability=visibility, transmittance=transmittance),
            "detectors": gb.Detectors(threshold=self.threshold),
            "postselect": gb.PostSelect(self.collision_free, detected=(self.fewest, None)),
        }


EventSampler = Callable[[np.ndarray, DeviceKind, int, int], Any]


def boson_sampler(visibility: float = 1, transposed: bool = False) -> EventSampler:
    """Returns an exact sampler, with this visibility and possibly the transposed matrix."""

    def make(matrix: np.ndarray, device: DeviceKind, count: int, seed: int) -> gb.Samples:
        keywords = device.keywords(seed, visibility)
        chip = matrix.T if transposed else matrix
        return gb.sample(chip, device.photons, shots=count, rng=seed, **keywords)

    return make


def classical_sampler(intensities: Callable[..., np.ndarray]) -> EventSampler:
    """Returns a sampler whose photons land one by one, by the `intensities` of each trial."""

    def make(matrix: np.ndarray, device: DeviceKind, count: int, seed: int) -> np.ndarray:
        rng, kept = np.random.default_rng([seed, 1]), np.zeros((0, device.modes), int)
        transmittance = device.keywords(seed)["noise"].transmittance
        while len(kept) < count:
            light = intensities(matrix[:, : device.photons], rng, 10_000)
            arriving = rng.binomial(device.photons, transmittance, len(light))
            events = rng.multinomial(arriving, light / light.sum(axis=1, keepdims=True))
            events = events.clip(0, 1) if device.threshold else events
            is_kept = events.sum(axis=1) >= device.fewest
            is_kept &= (events.max(axis=1) <= 1) | (not device.collision_free)
            kept = np.vstack([kept, events[is_kept]])
        return kept[:count]

    return make


# Dirichlet intensities make all outcomes of a number of photons equally likely.
UNIFORM = classical_sampler(
    lambda columns, rng, trials: rng.exponential(size=(trials, len(columns)))
)
MEAN_FIELD = classical_sampler(
    lambda columns, rng, trials: (
        abs(np.exp(2j * np.pi * rng.random((trials, columns.shape[1]))) @ columns.T) ** 2
    )
)


def greedy(matrix: np.ndarray, device: DeviceKind, count: int, seed: int) -> np.ndarray:
    """Returns the occupations of a sampler that knows only the rates of one and of two photons.

    Each photon pulls the later ones towards the modes that go with its own. The
    strength of that pull is tuned until the pairs of modes show the interference of ideal photons.
    """
    n, rng = device.photons, np.random.default_rng([seed, 4])
    columns = matrix[:, :n]
    light = abs(columns) ** 2
    means, from_one_source = light.sum(axis=1), light @ light.T
    classical = np.outer(means, means) - from_one_source
    ideal = classical + abs(columns @ columns.conj().T) ** 2 - from_one_source
    pull, score = ideal / np.outer(means, means) * n / (n - 1) - 1, ideal / classical - 1

    def draw(strength: float, shots: int) -> np.ndarray:
        counts, pulled = np.zeros((2, shots, len(means)))
        for _ in range(n):
            cumulative = (means * (1 + strength * pulled).clip(1e-12)).cumsum(axis=1)
            modes = (cumulative > rng.random((shots, 1)) * cumulative[:, -1:]).argmax(axis=1)
            counts[np.arange(shots), modes] += 1
            pulled += pull[modes]
        return counts

    def mean_score(counts: np.ndarray) -> float:
        return float((counts @ score * counts - counts * score.diagonal()).sum(axis=1).mean())

    strengths = 0.8, 1.1
    scores = [mean_score(draw(strength, 20_000)) for strength in strengths]
    strength = np.polyval(np.polyfit(scores, strengths, 1), (score * ideal).sum())
    return draw(strength, count).astype(int)


def as_measured(columns: np.ndarray, sizes: float, phases: float, seed: int) -> np.ndarray:
    """Returns the columns with these relative errors of each entry, made orthonormal again."""
    errors = np.random.default_rng([seed, 5]).normal(size=(2, *columns.shape))
    return gb.nearest_isometry(columns * np.exp(sizes * errors[0] + 1j * phases * errors[1]))
