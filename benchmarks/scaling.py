"""Measures how time grows with photons and modes, the peak memory, and the time to import."""

import os
import subprocess
import sys
import tempfile

from timing import arguments, figure, machine, print_header, print_row, seconds, take_turns

import gpuboson as gb


def shot_seconds(photons: int, modes: int, shots: int, rounds: int = 5) -> float:
    sampler = gb.Sampler(gb.haar_unitary(modes, columns=photons, rng=1), rng=1, backend="cpu")
    return take_turns({"ours": lambda: sampler.sample(shots)}, rounds)["ours"] / shots


def peak_megabytes(flags: str) -> float:
    """Returns the peak memory that `gpuboson sample` takes with these flags."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "gpuboson", "sample", *flags.split(), "--seed", "1"]
        process = subprocess.Popen(
            [*command, "--out", f"{folder}/a.csv"], stderr=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def import_seconds() -> float:
    code = "import numpy, time; t = time.time(); import gpuboson; print(time.time() - t)"
    return sorted(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5))[2]


def main() -> None:
    tiny = arguments(__doc__).parse_args().tiny
    print(machine())
    # First, while this process is small: a child's peak counts the memory that it was forked with.
    print_header("Command", "Peak memory, MB")
    for flags in (
        f"--haar 900 --photons {8 if tiny else 30}",
        f"--haar 16 --photons 4 --shots {'1e3' if tiny else '1e7'}",
    ):
        print_row([f"`gpuboson sample {flags} --out a.csv`", figure(peak_megabytes(flags))])

    print_header("Photons, in 2,000 modes", "ms a shot", "Growth for each photon")
    previous = None
    for photons in range(4, 8, 2) if tiny else range(18, 32, 2):
        time = shot_seconds(photons, 2000, 2 if tiny else max(3, 2 ** (27 - photons)))
        print_row(
            [photons, figure(1e3 * time), f"{(time / previous) ** 0.5:.2f}x" if previous else ""]
        )
        previous = time

    print_header("Photons, modes", "Precision", "Shots", "Mean seconds a shot", "Least", "Most")
    photons, modes, shots = (8, 12, 2) if tiny else (40, 60, 12)
    sampler = gb.Sampler(
        gb.haar_unitary(modes, rng=1), photons, rng=1, backend="cpu", precision="mixed"
    )
    times = [seconds(lambda: sampler.sample(1)) for _ in range(shots)]
    cells = map(figure, (sum(times) / shots, min(times), max(times)))
    print_row([f"{photons}, {modes}", "mixed", shots, *cells])

    print_header("Modes, for 10 photons", "ms a shot", "ns for each mode")
    for modes in 100, 1000, 10_000, 100_000:
        time = shot_seconds(10, modes, 1 if tiny else 10**7 // modes)
        print_row([f"{modes:,}", figure(1e3 * time), figure(1e9 * time / modes)])
    print(f"\nimport gpuboson, after NumPy: {figure(1e3 * import_seconds())} ms")


if __name__ == "__main__":
    main()
