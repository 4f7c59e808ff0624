"""Measures how the time and the peak memory of a call grow with its stack of matrices.

Each row runs in a fresh process, and reads the resident memory from Linux, so that native
allocations count. The peak includes the stack and the result, but not Python and its modules.
"""

import multiprocessing
import re
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from timing import arguments, figure, machine, print_header, print_row, take_turns

import gpuboson as gb
from gpuboson._base.types import Complexes


def tables(stack: Complexes, photons: int) -> Sequence[Any]:
    table = gb.outcome_table(stack, photons)
    return table.outcomes, table.probabilities


def shots(stack: Complexes, photons: int, count: int) -> Sequence[Any]:
    drawn = gb.sample(stack, photons, shots=count, rng=1)
    return drawn.modes, drawn.probabilities


def moments(stack: Complexes, photons: int) -> Sequence[Any]:
    return gb.mean_occupations(stack, photons), gb.correlations(stack, photons)


# Each job's name, its smaller stack's length, its modes, its function and that one's arguments.
JOBS = [
    ("`outcome_table`, 3/10", 3000, 10, tables, (3,)),
    ("`outcome_table`, 5/20", 200, 20, tables, (5,)),
    ("`sample`, 10 shots each of 4/8", 3000, 8, shots, (4, 10)),
    ("`sample`, 50 shots each of 15/30", 20, 30, shots, (15, 50)),
    ("`mean_occupations` and `correlations`, 4/12", 10_000, 12, moments, (4,)),
]


def resident_bytes(field: str) -> int:
    """Unlike `getrusage`'s peak, these figures leave out the memory of the parent process."""
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measure(path: Path, job: Callable[..., Sequence[Any]], inputs: tuple[int, ...]) -> list[str]:
    job(np.array(np.load(path, mmap_mode="r")[:2]), *inputs)  # it imports the modules that it needs
    before = resident_bytes("VmRSS")
    stack = np.load(path)
    result = sum(array.nbytes for array in job(stack, *inputs))
    peak = resident_bytes("VmHWM") - before
    seconds = take_turns({"ours": lambda: job(stack, *inputs)}, 5)["ours"]
    return [
        figure(1e6 * seconds / len(stack)),
        *(figure(size / 1e6) for size in (stack.nbytes, result, peak)),
        f"{peak / (stack.nbytes + result):.2f}x",
    ]


def main() -> None:
    tiny = arguments(__doc__).parse_args().tiny
    print(machine())
    print_header(
        "Job (photons/modes)",
        "Matrices",
        "µs a matrix",
        "Stack, MB",
        "Result, MB",
        "Peak, MB",
        "Peak / (stack + result)",
    )
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as fresh,
    ):
        path = Path(folder, "stack.npy")
        for name, size, modes, job, inputs in JOBS:
            for count in [3] if tiny else [size, 10 * size]:
                np.save(path, gb.haar_unitary(modes, size=count, rng=1))
                print_row([name, f"{count:,}", *fresh.submit(measure, path, job, inputs).result()])


if __name__ == "__main__":
    main()
