"""The cards, their memory, and their streams, whose work runs only when the host asks after it."""

import bisect
import collections
import ctypes
import math
from dataclasses import dataclass, field
from typing import NamedTuple

CALL_SECONDS = 5e-6  # of the host's time, for each launch or copy that it queues
QUERY_SECONDS = 1e-6  # of the host's time, to ask whether an event has happened
KERNEL_SECONDS = 3e-6  # of the card's time, to start and end a kernel
COPY_BYTES_PER_SECOND = 12e9  # PCI Express 3, or pageable memory on a faster link

_libc = ctypes.CDLL(None)
_libc.aligned_alloc.restype = ctypes.c_void_p
_libc.aligned_alloc.argtypes = ctypes.c_size_t, ctypes.c_size_t
_libc.free.argtypes = (ctypes.c_void_p,)


@dataclass
class Clock:
    """The host's time in seconds. Only calls to CUDA and sleeps advance it, so it is reproducible.

    Attributes:
        now: the time since the machine was plugged in.
        busy: how much of that the host's core was not asleep. It spins while it waits for a stream,
            or for an event that was not made for blocking.
    """

    now: float = 0.0
    busy: float = 0.0

    def sleep(self, seconds):
        self.now += max(0.0, seconds)

    def work(self, seconds):
        self.sleep(seconds)
        self.busy += max(0.0, seconds)


@dataclass(eq=False)
class Step:
    """One entry of a stream.

    Attributes:
        stream: the stream that it is in.
        action: does the work. A kernel's returns its seconds, which are known only once it has run.
        seconds: how long it takes, apart from what `action` returns.
        queued: the time at which the host queued it.
        after: a step of another stream, which must end before this one starts.
        end: the time at which it ends, once it has run.
    """

    stream: "Stream"
    action: object
    seconds: float
    queued: float
    after: "Step" = None
    end: float = None

    def ends_by(self, time=math.inf):
        """Runs the steps up to this one, as far as they get by that time. Returns if this ends."""
        while self.end is None and self.stream.run_next(time):
            pass
        return self.end is not None and self.end <= time


class Stream:
    """A queue of work. CUDA promises only that it is done, in order, once the host has waited."""

    def __init__(self, device, clock):
        self.device, self._clock = device, clock
        self._steps, self._free_at = collections.deque(), 0.0

    def queue(self, action=None, seconds=0.0, after=None):
        self._steps.append(Step(self, action, seconds, self._clock.now, after))
        return self._steps[-1]

    def run_next(self, time):
        """Runs the first step in the queue, unless it cannot have ended by that time."""
        step = self._steps[0]
        if step.after and not step.after.ends_by(time):
            return False
        end = step.seconds + max(self._free_at, step.queued, step.after.end if step.after else 0)
        if end > time:
            return False
        self._steps.popleft()
        action, step.action, step.after = step.action, None, None
        self._free_at = step.end = end + ((action and action()) or 0.0)
        return True

    def abandon(self):
        while self._steps:
            self._steps.pop().end = 0.0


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

    @classmethod
    def like(cls, model):
        """Returns a card with the rates and the memory in a real model's data sheet."""
        *rates, gibibytes = DATA_SHEETS[model]
        return cls(80, *rates, gibibytes * 2**30)

    def seconds(self, counts, blocks):
        """Returns the least time for equal blocks that execute these warp instructions in all.

        A multiprocessor issues four warp instructions a cycle, and a block runs on only one.
        """
        arithmetic = counts.double / self.double_lanes, counts.float32 / self.float_lanes
        cycles = max(counts.total / 4, 32 * max(arithmetic))
        return cycles / blocks * math.ceil(blocks / self.processors) / (1e3 * self.kilohertz)


# Multiprocessors, boost clock in kHz, lanes in double and in float32, and GiB of memory.
DATA_SHEETS = {
    "H100": (132, 1_980_000, 64, 128, 80),
    "A100": (108, 1_410_000, 32, 64, 40),
    "RTX 4090": (128, 2_520_000, 2, 128, 24),
    "T400": (6, 1_425_000, 2, 64, 2),  # drives a display
}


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


def fill(start, value, size):
    ctypes.memset(start, value, size)


release = _libc.free
