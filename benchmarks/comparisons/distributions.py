"""Full distributions of ideal photons. Every peer lists the outcomes in `outcome_table`'s order."""

import functools
from collections.abc import Callable

import exqalibur
import numpy as np
import perceval as pcvl

import gpuboson as gb
from comparisons.case import (
    Case,
    MatrixCall,
    Side,
    calls_of,
    close,
    ensemble,
    first_inputs,
    input_state,
    loops,
)
from gpuboson._base.types import Complexes, Floats


def all_prob(photons: int, modes: int) -> MatrixCall:
    backend, state = pcvl.SLOSBackend(), input_state(photons, modes)

    def probabilities(matrix: Complexes) -> list[float]:
        backend.set_circuit(pcvl.Unitary(pcvl.Matrix(matrix)))
        return backend.all_prob(state)

    return probabilities


def slos(photons: int, modes: int) -> MatrixCall:
    """Of exqalibur's four strong simulators, only this one keeps its tables between matrices."""
    backend, state = exqalibur.SLOS_V3(), input_state(photons, modes)

    def probabilities(matrix: Complexes) -> list[float]:
        backend.set_unitary(matrix)
        backend.set_input_state(state)
        return backend.all_probabilities()

    return probabilities


def slos_layers(photons: int, modes: int) -> MatrixCall:
    """These are the steps of `all_prob`, without its circuit, its checks and its list."""
    spaces = [exqalibur.FSArray(modes, k) for k in range(photons + 1)]
    layers = [exqalibur.FSMap(spaces[k + 1], spaces[k], True) for k in range(photons)]
    amplitudes = [np.ones((space.count(), 1), complex) for space in spaces]
    factorials = np.ones(spaces[-1].count())
    exqalibur.all_prob_normalize_output(factorials, spaces[-1])

    def probabilities(matrix: Complexes) -> Floats:
        for k, layer in enumerate(layers):
            layer.compute_slos_layer(matrix, modes, k, amplitudes[k + 1], amplitudes[k])
        return abs(amplitudes[-1][:, 0]) ** 2 * factorials

    return probabilities


def piquasso_state(photons: int, modes: int) -> MatrixCall:
    import piquasso as pq

    amplitudes, config = pq.NumpyConnector().calculate_BS_output_state, pq.Config()
    state, no_postselection = np.array(first_inputs(photons, modes)), (np.empty(0, int),) * 2
    return lambda matrix: abs(amplitudes(matrix, state, no_postselection, config)) ** 2


def simulators(photons: int, modes: int) -> dict[str, Callable[[], MatrixCall]]:
    """Returns, by name, what sets up each function from a matrix to all its probabilities."""
    by_name = {
        "Perceval's `all_prob`": all_prob,
        "Perceval's `SLOS_V3`": slos,
        "Perceval's `FSMap`": slos_layers,
        "Piquasso's `calculate_BS_output_state`": piquasso_state,
    }
    return {name: functools.partial(set_up, photons, modes) for name, set_up in by_name.items()}


def one_by_one(photons: int, modes: int, stack: Complexes) -> dict[str, Side]:
    return {name: calls_of(set_up(), stack) for name, set_up in simulators(photons, modes).items()}


def dictionary(photons: int, modes: int, calls: int) -> Case:
    stack = ensemble(modes, calls)
    return Case(
        f"`distribution`, a new matrix each call, {photons}/{modes}",
        calls_of(lambda matrix: gb.distribution(matrix, photons), stack),
        one_by_one(photons, modes, stack),
        lambda ours, theirs: close([p for _, p in sorted(ours[-1].items())[::-1]], theirs[-1]),
    )


def table(photons: int, modes: int, calls: int) -> Case:
    stack = ensemble(modes, calls)
    return Case(
        f"`outcome_table`, a new matrix each call, {photons}/{modes}",
        calls_of(lambda matrix: gb.outcome_table(matrix, photons).probabilities, stack),
        one_by_one(photons, modes, stack),
        close,
    )


def stack_of_tables(photons: int, modes: int, count: int) -> Case:
    stack = ensemble(modes, count)
    peer_calls = {}
    for name, set_up in simulators(photons, modes).items():
        peer_calls |= loops(name, set_up, stack)
    return Case(
        f"`outcome_table`, a stack of {count:,}, {photons}/{modes}",
        Side(lambda: gb.outcome_table(stack, photons).probabilities, count),
        peer_calls,
        lambda ours, theirs: close(ours[::10], theirs[::10]),
    )
