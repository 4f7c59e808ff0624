"""How many cores this process may use. On a shared node that is not ``os.cpu_count()``."""

import contextlib
import functools
import math
import os
from pathlib import Path

# Slurm, PBS, Grid Engine and LSF. A site may hand out cores without binding the job to them.
_SCHEDULER_VARIABLES = "SLURM_CPUS_PER_TASK", "NCPUS", "NSLOTS", "LSB_DJOB_NUMPROC"


def usable_cores() -> int:
    """The least of the affinity mask, the cgroup quota and the scheduler's grant."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1, *cgroup_quotas()]
    for name in _SCHEDULER_VARIABLES:
        value = os.environ.get(name, "")
        if value.isdecimal() and int(value) > 0:
            limits.append(int(value))
    return min(limits)


@functools.cache
def cgroup_quotas(root: Path = Path("/")) -> tuple[int, ...]:
    """The CPU quotas, in cores, of this process's control group and those above it."""
    top = root / "sys/fs/cgroup"
    folders = [top, top / "cpu"]
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = Path(path.lstrip("/"))
                folders += [top / controllers / part for part in (own, *own.parents)]
    quotas = []
    for folder in folders:
        for names in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:
                    quotas.append(math.ceil(quota / period))
    return tuple(quotas)
