"""The binomial distribution, without the cost of importing SciPy."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from .types import Floats

# An event of this probability never happens: it would take 10^13 years at 10^9 shots a second.
NEVER = 1e-30
# A job is accepted if at most this fraction of its shots exceed a limit. They end in an error.
RARE = 1e-10


def log_factorials(most: int) -> Floats:
    """Returns log k! for k from 0 to `most`."""
    logs: Floats = np.log(np.arange(most + 1).clip(1)).cumsum()
    return logs


def binomial(tries: int, probability: float) -> list[float]:
    """Returns the probabilities of 0, 1, ..., `tries` successes."""
    if probability in (0, 1):
        return [float(k == tries * probability) for k in range(tries + 1)]
    log_of_none = tries * math.log1p(-probability)
    log_odds = math.log(probability) - math.log1p(-probability)
    log_steps = (math.log((tries - k) / (k + 1)) + log_odds for k in range(tries))
    return [math.exp(log) for log in itertools.accumulate(log_steps, initial=log_of_none)]


def most_successes(tries: int, probability: float, threshold: float = NEVER) -> int:
    """Returns the largest number of successes whose probability is above `threshold`.

    Arrays are sized by it.
    """
    distribution = binomial(tries, probability)
    return next(k for k in range(tries, -1, -1) if distribution[k] > threshold)


def poisson_binomial(probabilities: Floats) -> Floats:
    """Returns the distribution of the successes in independent tries with these probabilities."""
    distribution = np.ones(1)
    for probability in probabilities[probabilities > 0].tolist():
        distribution = np.convolve(distribution, (1 - probability, probability))
    return distribution


def most_but_rarely(distribution: Floats | Sequence[float], rarity: float = RARE) -> int:
    """Returns the least number that is exceeded with a probability of at most `rarity`."""
    tails = np.cumsum(distribution[:0:-1])
    return int(np.count_nonzero(tails > rarity))
