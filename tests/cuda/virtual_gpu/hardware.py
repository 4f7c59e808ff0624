"""The cards, their memory, and their streams, whose work runs only when the host waits for it."""

import bisect
import collections
import ctypes
from dataclasses import dataclass, field
from typing import NamedTuple

_libc = ctypes.CDLL(None)
_libc.aligned_alloc.restype = ctypes.c_void_p
_libc.aligned_alloc.argtypes = ctypes.c_size_t, ctypes.c_size_t
_libc.free.argtypes = (ctypes.c_void_p,)


class Stream:
    """A queue of work. CUDA promises only that it is done, in order, once the host has waited."""

    def __init__(self, device):
        self.device = device
        self.queued = self.done = 0
        self._work = collections.deque()

    def queue(self, action):
        self._work.append(action)
        self.queued += 1

    def run_until(self, place):
        while self.done < place:
            self.done += 1
            self._work.popleft()()

    def abandon(self):
        self._work.clear()
        self.done = self.queued


@dataclass(eq=False)
class Gpu:
    """By default a very slow card, so that small sums already need several launches."""

    capability: int = 80
    processors: int = 2
    kilohertz: int = 5_000
    double_lanes: int = 32  # results a clock on one multiprocessor
    float_lanes: int = 64
    memory: int = 2**30
    hidden: int = 0  # bytes that another program takes without cudaMemGetInfo showing it
    exclusive: bool = False  # whether another program has it to itself
    used: int = 0
    has_context: bool = False
    error: int = 0  # once a kernel has failed, every later call returns this
    streams: list = field(default_factory=list)  # the default one first


class Region(NamedTuple):
    addresses: range
    device: int
    gpu: Gpu


class Regions:
    """Ranges of addresses that do not overlap."""

    def __init__(self):
        self._starts, self._regions = [], {}

    def add(self, region):
        """Adds one, in the place of any that start within it or hold its start."""
        start, stop = region.addresses.start, region.addresses.stop
        if before := self.find(start):
            start = before.addresses.start
        low, high = (bisect.bisect_left(self._starts, end) for end in (start, stop))
        for stale in self._starts[low:high]:
            del self._regions[stale]
        self._starts[low:high] = [region.addresses.start]
        self._regions[region.addresses.start] = region

    def pop(self, start):
        self._starts.remove(start)
        return self._regions.pop(start)

    def find(self, address):
        """Returns the region that holds the address, or None."""
        place = bisect.bisect_right(self._starts, address)
        region = self._regions[self._starts[place - 1]] if place else None
        return region if region and address in region.addresses else None


def allocate(size):
    """Returns the addresses of new host memory, which also serves as the cards'."""
    start = _libc.aligned_alloc(512, -(-size // 512) * 512)
    return range(start, start + size)


release = _libc.free
