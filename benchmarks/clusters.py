"""Measures what `run` costs over `sample`, and what a second Dask worker gains."""

import functools
import subprocess
import sys
import tempfile

from distributed import Client, LocalCluster
from timing import arguments, figure, machine, print_header, print_row, take_turns

import gpuboson as gb


def command(name: str, flags: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        target = ["--dir", folder] if name == "run" else ["--out", f"{folder}/a.npz"]
        line = [sys.executable, "-m", "gpuboson", name, *flags.split(), "--seed", "1", *target]
        subprocess.run([*line, "--backend", "cpu"], check=True, capture_output=True)


def on_cluster(client: Client, photons: int, shots: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        matrix = gb.haar_unitary(photons**2, columns=photons, rng=1)
        gb.run(matrix, dir=folder, shots=shots, rng=1, client=client, backend="cpu")


def cluster(workers: int) -> LocalCluster:
    ports = {"dashboard_address": "127.0.0.1:0"}
    return LocalCluster(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", scheduler_kwargs=ports
    )


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--part", choices=["run", "dask"])
    options = parser.parse_args()
    rounds = 1 if options.tiny else options.rounds
    print(machine())
    if options.part != "dask":
        shots = round(
            (0.01 if options.tiny else 60) * 100 / gb.estimate(20, 400, shots=100).seconds
        )
        flags = f"--haar 400 --photons 20 --shots {shots}"
        times = take_turns(
            {n: functools.partial(command, n, flags) for n in ("sample", "run")}, rounds
        )
        print_header("Job", "`sample`, s", "`run`, s", "Cost of `run`")
        print_row(
            [
                f"`{flags}`",
                *map(figure, times.values()),
                f"{times['run'] / times['sample'] - 1:+.1%}",
            ]
        )
    if options.part != "run":
        print_header("Job", "One worker, s", "Two workers, s", "Gain")
        with cluster(1) as small, cluster(2) as large, Client(small) as one, Client(large) as two:
            for client in one, two:
                on_cluster(client, 18, 100)  # the workers import gpuboson
            for job in [(6, 10), (24, 1)] if options.tiny else [(20, 4000), (32, 1)]:
                jobs = {
                    n: functools.partial(on_cluster, c, *job)
                    for n, c in (("one", one), ("two", two))
                }
                times = take_turns(jobs, rounds)
                name = f"{job[0]} photons, {job[1]:,} shot{'s' * (job[1] > 1)}"
                print_row(
                    [name, *map(figure, times.values()), f"{times['one'] / times['two']:.2f}x"]
                )


if __name__ == "__main__":
    main()
