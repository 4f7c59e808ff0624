"""Measures the minors' errors in double and in mixed precision, and how often stages are retried.

The reference is a sum in long double (64 bits of mantissa on x86), compiled here from
reference_sum.cpp. Each stage is the last one of a real shot, so its rows are typical. Each method,
row signs or look-ahead, is forced on all shots, even those for which the plan would pick the other.
"""

import contextlib
import ctypes
import itertools
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.linalg
from timing import arguments, machine, print_header, print_row

import gpuboson as gb
from gpuboson._base.progress import no_progress
from gpuboson._base.types import Complexes, Floats, Mask, ProgressCallback
from gpuboson._engines import self_check
from gpuboson._engines.cpu import CpuBatch, CpuEngine
from gpuboson._engines.look_ahead_sums import FAULT_MARGIN, LookAheadSums
from gpuboson._engines.numpy_engine import NumpyMatrix
from gpuboson._model.experiment import scaled_for_bunching
from gpuboson._sums import plan, shot_planner
from gpuboson._sums.row_signs import Kind, group_by_repeats

Job = tuple[Complexes, list[int]]


def shallow(modes: int, depth: int) -> Complexes:
    """A few layers of random splitters: a banded matrix, most of it exactly 0."""
    matrix = np.eye(modes, dtype=complex)
    for layer in range(depth):
        for i in range(layer % 2, modes - 1, 2):
            matrix[i : i + 2] = gb.haar_unitary(2, rng=layer * modes + i) @ matrix[i : i + 2]
    return matrix


def near_identity(modes: int) -> Complexes:
    """Each photon leaves its own mode with a probability of 0.2%."""
    unitary = gb.haar_unitary(modes, rng=modes)
    return scipy.linalg.expm(0.03j * (unitary + unitary.conj().T))


def badly_scaled(n: int) -> Complexes:
    """Photons stay in their own modes with probabilities from 1e-12 to nearly 1.

    Otherwise they spread over modes whose amplitudes span a factor of 1,000.
    """
    spread = gb.haar_unitary(4 * n * n, columns=n, rng=n) * np.logspace(0, -3, 4 * n * n)[:, None]
    own = np.diag(np.logspace(-6, 3, n))
    return np.linalg.qr(np.vstack([own, spread]))[0]


KINDS: dict[str, Callable[[int], Job]] = {
    "Haar, m = n^2": lambda n: (gb.haar_unitary(n * n, columns=n, rng=n), [1] * n),
    "Haar, m = 2n": lambda n: (gb.haar_unitary(2 * n, columns=n, rng=n), [1] * n),
    "Haar, m = n": lambda n: (gb.haar_unitary(n, rng=n), [1] * n),
    "Fourier": lambda n: (np.fft.fft(np.eye(4 * n, n), axis=0) / np.sqrt(4 * n), [1] * n),
    "sparse": lambda n: (shallow(2 * n, 4)[:, ::2], [1] * n),
    "near the identity": lambda n: (near_identity(2 * n)[:, :n], [1] * n),
    "badly scaled": lambda n: (badly_scaled(n), [1] * n),
    "Hadamard": lambda n: (scipy.linalg.hadamard(256)[:, :n] / 16 + 0j, [1] * n),
    "four in one input": lambda n: (
        gb.haar_unitary(n * n, columns=n - 3, rng=n),
        [4] + [1] * (n - 4),
    ),
    "bunched": lambda n: (gb.haar_unitary(n * n, columns=3, rng=n), [n - 6, 4, 2]),
}


METHODS = "row signs", "look-ahead"
# These have too many collisions, or too many equal columns.
NO_LOOK_AHEAD = "Haar, m = 2n", "Haar, m = n", "bunched"


@contextlib.contextmanager
def summed_by(method: str) -> Iterator[None]:
    """Makes every shot use this method, with the stage groups of a matrix of very many modes."""
    plan_stage_groups = plan.plan_stage_groups

    def forced(_: plan.MatrixOutline, latest: int) -> tuple[plan.StageGroup, ...]:
        groups = plan_stage_groups(plan.MatrixOutline.dense(10**5), latest)
        return tuple(one._replace(least_terms=0) for one in groups if method == "look-ahead")

    plan.plan_shot.cache_clear()
    with mock.patch.object(plan, "plan_stage_groups", forced):
        yield
    plan.plan_shot.cache_clear()


def reference_sum() -> Callable[..., None]:
    """Compiles the sum in long double, and returns its C function."""
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("reference_sum.cpp"), f"{folder}/sum.so"
        flags = "-O2", "-fcx-limited-range", "-fopenmp", "-shared", "-fPIC"
        subprocess.run(["g++", *flags, source, "-o", library], check=True)
        return ctypes.CDLL(library).sum_minors


def true_minors(
    batch: CpuBatch, matrix: Complexes, k: int, add_up: Callable[..., None]
) -> Complexes:
    """Returns the minors of a batch's stage k, (shots, k), by the sum in long double."""
    minors = np.empty((len(batch._modes), k), complex)
    for group in group_by_repeats(batch._modes[:, : k - 1]):
        orders = np.array(group.orders, np.int32)
        for shot, labels in zip(group.members, group.labels, strict=True):
            rows = matrix[np.ix_(labels, batch._columns[shot, :k])]
            rows = np.ascontiguousarray(rows * np.sqrt(group.repeats)[:, None])
            add_up(rows.ctypes, orders.ctypes, len(rows), k, minors[shot].ctypes)
            minors[shot] *= group.factor
    return minors


def watch(
    job: Job, shots: int, look: Callable[[CpuBatch, int, Complexes, Floats, Mask], None]
) -> gb.Samples:
    """Samples in mixed precision, and calls `look` with each stage that is tried in float32."""
    flag_uncertain_draws = CpuBatch.flag_uncertain_draws

    def watched(batch: CpuBatch, k: int, minors: Complexes, errors: Floats) -> Mask:
        look(batch, k, minors, errors, found := flag_uncertain_draws(batch, k, minors, errors))
        return found

    with mock.patch.object(CpuBatch, "flag_uncertain_draws", watched):
        return gb.sample(*job, shots=shots, rng=1, backend="cpu", precision="mixed")


def errors_row(job: Job, shots: int, add_up: Callable[..., None]) -> list[str]:
    """Returns the minors' worst relative errors: in double, in float32, and as estimated."""
    matrix = scaled_for_bunching(job[0], np.array(job[1], np.int32))
    true, exact, in_float32, estimates = [], [], [], []
    draw = CpuBatch.draw

    def look_in_double(batch: CpuBatch, k: int, minors: Complexes) -> None:
        if k == sum(job[1]):
            true.extend(true_minors(batch, matrix, k, add_up))
            exact.extend(minors)
        draw(batch, k, minors)

    def look(batch: CpuBatch, k: int, minors: Complexes, errors: Floats, _: Mask) -> None:
        if k == sum(job[1]):
            in_float32.extend(minors.copy())
            estimates.extend(np.sqrt(errors))

    with mock.patch.object(CpuBatch, "draw", look_in_double):
        gb.sample(*job, shots=shots, rng=1, backend="cpu")
    with mock.patch.object(plan, "LEAST_FLOAT_TERMS", 0):
        watch(job, shots, look)
    sizes = np.linalg.norm(
        [np.subtract(exact, true), np.subtract(in_float32, true), estimates], axis=2
    )
    return [f"{worst:.0e}" for worst in (sizes / np.linalg.norm(true, axis=1)).max(axis=1)]


def retries_row(job: Job, shots: int) -> list[str]:
    """Returns the cells that compare mixed precision with double, and count its retries.

    The worst errors of an amplitude and of a boundary are given as shares of their estimates.
    """
    matrix = scaled_for_bunching(job[0], np.array(job[1], np.int32)).T
    tried, shares, shifts = [], [0.0], [0.0]

    def look(
        batch: CpuBatch, k: int, in_float32: Complexes, errors: Floats, uncertain: Mask
    ) -> None:
        tried.extend(uncertain if k == sum(job[1]) else [])
        exact = batch.double_minors(k, None)
        for shot, columns in enumerate(batch._columns):
            entries = matrix[columns[:k]]
            found, true, noise = (
                in_float32[shot] @ entries,
                exact[shot] @ entries,
                errors[shot] @ abs(entries) ** 2,
            )
            shares.append((abs(found - true)[noise > 0] / np.sqrt(noise[noise > 0])).max())
            moved = np.cumsum(abs(found) ** 2 - abs(true) ** 2)
            shifts.append(abs(moved).max() / (2 * np.sqrt(noise.sum()) * np.linalg.norm(true)))

    found, exact = watch(job, shots, look), gb.sample(*job, shots=shots, rng=1, backend="cpu")
    assert (found.modes == exact.modes).all()
    worst = np.abs(found.probabilities / exact.probabilities - 1).max()
    return [
        f"{shots:,}",
        f"{np.mean(tried):.1%}" if tried else "not tried",
        f"{max(shares):.0%}",
        f"{max(shifts):.0%}",
        f"{worst:.0e}",
    ]


# Only Glynn's formula runs in float32, so no sparse or bunched job may be swept instead.
@mock.patch.object(shot_planner, "LEAST_PLANNED_WORK", np.inf)
def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--same-shots", type=int, metavar="N", help="only compare N shots in all")
    options = parser.parse_args()
    print(machine())
    if options.same_shots:
        return compare_shots(options.same_shots)
    add_up = reference_sum()
    print_header(
        *("Matrix", "k", "Method", "Error in double", "Error in float32", "Estimate"),
        *("Shots", "Last stage retried", "Worst amplitude", "Worst boundary"),
        "Error of a probability",
    )
    for name, make in KINDS.items():
        for k in [15] if options.tiny else [16, 24] + [30] * name.startswith("Haar"):
            few, many = (
                (2, 5) if options.tiny else (max(1, 2 ** (10 - k // 2)), max(3, 2 ** (28 - k)))
            )
            for method in METHODS if name not in NO_LOOK_AHEAD else METHODS[:1]:
                with summed_by(method):
                    cells = *errors_row(make(k), few, add_up), *retries_row(make(k), many)
                print_row([name, k, method, *cells])


@dataclass
class Checks:
    """What the self-checks found.

    Attributes:
        look_ahead: the largest vanishing moment in double, over its usual rounding error.
        row_signs: the same for a check sum.
        failed_in_float32: how many sums with signs on the rows failed their check in float32.
    """

    look_ahead: float = 0
    row_signs: float = 0
    failed_in_float32: int = 0


@contextlib.contextmanager
def watching_checks(job: Job, checks: Checks) -> Iterator[None]:
    """Records the self-checks in `checks`. One that fails in double is an error, even once.

    The vector engine only says whether a check sum passed, so those of the last stage are summed
    again for their values.
    """
    engine = CpuEngine(None)
    matrix = NumpyMatrix(engine, scaled_for_bunching(job[0], np.array(job[1], np.int32)))
    faulty, in_double, in_float32 = (
        LookAheadSums.faulty,
        CpuBatch.double_minors,
        CpuBatch.float32_minors,
    )

    def watch_look_ahead(sums: LookAheadSums) -> Mask:
        checks.look_ahead = max(checks.look_ahead, sums.vanishing_over_rounding().max())
        return faulty(sums)

    def watch_double(batch: CpuBatch, k: int, on_progress: ProgressCallback) -> Complexes:
        if k == sum(job[1]):
            for group, rows, _ in matrix.gather(batch.drawn(k - 1), batch._columns, no_progress):
                whole = group.whole_sum(rows, Kind.MINORS)
                sums = engine.add_up(whole, no_progress)
                usual = self_check.usual_rounding(k) * self_check.sizes_of(whole, sums)
                checks.row_signs = max(checks.row_signs, (abs(sums[:, -2]) / usual).max())
        return in_double(batch, k, on_progress)

    def watch_float32(*arguments: Any) -> tuple[Complexes, Floats]:
        minors, errors = in_float32(*arguments)
        checks.failed_in_float32 += np.isnan(minors[:, 0]).sum()
        return minors, errors

    with (
        warnings.catch_warnings(action="error"),  # noqa: TID251
        mock.patch.object(LookAheadSums, "faulty", watch_look_ahead),
        mock.patch.multiple(CpuBatch, double_minors=watch_double, float32_minors=watch_float32),
    ):
        yield


def compare_shots(total: int) -> None:
    """Counts the shots, of about `total`, that differ between the methods and the precisions.

    Most shots are small, so every stage after the table of sub-permanents is forced to run in
    float32. The reference is row signs in double. The last three columns are the `Checks`.
    """
    print_header(
        *("Matrix", "Photons", "Shots", "Differ: look-ahead", "Differ: mixed look-ahead"),
        *("Differ: mixed row signs", "Error of a probability"),
        f"Vanishing moment (fails at {FAULT_MARGIN:,})",
        *(f"Check sum (fails at {self_check.CHECK_MARGIN:,})", "Failed in float32"),
    )
    for name, make in KINDS.items():
        for n, share in (14, 0.4), (15, 0.3), (16, 0.25), (18, 0.04), (20, 0.009), (24, 0.001):
            job = {"shots": round(total * share / len(KINDS)), "rng": n, "backend": "cpu"}
            checks, runs = Checks(), []
            for method, precision in itertools.product(reversed(METHODS), ("double", "mixed")):
                with (
                    summed_by(method),
                    mock.patch.object(plan, "LEAST_FLOAT_TERMS", 0),
                    watching_checks(make(n), checks),
                ):
                    runs.append(gb.sample(*make(n), precision=precision, **job))
            exact = runs.pop(2)
            ratios = np.concatenate([run.probabilities / exact.probabilities for run in runs])
            differ = [(run.modes != exact.modes).any(axis=1).sum() for run in runs]
            worst = f"{np.abs(ratios - 1).max(initial=0):.0e}"
            found = f"{checks.look_ahead:.1f}", f"{checks.row_signs:.1f}", checks.failed_in_float32
            print_row([name, n, f"{len(exact):,}", *differ, worst, *found])


if __name__ == "__main__":
    main()
