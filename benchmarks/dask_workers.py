"""Measures the speed-up from a second one-thread Dask worker, and that from a second thread.

It also measures what a frozen worker costs, against a cluster that never had that worker.
"""

import logging
import os
import signal
import statistics
import tempfile
import threading

from distributed import Client, LocalCluster
from timing import arguments, figure, machine, print_header, print_row, seconds

import gpuboson as gb
from gpuboson._base.types import Complexes


def on_cluster(client: Client, matrix: Complexes, shots: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        return seconds(
            lambda: gb.run(matrix, dir=folder, shots=shots, rng=1, client=client, backend="cpu")
        )


def with_workers(count: int, matrix: Complexes, shots: int, freeze: bool = False) -> float:
    """Returns the seconds that a run takes on a new cluster of `count` workers.

    Each run has a cluster of its own, since even an idle one takes processor time. If `freeze`,
    one worker is stopped half a second into the run, and stays stopped.
    """
    ports = {"dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(
        n_workers=count,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_kwargs=ports,
        silence_logs=logging.ERROR,
    )
    with cluster, Client(cluster) as client:
        on_cluster(client, matrix[:, :18], 100)  # the workers import gpuboson
        frozen_pid = min(client.run(os.getpid).values())
        freezer = threading.Timer(0.5, os.kill, (frozen_pid, signal.SIGSTOP))
        if freeze:
            freezer.start()
        try:
            return on_cluster(client, matrix, shots)
        finally:
            freezer.cancel()
            os.kill(frozen_pid, signal.SIGCONT)


def with_threads(count: int, matrix: Complexes, shots: int) -> float:
    return seconds(lambda: gb.sample(matrix, shots=shots, rng=1, backend="cpu", threads=count))


def speed_up(rounds: list[dict[int, float]]) -> str:
    ratios = [times[1] / times[2] for times in rounds]
    return f"{statistics.median(ratios):.2f}x ({min(ratios):.2f} to {max(ratios):.2f})"


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    print(machine())
    print_header(
        *("Job", "One worker, s", "Two workers, s", "Speed-up", "Speed-up of two threads, no Dask"),
        "Two workers, one frozen, s",
    )
    for photons, shots in [(24, 1)] if options.tiny else [(20, 4000), (32, 1)]:
        matrix = gb.haar_unitary(photons**2, columns=photons, rng=1)
        workers, threads, frozen = [], [], []
        for number in range(1 if options.tiny else options.rounds):
            counts = (2, 1) if number % 2 else (1, 2)
            workers.append({n: with_workers(n, matrix, shots) for n in counts})
            threads.append({n: with_threads(n, matrix, shots) for n in counts})
            frozen.append(with_workers(2, matrix, shots, freeze=True))
        name = f"{photons} photons, {shots:,} shot{'s' * (shots > 1)}"
        medians = [statistics.median(times[n] for times in workers) for n in (1, 2)]
        with_frozen = f"{figure(statistics.median(frozen))} (at most {figure(max(frozen))})"
        print_row([name, *map(figure, medians), speed_up(workers), speed_up(threads), with_frozen])


if __name__ == "__main__":
    main()
