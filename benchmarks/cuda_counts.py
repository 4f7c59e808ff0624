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

import numpy as np
import sass
from data_sheets import CARDS, H100_PCIE
from timing import arguments, figure, machine, print_header, print_row, size, time_text

import gpuboson as gb
from gpuboson._base.progress import no_progress
from gpuboson._base.stream import Draws, Stream
from gpuboson._base.types import Complexes, Ints
from gpuboson._engines.cuda import modules
from gpuboson._engines.selector import EngineSelector
from gpuboson._selftest.haar_shots import haar_plan, shot_instructions
from gpuboson._sums.row_signs import log_terms

ROOT = Path(__file__).parent.parent
sys.path.append(str(ROOT))

from tests.cuda.virtual_gpu import Counts, Gpu, counted, entries, plug  # noqa: E402

# Photons, modes, and the shots to count: enough to fill a card of one multiprocessor.
SHORT_JOBS = [(4, 16, 1024), (10, 100, 512), (12, 144, 256), (16, 256, 128), (20, 2000, 16)]
# The shots to count at m = 2n and m = n, where the sums with signs on the rows do most of the work.
DENSE_SHOTS = {(14, 28): 128, (16, 32): 128, (16, 16): 128, (20, 40): 32, (20, 20): 32, (24, 24): 8}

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
            *(time_text(card.seconds(each.total, each.double, downloaded)) for card in CARDS),
            time_text(host_seconds(photons, modes, timed_shots)),
        ]
    )


def order_drawn(matrix: Complexes, seed: int, shots: int) -> Ints:
    """Returns the modes of a job's first shots in the order drawn, by running them on the host."""
    modes, photons = matrix.shape
    uniforms = Draws.first_attempts(Stream(seed), range(shots)).stage_uniforms(photons, modes)
    columns = np.tile(np.arange(photons, dtype=np.int32), (shots, 1))
    loaded = EngineSelector("numpy").select().load(matrix)
    batch = loaded.start(haar_plan(photons, modes), columns, uniforms)
    batch.permute()
    sums = [np.zeros(shots, np.int32)]
    for k in range(1, photons + 1):
        batch.draw(k, batch.minors(k, no_progress))
        sums.append(batch.drawn(k).sum(axis=1))
    return np.diff(sums, axis=0).T


def print_dense_job(photons: int, modes: int, shots: int) -> None:
    """Prints one shot's counts on the virtual GPU, beside its terms and frontier.py's model."""
    driver = plug(Gpu(processors=1, kilohertz=10**8))
    matrix = gb.haar_unitary(modes, columns=photons, rng=1)
    sampler = gb.Sampler(matrix, rng=1, backend="cuda")
    driver.log.clear()
    outcomes = sampler.sample(shots).modes
    each = Counts(*(count / shots for count in counted(driver)))
    drawn = order_drawn(matrix, sampler.seed, shots)
    assert np.array_equal(np.sort(drawn), outcomes)
    column_terms = sum(
        k * np.exp(log_terms(np.sort(drawn[:, : k - 1]))).mean() for k in range(2, photons + 1)
    )
    threads = 32 * each.double
    print_row(
        [
            *(f"{photons}, {modes}", shots, figure(each.total), figure(each.double)),
            f"{threads / column_terms:.1f}",
            f"{shot_instructions(drawn, modes).mean() / threads:.0%}",
            time_text(H100_PCIE.seconds(each.total, each.double)),
        ]
    )


def print_dense_jobs(sizes: list[tuple[int, int]], shots: int | None) -> None:
    print_header(
        *("Photons, modes", "Shots", "Warp instructions", "Of them FP64"),
        *("FP64 per column and term", "Share in the model", H100_PCIE.name),
    )
    for one in sizes:
        print_dense_job(*one, shots or DENSE_SHOTS.get(one, 8))


def print_long_shot(photons: int) -> None:
    """Prints one shot's instructions, counted in the machine code, and the least times."""
    ours, by_row_signs = (sass.shot_instructions(photons, 80, ahead) for ahead in (True, False))
    kernel = modules.moments_kernel(float32=False)
    spills = sum(sass.compile_kernel(kernel, card.architecture).stack_bytes for card in CARDS)
    times = []
    for card in CARDS:
        warps = sass.shot_instructions(photons, card.architecture, looks_ahead=True) / 32
        times.append(time_text(card.seconds(warps, warps)))
    print_row([photons, f"{ours:.2e}", f"{ours / by_row_signs:.0%}", spills, *times])


def compile_seconds(shots: int) -> float:
    """Returns the time to compile a first job's machine code for an A100, in a new process."""
    with tempfile.TemporaryDirectory() as cache:
        variables = {**os.environ, "CUPY_CACHE_DIR": cache, "CUPY_COMPILE_WITH_PTX": "0"}
        command = [sys.executable, "-c", FIRST_JOB, str(shots)]
        return float(subprocess.check_output(command, cwd=ROOT, env=variables))


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument(
        "--only",
        type=size,
        nargs="+",
        metavar="PHOTONS/MODES",
        help="print only these rows, of any size, in the table for shots with collisions",
    )
    parser.add_argument("--shots", type=int, help="how many to count in each row of that table")
    options = parser.parse_args()
    if options.only:
        return print_dense_jobs(options.only, options.shots)
    tiny = options.tiny
    names = [card.name for card in CARDS]
    print(machine())
    print_header(
        *("Photons, modes", "Warp instructions", "Of them FP64", "Bytes uploaded"),
        *("Waits per batch", *names, "Host"),
    )
    for photons, modes, shots in SHORT_JOBS[: 1 if tiny else None]:
        print_short_job(photons, modes, shots, shots if tiny else 2 ** (26 - photons // 2))
    print_dense_jobs([*DENSE_SHOTS][: 1 if tiny else None], 8 if tiny else options.shots)
    print_header("Photons", "FP64 instructions", "Against row signs", "Spills", *names)
    for photons in [16] if tiny else [32, 40, 48, 50]:
        print_long_shot(photons)
    print_header("First job of 30 photons", "Seconds to compile")
    for shots in [1] if tiny else [1, 100]:
        times = sorted(compile_seconds(shots) for _ in range(1 if tiny else 5))
        print_row([f"{shots} at a time", figure(times[len(times) // 2])])


if __name__ == "__main__":
    main()
