"""Counts what the CUDA engine asks of a card, and works out the least time on three real ones.

Short shots run on the virtual GPU of tests/cuda, and long ones are worked out from the machine
code. No GPU time is measured. It needs the `test` extra.
"""

import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import sass
from timing import arguments, figure, machine, print_header, print_row

import gpuboson as gb
from gpuboson._base.progress import duration
from gpuboson._engines.cuda import modules

ROOT = Path(__file__).parent.parent
sys.path.append(str(ROOT))

from tests.cuda.virtual_gpu import Counts, Gpu, counted, entries, plug  # noqa: E402


class RealCard(NamedTuple):
    """A GPU as its data sheet describes it, at the boost clock."""

    name: str
    architecture: int
    processors: int
    hertz: float
    double_lanes: int  # results in double, per clock cycle and multiprocessor
    link_bytes: float  # per second, over PCI Express

    def seconds(self, counts: Counts, downloaded: float = 0) -> float:
        """Returns the least time. A multiprocessor issues four warp instructions per cycle."""
        clocks = max(counts.total / 4, counts.double * 32 / self.double_lanes)
        return max(clocks / self.processors / self.hertz, downloaded / self.link_bytes)


CARDS = [
    RealCard("A100", 80, 108, 1.41e9, 32, 32e9),
    RealCard("H100 SXM", 90, 132, 1.98e9, 64, 64e9),
    RealCard("RTX 4090", 89, 128, 2.52e9, 2, 32e9),
]

# Photons, modes, and the shots to count: enough to fill a card of one multiprocessor.
SHORT_JOBS = [(4, 16, 1024), (10, 100, 512), (12, 144, 256), (16, 256, 128), (20, 2000, 16)]

FIRST_JOB = """if True:
    import sys, time
    from tests.cuda.virtual_gpu import Gpu, plug
    plug(Gpu(processors=108))
    import cupy, numpy as np
    from gpuboson._engines.cuda import batch, card, modules, probe, shot_arrays
    from gpuboson._sums.plan import MatrixOutline, plan_shot
    own = card.Card(cupy, 0)
    matrix = shot_arrays.CardMatrix(own, np.ones((900, 30)))
    plan = plan_shot(MatrixOutline.dense(900), 30, looks_ahead=True)
    started = time.perf_counter()
    probe.load_own_nvrtc(cupy)
    own.compile([modules.PROBE])
    own.compile(batch.modules_of(matrix, plan, False, int(sys.argv[1])))
    print(time.perf_counter() - started)
    """


def time_text(seconds: float) -> str:
    for unit, length in ("ns", 1e-9), ("µs", 1e-6), ("ms", 1e-3):
        if seconds < 1000 * length:
            return f"{float(f'{seconds / length:.2g}'):g} {unit}"
    return duration(seconds)


def host_seconds(photons: int, modes: int, shots: int) -> float:
    """Returns the host's time for each shot, beside an H100 whose kernels do nothing."""
    driver = plug(Gpu(90, 132, 1_980_000, 64, 128, memory=2**36))
    sampler = gb.Sampler(gb.haar_unitary(modes, columns=photons, rng=1), rng=1, backend="cuda")
    decode = driver.decode

    def idle(*kernel: str) -> SimpleNamespace:
        return SimpleNamespace(**vars(decode(*kernel)), run=lambda *_: Counts())

    driver.decode = functools.cache(idle)
    times = []
    for _ in range(3):
        started = time.perf_counter() - driver.seconds
        sampler.sample(shots)
        times.append(time.perf_counter() - driver.seconds - started)
    driver.decode = decode
    return min(times) / shots


def print_short_job(photons: int, modes: int, shots: int, timed_shots: int) -> None:
    """Prints one shot's counts on the virtual GPU, and the least times that they imply."""
    driver = plug(Gpu(processors=1, kilohertz=10**8))
    sampler = gb.Sampler(gb.haar_unitary(modes, columns=photons, rng=1), rng=1, backend="cuda")
    uploads = []
    for count in shots, shots // 2, shots:  # the first uploads the matrix and the tables
        driver.log.clear()
        sampler.sample(count)
        uploads.append(sum(entries(driver, "upload")))
    each = Counts(*(count / shots for count in counted(driver)))
    uploaded = (uploads[2] - uploads[1]) / (shots - shots // 2)
    downloaded = sum(entries(driver, "download")) / shots
    print_row(
        [
            *(f"{photons}, {modes:,}", figure(each.total), figure(each.double), f"{uploaded:.0f}"),
            len(entries(driver, "wait")),
            *(time_text(card.seconds(each, downloaded)) for card in CARDS),
            time_text(host_seconds(photons, modes, timed_shots)),
        ]
    )


def print_long_shot(photons: int) -> None:
    """Prints one shot's instructions, counted in the machine code, and the least times."""
    ours, by_row_signs = (sass.shot_instructions(photons, 80, ahead) for ahead in (True, False))
    kernel = modules.moments_kernel(float32=False)
    spills = sum(sass.compile_kernel(kernel, card.architecture).stack_bytes for card in CARDS)
    times = []
    for card in CARDS:
        warps = sass.shot_instructions(photons, card.architecture, looks_ahead=True) / 32
        times.append(time_text(card.seconds(Counts(warps, warps))))
    print_row([photons, f"{ours:.2e}", f"{ours / by_row_signs:.0%}", spills, *times])


def compile_seconds(shots: int) -> float:
    """Returns the time to compile a first job's machine code for an A100, in a new process."""
    with tempfile.TemporaryDirectory() as cache:
        variables = {**os.environ, "CUPY_CACHE_DIR": cache, "CUPY_COMPILE_WITH_PTX": "0"}
        command = [sys.executable, "-c", FIRST_JOB, str(shots)]
        return float(subprocess.check_output(command, cwd=ROOT, env=variables))


def main() -> None:
    tiny = arguments(__doc__).parse_args().tiny
    names = [card.name for card in CARDS]
    print(machine())
    print_header(
        *("Photons, modes", "Warp instructions", "Of them FP64", "Bytes uploaded"),
        *("Waits per batch", *names, "Host"),
    )
    for photons, modes, shots in SHORT_JOBS[: 1 if tiny else None]:
        print_short_job(photons, modes, shots, shots if tiny else 2 ** (26 - photons // 2))
    print_header("Photons", "FP64 instructions", "Against row signs", "Spills", *names)
    for photons in [16] if tiny else [32, 40, 48, 50]:
        print_long_shot(photons)
    print_header("First job of 30 photons", "Seconds to compile")
    for shots in [1] if tiny else [1, 100]:
        times = sorted(compile_seconds(shots) for _ in range(1 if tiny else 5))
        print_row([f"{shots} at a time", figure(times[len(times) // 2])])


if __name__ == "__main__":
    main()
