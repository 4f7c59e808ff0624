"""Measures how much longer `gpuboson run` takes than `sample`, on jobs of about a minute."""

import contextlib
import signal
import subprocess
import sys
import tempfile
import time

from timing import arguments, figure, machine, print_header, print_row

import gpuboson as gb

TURN_SECONDS = 0.5


def share_the_machine(commands: list[list[str]]) -> list[float]:
    """Runs one command at a time, in short turns, and returns the total time of each.

    A machine's speed can drift by more in a minute than the commands differ.
    """
    started: dict[int, subprocess.Popen[bytes]] = {}
    times, waiting = [0.0] * len(commands), list(range(len(commands)))
    with contextlib.ExitStack() as stack:
        while waiting:
            turn, began = waiting.pop(0), time.perf_counter()
            if turn not in started:
                started[turn] = subprocess.Popen(commands[turn], stderr=subprocess.DEVNULL)
                stack.callback(started[turn].kill)
            process = started[turn]
            process.send_signal(signal.SIGCONT)
            try:
                if status := process.wait(TURN_SECONDS):
                    raise subprocess.CalledProcessError(status, commands[turn])
            except subprocess.TimeoutExpired:
                process.send_signal(signal.SIGSTOP)
                waiting.append(turn)
            times[turn] += time.perf_counter() - began
    return times


def compare(flags: str) -> None:
    """The second `sample` is a control: it shows what the method cannot resolve."""
    with tempfile.TemporaryDirectory() as folder:
        targets = [
            ["sample", "--out", f"{folder}/a.npz"],
            ["run", "--dir", f"{folder}/run"],
            ["sample", "--out", f"{folder}/b.npz"],
        ]
        common = [*flags.split(), "--seed", "1", "--backend", "cpu"]
        sample, run, again = share_the_machine(
            [[sys.executable, "-m", "gpuboson", *target, *common] for target in targets]
        )
    changes = [f"{seconds / sample - 1:+.1%}" for seconds in (run, again)]
    print_row([f"`{flags}`", figure(sample), figure(run), *changes])


def shots_in(duration: float, photons: int) -> int:
    """Returns how many shots take `duration` seconds, to two digits, by timing a twentieth."""
    sampler = gb.Sampler(gb.haar_unitary(photons**2, columns=photons, rng=0), backend="cpu")
    started, made = time.perf_counter(), 0
    batches = sampler.batches(10**12)
    while (elapsed := time.perf_counter() - started) < duration / 20 or not made:
        made += len(next(batches))
    return int(float(f"{made * duration / elapsed:.2g}"))


def main() -> None:
    tiny = arguments(__doc__).parse_args().tiny
    print(machine())
    print_header("Job", "`sample`, s", "`run`, s", "Cost of `run`", "`sample` again")
    for photons in [10] if tiny else [10, 20]:
        shots = shots_in(0.01 if tiny else 60, photons)
        compare(f"--haar {photons**2} --photons {photons} --shots {shots}")
    if not tiny:
        compare("--haar 1089 --photons 33 --shots 1")


if __name__ == "__main__":
    main()
