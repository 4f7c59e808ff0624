"""Times superposed inputs: large ones against one Fock state, and small ones against Perceval."""

import functools
import itertools

import numpy as np
import perceval as pcvl
from comparisons.case import Case, Side, Times, measure
from perceval.simulators import Simulator
from timing import arguments, figure, machine, print_header, print_row, take_turns, time_text

import gpuboson as gb
from gpuboson._base.cores import usable_cores

State = tuple[int, ...]
TERMS = 16


def kinds(photons: int) -> dict[str, list[State]]:
    """Returns the terms of several superpositions, from those that share the most photons down."""
    n, rng = photons, np.random.default_rng(1)
    qubits = itertools.product([(1, 0), (0, 1)], repeat=4)
    return {
        f"{n} of {n + 1} modes": list(map(tuple, 1 - np.eye(n + 1, dtype=int)[:TERMS])),
        f"4 qubits and {n - 4} common photons": [(1,) * (n - 4) + sum(x, ()) for x in qubits],
        f"{n - 2} common photons, and 2 of each term's own": [
            (1,) * (n - 2) + tuple(own) for own in np.eye(TERMS, dtype=int).repeat(2, axis=1)
        ],
        f"Random halves of {2 * n} modes": [
            tuple(rng.permutation([0, 1] * n)) for _ in range(TERMS)
        ],
        "Disjoint": list(map(tuple, np.eye(TERMS, dtype=int).repeat(n, axis=1))),
        "GHZ": [(1, 0) * n, (0, 1) * n],
    }


def with_random_phases(states: list[State]) -> gb.Superposition:
    phases = np.exp(2j * np.pi * np.random.default_rng(2).random(len(states)))
    return gb.Superposition(dict(zip(states, phases / len(states) ** 0.5, strict=True)))


def against_fock(photons: int, shots: int, threads: int, rounds: int) -> None:
    columns = "Terms", "Modes", "A shot", "One term's shot", "Ratio"
    print_header(f"Terms of {photons} photons, threads={threads}", *columns)
    for name, states in kinds(photons).items():
        for modes in sorted({len(states[0]), max(256, len(states[0]))}):
            matrix = gb.haar_unitary(modes, columns=len(states[0]), rng=1)
            sample = functools.partial(gb.sample, matrix, shots=shots, rng=1, threads=threads)
            inputs = {"all": with_random_phases(states), "one": states[0]}
            jobs = {key: functools.partial(sample, state) for key, state in inputs.items()}
            whole, one = take_turns(jobs, rounds).values()
            times = time_text(whole / shots), time_text(one / shots)
            print_row([name, len(states), modes, *times, figure(whole / one)])


def bell_pairs(pairs: int, modes: int, shots: int) -> Case:
    """Perceval is right for such an input only if it draws from its exact probabilities."""
    halves = itertools.product([(1, 0, 1, 0), (0, 1, 0, 1)], repeat=pairs)
    states = [sum(parts, ()) + (0,) * (modes - 4 * pairs) for parts in halves]
    ours = gb.Superposition(dict.fromkeys(states, len(states) ** -0.5))
    theirs = pcvl.StateVector()
    for state in states:
        theirs += pcvl.StateVector(pcvl.BasicState(state))
    theirs.normalize()
    matrix = gb.haar_unitary(modes, rng=1)
    circuit = pcvl.Unitary(pcvl.Matrix(matrix))

    def by_processor() -> pcvl.BSSamples:
        processor = pcvl.Processor("SLOS", circuit)
        processor.with_input(theirs)
        processor.min_detected_photons_filter(0)
        return processor.probs()["results"].sample(shots)

    def by_simulator(backend: str) -> pcvl.BSSamples:
        simulator = Simulator(pcvl.BackendFactory.get_backend(backend))
        simulator.set_circuit(circuit)
        return simulator.probs(theirs).sample(shots)

    def agree(drawn: gb.Samples, others: pcvl.BSSamples) -> bool:
        """Compares the mean log-probabilities of the shots, which a mixture would lower."""
        theirs = np.log(gb.probability(matrix, ours, [list(state) for state in others]))
        error = theirs.std() * (2 / shots) ** 0.5
        return bool(abs(np.log(drawn.probabilities).mean() - theirs.mean()) < 5 * error)

    peer_calls = {"`Processor.probs`": Side(by_processor)}
    for backend in "SLOS", "SLAP", "Naive":
        peer_calls[f"`Simulator.probs`, {backend}"] = Side(functools.partial(by_simulator, backend))
    name = f"{shots:,} shots of {pairs} Bell pair{'s' * (pairs > 1)} in {modes} modes"
    return Case(name, Side(lambda: gb.sample(matrix, ours, shots=shots)), peer_calls, agree)


def main() -> None:
    tiny = arguments(__doc__).parse_args().tiny
    print(machine())
    for photons, shots in [(8, 20)] if tiny else [(16, 2000), (22, 20)]:
        for threads in sorted({1, usable_cores()}):
            against_fock(photons, shots, threads, 1 if tiny else 5)
    print_header("Job", *Times.HEADER)
    small = [(1, 4, 100), (1, 4, 10_000), (2, 8, 10_000), (2, 16, 10_000), (3, 12, 10_000)]
    for sizes in small[:1] if tiny else small:
        case = bell_pairs(*sizes)
        print_row([case.name, *measure(case, 1 if tiny else 7).cells()])


if __name__ == "__main__":
    main()
