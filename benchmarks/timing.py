"""What the benchmarks share: alternating timed runs, tables, and a line about the machine."""

import argparse
import statistics
import time
from collections.abc import Callable, Iterable, Mapping

from gpuboson._base.cores import usable_cores
from gpuboson._base.progress import duration
from gpuboson._engines.cpu import CpuEngine
from gpuboson._selftest.machine import processor_name

Job = Callable[[], object]


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--tiny", action="store_true", help="small sizes, to check that it runs")
    return parser


def size(text: str) -> tuple[int, int]:
    """Reads an argument such as 16/32, which gives the photons and the modes."""
    photons, modes = map(int, text.split("/"))
    if not 2 <= photons <= modes:
        raise argparse.ArgumentTypeError("give at least 2 photons, and at least as many modes")
    return photons, modes


def seconds(job: Job) -> float:
    started = time.perf_counter()
    job()
    return time.perf_counter() - started


def take_turns(jobs: Mapping[str, Job], rounds: int) -> dict[str, float]:
    """Runs the jobs one after another, `rounds` times, and returns the median time of each.

    Taking turns makes a slow spell of the machine affect all the jobs equally.
    """
    times = [{name: seconds(job) for name, job in jobs.items()} for _ in range(rounds)]
    return {name: statistics.median(by_job[name] for by_job in times) for name in jobs}


def machine() -> str:
    """Returns the CPU's name, its usable cores and the instruction set of the vector engine."""
    return f"{processor_name()}, {usable_cores()} cores, {CpuEngine(1).instruction_set}"


def print_header(*names: str) -> None:
    """Starts a Markdown table, fit to paste into the docs."""
    print()
    print_row(names)
    print("|" + "---|" * len(names))


def print_row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def figure(value: float) -> str:
    """Formats a number to three significant digits, or to a whole number, without an exponent."""
    return (
        f"{value:,.0f}" if value >= 100 else f"{float(f'{value:.3g}'):.10f}".rstrip("0").rstrip(".")
    )


def time_text(seconds: float) -> str:
    rounded = float(f"{seconds:.2g}")
    for unit, length in ("ns", 1e-9), ("µs", 1e-6), ("ms", 1e-3):
        if round(rounded / length) < 1000:
            return f"{rounded / length:g} {unit}"
    return duration(seconds)
