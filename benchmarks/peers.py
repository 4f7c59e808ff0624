"""Times gpuboson and its peers (Perceval, Piquasso and The Walrus), and prints the ratios.

Both sides get the same matrices and cores, and each peer is called by its fastest method. Set-up is
left out on both sides, except in the small calls: there each call has a new matrix, so set-up is
most of the job.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import exqalibur
import numpy as np
import perceval as pcvl
from timing import Job, arguments, figure, machine, print_header, print_row, take_turns

import gpuboson as gb
from gpuboson._base.cores import usable_cores
from gpuboson._base.types import Complexes
from gpuboson._engines.cuda.card import Card
from gpuboson._engines.cuda.engine import INSTRUCTIONS_PER_WORK_UNIT
from gpuboson._engines.cuda.moment_sums import term_instructions
from gpuboson._engines.cuda.probe import open_cards
from gpuboson._sums.plan import MatrixOutline, plan_shot


@dataclass
class Side:
    """One side of a comparison: a job that makes `count` results, such as shots."""

    job: Job
    count: int = 1


@dataclass
class Case:
    """One row of the table: our side on each engine and precision, and the peer's."""

    name: str
    ours: Side
    peer: str
    peer_calls: list[Side]  # the methods of calling the peer, of which the fastest counts
    mixed: Side | None = None
    cuda: Side | None = None
    arithmetic: float = 0  # the floating-point instructions for one result, on a GPU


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

    def ours(backend: str, precision: str = "double") -> Side:
        sampler = gb.Sampler(matrix, photons, rng=1, backend=backend, precision=precision)
        sampler.sample(1)  # a GPU compiles its kernels
        return Side(lambda: sampler.sample(shots), shots)

    name = f"{photons} photons, {modes} modes, {shots:,} a call"
    case = Case(name, ours("cpu"), peer, [PEERS[peer](matrix, photons, shots)])
    case.mixed = ours("cpu", "mixed") if photons >= 16 else None
    if cards():
        case.cuda = ours("cuda")
        case.arithmetic = (
            INSTRUCTIONS_PER_WORK_UNIT * plan_shot(MatrixOutline.dense(modes), photons, True).work
        )
    return case


def permanent(n: int) -> Case:
    matrix = np.ascontiguousarray(gb.haar_unitary(2 * n, rng=1)[:n, :n])
    peer_calls = [
        Side(lambda method=method: exqalibur.permanent_cx(matrix, method))
        for method in ("glynn", "ryser")
    ]
    case = Case(
        f"{n} x {n} permanent",
        Side(lambda: gb.permanent(matrix, backend="cpu")),
        "Perceval",
        peer_calls,
    )
    if cards():
        case.cuda, case.arithmetic = (
            Side(lambda: gb.permanent(matrix, backend="cuda")),
            term_instructions(n, 0) * 2 ** (n - 1),
        )
    return case


def probabilities(photons: int, modes: int, count: int) -> Case:
    matrix, state = gb.haar_unitary(modes, rng=1), [1] * photons + [0] * (modes - photons)
    shots = gb.sample(matrix, photons, shots=count, rng=1)
    outputs, columns = shots.occupations, np.ascontiguousarray(matrix[:, :photons])
    naive, states = (
        pcvl.NaiveBackend(),
        [pcvl.BasicState(s) for s in outputs[: count // 10].tolist()],
    )
    naive.set_circuit(pcvl.Unitary(pcvl.Matrix(matrix)))
    naive.set_input_state(pcvl.BasicState(state))
    peer_calls = [  # the bare permanents, without the factorials, and Perceval's own interface
        Side(
            lambda: [exqalibur.permanent_cx(block, "glynn") for block in columns[shots.modes]],
            count,
        ),
        Side(lambda: [naive.probability(output) for output in states], len(states)),
    ]
    ours = Side(lambda: gb.probability(matrix, photons, outputs, backend="cpu"), count)
    return Case(
        f"`probability`, {count:,} outputs of {photons} photons", ours, "Perceval", peer_calls
    )


def slos(photons: int, modes: int) -> Callable[[Complexes], object]:
    """Returns the function behind Perceval's `all_prob`. It keeps its tables between matrices."""
    backend = exqalibur.SLOS_V3()
    state = exqalibur.FockState([1] * photons + [0] * (modes - photons))

    def all_probabilities(matrix: Complexes) -> list[float]:
        backend.set_unitary(matrix)
        backend.set_input_state(state)
        return backend.all_probabilities()

    return all_probabilities


def slos_layers(photons: int, modes: int) -> Callable[[Complexes], object]:
    """Returns the same from exqalibur's layers, which write into arrays and make no list."""
    spaces = [exqalibur.FSArray(modes, k) for k in range(photons + 1)]
    layers = [exqalibur.FSMap(spaces[k + 1], spaces[k], True) for k in range(photons)]
    amplitudes = [np.ones((space.count(), 1), complex) for space in spaces]
    factorials = np.ones(spaces[-1].count())
    exqalibur.all_prob_normalize_output(factorials, spaces[-1])

    def all_probabilities(matrix: Complexes) -> object:
        for k, layer in enumerate(layers):
            layer.compute_slos_layer(matrix, modes, k, amplitudes[k + 1], amplitudes[k])
        return abs(amplitudes[-1][:, 0]) ** 2 * factorials

    return all_probabilities


def full_distribution(photons: int, modes: int) -> Case:
    matrices = ensemble(modes, 3)
    routes = slos(photons, modes), slos_layers(photons, modes)
    expected = np.sort(list(gb.distribution(matrices[0], photons).values()))
    assert all(np.allclose(np.sort(route(matrices[0])), expected) for route in routes)
    return Case(
        f"`distribution`, {photons} photons, {modes} modes",
        calls_of(lambda matrix: gb.distribution(matrix, photons), matrices),
        "Perceval",
        [calls_of(route, matrices) for route in routes],
    )


def through_processor(
    backend: object, matrix: Complexes, photons: int, shots: int, **noise: float
) -> Side:
    model = pcvl.NoiseModel(**noise) if noise else None
    processor = pcvl.Processor(backend, pcvl.Unitary(pcvl.Matrix(matrix)), noise=model)
    processor.min_detected_photons_filter(0)
    processor.with_input(pcvl.BasicState([1] * photons + [0] * (len(matrix) - photons)))
    return Side(lambda: processor.samples(shots), shots)


def noisy(photons: int, modes: int, shots: int) -> Case:
    matrix, noise = (
        gb.haar_unitary(modes, rng=1),
        {"transmittance": 0.7, "indistinguishability": 0.9},
    )
    sampler = gb.Sampler(matrix, photons, rng=1, noise=gb.Noise(**noise), backend="cpu")
    peer = through_processor("CliffordClifford2017", matrix, photons, shots, **noise)
    name = f"{photons} photons, {modes} modes, transmittance 0.7, V = 0.9"
    return Case(name, Side(lambda: sampler.sample(shots), shots), "Perceval", [peer])


def as_backend(photons: int, modes: int, shots: int) -> Case:
    job = gb.haar_unitary(modes, rng=1), photons, shots
    ours = through_processor(gb.perceval.Backend(backend="cpu"), *job)
    name = f"As Perceval's backend, {photons} photons, {modes} modes"
    return Case(name, ours, "Perceval", [through_processor("CliffordClifford2017", *job)])


def ensemble(size: int, count: int) -> list[Complexes]:
    return [gb.haar_unitary(size, rng=seed) for seed in range(count)]


def calls_of(call: Callable[[Complexes], object], matrices: list[Complexes]) -> Side:
    """Returns the side that makes one call for each matrix."""
    call(matrices[0])  # it may import or compile
    return Side(lambda: [call(matrix) for matrix in matrices], len(matrices))


def small_samples(photons: int, modes: int, shots: int, calls: int) -> Case:
    matrices = ensemble(modes, calls)
    state = exqalibur.FockState([1] * photons + [0] * (modes - photons))
    reused = exqalibur.Clifford2017()

    def peer(matrix: Complexes, sampler: Any) -> object:
        sampler.set_unitary(matrix)
        sampler.set_input_state(state)
        return sampler.samples(shots)

    ours = calls_of(lambda matrix: gb.sample(matrix, photons, shots=shots), matrices)
    peer_calls = [
        calls_of(lambda matrix: peer(matrix, exqalibur.Clifford2017()), matrices),
        calls_of(lambda matrix: peer(matrix, reused), matrices),
    ]
    name = f"`sample`, a new matrix each call, {photons} photons, {modes} modes, {shots} shots"
    return Case(name, ours, "Perceval", peer_calls)


def one_probability(photons: int, modes: int, calls: int) -> Case:
    matrices = ensemble(modes, calls)
    state, output = [1] * photons + [0] * (modes - photons), [1, 0] * photons
    fock_states = pcvl.BasicState(state), pcvl.BasicState(output)
    naive = pcvl.NaiveBackend()

    def peer(matrix: Complexes) -> float:
        naive.set_circuit(pcvl.Unitary(pcvl.Matrix(matrix)))
        naive.set_input_state(fock_states[0])
        return naive.probability(fock_states[1])

    ours = calls_of(lambda matrix: gb.probability(matrix, photons, output), matrices)
    name = f"`probability`, a new matrix each call, one output of {photons} photons, {modes} modes"
    return Case(name, ours, "Perceval", [calls_of(peer, matrices)])


def small_permanents(n: int, count: int, as_stack: bool) -> Case:
    import thewalrus

    matrices = ensemble(n, count)
    peer_calls = [
        calls_of(functools.partial(thewalrus.perm, method=method), matrices)
        for method in ("bbfg", "ryser")
    ]
    if not as_stack:
        return Case(
            f"One {n} x {n} permanent", calls_of(gb.permanent, matrices), "The Walrus", peer_calls
        )
    stack = np.array(matrices)
    ours = Side(lambda: gb.permanent(stack), count)
    return Case(f"A stack of {count:,} {n} x {n} permanents", ours, "The Walrus", peer_calls)


def cases(tiny: bool) -> Iterator[Callable[[], Case]]:
    def size(full: int, small: int) -> int:
        return small if tiny else full

    yield lambda: sampling(4, 16, "Perceval", size(400_000, 100))
    yield lambda: sampling(10, 100, "Perceval", size(20_000, 10))
    yield lambda: sampling(size(20, 16), 256, "Perceval", size(24, 2))
    yield lambda: sampling(size(24, 8), 256, "Perceval", 1)
    yield lambda: sampling(size(24, 6), size(24, 6), "Piquasso", size(10, 2))
    yield lambda: permanent(size(26, 8))
    yield lambda: probabilities(12, 144, size(10_000, 20))
    yield lambda: full_distribution(size(6, 2), 16)
    yield lambda: noisy(size(20, 6), 60, size(1000, 10))
    yield lambda: as_backend(size(20, 6), 256, size(50, 5))
    yield lambda: small_samples(4, 8, 10, size(1000, 5))
    yield lambda: one_probability(6, 12, size(1000, 5))
    yield lambda: small_permanents(8, size(5000, 5), as_stack=False)
    yield lambda: small_permanents(8, size(5000, 5), as_stack=True)


@functools.cache
def cards() -> list[Card]:
    try:
        return open_cards(None)
    except gb.BackendError:
        return []


def measure(case: Case, rounds: int) -> list[str]:
    sides = {
        "ours": case.ours,
        "mixed": case.mixed,
        "cuda": case.cuda,
        **dict(enumerate(case.peer_calls)),
    }
    jobs = {name: side.job for name, side in sides.items() if side}
    seconds_each = {
        name: time / sides[name].count for name, time in take_turns(jobs, rounds).items()
    }
    peer = min(seconds_each[index] for index in range(len(case.peer_calls)))
    ratios = {name: f"{figure(peer / time)}x" for name, time in seconds_each.items()}
    cuda = "" if cards() else "no GPU"
    if case.cuda:
        share = case.arithmetic / seconds_each["cuda"] / sum(card.peak() for card in cards())
        cuda = f"{ratios['cuda']}, {share:.0%} of peak"
    ours = figure(1e3 * seconds_each["ours"])
    return [
        case.name,
        ours,
        case.peer,
        figure(1e3 * peer),
        ratios["ours"],
        ratios.get("mixed", ""),
        cuda,
    ]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--only", type=int, nargs="+", metavar="ROW", help="counted from 0")
    options = parser.parse_args()
    exqalibur.Config.compute_max_thread_count = usable_cores()
    packages = "perceval-quandela", "piquasso", "thewalrus"
    print(f"{machine()};", ", ".join(f"{name} {version(name)}" for name in packages))
    print("GPUs:", ", ".join(map(str, cards())) or "none, so the CUDA engine is not timed")
    print_header("Job", "Ours, ms each", "Peer", "Peer, ms each", "Ratio", "Mixed", "CUDA")
    for row, make in enumerate(cases(options.tiny)):
        if not options.only or row in options.only:
            print_row(measure(make(), 1 if options.tiny else options.rounds))


if __name__ == "__main__":
    main()
