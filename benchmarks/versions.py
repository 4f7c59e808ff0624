"""Times shots side by side with another installed version of gpuboson, such as the last release.

Each version runs in a process of its own, and the two take turns. In a round both draw the same
shots of the same Haar matrix, which is checked, so the long tail of the cost affects both alike.
"""

import contextlib
import functools
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from timing import arguments, figure, machine, print_header, print_row, size

import gpuboson as gb
from gpuboson._selftest.haar_shots import haar_plan

SIZES = [(16, 32), (24, 48), (28, 28)]
WORK_PER_ROUND = 1e9  # a few tenths of a second on two cores

# It uses only what every release has. Each line of input gives a seed and the shots.
SERVER = """if True:
    import hashlib, sys, time
    import numpy as np
    import gpuboson as gb
    backend, precision = sys.argv[1:]
    print(gb.__version__, flush=True)
    for line in sys.stdin:
        seed, shots = map(int, line.split())
        sampler = gb.Sampler(np.load("matrix.npy"), rng=seed, backend=backend, precision=precision)
        started = time.perf_counter()
        modes = sampler.sample(shots).modes
        seconds = time.perf_counter() - started
        print(seconds, hashlib.sha256(modes.astype("<i8").tobytes()).hexdigest(), flush=True)
    """


class Version:
    """A running process of one version."""

    def __init__(self, process: subprocess.Popen[str]) -> None:
        self._process = process
        self.name = self._answer()[0]

    def time(self, seed: int, shots: int) -> tuple[float, str]:
        """Returns the seconds for a shot, and a hash of the shots."""
        print(seed, shots, file=self._process.stdin, flush=True)
        seconds, digest = self._answer()
        return float(seconds) / shots, digest

    def _answer(self) -> list[str]:
        return self._process.stdout.readline().split() or sys.exit(
            f"{self._process.args[0]} failed"
        )


@contextlib.contextmanager
def running(python: str, folder: Path, engine: list[str]) -> Iterator[Version]:
    """Starts a version in `folder`, where no source tree can stand in for the installed package."""
    command = [str(Path(python).absolute()) if Path(python).exists() else python, "-c", SERVER]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*command, *engine], cwd=folder, text=True, **pipes) as process:
        yield Version(process)


def compare(versions: list[Version], shots: int, rounds: int) -> list[str]:
    """Returns the cells of one row, for the matrix in matrix.npy. Round 0 is only a warm-up."""
    times: dict[Version, list[float]] = {version: [] for version in versions}
    for seed in range(rounds + 1):
        found = {v: v.time(seed, shots) for v in versions[:: -1 if seed % 2 else 1]}
        assert len({digest for _, digest in found.values()}) == 1, "the versions' shots differ"
        for version, (seconds, _) in found.items():
            times[version].append(seconds)
    ours, theirs = (np.array(times[version][1:]) for version in versions)
    ratios = ours / theirs
    return [
        *(figure(1e3 * each.mean()) for each in (ours, theirs)),
        f"{statistics.median(ratios):.0%}",
        "{:.0%} to {:.0%}".format(*np.quantile(ratios, [0.25, 0.75])),
    ]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument(
        "python", nargs="?", help="the other version's Python; by default, this one"
    )
    parser.add_argument("--sizes", type=size, nargs="+", default=SIZES, metavar="PHOTONS/MODES")
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--backend", default="cpu", choices=["cpu", "cuda", "numpy"])
    parser.add_argument("--precision", default="double", choices=["double", "mixed"])
    parser.add_argument("--work", type=float, default=WORK_PER_ROUND, help="of each round")
    options = parser.parse_args()
    if options.tiny:
        options.sizes, options.rounds, options.work = [(8, 16)], 2, 1e6
    print(machine())
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        engine = [options.backend, options.precision]
        start = functools.partial(running, folder=folder, engine=engine)
        pythons = sys.executable, options.python or sys.executable
        ours, theirs = versions = [stack.enter_context(start(python)) for python in pythons]
        print_header(
            *("Photons, modes", "Shots a call", f"This version ({ours.name}), ms"),
            *(f"The other ({theirs.name}), ms", "Median share of its time", "Quartiles"),
        )
        for photons, modes in options.sizes:
            np.save(folder / "matrix.npy", gb.haar_unitary(modes, columns=photons, rng=1))
            shots = max(1, round(options.work / haar_plan(photons, modes).work))
            cells = compare(versions, shots, options.rounds)
            print_row([f"{photons}, {modes}", f"{shots:,}", *cells])


if __name__ == "__main__":
    main()
