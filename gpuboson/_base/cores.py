"""How many cores this process may use. On a shared node that is not ``os.cpu_count()``."""

import contextlib
import functools
import math
import os
from pathlib import Path

from .cgroups import cgroup_folders

# A cluster's scheduler may allocate cores to a job without setting its affinity mask.
_SCHEDULER_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NCPUS",  # PBS Pro and OpenPBS
    "PBS_NUM_PPN",  # Torque
    "NSLOTS",  # Grid Engine
    "LSB_DJOB_NUMPROC",  # LSF
)


def usable_cores() -> int:
    """The least of the affinity mask, the cgroup quota and the scheduler's allocation."""
    affinity = getattr(os, "sched_getaffinity", None)
    allowed = len(affinity(0)) if affinity else os.cpu_count() or 1
    return min([allowed, *cgroup_quotas(), *filter(None, map(granted, _SCHEDULER_VARIABLES))])


def granted(variable: str) -> int:
    """Returns the number in a scheduler's environment variable, or 0 if it holds none."""
    value = os.environ.get(variable, "").strip()
    return int(value) if value.isdecimal() and len(value) < 20 else 0


@functools.cache
def cgroup_quotas(root: Path = Path("/")) -> tuple[int, ...]:
    """The CPU quotas, in cores, of this process's control group and those above it."""
    quotas = []
    for folder in cgroup_folders("cpu", root):
        for names in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0:
                    quotas.append(math.ceil(quota / period))
    return tuple(quotas)
