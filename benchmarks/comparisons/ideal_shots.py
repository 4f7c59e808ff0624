"""Shots of ideal photons.

Where there are few outcomes, a peer's fastest way is to compute the full distribution and draw from
it. exqalibur's `SLAPSampler` is left out: it returns a histogram, not shots, and adds each call's
counts to those of the last.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import exqalibur
import numpy as np

import gpuboson as gb
from comparisons.case import (
    Case,
    MatrixCall,
    Side,
    calls_of,
    cards,
    ensemble,
    first_inputs,
    input_state,
    loops,
    same_mean,
)
from comparisons.distributions import simulators
from gpuboson._base.cores import usable_cores
from gpuboson._base.types import Complexes
from gpuboson._engines.cuda.engine import INSTRUCTIONS_PER_WORK_UNIT
from gpuboson._sums.plan import MatrixOutline, plan_shot

CLIFFORD = "Perceval's `Clifford2017`"
PASSIVE_SIMULATOR = "Piquasso's `PassiveSimulator`"
MOST_LISTED_OUTCOMES = 10**5


def occupations(shots: Iterable[Any]) -> Any:
    """Returns the first few thousand of a peer's shots as an array, to check them."""
    return np.array([list(shot) for shot in itertools.islice(shots, 4000)])


def same_occupations(ours: gb.Samples, theirs: Iterable[Any]) -> bool:
    return same_mean(ours[:4000].occupations, occupations(theirs))


def perceval_shots(matrix: Complexes, state: list[int], shots: int) -> Side:
    sampler = exqalibur.Clifford2017()
    sampler.set_unitary(matrix)
    sampler.set_input_state(exqalibur.FockState(state))
    # Only `sample` shares one shot between threads.
    return Side(lambda: [sampler.sample()] if shots == 1 else sampler.samples(shots), shots)


def piquasso_shots(matrix: Complexes, state: list[int], shots: int) -> Side:
    """Piquasso gains from collisions and repeated inputs. Without them, Perceval is faster."""
    import piquasso as pq

    def run(unitary: Complexes, photons: list[int], count: int) -> object:
        program = pq.Program(
            instructions=[
                pq.NumberState(photons),
                pq.Interferometer(unitary),
                pq.ParticleNumberMeasurement(),
            ]
        )
        simulator = pq.PassiveSimulator(d=len(unitary), config=pq.Config(validate=False))
        return simulator.execute(program, shots=count).samples

    run(gb.haar_unitary(4, rng=0), [1, 1, 1, 0], 2)  # it compiles on first use
    return Side(lambda: run(matrix, state, shots), shots)


PEERS = {"Perceval": perceval_shots, "Piquasso": piquasso_shots}


def clifford(photons: int, modes: int, shots: int, singly: bool) -> MatrixCall:
    """`samples` starts threads, which costs more than a few small shots do."""
    sampler, state = exqalibur.Clifford2017(), input_state(photons, modes)

    def sample(matrix: Complexes) -> object:
        sampler.set_unitary(matrix)
        sampler.set_input_state(state)
        return [sampler.sample() for _ in range(shots)] if singly else sampler.samples(shots)

    return sample


@functools.cache
def all_outcomes(photons: int, modes: int) -> Any:
    return np.array([list(state) for state in exqalibur.FSArray(modes, photons)], np.uint8)


def drawing_from(
    simulator: Callable[[], MatrixCall], photons: int, modes: int, shots: int
) -> MatrixCall:
    probabilities, outcomes = simulator(), all_outcomes(photons, modes)
    rng = np.random.default_rng(1)

    def sample(matrix: Complexes) -> object:
        weights = np.asarray(probabilities(matrix))
        if shots < len(outcomes):
            return outcomes.take(weights.cumsum().searchsorted(rng.random(shots)), axis=0)
        # Shuffling multinomial counts is faster than a search for each of many shots.
        drawn = np.repeat(np.arange(len(outcomes)), rng.multinomial(shots, weights))
        rng.shuffle(drawn)
        return outcomes.take(drawn, axis=0)

    return sample


def listing_samplers(photons: int, modes: int, shots: int) -> dict[str, Callable[[], MatrixCall]]:
    """Returns what sets up each sampler that draws from the full distribution, if that is small."""
    if math.comb(modes + photons - 1, photons) > MOST_LISTED_OUTCOMES:
        return {}
    return {
        f"{name}, drawn by NumPy": functools.partial(drawing_from, simulator, photons, modes, shots)
        for name, simulator in simulators(photons, modes).items()
    }


def samplers(photons: int, modes: int, shots: int) -> dict[str, Callable[[], MatrixCall]]:
    """Returns, by name, what sets up each function from a new matrix to its shots."""
    return {
        CLIFFORD: lambda: clifford(photons, modes, shots, singly=False),
        f"{CLIFFORD}, shot by shot": lambda: clifford(photons, modes, shots, singly=True),
        **listing_samplers(photons, modes, shots),
    }


def one_matrix(photons: int, modes: int, peer: str, shots: int, peer_shots: int = 0) -> Case:
    matrix = gb.haar_unitary(modes, rng=1)

    def ours(backend: str, precision: str = "double") -> Side:
        sampler = gb.Sampler(matrix, photons, rng=1, backend=backend, precision=precision)
        sampler.sample(1)  # a GPU compiles its kernels
        return Side(lambda: sampler.sample(shots), shots)

    name = CLIFFORD if peer == "Perceval" else PASSIVE_SIMULATOR
    peer_calls = {name: PEERS[peer](matrix, first_inputs(photons, modes), peer_shots or shots)}
    for name, set_up in listing_samplers(photons, modes, shots).items():
        peer_calls[name] = Side(functools.partial(set_up(), matrix), shots)
    case = Case(
        f"Shots of {photons}/{modes}, {shots:,} a call", ours("cpu"), peer_calls, same_occupations
    )
    if photons >= 16:
        # exqalibur's `use_single_precision` gains under 5%, so it is no contender even here.
        case.variants["mixed"] = ours("cpu", "mixed")
    if cards():
        case.variants["cuda"] = ours("cuda")
        plan = plan_shot(MatrixOutline.dense(modes), photons, True)
        case.arithmetic = INSTRUCTIONS_PER_WORK_UNIT * plan.work
    return case


def half_filled(photons: int, shots: int, peer_shots: int) -> Case:
    """Returns the case of m = 2n, in which either peer may be the faster.

    Collisions make the cost of our shots and of Piquasso's vary widely, so both need many. Perceval
    takes the same time for each shot, and needs only enough to keep its threads busy.
    """
    modes = 2 * photons
    for_perceval = usable_cores() * -(-peer_shots // (8 * usable_cores()))
    case = one_matrix(photons, modes, "Perceval", shots, for_perceval)
    case.peer_calls[PASSIVE_SIMULATOR] = piquasso_shots(
        gb.haar_unitary(modes, rng=1), first_inputs(photons, modes), peer_shots
    )
    return case


def equally_likely(stack: Complexes, photons: int, ours: Any, theirs: Any) -> bool:
    """Says whether both sides' shots of the first matrices have the same mean log-probability."""
    scores = [
        np.log(gb.probability(matrix, photons, [*ours[b].occupations, *occupations(theirs[b])]))
        for b, matrix in enumerate(stack[:100])
    ]
    return same_mean(*(half.ravel() for half in np.hsplit(np.array(scores), 2)))


def new_matrices(photons: int, modes: int, shots: int, calls: int) -> Case:
    stack = ensemble(modes, calls)
    by_name = samplers(photons, modes, shots)
    return Case(
        f"`sample`, a new matrix each call, {shots} shots of {photons}/{modes}",
        calls_of(lambda matrix: gb.sample(matrix, photons, shots=shots), stack),
        {name: calls_of(set_up(), stack) for name, set_up in by_name.items()},
        functools.partial(equally_likely, stack, photons),
    )


def stack_of_shots(photons: int, modes: int, shots: int, count: int) -> Case:
    stack = ensemble(modes, count)
    peer_calls = {}
    for name, set_up in samplers(photons, modes, shots).items():
        peer_calls |= loops(name, set_up, stack)
    return Case(
        f"`sample`, a stack of {count:,}, {shots} shots each of {photons}/{modes}",
        Side(lambda: gb.sample(stack, photons, shots=shots), count),
        peer_calls,
        functools.partial(equally_likely, stack, photons),
    )
