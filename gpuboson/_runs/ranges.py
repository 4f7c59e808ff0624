"""Sets of shots or of terms, as lists of ranges."""

from collections.abc import Iterable

# Several stripes for each shard, so that all have work when a run is extended or resumed.
_STRIPES = 4


def merged(ranges: Iterable[range]) -> list[range]:
    """Returns the union, as ascending ranges that do not touch."""
    result: list[range] = []
    for one in sorted(filter(None, ranges), key=lambda r: r.start):
        if result and one.start <= result[-1].stop:
            result[-1] = range(result[-1].start, max(result[-1].stop, one.stop))
        else:
            result.append(one)
    return result


def without(wanted: Iterable[range], done: Iterable[range]) -> list[range]:
    """Returns the numbers that are `wanted` but not `done`."""
    covered = merged(done)
    gaps = []
    for one in wanted:
        start = one.start
        for other in covered:
            if other.start < one.stop and other.stop > start:
                gaps.append(range(start, other.start))
                start = other.stop
        gaps.append(range(start, one.stop))
    return merged(gaps)


def size(ranges: Iterable[range]) -> int:
    """Returns how many numbers some disjoint ranges hold."""
    return sum(map(len, ranges))


def overlap(one: range, others: Iterable[range]) -> bool:
    """Whether `one` shares a number with any of the `others`."""
    return any(one.start < other.stop and other.start < one.stop for other in others)


def shard_of(shots: int, index: int, shards: int) -> list[range]:
    """A shard's shots. They depend on nothing in the folder, so the shards need not agree on it."""
    count = shards * _STRIPES
    stripes = range(index, count, shards)
    return merged(range(shots * i // count, shots * (i + 1) // count) for i in stripes)


def describe(ranges: list[range]) -> str:
    """Returns text such as "0-9, 20", of bounded length."""
    shown = [f"{r.start}" if len(r) == 1 else f"{r.start}-{r.stop - 1}" for r in ranges[:8]]
    return ", ".join(shown) + (f" and {len(ranges) - 8:,} more ranges" if len(ranges) > 8 else "")
