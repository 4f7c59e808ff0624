"""What a comparison consists of, and how it is checked and timed."""

import functools
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import exqalibur
import numpy as np
from timing import Job, figure, take_turns

import gpuboson as gb
from gpuboson._base.cores import usable_cores
from gpuboson._base.types import Complexes
from gpuboson._engines.cuda.card import Card
from gpuboson._engines.cuda.probe import open_cards

# A peer's call is timed only once if it takes this many times as long as the fastest.
OUT_OF_CONTENTION = 2
# A slow case runs only the rounds that fit into this time, but at least three.
SECONDS_FOR_ROUNDS = 8

MatrixCall = Callable[[Complexes], Any]


@dataclass
class Side:
    """One side of a comparison: a job that makes `count` results, such as shots."""

    job: Job
    count: int = 1


@dataclass
class Case:
    """One row of a table.

    Attributes:
        name: The job.
        ours: Our side.
        peer_calls: The ways to call a peer, by name, of which the fastest counts. The first is the
            usual one, and is reported too.
        agree: Says whether our result and a peer's agree. It runs outside the timing.
        variants: Our side in "mixed" precision or on "cuda".
        arithmetic: The floating-point instructions for one result, on a GPU.
    """

    name: str
    ours: Side
    peer_calls: dict[str, Side]
    agree: Callable[[Any, Any], bool] | None = None
    variants: dict[str, Side] = field(default_factory=dict)
    arithmetic: float = 0


@dataclass
class Times:
    """The seconds for one result, on each side of a case."""

    ours: float
    variants: dict[str, float]
    peer_calls: dict[str, float]

    HEADER = "Ours, ms", "Fastest peer", "Its ms", "Ratio", "Usual call", "Ratio to it"

    def ratio(self, ours: float) -> str:
        return f"{figure(min(self.peer_calls.values()) / ours)}x"

    def cells(self) -> list[str]:
        fastest = min(self.peer_calls, key=self.peer_calls.__getitem__)
        usual = next(iter(self.peer_calls))
        usual_cells = [usual, f"{figure(self.peer_calls[usual] / self.ours)}x"]
        return [
            figure(1e3 * self.ours),
            fastest,
            figure(1e3 * self.peer_calls[fastest]),
            self.ratio(self.ours),
            *(["", ""] if usual == fastest else usual_cells),
        ]

    def every_call(self) -> str:
        return "; ".join(f"{name}: {figure(1e3 * each)}" for name, each in self.peer_calls.items())


def measure(case: Case, rounds: int) -> Times:
    """Checks each peer's result once, and then times us against the calls that could be fastest."""
    ours = case.ours.job()
    each = {}
    for name, side in case.peer_calls.items():
        started = time.perf_counter()
        theirs = side.job()
        each[name] = (time.perf_counter() - started) / side.count
        assert not case.agree or case.agree(ours, theirs), f"{case.name}: {name} disagrees"
        del theirs
    limit = OUT_OF_CONTENTION * min(each.values())
    sides = {"ours": case.ours, **case.variants}
    for index, (name, side) in enumerate(case.peer_calls.items()):
        if index == 0 or each[name] < limit:
            sides[name] = side
    one_round = sum(each.get(name, 0) * side.count for name, side in sides.items())
    rounds = min(rounds, max(3, int(SECONDS_FOR_ROUNDS / one_round)))
    times = take_turns({name: side.job for name, side in sides.items()}, rounds)
    each |= {name: times[name] / side.count for name, side in sides.items()}
    return Times(each.pop("ours"), {name: each.pop(name) for name in case.variants}, each)


@functools.cache
def cards() -> list[Card]:
    try:
        return open_cards(None)
    except gb.BackendError:
        return []


def ensemble(modes: int, count: int) -> Complexes:
    """Returns Haar unitaries, of shape (count, modes, modes)."""
    return gb.haar_unitary(modes, size=count, rng=1)


def first_inputs(photons: int, modes: int) -> list[int]:
    return [1] * photons + [0] * (modes - photons)


def input_state(photons: int, modes: int) -> exqalibur.FockState:
    return exqalibur.FockState(first_inputs(photons, modes))


def calls_of(call: MatrixCall, stack: Complexes) -> Side:
    """Returns the side that makes one call for each matrix."""
    matrices = list(stack)
    call(matrices[0])  # it may import or compile
    return Side(lambda: [call(matrix) for matrix in matrices], len(matrices))


def loop_over(set_up: Callable[[], MatrixCall], stack: Complexes, threads: int = 1) -> list[Any]:
    """Calls what `set_up` returns on each matrix. Each thread sets up once, and takes one part."""

    def run(part: Sequence[Complexes]) -> list[Any]:
        call = set_up()
        return [call(matrix) for matrix in part]

    if threads == 1:
        return run(stack)
    with ThreadPoolExecutor(threads) as pool:
        return [result for part in pool.map(run, np.array_split(stack, threads)) for result in part]


def loops(name: str, set_up: Callable[[], MatrixCall], stack: Complexes) -> dict[str, Side]:
    """Returns a loop over the stack, and the same on threads, which pay if the GIL is released."""
    set_up()(stack[0])  # it may import or compile
    return {
        name: Side(lambda: loop_over(set_up, stack), len(stack)),
        f"{name}, on threads": Side(lambda: loop_over(set_up, stack, usable_cores()), len(stack)),
    }


def close(ours: Any, theirs: Any) -> bool:
    """Says whether two arrays are equal to six digits of their largest entry."""
    return np.allclose(ours, theirs, rtol=0, atol=1e-6 * np.abs(ours).max())


def same_mean(ours: Any, theirs: Any) -> bool:
    """Says whether two samples' means along their first axis are within six standard errors."""
    variance = np.concatenate([ours, theirs]).var(0) * (1 / len(ours) + 1 / len(theirs))
    return bool(np.all((np.mean(ours, 0) - np.mean(theirs, 0)) ** 2 <= 36 * variance))
