"""The sizes that are accepted, and how many terms a sum has."""

import itertools
import math

from .errors import InputError

MAX_PHOTONS = 512
MAX_MODES = 100_000
MAX_TERMS = 2**62
NEVER = 1e-30  # a chance that no run can meet: it would take 10^13 years at 10^9 shots a second


def binomial(tries: int, chance: float) -> list[float]:
    """The probability of each number of successes."""
    if chance in (0, 1):
        return [float(k == tries * chance) for k in range(tries + 1)]
    odds = math.log(chance) - math.log1p(-chance)
    steps = (math.log((tries - k) / (k + 1)) + odds for k in range(tries))
    return list(map(math.exp, itertools.accumulate(steps, initial=tries * math.log1p(-chance))))


def most_successes(tries: int, chance: float) -> int:
    """The most that can ever happen. Arrays and limits are sized by it."""
    law = binomial(tries, chance)
    return next(k for k in range(tries, -1, -1) if law[k] > NEVER)


def most_terms(rows: int, modes: int) -> int:
    """The largest prod(s_i + 1) / (min s_i + 1) over all ways to put `rows` photons in `modes`."""
    # The held row costs nothing, so the worst case gives it one photon and spreads the rest evenly.
    others = min(rows, modes) - 1
    if others <= 0:
        return 1
    each, extra = divmod(rows - 1, others)
    return int((each + 2) ** extra * (each + 1) ** (others - extra))


def typical_terms(rows: int, modes: int) -> float:
    """About how many terms a sum over `rows` photons has, for a Haar-random matrix.

    All outcomes are then equally likely, and the mean of prod(s_i + 1) is
    C(2m + n - 1, n) / C(m + n - 1, n) (Clifford and Clifford 2020).
    """
    log_mean = (
        math.lgamma(2 * modes + rows)
        - math.lgamma(2 * modes)
        - math.lgamma(modes + rows)
        + math.lgamma(modes)
    )
    held = 2 + rows / modes**2  # the least of m counts is about n / m^2
    return min(max(1.0, math.exp(log_mean) / held), float(most_terms(rows, modes)))


def check_photons(photons: int, name: str = "input_state") -> None:
    if photons > MAX_PHOTONS:
        raise InputError(
            f"{name} has {photons:,} photons, but the limit is {MAX_PHOTONS}; use fewer photons."
        )


def check_modes(modes: int) -> None:
    if modes > MAX_MODES:
        raise InputError(
            f"the matrix has {modes:,} output modes, but the limit is {MAX_MODES:,}; "
            "use fewer modes."
        )


def check_terms(terms: int, job: str, remedy: str) -> None:
    if terms > MAX_TERMS:
        raise InputError(
            f"{job} could need a sum of 2^{math.log2(terms):.1f} terms, but the limit is 2^62; "
            f"{remedy}."
        )


def check_shot(photons: int, modes: int) -> None:
    """Refuses a shot whose last stage could pass the limit, where photons can reach `modes`."""
    if most_terms(photons - 1, modes) > MAX_TERMS:
        most = next(n for n in range(photons, 0, -1) if most_terms(n - 1, modes) <= MAX_TERMS)
        check_terms(
            most_terms(photons - 1, modes),
            f"a shot of {photons} photons in {modes:,} modes",
            f"use at most {most} photons",
        )
