"""Refuses a result that could not fit in memory, before any work is spent on it."""

import contextlib
import math
import os
from pathlib import Path

from .errors import InputError

_CGROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def memory_bytes() -> int:
    """The memory of this machine, or what its container or `ulimit -v` allows if that is less."""
    sizes = []
    with contextlib.suppress(ImportError):  # Windows has no such module
        import resource

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            sizes.append(address_space)
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes, default=2**40)


def count_text(count: int) -> str:
    """Returns a count as text, also one that is beyond a float."""
    return f"{count:,}" if count < 1e15 else f"10^{math.log10(count):.0f}"


def size_text(size: float) -> str:
    """Returns a number of bytes as text, in the unit that suits it."""
    if size >= 1e15:
        return f"{count_text(int(size))} bytes"
    for unit, length in ("TB", 1e12), ("GB", 1e9), ("MB", 1e6):
        if size >= length:
            return f"{size / length:.3g} {unit}"
    return f"{size / 1e3:.3g} kB"


def check_fits(size: float, what: str, remedy: str) -> None:
    """Refuses `size` bytes that cannot fit. `what` and `remedy` complete the message."""
    if size > 1e8 and size > memory_bytes():
        raise InputError(
            f"{what} would take {size_text(size)} of memory, but this machine has "
            f"{size_text(memory_bytes())}; {remedy}."
        )
