"""Decides which cards share a batch or a sum, and how much each one gets.

The shares follow from the cards' peak rates, and never from a timing. So the same cards add the
same terms in the same order in every run.
"""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Sequence
from typing import NamedTuple

from .card import Card
from .layouts import BLOCK_WARPS, WARP

# The slowest cards are left out, as long as they have at most this part of the total rate. They
# could gain little, and one that is also busy with a display would hold up all the others.
_NEGLIGIBLE_RATE = 0.04

# These estimate the host's time to give one more card a share of a sum, or of one stage of a batch,
# and its speed in copying from card to card.
_SHARE_SECONDS, _COPIED_BYTES_PER_SECOND = 2e-4, 4e9

# A card gets shots of its own only if they are enough for their costs to average out. Collisions
# make the cost of row signs vary by about its mean, while look-ahead costs the same for all shots.
_LEAST_VARYING_SHOTS, _LEAST_EVEN_SHOTS = 128, 16

_FAR_FASTER = 4  # a card that is this many times as fast in double retries another's shots

# A sum is cut at multiples of a large power of two, since look-ahead needs a launch for each binary
# digit of a cut. The smallest share still has this many such steps.
_STEPS_PER_SHARE = 64


class Helpers(NamedTuple):
    """The other cards that take shares of a card's long sums, in double and in float32."""

    double: Sequence[Card] = ()
    float32: Sequence[Card] = ()

    @classmethod
    def of(cls, card: Card, cards: Sequence[Card]) -> Helpers:
        """Returns those of `cards` that are worth using, apart from `card`, fastest first."""
        helpers = [useful_cards(cards, float_share) for float_share in (0, 1)]
        for useful in helpers:
            if card in useful:
                useful.remove(card)
        return cls(*helpers)

    def among(self, float32: bool) -> Sequence[Card]:
        return self.float32 if float32 else self.double


NO_HELPERS = Helpers()


class ShotCost(NamedTuple):
    """What one shot of a batch, or one permanent of a stack, asks of a card.

    Attributes:
        instructions: its mean number of floating-point instructions.
        serial: those of them that a single thread may have to execute.
        stages: how many stages are launched one by one.
        float_share: the part of the instructions that is in float32.
        varies: whether collisions make the cost vary widely from shot to shot.
    """

    instructions: float
    serial: float
    stages: int
    float_share: float
    varies: bool


class BatchShare(NamedTuple):
    """The `shots` of a batch that a `card` holds, and the `helpers` with their long sums."""

    card: Card
    shots: slice
    helpers: Helpers


def rate_of(card: Card, float_share: float) -> float:
    """Returns a card's peak instructions per second, if this part of them is in float32."""
    return 1 / (float_share / card.peak(float32=True) + (1 - float_share) / card.peak())


def useful_cards(cards: Sequence[Card], float_share: float) -> list[Card]:
    """Returns the cards that are worth using, fastest first."""
    ranked = sorted(cards, key=lambda card: -rate_of(card, float_share))
    rates = list(itertools.accumulate(rate_of(card, float_share) for card in ranked))
    return ranked[: 1 + bisect.bisect_left(rates, (1 - _NEGLIGIBLE_RATE) * rates[-1])]


def seconds_saved(card: Card, helpers: Sequence[Card], instructions: float, float32: bool) -> float:
    """Returns the most time that helpers could save a card on so many instructions."""
    rate = card.peak(float32)
    return instructions / rate - instructions / (rate + sum(one.peak(float32) for one in helpers))


def share_batch(cards: Sequence[Card], count: int, cost: ShotCost) -> list[BatchShare]:
    """Shares a batch of `count` shots among the cards, in the order of the shots.

    A batch with few shots stays on the fastest card, and the others help with its long sums.
    """
    if len(cards) == 1:
        return [BatchShare(cards[0], slice(0, count), NO_HELPERS)]
    useful = useful_cards(cards, cost.float_share)
    rates = [rate_of(card, cost.float_share) for card in useful]
    least = _LEAST_VARYING_SHOTS if cost.varies else _LEAST_EVEN_SHOTS
    counts = [count]
    if count * rates[-1] >= least * sum(rates):
        delays = _delays(useful, rates, BLOCK_WARPS * WARP * cost.serial, 1 + cost.stages)
        fractions = _fractions(count * cost.instructions, rates, delays)
        counts = [int(count * fraction) for fraction in fractions]
        counts[0] += count - sum(counts)
    if counts[0] == count:
        return [BatchShare(useful[0], slice(0, count), Helpers.of(useful[0], cards))]
    shares = []
    for card, own, stop in zip(useful, counts, itertools.accumulate(counts), strict=True):
        if own:
            far_faster = [one for one in cards if one.peak() >= _FAR_FASTER * card.peak()]
            helpers = Helpers(far_faster if cost.float_share else ())
            shares.append(BatchShare(card, slice(stop - own, stop), helpers))
    return shares


def most_shots(cards: Sequence[Card], cost: ShotCost, limits: Sequence[int]) -> int:
    """Returns the most shots in a batch of which no card gets more than its limit."""
    useful = useful_cards(cards, cost.float_share)
    limit_of = dict(zip(cards, limits, strict=True))
    rates = [rate_of(card, cost.float_share) for card in useful]
    most = round(sum(rates) * min(limit_of[c] / r for c, r in zip(useful, rates, strict=True)))
    while most > 1:
        # The fastest card gets more than its rate says if the batch is short, or has few shots.
        card, shots, _ = share_batch(cards, most, cost)[0]
        if shots.stop <= limit_of[card]:
            break
        most = most * limit_of[card] // shots.stop
    return max(1, most)


class SumCost(NamedTuple):
    """What a stack of sums asks of the cards that share it.

    Attributes:
        instructions: the floating-point instructions of one term.
        float32: whether they are in float32.
        chunk_terms: the terms that one CUDA block sums. It is a power of two.
        launches: about how many launches even a short share takes.
        copied_bytes: the bytes that are copied for each problem that a helper works on.
    """

    instructions: float
    float32: bool
    chunk_terms: int
    launches: int
    copied_bytes: int


# One card's share of a stack of sums: ranges of problems, each with the terms that are wanted.
SumShare = list[tuple[range, range]]


def share_sums(
    cards: Sequence[Card], terms: Sequence[range], cost: SumCost
) -> list[SumShare] | None:
    """Returns each card's share of some sums, or None if sharing would save no time.

    The problems' terms are laid end to end, and each card gets one stretch of them. So the shares
    are even however unequal the problems are, and few problems are cut.

    Args:
        cards: the card that holds the sums, and then its helpers.
        terms: those of each problem. The longest of these ranges covers the others.
        cost: their cost.
    """
    starts = list(itertools.accumulate(map(len, terms), initial=0))
    total, rates = starts[-1], [card.peak(cost.float32) for card in cards]
    instructions = total * cost.instructions
    delays = _delays(cards, rates, cost.launches * cost.chunk_terms * cost.instructions, 1)
    fractions = _fractions(instructions, rates, delays)
    copying = (1 - fractions[0]) * len(terms) * cost.copied_bytes / _COPIED_BYTES_PER_SECOND
    if (1 - fractions[0]) * instructions / rates[0] <= copying + _SHARE_SECONDS:
        return None

    step = int(total * min(filter(None, fractions))) // _STEPS_PER_SHARE
    unit = max(cost.chunk_terms, 1 << step.bit_length() >> 1)
    cuts = [0]
    for fraction in itertools.accumulate(reversed(fractions[1:])):
        cut = min(int(total * fraction), total - 1)
        problem = bisect.bisect_right(starts, cut) - 1
        cuts.append(max(cut - terms[problem][cut - starts[problem]] % unit, starts[problem]))
    stretches = [_stretch(terms, starts, *ends) for ends in itertools.pairwise([*cuts, total])]
    return stretches[::-1]


def _stretch(terms: Sequence[range], starts: list[int], start: int, stop: int) -> SumShare:
    """Returns the terms from `start` to `stop`, where problem p has those from `starts[p]` on."""
    if start >= stop:
        return []
    first, last = bisect.bisect_right(starts, start) - 1, bisect.bisect_left(starts, stop) - 1
    whole = range(first + (starts[first] < start), last + (starts[last + 1] == stop))
    share = [(whole, max(terms[whole.start : whole.stop], key=len))] if whole else []
    for p in sorted({first, last}):
        if p not in whole:
            share.append((range(p, p + 1), terms[p][max(0, start - starts[p]) : stop - starts[p]]))
    return [(problems, own) for problems, own in share if own]


def _delays(
    cards: Sequence[Card], rates: Sequence[float], block_instructions: float, steps: int
) -> list[float]:
    """Returns the seconds for which each card does not work at its full rate.

    The host serves the cards one after another, in each of `steps` steps. And the last CUDA block
    of each launch runs on one multiprocessor, while the others may be idle. Those blocks have
    `block_instructions` in all.
    """
    return [
        place * steps * _SHARE_SECONDS + block_instructions * card.processors / rate
        for place, (card, rate) in enumerate(zip(cards, rates, strict=True))
    ]


def _fractions(instructions: float, rates: Sequence[float], delays: Sequence[float]) -> list[float]:
    """Returns the part of some work that each card must get, for all of them to end together."""
    end, total_rate, lost = float("inf"), 0.0, 0.0
    for delay, rate in sorted(zip(delays, rates, strict=True)):
        if delay < end:
            total_rate, lost = total_rate + rate, lost + rate * delay
            end = (instructions + lost) / total_rate
    parts = [rate * max(0, end - delay) for rate, delay in zip(rates, delays, strict=True)]
    return [part / sum(parts) for part in parts] if instructions else [1.0] + [0.0] * len(rates[1:])
