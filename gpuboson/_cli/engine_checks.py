"""The checks and timings of ``gpuboson selftest``.

Each engine is compared with known answers and with the NumPy engine, on the user's own machine.
"""

from __future__ import annotations

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._api.sampler import Sampler, sample
from .._base import native
from .._base.errors import BackendError
from .._base.progress import no_progress
from .._engines.mixed import ACCURACY
from .._engines.selector import EngineSelector
from .._exact.permanents import permanent
from .._model.apparatus import Noise, PostSelect
from .._model.haar import haar_unitary
from .._sums.look_ahead import balanced_sum
from .._sums.row_signs import Kind, RowSignSum

Keywords = dict[str, Any]
# A check takes the keywords that select an engine. It describes the failure, or returns "".
Check = Callable[[Keywords], str]

TIMING_SECONDS = 0.3


def engines_here() -> Iterator[tuple[str, Keywords]]:
    """Yields the name of each engine that runs here, and the keywords that select it."""
    from .._engines.cuda.probe import open_cards

    yield "numpy", {"backend": "numpy"}
    if native.module is not None:
        yield "cpu", {"backend": "cpu"}
    cards = []
    with contextlib.suppress(BackendError):  # the first lines of the report give the reason
        cards = open_cards(None)
    for card in cards:
        yield f"cuda on {card}", {"backend": "cuda", "devices": [card.number]}
    if len(cards) > 1:
        yield "cuda on all devices", {"backend": "cuda"}


def _mismatch(actual: Any, expected: Any, tolerance: float = 1e-9) -> str:
    """Describes the mismatch, or returns "" if the relative error is within the tolerance."""
    error = float(np.abs(actual - expected).max() / np.abs(expected).max())
    return "" if error <= tolerance else f"the relative error is {error:.1e}"


def _check_rank_one(keywords: Keywords) -> str:
    """Per(x y^T) = n! prod x prod y."""
    x, y = np.exp(1j * np.arange(36).reshape(2, 18) ** 2)
    return _mismatch(permanent(np.outer(x, y), **keywords), math.factorial(18) * np.prod(x * y))


def _check_beam_splitter(keywords: Keywords) -> str:
    """Photons that enter one port of a balanced beam splitter leave it binomially distributed."""
    result = sample(np.array([[1, 1], [1, -1]]) / math.sqrt(2), [80, 0], shots=3, rng=1, **keywords)
    expected = [math.comb(80, int(count)) / 2**80 for count in result.occupations[:, 0]]
    return _mismatch(result.probabilities, np.array(expected))


def _check_zero_transmission(keywords: Keywords) -> str:
    """With a photon in each input of an m-mode Fourier matrix, the output modes sum to 0 mod m."""
    modes = sample(np.fft.fft(np.eye(9)) / 3, shots=100, rng=1, **keywords).modes
    return "a forbidden outcome occurred" if (modes.sum(axis=1) % 9).any() else ""


def _check_band_matrix(keywords: Keywords) -> str:
    """A tridiagonal matrix of ones has a Fibonacci number as its permanent. A sweep computes it."""
    n = 70
    fibonacci = sum(math.comb(n - k, k) for k in range(n // 2 + 1))
    return _mismatch(permanent(np.tri(n, k=1) - np.tri(n, k=-2), **keywords), float(fibonacci))


def _check_large_glynn_sums(keywords: Keywords) -> str:
    """Compares short pieces of Glynn's formula for large shots, which have their own kernels."""
    engines = EngineSelector(**keywords).select(), EngineSelector("numpy").select()
    for k in 24, 31, 40, 50, 56, 63:
        rows = haar_unitary(k, rng=k)[None, :-1]
        start = 2 ** (k - 3) + 2**16
        piece = RowSignSum(rows, (1,) + (2,) * (k - 2), Kind.MINORS, range(start, start + 2**14))
        actual, expected = (engine.add_up(piece, no_progress)[:, :-2] for engine in engines)
        problem = _mismatch(actual, expected)
        if problem:
            return f"{problem} at {k} photons"
    return ""


def _check_large_look_ahead_sums(keywords: Keywords) -> str:
    """Compares pieces of the look-ahead sums of large shots, in double and in float32.

    Each piece is long enough that its partial sums are merged several times.
    """
    engines = EngineSelector(**keywords).select(), EngineSelector("numpy").select()
    for k, depth, float32 in (24, 4, False), (33, 3, True), (50, 2, False):
        full_sum = balanced_sum(haar_unitary(k, rng=k)[None, : k - depth], float32)[0]
        start = 2 ** (k - 2) + 2**17
        piece = full_sum.over(range(start - 2**11, start + 2**17))
        actual, expected = (engine.add_up(piece, no_progress)[:, :-1] for engine in engines)
        problem = _mismatch(actual, expected, 1e-3 if float32 else 1e-9)
        if problem:
            return f"{problem} at {k} photons"
    return ""


_JOBS: dict[str, Keywords] = {
    "many small shots": {"modes": 20, "input_state": 4, "shots": 300},
    "twelve photons": {"modes": 100, "input_state": 12, "shots": 40},
    "many modes": {"modes": 5000, "input_state": 5, "shots": 5},
    "collisions": {"modes": 14, "input_state": 14, "shots": 20},
    "one long shot": {"modes": 400, "input_state": 19, "shots": 1},
    "mixed precision": {"modes": 300, "input_state": 17, "shots": 4},
    "loss and post-selection": {
        "modes": 40,
        "input_state": 10,
        "shots": 20,
        "noise": Noise(transmittance=0.9),
        "postselect": PostSelect(collision_free=True),
    },
}


def _check_same_shots(job: Keywords, precision: str, keywords: Keywords) -> str:
    """Checks that the engine draws the same shots as the NumPy engine, for one of the `_JOBS`."""
    job = dict(job)
    matrix = haar_unitary(job.pop("modes"), columns=job["input_state"], rng=1)
    actual = sample(matrix, rng=1, precision=precision, **job, **keywords)
    expected = sample(matrix, rng=1, backend="numpy", **job)
    wrong = int((actual.modes != expected.modes).any(axis=1).sum())
    if wrong:
        return f"{wrong} of {len(actual)} shots differ"
    if actual.probabilities is None or expected.probabilities is None:
        return ""
    tolerance = ACCURACY if precision == "mixed" else 1e-9
    return _mismatch(actual.probabilities / expected.probabilities, np.ones(1), tolerance)


def check_engine(keywords: Keywords) -> Iterator[tuple[str, str]]:
    """Runs the checks. Yields the name of each, with a description of its failure or with ""."""
    checks: dict[str, Check] = {
        "permanent of a rank-one matrix": _check_rank_one,
        "80 photons on a splitter": _check_beam_splitter,
        "zero-transmission law": _check_zero_transmission,
    }
    if keywords["backend"] != "cuda":
        checks["permanent of a band matrix"] = _check_band_matrix
    if keywords["backend"] != "numpy":
        checks["NumPy's sums, for 24 to 63 photons"] = _check_large_glynn_sums
        checks["NumPy's look-ahead, for 24 to 50 photons"] = _check_large_look_ahead_sums
        for name, job in _JOBS.items():
            precision = "mixed" if "mixed" in name else "double"
            checks[f"NumPy's shots: {name}"] = functools.partial(_check_same_shots, job, precision)
    for name, check in checks.items():
        try:
            yield name, check(keywords)
        except Exception as error:  # every kind of failure belongs in the report
            yield name, f"{type(error).__name__}: {error}"


def time_engine(keywords: Keywords) -> Iterator[str]:
    """Times ever larger shots, until one takes a noticeable time."""
    for photons in range(10, 42, 4):
        sampler = Sampler(haar_unitary(photons**2, columns=photons, rng=1), rng=1, **keywords)
        sampler.sample(1)  # compiles its kernels
        shots, seconds = 0, 0.0
        while seconds <= TIMING_SECONDS / 4:
            shots = max(1, 4 * shots)
            started = time.perf_counter()
            sampler.sample(shots)
            seconds = time.perf_counter() - started
        yield f"{photons} photons in {photons**2} modes: {1e3 * seconds / shots:.3g} ms a shot"
        if seconds / shots > TIMING_SECONDS / 3:
            return


def time_against_peak(keywords: Keywords) -> Iterator[str]:
    """Times a look-ahead sum on the GPUs, and yields its speed as a fraction of their peak."""
    from .._engines.cuda.engine import CudaEngine
    from .._engines.cuda.moment_sums import term_instructions

    engine = EngineSelector(**keywords).select()
    if not isinstance(engine, CudaEngine):
        return
    for float32 in False, True:
        full_sum = balanced_sum(haar_unitary(48, rng=1)[None, :45], float32)[0]
        peak = sum(card.peak(float32) for card in engine.cards)
        instructions_per_term = term_instructions(full_sum.columns, full_sum.depth)
        piece = full_sum.over(
            range(2 ** round(math.log2(1 + TIMING_SECONDS * peak / instructions_per_term)))
        )
        engine.add_up(piece, no_progress)  # compiles the kernels, and raises the GPU's clock rate
        started = time.perf_counter()
        engine.add_up(piece, no_progress)
        rate = len(piece.terms) * instructions_per_term / (time.perf_counter() - started)
        yield (
            f"look-ahead in {'float32' if float32 else 'double'}: {rate / peak:.0%} of the peak "
            f"of {peak / 1e12:.3g} x 10^12 multiply-adds a second"
        )
