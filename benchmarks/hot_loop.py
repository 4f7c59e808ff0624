"""Measures the hot loops against the machine's peak: each instruction set, and each GPU."""

import ctypes
import dataclasses
import functools
import os
import subprocess
import tempfile

import numpy as np
from timing import Job, arguments, figure, machine, print_header, print_row, seconds

import gpuboson as gb
from gpuboson._base.progress import no_progress
from gpuboson._engines.base import Engine
from gpuboson._engines.cpu import instruction_sets
from gpuboson._engines.cuda.layouts import Layout
from gpuboson._engines.cuda.moment_sums import term_instructions
from gpuboson._engines.selector import EngineSelector
from gpuboson._sums.look_ahead import balanced_sum
from gpuboson._sums.row_signs import Kind, RowSignSum

# Twelve independent chains of multiply-adds: the most arithmetic that one core can issue.
PEAK = """
typedef double V __attribute__((vector_size(8 * LANES)));
extern "C" double spin(long steps, double factor) {
  V x[12];
  for (int i = 0; i < 12; ++i) x[i] = V{} + double(i);
  for (long step = 0; step < steps; ++step)
    _Pragma("GCC unroll 12") for (int i = 0; i < 12; ++i) x[i] = x[i] * factor + factor;
  for (int i = 1; i < 12; ++i) x[0] += x[i];
  return x[0][0] + x[0][LANES - 1];
}
"""
TARGETS = {"avx512": (8, "-mavx512f"), "avx2": (4, "-mavx2")}
STEPS = 10**7

# Multiplications, additions and multiply-adds for each column and term at k = 24, counted in
# paired_walk.h, forward_walk.h and moment_walk.h. Intel's cores do all three on the same units.
# AMD's have others for additions, and so can exceed 100%.
OPERATIONS = {"minors": 11.9, "permanent": 4.1, "look-ahead": 4.3}
DEPTH = 4


def peak_job(isa: str) -> Job:
    """Compiles `PEAK` for an instruction set, and returns a call that runs it."""
    lanes, flag = TARGETS[isa]
    with tempfile.TemporaryDirectory() as folder:
        flags = "-O2", "-mfma", flag, f"-DLANES={lanes}", "-shared", "-fPIC", "-xc++"
        subprocess.run(
            ["g++", *flags, "-", "-o", f"{folder}/a.so"], input=PEAK, text=True, check=True
        )
        spin = ctypes.CDLL(f"{folder}/a.so").spin
    return lambda: spin(ctypes.c_long(STEPS), ctypes.c_double(0.5))


def sum_jobs(engine: Engine, k: int) -> dict[str, Job]:
    """Returns a call for each kind of sum. Each adds up 2^(k - 2) terms of k columns."""
    rows = gb.haar_unitary(2 * k, rng=1)[None, : k - 1, :k]
    terms = RowSignSum(
        rows / np.linalg.norm(rows, axis=1), (1,) + (2,) * (k - 2), Kind.MINORS, range(2 ** (k - 2))
    )
    kinds = {
        "minors": Kind.MINORS,
        "minors in float32": Kind.FLOAT_MINORS,
    }
    sums = {name: dataclasses.replace(terms, kind=kind) for name, kind in kinds.items()}
    square = gb.haar_unitary(2 * k, rng=1)[None, :k, :k]
    sums["permanent"] = RowSignSum(square, (*terms.orders, 2), Kind.PERMANENT, terms.terms)
    for name, float32 in ("look-ahead", False), ("look-ahead in float32", True):
        sums[name] = balanced_sum(rows[:, : k - DEPTH], float32)[0].over(terms.terms)
    return {name: functools.partial(engine.add_up, one, no_progress) for name, one in sums.items()}


def best(jobs: dict[str, Job], rounds: int) -> dict[str, float]:
    """Returns each job's least time, since a peak is the best that the machine can do."""
    times = [{name: seconds(job) for name, job in jobs.items()} for _ in range(rounds)]
    return {name: min(one[name] for one in times) for name in jobs}


def main() -> None:
    tiny = arguments(__doc__).parse_args().tiny
    k, rounds = (12, 1) if tiny else (24, 25)
    print(machine())
    print_header("One core", "Sum", "ns per column and term", "Share of the measured FMA peak")
    for isa in filter(TARGETS.__contains__, instruction_sets()):
        os.environ["GPUBOSON_ISA"] = isa
        times = best(
            {**sum_jobs(EngineSelector("cpu", 1).select(), k), "peak": peak_job(isa)}, rounds
        )
        peak = 12 * TARGETS[isa][0] * STEPS / times.pop("peak")
        for name, time in times.items():
            count = OPERATIONS[name.split()[0]] / (2 if "float32" in name else 1)
            each = time / (k * 2 ** (k - 2))
            print_row([isa, f"{name}, k = {k}", figure(1e9 * each), f"{count / each / peak:.0%}"])

    try:
        engine = EngineSelector("cuda", devices=[0]).select()
    except gb.BackendError as error:
        print(f"\nNo GPU is timed: {error}")
        return
    card = engine.cards[0]
    print_header(str(card), "ms", "Share of the peak (the goal is 80%)")
    for k in [12] if tiny else [28, 32, 34]:
        for name, time in best(sum_jobs(engine, k), 3).items():
            if name.startswith("minors"):
                per_term = Layout.of(k).instructions()
            else:
                depth = 0 if name == "permanent" else DEPTH
                per_term = term_instructions(k - depth, depth)
            share = per_term * 2 ** (k - 2) / time / card.peak("float32" in name)
            print_row([f"{name}, k = {k}", figure(1e3 * time), f"{share:.0%}"])


if __name__ == "__main__":
    main()
