import pytest

from gpuboson._base import cores


def test_a_schedulers_grant_bounds_the_threads(monkeypatch):
    monkeypatch.setattr(cores, "cgroup_quotas", tuple)
    monkeypatch.setattr(cores.os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "3")
    assert cores.usable_cores() == 3
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "64")
    assert cores.usable_cores() == 16


@pytest.mark.parametrize(
    ("line", "files", "quotas"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, {3}),
        (
            "4:cpu:/job",
            {"cpu/job/cpu.cfs_quota_us": "200", "cpu/job/cpu.cfs_period_us": "100"},
            {2},
        ),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, set()),
    ],
)
def test_control_group_quotas(tmp_path, line, files, quotas):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {**files, "proc/self/cgroup": line}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert set(cores.cgroup_quotas(tmp_path)) == quotas
