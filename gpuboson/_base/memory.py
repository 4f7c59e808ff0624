"""Refuses a result that could not fit in memory, before any work is spent on it."""

import contextlib
import functools
import math
from pathlib import Path

from .cgroups import cgroup_folders
from .cores import granted
from .errors import InputError

# With cgroups version 2, a job that exceeds memory.high is not killed, but becomes very slow.
_CGROUP_LIMITS = "memory.max", "memory.high", "memory.limit_in_bytes"


def memory_bytes() -> int:
    """The least of physical memory, the cgroup's limit, the scheduler's allocation and `ulimit`."""
    # PBS sets no environment variable. It enforces a job's allocation by a cgroup or by `ulimit`.
    limits = *cgroup_limits(), *_slurm_allocations(), *_ulimits("AS", "DATA", "RSS")
    return min([_machine_bytes(), *limits])


@functools.cache  # every sweep calls this, and psutil takes longer than a small sweep
def _machine_bytes() -> int:
    """Returns the machine's physical memory, or a generous guess where a sandbox hides it."""
    import psutil

    try:
        return int(psutil.virtual_memory().total)
    except OSError:
        return 2**40


def memory_left() -> int:
    """The bytes that this process may still allocate, given what it holds already."""
    import psutil

    try:
        held = psutil.Process().memory_info()
    except (OSError, psutil.Error):
        return memory_bytes()
    # Only Linux reports the pages that are mapped from files, and the size of the data segment.
    headrooms = [memory_bytes() - (held.rss - getattr(held, "shared", 0))]
    headrooms += [limit - held.vms for limit in _ulimits("AS")]
    headrooms += [limit - getattr(held, "data", held.rss) for limit in _ulimits("DATA")]
    return max(0, int(min(headrooms)))


@functools.cache
def cgroup_limits(root: Path = Path("/")) -> tuple[int, ...]:
    """The limits, in bytes, of this process's control group and those above it."""
    limits = []
    for folder in cgroup_folders("memory", root):
        for name in _CGROUP_LIMITS:
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                limits.append(int((folder / name).read_text()))
    return tuple(limits)


def _slurm_allocations() -> list[int]:
    """Returns the bytes that SLURM gave the job on this node. --mem=0 asks for all of them."""
    mebibytes = (
        granted("SLURM_MEM_PER_NODE"),
        granted("SLURM_MEM_PER_CPU")
        * (granted("SLURM_CPUS_ON_NODE") or granted("SLURM_CPUS_PER_TASK")),
        granted("SLURM_MEM_PER_GPU") * granted("SLURM_GPUS_ON_NODE"),
    )
    return [size * 2**20 for size in mebibytes if size]


def _ulimits(*names: str) -> list[int]:
    """Returns those of the limits RLIMIT_<name> that are set, in bytes."""
    try:
        import resource
    except ImportError:  # Windows
        return []
    limits = (resource.getrlimit(getattr(resource, f"RLIMIT_{name}"))[0] for name in names)
    return [limit for limit in limits if limit != resource.RLIM_INFINITY]


def count_text(count: int) -> str:
    """Returns a count as text, even one that is too large for a float."""
    return f"{count:,}" if count < 1e15 else f"10^{math.log10(count):.0f}"


def rounded_count_text(number: float, digits: int) -> str:
    """Returns a finite number as a count with this many significant digits."""
    return count_text(int(float(f"{number:.{digits}g}")))


def size_text(size: float) -> str:
    """Returns a number of bytes as text, in the unit that suits it."""
    if size >= 1e15:
        return f"{count_text(int(size))} bytes"
    for unit, length in ("TB", 1e12), ("GB", 1e9), ("MB", 1e6):
        if size >= length:
            return f"{size / length:.3g} {unit}"
    return f"{size / 1e3:.3g} kB"


def check_fits(size: float, what: str, remedy: str) -> None:
    """Refuses to allocate `size` more bytes if they cannot fit.

    `size` is the peak, with all temporary arrays. `what` and `remedy` complete the message.
    """
    if size > 1e8 and size > (left := memory_left()):
        raise InputError(
            f"{what} would take {size_text(size)} of memory, but this process has "
            f"{size_text(left)} left of its {size_text(memory_bytes())}; {remedy}."
        )
