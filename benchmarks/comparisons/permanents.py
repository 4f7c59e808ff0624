"""Permanents, and the probabilities of given outcomes."""

import functools
import math

import exqalibur
import numpy as np
import perceval as pcvl

import gpuboson as gb
from comparisons.case import (
    Case,
    MatrixCall,
    Side,
    calls_of,
    cards,
    close,
    ensemble,
    input_state,
    loop_over,
    loops,
)
from gpuboson._base.cores import usable_cores
from gpuboson._base.types import Complexes, Floats
from gpuboson._engines.cuda.moment_sums import term_instructions

GLYNN = "Perceval's `permanent_cx`"
NAIVE = "Perceval's `NaiveBackend`"


def glynn(matrix: Complexes) -> complex:
    return exqalibur.permanent_cx(matrix, "glynn")


def large(n: int) -> Case:
    """Glynn's formula takes one core in Perceval, so the threaded calls win on enough cores."""
    import piquasso as pq

    matrix = np.ascontiguousarray(gb.haar_unitary(2 * n, rng=1)[:n, :n])
    once = np.ones(n, np.int32)
    case = Case(
        f"{n} x {n} permanent",
        Side(lambda: gb.permanent(matrix, backend="cpu")),
        {
            GLYNN: Side(lambda: glynn(matrix)),
            f"{GLYNN}, Ryser": Side(lambda: exqalibur.permanent_cx(matrix, "ryser")),
            "Piquasso's `permanent`": Side(
                lambda: pq.NumpyConnector().permanent(matrix, once, once)
            ),
        },
        # Ryser's formula loses many digits at this size.
        lambda ours, theirs: np.isclose(ours, theirs, rtol=1e-3, atol=0),
    )
    if cards():
        case.variants["cuda"] = Side(lambda: gb.permanent(matrix, backend="cuda"))
        case.arithmetic = term_instructions(n, 0) * 2 ** (n - 1)
    return case


def small_calls(stack: Complexes) -> dict[str, Side]:
    import thewalrus
    from thewalrus._permanent import perm_bbfg

    return {
        "The Walrus's `perm`": calls_of(thewalrus.perm, stack),
        "The Walrus's `perm_bbfg`": calls_of(perm_bbfg, stack),
        GLYNN: calls_of(glynn, stack),
    }


def small(n: int, calls: int) -> Case:
    stack = ensemble(n, calls)
    return Case(
        f"One {n} x {n} permanent", calls_of(gb.permanent, stack), small_calls(stack), close
    )


def compiled_loop() -> MatrixCall:
    """Returns a parallel Numba loop over The Walrus's kernel, which takes a whole stack."""
    import numba
    from thewalrus._permanent import perm_bbfg

    @numba.njit(parallel=True)
    def permanents(stack: Complexes) -> Complexes:
        results = np.empty(len(stack), np.complex128)
        for index in numba.prange(len(stack)):
            results[index] = perm_bbfg(stack[index])
        return results

    permanents(ensemble(2, 2))  # it compiles
    return permanents


def stack_of_permanents(n: int, count: int) -> Case:
    stack = ensemble(n, count)
    compiled = Side(functools.partial(compiled_loop(), stack), count)
    return Case(
        f"A stack of {count:,} {n} x {n} permanents",
        Side(lambda: gb.permanent(stack), count),
        small_calls(stack)
        | loops(GLYNN, lambda: glynn, stack)
        | {"The Walrus's `perm_bbfg`, in a Numba loop": compiled},
        close,
    )


def many_probabilities(photons: int, modes: int, count: int) -> Case:
    matrix = gb.haar_unitary(modes, rng=1)
    shots = gb.sample(matrix, photons, shots=count, rng=1)
    outputs, columns = shots.occupations, np.ascontiguousarray(matrix[:, :photons])
    factorials = np.array([math.prod(map(math.factorial, row)) for row in outputs.tolist()], float)
    naive = pcvl.NaiveBackend()
    naive.set_circuit(pcvl.Unitary(pcvl.Matrix(matrix)))
    naive.set_input_state(input_state(photons, modes))
    states = [pcvl.BasicState(output) for output in outputs[: count // 10].tolist()]

    def by_permanents(threads: int) -> Floats:
        return np.abs(loop_over(lambda: glynn, columns[shots.modes], threads)) ** 2 / factorials

    return Case(
        f"`probability`, {count:,} outputs of {photons}/{modes}",
        Side(lambda: gb.probability(matrix, photons, outputs, backend="cpu"), count),
        {
            NAIVE: Side(lambda: [naive.probability(state) for state in states], len(states)),
            GLYNN: Side(lambda: by_permanents(1), count),
            f"{GLYNN}, on threads": Side(lambda: by_permanents(usable_cores()), count),
        },
        lambda ours, theirs: close(ours[: len(theirs)], theirs),
    )


def one_probability(photons: int, calls: int) -> Case:
    modes = 2 * photons
    stack, output = ensemble(modes, calls), [1, 0] * photons
    naive, states = pcvl.NaiveBackend(), (input_state(photons, modes), pcvl.BasicState(output))
    rows = np.flatnonzero(output)

    def by_backend(matrix: Complexes) -> float:
        naive.set_circuit(pcvl.Unitary(pcvl.Matrix(matrix)))
        naive.set_input_state(states[0])
        return naive.probability(states[1])

    return Case(
        f"`probability`, a new matrix each call, one output of {photons}/{modes}",
        calls_of(lambda matrix: gb.probability(matrix, photons, output), stack),
        {
            NAIVE: calls_of(by_backend, stack),
            GLYNN: calls_of(lambda matrix: abs(glynn(matrix[rows, :photons])) ** 2, stack),
        },
        close,
    )
