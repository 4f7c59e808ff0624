"""Times progressive sampling against Algorithm B, on loops, meshes and a splitter.

It writes shallow.png, by default into docs/.
"""

import functools
import math
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from sweep import mesh
from timing import (
    arguments,
    figure,
    machine,
    print_header,
    print_row,
    seconds,
    take_turns,
    time_text,
)

import gpuboson as gb
from gpuboson._base.types import Complexes

COLOURS = "#0072B2", "#009E73", "#E69F00", "#D55E00", "#CC79A7"  # Okabe and Ito's
PLOTTED_PHOTONS = 8, 12, 16, 20, 24, 28, 32, 45, 64, 90, 128, 180, 256, 360, 512
LOOPS = (1,), (1, 1), (1, 3), (1, 2, 4), (1, 3, 9)
DEPTHS = 2, 4, 8, 12, 16
ALGORITHMS = "progressive", "b"
WORK_PER_SECOND = 8e9  # only to leave out the points that would take too long

Circuit = Callable[[int], Complexes]  # builds the matrix of this many modes


def loops(bins: int, lengths: tuple[int, ...]) -> Complexes:
    """Loops whose splitters have uniformly random angles."""
    angles = np.random.default_rng(1).uniform(0, 2 * np.pi, sum(bins - l for l in lengths))
    return gb.circuits.loops(bins, lengths, angles)


def sampler_of(matrix: Complexes, state: list[int], algorithm: str) -> gb.Sampler:
    return gb.Sampler(matrix, state, rng=1, backend="cpu", algorithm=algorithm)


def shots_for(sampler: gb.Sampler, least_seconds: float) -> tuple[int, float]:
    """Returns a number of shots that takes at least so long, and the time that it took."""
    shots = 4
    while (time := seconds(functools.partial(sampler.sample, shots))) < least_seconds:
        shots *= 4
    return shots, time


def cases(tiny: bool) -> Iterator[tuple[str, Complexes, list[int]]]:
    """Yields each job's name, matrix and input."""
    few, many = (12, 40) if tiny else (48, 1000)
    circuits = [(f"Loops {lengths}".replace(",)", ")"), loops(few, lengths)) for lengths in LOOPS]
    circuits += [("Loops (1, 3)", loops(bins, (1, 3))) for bins in (many // 10, 4 * many // 10)]
    circuits += [("A mesh of depth 6", mesh(many, 6))]
    for name, matrix in circuits:
        modes = len(matrix)
        yield f"{name}: {modes // 2} photons in {modes:,} modes", matrix, [1, 0] * (modes // 2)
    yield f"{[many // 10] * 2} on a splitter", mesh(2, 1), [many // 10] * 2


def measure(matrix: Complexes, state: list[int], rounds: int, call_seconds: float) -> list[str]:
    """Returns the cells of one job's row. Algorithm B is left out where it would take hours."""
    jobs: dict[str, Callable[[], object]] = {
        "set-up": lambda: sampler_of(matrix, state, "progressive")
    }
    shots = {}
    for algorithm in ALGORITHMS:
        if gb.estimate(matrix, state, backend="cpu", algorithm=algorithm).seconds < 10:
            sampler = sampler_of(matrix, state, algorithm)
            shots[algorithm] = shots_for(sampler, call_seconds)[0]
            jobs[algorithm] = functools.partial(sampler.sample, shots[algorithm])
    times = take_turns(jobs, rounds)
    own, *other = (times[algorithm] / count for algorithm, count in shots.items())
    by_b = [time_text(other[0]), f"{figure(other[0] / own)}x"] if other else ["", ""]
    return [time_text(times["set-up"]), time_text(own), *by_b]


def curve(circuit: Circuit, algorithm: str, most_seconds: float) -> dict[int, float]:
    """Returns {n: seconds a shot} for n photons in every other input of 2n modes."""
    points = {}
    for photons in PLOTTED_PHOTONS:
        try:
            sampler = sampler_of(circuit(2 * photons), [1, 0] * photons, algorithm)
            if sampler._job.host_plan.work > most_seconds * WORK_PER_SECOND:
                break
            shots, time = shots_for(sampler, most_seconds / 20)
        except gb.InputError:  # a state or a sweep would not fit in memory
            break
        points[photons] = time / shots
    return points


def plot(path: Path, most_seconds: float) -> None:
    from matplotlib.figure import Figure

    picture = Figure(figsize=(10, 4.8), layout="constrained")
    left, right = picture.subplots(1, 2, sharex=True, sharey=True)
    styles = {"progressive": "o-", "b": "s--"}

    def draw(axes: Any, circuit: Circuit, algorithm: str, colour: str, label: str | None) -> None:
        points = curve(circuit, algorithm, most_seconds)
        line = list(points), list(points.values()), styles[algorithm]
        axes.loglog(*line, color=colour, label=label, ms=3)

    draw(left, functools.partial(loops, lengths=LOOPS[-1]), "b", "black", "Algorithm B, (1, 3, 9)")
    for lengths, colour in zip(LOOPS[::-1], COLOURS[::-1], strict=True):
        label = str(lengths).replace(",)", ")")
        draw(left, functools.partial(loops, lengths=lengths), "progressive", colour, label)
    for depth, colour in zip(DEPTHS[::-1], COLOURS[::-1], strict=True):
        circuit = functools.partial(mesh, depth=depth)
        draw(right, circuit, "b", colour, f"depth {depth}")
        draw(right, circuit, "progressive", colour, None)
    ticks = [2**power for power in range(3, 1 + int(math.log2(PLOTTED_PHOTONS[-1])))]
    left.set(title="Loops: progressive sampling", ylabel="Seconds a shot")
    right.set(title="Meshes: the sweep (dashed), progressive (solid)")
    for axes in left, right:
        axes.set_xticks(ticks, map(str, ticks))
        axes.set_xticks([], minor=True)
        axes.set_xlabel("Photons, one in every other mode")
        axes.grid(alpha=0.3)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3, frameon=False)
    picture.savefig(path, dpi=90)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--folder", type=Path, default=Path(__file__).parents[1] / "docs")
    options = parser.parse_args()
    print(machine())
    print_header("Job", "Set-up", "A progressive shot", "A shot by Algorithm B", "Speed-up")
    for name, matrix, state in cases(options.tiny):
        print_row([name, *measure(matrix, state, *((1, 0) if options.tiny else (7, 0.2)))])
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) if options.tiny else options.folder
        plot(folder / "shallow.png", 1e-5 if options.tiny else 2)


if __name__ == "__main__":
    main()
