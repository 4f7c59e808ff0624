"""The cores and the memory that a scheduler gave the job."""

import os
import resource
import sys
from types import SimpleNamespace

import psutil
import pytest

from gpuboson._base import cores, memory

from ..processes import python

GIB = 2**30


@pytest.fixture(autouse=True)
def _no_grants(monkeypatch):
    for name in list(os.environ):
        if name.startswith(("SLURM_", "PBS_", "LSB_", "NCPUS", "NSLOTS")):
            monkeypatch.delenv(name)


@pytest.mark.parametrize(
    "name",
    [
        *("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "PBS_NUM_PPN"),
        *("NSLOTS", "LSB_DJOB_NUMPROC"),
    ],
)
def test_a_schedulers_grant_bounds_the_threads(monkeypatch, name):
    monkeypatch.setattr(cores, "cgroup_quotas", tuple)
    monkeypatch.setattr(cores.os, "sched_getaffinity", lambda _: range(16), raising=False)
    for value, expected in ("3", 3), ("64", 16), ("0", 16), ("many", 16):
        monkeypatch.setenv(name, value)
        assert cores.usable_cores() == expected


@pytest.mark.parametrize(
    ("variables", "size"),
    [
        ({"SLURM_MEM_PER_NODE": 1024}, GIB),
        ({"SLURM_MEM_PER_CPU": 256, "SLURM_CPUS_ON_NODE": 4, "SLURM_CPUS_PER_TASK": 2}, GIB),
        ({"SLURM_MEM_PER_GPU": 512, "SLURM_GPUS_ON_NODE": 2}, GIB),
        ({"SLURM_MEM_PER_NODE": 0}, None),
    ],
)
def test_slurms_grant_bounds_the_memory(monkeypatch, variables, size):
    unbounded = memory.memory_bytes()
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))
    assert memory.memory_bytes() == (size or unbounded)


@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA, resource.RLIMIT_RSS])
def test_ulimit_bounds_the_memory(monkeypatch, kind):
    monkeypatch.setattr(resource, "getrlimit", lambda asked: (12345 if asked == kind else -1, -1))
    assert (memory.memory_bytes(), memory.memory_left()) == (12345, 0)


def test_a_cgroup_bounds_both(monkeypatch):
    monkeypatch.setattr(memory, "cgroup_limits", lambda: (GIB, 2**63))
    monkeypatch.setattr(cores, "cgroup_quotas", lambda: (1,))
    assert (memory.memory_bytes(), cores.usable_cores()) == (GIB, 1)


@pytest.fixture
def _another_machine(monkeypatch):
    monkeypatch.setattr(memory, "_machine_bytes", memory._machine_bytes.__wrapped__)


@pytest.mark.usefixtures("_another_machine")
def test_the_memory_is_known_on_a_system_like_windows(monkeypatch):
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(memory, "cgroup_limits", tuple)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=8 * GIB))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=GIB, vms=GIB))
    assert (memory.memory_bytes(), memory.memory_left()) == (8 * GIB, 7 * GIB)


@pytest.mark.usefixtures("_another_machine")
def test_a_grant_holds_where_proc_is_hidden(monkeypatch):
    def hidden(*_):
        raise PermissionError

    monkeypatch.setattr(psutil, "virtual_memory", hidden)
    monkeypatch.setattr(psutil.Process, "memory_info", hidden)
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1024")
    assert (memory.memory_bytes(), memory.memory_left()) == (GIB, GIB)


def test_a_small_job_does_not_import_psutil():
    code = (
        "import gpuboson as gb, sys; gb.sample(gb.haar_unitary(9, rng=1), 3); print(*sys.modules)"
    )
    assert "psutil" not in python(code).stdout.split()


def machine(root, groups, files, mounts=""):
    files = {os.path.normpath(f"sys/fs/cgroup/{name}"): text for name, text in files.items()}
    for name, text in {**files, "proc/self/cgroup": groups, "proc/self/mountinfo": mounts}.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


def quota(folder, microseconds):
    return {f"{folder}/cpu.cfs_quota_us": f"{microseconds}\n", f"{folder}/cpu.cfs_period_us": "100"}


@pytest.mark.parametrize(
    ("groups", "files", "quotas"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, {3}),
        ("4:cpu:/job", quota("cpu/job", 200), {2}),
        ("4:cpu:/", quota("cpu", -1), set()),
        ("4:cpuacct,cpu:/job", quota("cpu,cpuacct/job", 200), {2}),
        ("4:cpu,cpuacct:/job", quota("cpuacct,cpu/job", 200), {2}),
        ("4:cpuacct,cpu:/job", quota("cpu/job", 200), {2}),
        ("4:cpuset:/other\n3:cpu:/job", quota("cpu/other", 200), set()),
    ],
)
def test_cpu_quotas_of_both_versions(tmp_path, groups, files, quotas):
    assert set(cores.cgroup_quotas(machine(tmp_path, groups, files))) == quotas


@pytest.mark.parametrize(
    ("groups", "files", "mounts"),
    [
        ("0::/slurm/job_7/step_0", {"slurm/job_7/memory.max": "500\n"}, ""),
        ("0::/job", {"job/memory.max": "max", "job/memory.high": "500"}, ""),
        ("0::/", {"memory.max": "500"}, ""),
        ("5:memory:/pbs/7.head", {"memory/pbs/7.head/memory.limit_in_bytes": "500"}, ""),
        (
            "5:memory:/job",
            {"../../../cgroup/mem/job/memory.limit_in_bytes": "500"},
            "30 24 0:26 / /cgroup/mem rw shared:9 - cgroup cgroup rw,memory",
        ),
        (
            "5:memory:/docker/ab/job",
            {"memory/job/memory.limit_in_bytes": "500"},
            "30 24 0:26 /docker/ab /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory",
        ),
        (
            "4:cpu:/\n0::/job",
            {"unified/job/memory.max": "500", "unified/other/memory.max": "5"},
            "31 24 0:27 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw",
        ),
    ],
    ids=["slurm", "high", "container", "pbs", "mounted elsewhere", "a part mounted", "hybrid"],
)
def test_memory_limits_of_both_versions(tmp_path, groups, files, mounts):
    assert memory.cgroup_limits(machine(tmp_path, groups, files, mounts)) == (500,)
