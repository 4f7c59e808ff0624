"""Times the sweep on shallow meshes and repeated inputs, against Glynn's formula and a peer.

It writes sweep.png, by default into docs/.
"""

import itertools
import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import exqalibur
import numpy as np
from scaling import peak_megabytes
from timing import arguments, figure, machine, print_header, print_row, seconds, take_turns

import gpuboson as gb
from gpuboson._base.cores import usable_cores
from gpuboson._base.types import Complexes
from gpuboson._sums import shot_planner

COLOURS = "#0072B2", "#009E73", "#E69F00", "#D55E00", "#CC79A7"  # Okabe and Ito's
PLOTTED_PHOTONS = 8, 12, 16, 20, 24, 28, 32, 45, 64, 90, 128, 180, 256, 360, 512


def mesh(modes: int, depth: int) -> Complexes:
    """Layers of Haar-random splitters between neighbouring modes, laid like bricks."""
    matrix = np.eye(modes, dtype=complex)
    rng = np.random.default_rng(1)
    for layer in range(depth):
        for top in range(layer % 2, modes - 1, 2):
            matrix[top : top + 2] = gb.haar_unitary(2, rng=rng) @ matrix[top : top + 2]
    return matrix


class Case(NamedTuple):
    name: str
    matrix: Complexes
    state: list[int]
    shots: int  # of a call that takes some tenths of a second

    @property
    def is_small(self) -> bool:
        """Whether it is quick enough to be timed without the sweep too."""
        return sum(self.state) <= 30


def cases(tiny: bool) -> Iterator[Case]:
    meshes = [(28, 4, 1000), (100, 4, 100), (200, 6, 8), (500, 6, 4)]
    for photons, depth, shots in [(8, 2, 2), (40, 2, 2)] if tiny else meshes:
        name = f"{photons} photons, {2 * photons:,} modes, depth {depth}"
        matrix = mesh(2 * photons, depth)
        yield Case(f"{name}, every other input", matrix, [1, 0] * photons, shots)
        yield Case(f"{name}, the first inputs", matrix, [1] * photons + [0] * photons, shots)
    for state, modes, shots in (
        [([3, 3], 10, 2)] if tiny else [([14] * 2, 100, 2000), ([12] * 4, 80, 200)]
    ):
        matrix = gb.haar_unitary(modes, rng=1)
        yield Case(f"{state} in {modes} modes", matrix, state + [0] * (modes - len(state)), shots)


def without_sweep(matrix: Complexes, state: list[int]) -> gb.Sampler:
    """Returns a sampler that does not look for zeros or repeated inputs."""
    with mock.patch.object(shot_planner, "LEAST_PLANNED_WORK", math.inf):
        return gb.Sampler(matrix, state, rng=1, backend="cpu")


def peer_seconds(case: Case) -> float:
    """Returns the time of one shot, which is too long to measure more than once.

    Piquasso is the faster peer for repeated inputs, and Perceval otherwise.
    """
    # Imported earlier, Perceval would count towards the peak memory that `main` measures.
    from comparisons.ideal_shots import PEERS

    peer = PEERS["Piquasso" if max(case.state) > 1 else "Perceval"]
    return seconds(peer(case.matrix, case.state, 1).job)


def measure(case: Case, rounds: int) -> list[str]:
    name, matrix, state, shots = case
    sampler = gb.Sampler(matrix, state, rng=1, backend="cpu")
    seeds = itertools.count()
    jobs: dict[str, Any] = {
        "many": lambda: sampler.sample(shots),
        "one": lambda: sampler.sample(1),
        "set-up": lambda: gb.sample(matrix, state, rng=next(seeds), backend="cpu"),
    }
    if case.is_small:
        glynn = without_sweep(matrix, state)
        jobs["glynn"] = lambda: glynn.sample(4)
    times = take_turns(jobs, rounds)
    many = times["many"] / shots
    estimate_ratio = gb.estimate(matrix, state, shots=shots, backend="cpu").seconds / times["many"]
    others = [times["glynn"] / 4, peer_seconds(case)] if case.is_small else []
    ratios = [f"{figure(other / many)}x, {figure(other / times['one'])}x" for other in others]
    milliseconds = [figure(1e3 * time) for time in (many, times["one"], times["set-up"])]
    return [name, *milliseconds, *(ratios or ["", ""]), f"{estimate_ratio:.2f}"]


def curve(depth: int | None, most_seconds: float) -> dict[int, float]:
    """Returns {n: seconds a shot} for n photons in 2n modes. No `depth` means a Haar matrix."""
    points = {}
    for photons in PLOTTED_PHOTONS:
        modes = 2 * photons
        matrix = gb.haar_unitary(modes, rng=1) if depth is None else mesh(modes, depth)
        try:
            sampler = gb.Sampler(matrix, [1, 0] * photons, rng=1, backend="cpu")
        except gb.InputError:
            break
        if sampler._job.host_plan.work / 3e9 > most_seconds:
            break
        shots = 4
        while (time := seconds(lambda: sampler.sample(shots))) < most_seconds / 20:  # noqa: B023
            shots *= 4
        points[photons] = time / shots
    return points


def plot(path: Path, most_seconds: float) -> None:
    from matplotlib.figure import Figure

    picture = Figure(figsize=(7, 4.5), layout="constrained")
    axes = picture.subplots()
    lines = [(None, "black"), *zip((16, 12, 8, 4, 2), COLOURS[::-1], strict=True)]
    for depth, colour in lines:
        points = curve(depth, most_seconds)
        label = "no zeros" if depth is None else f"depth {depth}"
        axes.loglog(list(points), list(points.values()), "o-", color=colour, label=label, ms=4)
    ticks = [2**power for power in range(3, 10)]
    axes.set_xticks(ticks, map(str, ticks))
    axes.set_xticks([], minor=True)
    axes.set(xlabel="Photons, one in every other mode", ylabel="Seconds a shot")
    axes.grid(alpha=0.3)
    axes.legend()
    picture.savefig(path, dpi=90)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--folder", type=Path, default=Path(__file__).parents[1] / "docs")
    options = parser.parse_args()
    exqalibur.Config.compute_max_thread_count = usable_cores()
    print(machine())
    with tempfile.TemporaryDirectory() as scratch:
        # First, while this process is small: a child's peak includes the memory that it inherits.
        photons = 20 if options.tiny else 500
        np.save(f"{scratch}/mesh.npy", mesh(2 * photons, 6))
        megabytes = peak_megabytes(f"{scratch}/mesh.npy --photons {photons} --shots 8")
        print(f"Peak memory for the first {photons} inputs at depth 6: {figure(megabytes)} MB")

        print_header(
            "Job",
            "ms a shot, of many",
            "One shot",
            "With set-up",
            "Speed-up from the sweep",
            "Speed-up over the faster peer",
            "`estimate` / real time",
        )
        for case in cases(options.tiny):
            print_row(measure(case, 1 if options.tiny else 7))
        folder = Path(scratch) if options.tiny else options.folder
        plot(folder / "sweep.png", 1e-3 if options.tiny else 5)


if __name__ == "__main__":
    main()
