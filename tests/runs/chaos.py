"""Runs jobs on a Dask cluster while its workers are killed, frozen and replaced at random.

By hand:  python -m tests.runs.chaos --minutes 20
"""

import argparse
import collections
import itertools
import random
import tempfile
import time
from pathlib import Path

import gpuboson as gb

from .common import assert_plain_shots
from .loose_cluster import LooseCluster, freeze, thaw

MOST_WORKERS = 3


class Saboteur:
    """Picks each fault, its victim and its moment from a seed."""

    def __init__(self, cluster, seed):
        self.cluster, self.random = cluster, random.Random(seed)
        self.running, self.frozen = cluster.add_workers(2), []
        self.faults = collections.Counter()

    def strike(self):
        faults = self.kill, self.terminate, self.freeze, self.freeze, self.replace_all
        if self.running:
            fault = self.random.choice(faults)
            fault()
            self.faults[fault.__name__] += 1
        if self.frozen and (len(self.frozen) > 2 or self.random.random() < 0.3):
            worker = self.frozen.pop(0)
            if len(self.running) < MOST_WORKERS and self.random.random() < 0.7:
                thaw(worker)
                self.running.append(worker)
            else:
                worker.kill()
        time.sleep(self.random.uniform(0, 1))
        missing = self.random.randint(1, MOST_WORKERS) - len(self.running)
        self.running += self.cluster.add_workers(max(0, missing))

    def _victim(self):
        return self.running.pop(self.random.randrange(len(self.running)))

    def kill(self):
        self._victim().kill()

    def terminate(self):
        self._victim().terminate()

    def freeze(self):
        self.frozen.append(self._victim())
        freeze(self.frozen[-1])

    def replace_all(self):
        while self.running:
            self.kill()


def survive(folder, modes, photons, shots, seed, calm_seconds):
    """Runs one job to its end, checks its shots, and returns the faults that struck while it ran.

    Two faults are at most `calm_seconds` apart.
    """
    run_folder = Path(folder) / "run"
    flags = "--haar", modes, "--photons", photons, "--shots", shots, "--seed", seed
    with LooseCluster(Path(folder) / "cluster") as cluster:
        saboteur = Saboteur(cluster, seed)
        run = cluster.run(*flags, "--dir", run_folder)
        run.wait_to_say("seed:")
        deadline = time.monotonic() + 600
        while True:
            time.sleep(saboteur.random.uniform(0, calm_seconds))
            if run.process.poll() is not None:
                break
            assert time.monotonic() < deadline, f"the run does not end:\n{run.said}"
            saboteur.strike()
        assert run.status() == 0, run.said
    matrix = gb.haar_unitary(modes, columns=photons, rng=0)
    assert_plain_shots(run_folder, matrix, photons, shots, seed)
    return saboteur.faults


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--seed", type=int, default=100)
    options = parser.parse_args()
    started, total = time.monotonic(), collections.Counter()
    jobs = itertools.cycle([(1200, 34, 1), (400, 20, 20_000)])
    for seed, job in enumerate(jobs, options.seed):
        with tempfile.TemporaryDirectory() as folder:
            total += survive(folder, *job, seed, calm_seconds=6)
        minutes = (time.monotonic() - started) / 60
        print(f"{minutes:.1f} min, seed {seed}, {job}: {total.total()} faults, {dict(total)}")
        if minutes > options.minutes:
            break


if __name__ == "__main__":
    main()
