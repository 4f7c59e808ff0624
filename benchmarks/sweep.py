"""Times the sweep on shallow meshes and repeated inputs, against Glynn's formula and a peer."""

import itertools
import math
import tempfile
from collections.abc import Iterator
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

B: dict[str, Any] = {"backend": "cpu", "algorithm": "b"}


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
        return gb.Sampler(matrix, state, rng=1, **B)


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
    sampler = gb.Sampler(matrix, state, rng=1, **B)
    seeds = itertools.count()
    jobs: dict[str, Any] = {
        "many": lambda: sampler.sample(shots),
        "one": lambda: sampler.sample(1),
        "set-up": lambda: gb.sample(matrix, state, rng=next(seeds), **B),
    }
    if case.is_small:
        glynn = without_sweep(matrix, state)
        jobs["glynn"] = lambda: glynn.sample(4)
    times = take_turns(jobs, rounds)
    many = times["many"] / shots
    estimate_ratio = gb.estimate(matrix, state, shots=shots, **B).seconds / times["many"]
    others = [times["glynn"] / 4, peer_seconds(case)] if case.is_small else []
    ratios = [f"{figure(other / many)}x, {figure(other / times['one'])}x" for other in others]
    milliseconds = [figure(1e3 * time) for time in (many, times["one"], times["set-up"])]
    return [name, *milliseconds, *(ratios or ["", ""]), f"{estimate_ratio:.2f}"]


def main() -> None:
    options = arguments(__doc__).parse_args()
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


if __name__ == "__main__":
    main()
