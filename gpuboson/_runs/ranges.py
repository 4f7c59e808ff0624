"""Sets of shots or of terms, as lists of ranges."""

import bisect
from collections.abc import Iterable

# A run's shots are cut into consecutive stripes, which are dealt out to the shards in turn. Each
# shard gets several, so that all of them have work when a run is extended or resumed.
_STRIPES_PER_SHARD = 4


def merged(ranges: Iterable[range]) -> list[range]:
    """Returns the union, as ascending ranges that do not touch."""
    result: list[range] = []
    for one in sorted(filter(None, ranges), key=lambda r: r.start):
        if result and one.start <= result[-1].stop:
            result[-1] = range(result[-1].start, max(result[-1].stop, one.stop))
        else:
            result.append(one)
    return result


class RangeSet:
    """The union of some ranges, in which a look-up takes logarithmic time.

    Attributes:
        ranges: the union, as ascending ranges that do not touch.
    """

    def __init__(self, ranges: Iterable[range]) -> None:
        self.ranges = merged(ranges)

    def _overlapping(self, one: range) -> range:
        """Returns the indices of the ranges that share a number with `one`."""
        if not one:
            return range(0)
        first = bisect.bisect_right(self.ranges, one.start, key=lambda r: r.stop)
        return range(first, bisect.bisect_left(self.ranges, one.stop, key=lambda r: r.start))

    def overlaps(self, one: range) -> bool:
        """Whether the set holds any number of `one`."""
        return bool(self._overlapping(one))

    def gaps_in(self, one: range) -> list[range]:
        """Returns the numbers of `one` that the set lacks, as ascending ranges."""
        gaps, start = [], one.start
        for index in self._overlapping(one):
            gaps.append(range(start, self.ranges[index].start))
            start = self.ranges[index].stop
        return list(filter(None, [*gaps, range(start, one.stop)]))


def without(wanted: Iterable[range], done: Iterable[range]) -> list[range]:
    """Returns the numbers that are `wanted` but not `done`, as ascending ranges."""
    covered = RangeSet(done)
    return [gap for one in merged(wanted) for gap in covered.gaps_in(one)]


def size(ranges: Iterable[range]) -> int:
    """Returns how many numbers some disjoint ranges hold."""
    return sum(map(len, ranges))


def shard_of(shots: int, index: int, shards: int) -> list[range]:
    """Returns the shots that belong to shard `index` of `shards`, in a run of `shots` shots.

    They do not depend on what the folder holds, so the shards need not coordinate.
    """
    count = shards * _STRIPES_PER_SHARD
    stripes = range(index, count, shards)
    return merged(range(shots * i // count, shots * (i + 1) // count) for i in stripes)


def describe(ranges: list[range]) -> str:
    """Returns text such as "0-9, 20", of bounded length."""
    shown = [f"{r.start}" if len(r) == 1 else f"{r.start}-{r.stop - 1}" for r in ranges[:8]]
    return ", ".join(shown) + (f" and {len(ranges) - 8:,} more ranges" if len(ranges) > 8 else "")
