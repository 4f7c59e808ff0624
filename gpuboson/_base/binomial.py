"""The binomial law, without the cost of importing SciPy."""

import itertools
import math

NEVER = 1e-30  # a chance that no run can meet: it would take 10^13 years at 10^9 shots a second


def binomial(tries: int, chance: float) -> list[float]:
    """Returns the probabilities of 0, 1, ..., `tries` successes."""
    if chance in (0, 1):
        return [float(k == tries * chance) for k in range(tries + 1)]
    log_of_none = tries * math.log1p(-chance)
    log_odds = math.log(chance) - math.log1p(-chance)
    log_steps = (math.log((tries - k) / (k + 1)) + log_odds for k in range(tries))
    return [math.exp(log) for log in itertools.accumulate(log_steps, initial=log_of_none)]


def most_successes(tries: int, chance: float, rare: float = NEVER) -> int:
    """Returns the most successes that are likelier than `rare`. It sizes arrays and limits."""
    law = binomial(tries, chance)
    return next(k for k in range(tries, -1, -1) if law[k] > rare)
