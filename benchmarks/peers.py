"""Times gpuboson beside Perceval and Piquasso, on the same matrices and cores, and prints ratios.

Set-up is left out on both sides, and each peer is called in its fastest way.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.metadata import version

import exqalibur
import numpy as np
from timing import Job, arguments, figure, machine, print_header, print_row, take_turns

import gpuboson as gb
from gpuboson._engines.cores import usable_cores
from gpuboson._types import Complexes


@dataclass
class Side:
    """A job that does `count` units of work, such as shots."""

    job: Job
    count: int = 1


@dataclass
class Case:
    name: str
    ours: Side
    peer: str
    ways: list[Side]  # of calling the peer; the fastest counts


def perceval_shots(matrix: Complexes, photons: int, shots: int) -> Side:
    sampler = exqalibur.Clifford2017()
    sampler.set_unitary(matrix)
    sampler.set_input_state(exqalibur.FockState([1] * photons + [0] * (len(matrix) - photons)))
    return Side(sampler.sample if shots == 1 else lambda: sampler.samples(shots), shots)


def piquasso_shots(matrix: Complexes, photons: int, shots: int) -> Side:
    import piquasso as pq

    def run(unitary: Complexes, state: list[int], count: int) -> object:
        program = pq.Program(
            instructions=[
                pq.NumberState(state),
                pq.Interferometer(unitary),
                pq.ParticleNumberMeasurement(),
            ]
        )
        return pq.PassiveSimulator(d=len(unitary)).execute(program, shots=count).samples

    run(gb.haar_unitary(4, rng=0), [1, 1, 1, 0], 2)  # it compiles on first use
    return Side(lambda: run(matrix, [1] * photons + [0] * (len(matrix) - photons), shots), shots)


PEERS: dict[str, Callable[[Complexes, int, int], Side]] = {
    "Perceval": perceval_shots,
    "Piquasso": piquasso_shots,
}


def sampling(photons: int, modes: int, peer: str, shots: int) -> Case:
    matrix = gb.haar_unitary(modes, rng=1)
    sampler = gb.Sampler(matrix, photons, rng=1, backend="cpu")
    name = f"{photons} photons, {modes} modes, {shots:,} a call"
    ours = Side(lambda: sampler.sample(shots), shots)
    return Case(name, ours, peer, [PEERS[peer](matrix, photons, shots)])


def permanent(n: int) -> Case:
    matrix = np.ascontiguousarray(gb.haar_unitary(2 * n, rng=1)[:n, :n])
    ways = [
        Side(lambda method=method: exqalibur.permanent_cx(matrix, method))
        for method in ("glynn", "ryser")
    ]
    ours = Side(lambda: gb.permanent(matrix, backend="cpu"))
    return Case(f"{n} x {n} permanent", ours, "Perceval", ways)


def cases(tiny: bool) -> Iterator[Callable[[], Case]]:
    def size(full: int, small: int) -> int:
        return small if tiny else full

    yield lambda: sampling(4, 16, "Perceval", size(400_000, 100))
    yield lambda: sampling(10, 100, "Perceval", size(20_000, 10))
    yield lambda: sampling(size(20, 8), 256, "Perceval", size(24, 2))
    yield lambda: sampling(size(24, 8), 256, "Perceval", 1)
    yield lambda: sampling(size(24, 6), size(24, 6), "Piquasso", size(10, 2))
    yield lambda: permanent(size(26, 8))


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--only", type=int, nargs="+", metavar="ROW", help="counted from 0")
    options = parser.parse_args()
    exqalibur.Config.compute_max_thread_count = usable_cores()
    print(f"{machine()}; Perceval {version('perceval-quandela')}, Piquasso {version('piquasso')}")
    print_header("Job", "gpuboson, ms each", "Peer", "Peer, ms each", "Ratio")
    for row, make in enumerate(cases(options.tiny)):
        if options.only and row not in options.only:
            continue
        case = make()
        sides = [case.ours, *case.ways]
        jobs = {str(index): side.job for index, side in enumerate(sides)}
        times = take_turns(jobs, 1 if options.tiny else options.rounds).values()
        ours, *ways = (1e3 * time / side.count for time, side in zip(times, sides, strict=True))
        peer = min(ways)
        print_row([case.name, figure(ours), case.peer, figure(peer), f"{figure(peer / ours)}x"])


if __name__ == "__main__":
    main()
