"""The binomial distribution and its relatives, without the cost of importing SciPy."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from .kernel_constants import MAX_PHOTONS
from .types import Floats

# An event of this probability never happens: it would take 10^13 years at 10^9 shots a second.
NEVER = 1e-30
# A job is accepted if at most this fraction of its shots exceed a limit. They end in an error.
RARE = 1e-10
# A distribution of totals ends here, far beyond any limit. That entry holds all larger totals too.
LAST_TOTAL = 4 * MAX_PHOTONS

_MOST_SUBSET_STEPS = 3e7  # the exact distribution of a larger random subset takes too long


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


def thinned(
    distributions: Floats, share: float | Floats, lost: float | Floats | None = None
) -> Floats:
    """Returns the distributions of some counts, after each thing is kept with this probability.

    The counts run along the last axis, and `share` is broadcast against the other axes. A thing
    that is not kept has the weight `lost`, which is 1 - share by default.
    """
    if lost is None and isinstance(share, int | float) and share == 1:
        return distributions
    share = np.asarray(share)[..., None]
    lost = 1 - share if lost is None else np.asarray(lost)[..., None]
    kept = np.zeros(np.broadcast_shapes(distributions.shape, share.shape))
    # Horner's rule, for the generating function.
    for count in reversed(range(distributions.shape[-1])):
        one_more = share * kept[..., :-1]
        kept *= lost
        kept[..., 1:] += one_more
        kept[..., 0] += distributions[..., count]
    return kept


def total_distribution(table: Floats, chosen: int | None = None) -> Floats:
    """Returns the distribution of a sum of independent counts, up to `LAST_TOTAL`.

    Args:
        table: (counts, most + 1), the distribution of each count.
        chosen: how many of the counts are added, as a random subset. By default all are.
    """
    size, most = len(table), table.shape[1] - 1
    chosen = size if chosen is None else chosen
    are_equal = bool((table == table[:1]).all())
    if chosen < size and not are_equal:
        if size * chosen * min(chosen * most, LAST_TOTAL) * most <= _MOST_SUBSET_STEPS:
            return _total_of_subset(table, chosen)
        # Choosing with replacement gives the same mean, and longer tails (Hoeffding 1963).
        table, are_equal = np.broadcast_to(table.mean(axis=0), table.shape), True
    if chosen and are_equal and most == 1:
        return np.array(binomial(chosen, float(table[0, 1])))
    table, total = table[:chosen], np.ones(1)
    for distribution in table[table[:, 1:].any(axis=1)]:
        total = np.convolve(total, distribution)
        if len(total) > LAST_TOTAL + 1:
            total = np.append(total[:LAST_TOTAL], total[LAST_TOTAL:].sum())
    return total


def _total_of_subset(table: Floats, chosen: int) -> Floats:
    size, last = len(table), min(chosen * (table.shape[1] - 1), LAST_TOTAL)
    # [l, a]: the probability that l of the counts so far were chosen, and add up to a.
    joint = np.zeros((chosen + 1, last + 1))
    joint[0, 0] = 1
    still_to_choose = np.arange(chosen, 0, -1)[:, None]
    for j, (none, *some) in enumerate(table.tolist()):
        taken = joint[:-1] * np.minimum(1, still_to_choose / (size - j))
        joint[:-1] -= taken
        joint[1:] += none * taken
        for count, probability in enumerate(some, 1):
            joint[1:, count:] += probability * taken[:, :-count]
            if last == LAST_TOTAL:
                joint[1:, last] += probability * taken[:, -count:].sum(axis=1)
    total: Floats = joint[-1]
    return total


def most_but_rarely(distribution: Floats | Sequence[float], rarity: float = RARE) -> int:
    """Returns the least number that is exceeded with a probability of at most `rarity`."""
    tails = np.cumsum(distribution[:0:-1])
    return int(np.count_nonzero(tails > rarity))
