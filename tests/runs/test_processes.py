"""Real processes, killed, doubled and starved of disk."""

import random
import resource
import time

import numpy as np
import pytest

import gpuboson as gb

from ..processes import finish, start
from .common import HASTY, assert_plain_shots, wait_for

pytestmark = pytest.mark.slow


def job(folder, modes, photons, shots):
    flags = "--haar", modes, "--photons", photons, "--shots", shots, "--threads", 1
    return "run", *flags, "--dir", folder


def check(folder, modes, photons, shots):
    matrix = gb.haar_unitary(modes, columns=photons, rng=0)
    assert_plain_shots(folder, matrix, photons, shots, gb.status(folder).seed)


def saved(folder):
    return {(path, path.stat().st_mtime_ns) for path in folder.glob("*/*.np?") if path.exists()}


def has_changed(folder, before):
    try:
        return bool(saved(folder) - before)
    except FileNotFoundError:
        return True


@pytest.mark.parametrize("size", [(60, 16, 8000), (900, 28, 1)], ids=["many shots", "one shot"])
def test_sigkill_at_random_moments(tmp_path, size):
    moments, progress = random.Random(1), []
    for _ in range(4):
        before, process = saved(tmp_path), start(*job(tmp_path, *size), "--seed", 1, code=HASTY)
        wait_for(lambda p=process, b=before: has_changed(tmp_path, b) or p.poll() is not None)
        time.sleep(moments.uniform(0, 0.06))
        process.kill()
        finish(process)
        found = gb.status(tmp_path)
        assert not found.damaged
        progress.append((found.done, found.stage or (0, 0)))
    assert (0, (0, 0)) < progress[0] < (size[2], (0, 0))
    assert progress == sorted(progress)
    assert finish(start(*job(tmp_path, *size)))[0] == 0
    check(tmp_path, *size)


def test_shards_that_start_together_and_twice_agree_on_a_seed(tmp_path):
    """Each waits for a line, so that all reach the manifest at the same instant."""
    size, code = (
        (30, 8, 50_000),
        "import gpuboson._cli as c, gpuboson._runs.run; print(); input(); c.main()",
    )
    flags = [("--shard", f"{i % 3}/3", "--backend", "cpu") for i in range(5)]
    processes = [
        start(*job(tmp_path, *size), *own, code=code.replace("()", "(flush=True)", 1), stdin=-1)
        for own in flags
    ]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        print(file=process.stdin, flush=True)
    results = [finish(process) for process in processes]
    assert {(status, err.splitlines()[0]) for status, _, err in results} == {
        (0, f"seed: {gb.status(tmp_path).seed}")
    }
    check(tmp_path, *size)


@pytest.mark.parametrize("room", [100, 300_000], ids=["at the start", "later"])
def test_a_full_disk_leaves_the_folder_valid(tmp_path, room):
    size, limit = (30, 10, 40_000), (resource.RLIMIT_FSIZE, (room, room))
    if room > 100:
        assert finish(start(*job(tmp_path, 30, 10, 1000)))[0] == 0
    status, _, err = finish(
        start(*job(tmp_path, *size), preexec_fn=lambda: resource.setrlimit(*limit))
    )
    assert (status, "free space" in err, "Traceback" in err) == (1, True, False)
    assert room == 100 or "The folder is valid" in err
    assert not list(tmp_path.rglob("*.tmp"))
    assert room == 100 or (gb.status(tmp_path).done, gb.status(tmp_path).damaged) == (1000, [])
    assert finish(start(*job(tmp_path, *size)))[0] == 0
    check(tmp_path, *size)
    assert np.isfinite(gb.status(tmp_path).rate)
