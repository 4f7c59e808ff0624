"""Checks an engine on the user's own machine, against known answers and against NumPy."""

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
Check = Callable[[Keywords], str]  # returns what is wrong, or ""

TIMING_SECONDS = 0.3


def engines_here() -> Iterator[tuple[str, Keywords]]:
    """Yields the name of each engine that runs here, and the keywords that select it."""
    from .._engines.cuda.probe import open_cards

    yield "numpy", {"backend": "numpy"}
    if native.module is not None:
        yield "cpu", {"backend": "cpu"}
    cards = []
    with contextlib.suppress(BackendError):  # the head of the report says why
        cards = open_cards(None)
    for card in cards:
        yield f"cuda on {card}", {"backend": "cuda", "devices": [card.number]}
    if len(cards) > 1:
        yield "cuda on all devices", {"backend": "cuda"}


def _differs(found: Any, expected: Any, tolerance: float = 1e-9) -> str:
    """Returns what is wrong, or "" if the relative error is within the tolerance."""
    error = float(np.abs(found - expected).max() / np.abs(expected).max())
    return "" if error <= tolerance else f"the relative error is {error:.1e}"


def _rank_one(keywords: Keywords) -> str:
    """Per(x y^T) = n! prod x prod y."""
    x, y = np.exp(1j * np.arange(36).reshape(2, 18) ** 2)
    return _differs(permanent(np.outer(x, y), **keywords), math.factorial(18) * np.prod(x * y))


def _splitter(keywords: Keywords) -> str:
    """Photons of one input leave a balanced splitter by the binomial law."""
    result = sample(np.array([[1, 1], [1, -1]]) / math.sqrt(2), [80, 0], shots=3, rng=1, **keywords)
    expected = [math.comb(80, int(count)) / 2**80 for count in result.occupations[:, 0]]
    return _differs(result.probabilities, np.array(expected))


def _zero_transmission(keywords: Keywords) -> str:
    """Behind a Fourier matrix, the modes of a shot add up to a multiple of their number."""
    modes = sample(np.fft.fft(np.eye(9)) / 3, shots=100, rng=1, **keywords).modes
    return "a forbidden outcome occurred" if (modes.sum(axis=1) % 9).any() else ""


def _band(keywords: Keywords) -> str:
    """With 1 on three diagonals, the permanent is a Fibonacci number. It takes the sweep."""
    n = 70
    fibonacci = sum(math.comb(n - k, k) for k in range(n // 2 + 1))
    return _differs(permanent(np.tri(n, k=1) - np.tri(n, k=-2), **keywords), float(fibonacci))


def _far_ranges(keywords: Keywords) -> str:
    """Short pieces of the sums of large shots, which use other kernels than small ones."""
    engines = EngineSelector(**keywords).select(), EngineSelector("numpy").select()
    for k in 24, 31, 40, 50, 56, 63:
        rows = haar_unitary(k, rng=k)[None, :-1]
        start = 2 ** (k - 3) + 2**16
        piece = RowSignSum(rows, (1,) + (2,) * (k - 2), Kind.MINORS, range(start, start + 2**14))
        found, expected = (engine.add_up(piece, no_progress) for engine in engines)
        problem = _differs(found, expected)
        if problem:
            return f"{problem} at {k} photons"
    return ""


def _far_passes(keywords: Keywords) -> str:
    """Pieces of the passes of large shots, in double and in float. Each needs several merges."""
    engines = EngineSelector(**keywords).select(), EngineSelector("numpy").select()
    for k, depth, float32 in (24, 4, False), (33, 3, True), (50, 2, False):
        whole = balanced_sum(haar_unitary(k, rng=k)[None, : k - depth], float32)[0]
        start = 2 ** (k - 2) + 2**17
        piece = whole.over(range(start - 2**11, start + 2**17))
        found, expected = (engine.add_up(piece, no_progress)[:, :-1] for engine in engines)
        problem = _differs(found, expected, 1e-3 if float32 else 1e-9)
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


def _same_shots(job: Keywords, precision: str, keywords: Keywords) -> str:
    """The engine gives NumPy's shots for one of the `_JOBS`."""
    job = dict(job)
    matrix = haar_unitary(job.pop("modes"), columns=job["input_state"], rng=1)
    found = sample(matrix, rng=1, precision=precision, **job, **keywords)
    expected = sample(matrix, rng=1, backend="numpy", **job)
    wrong = int((found.modes != expected.modes).any(axis=1).sum())
    if wrong:
        return f"{wrong} of {len(found)} shots differ"
    if found.probabilities is None or expected.probabilities is None:
        return ""
    tolerance = ACCURACY if precision == "mixed" else 1e-9
    return _differs(found.probabilities / expected.probabilities, np.ones(1), tolerance)


def check_engine(keywords: Keywords) -> Iterator[tuple[str, str]]:
    """Yields each check's name, and what is wrong or ""."""
    checks: dict[str, Check] = {
        "permanent of a rank-one matrix": _rank_one,
        "80 photons on a splitter": _splitter,
        "zero-transmission law": _zero_transmission,
    }
    if keywords["backend"] != "cuda":
        checks["permanent of a band matrix"] = _band
    if keywords["backend"] != "numpy":
        checks["NumPy's sums, for 24 to 63 photons"] = _far_ranges
        checks["NumPy's look-ahead, for 24 to 50 photons"] = _far_passes
        for name, job in _JOBS.items():
            precision = "mixed" if "mixed" in name else "double"
            checks[f"NumPy's shots: {name}"] = functools.partial(_same_shots, job, precision)
    for name, check in checks.items():
        try:
            yield name, check(keywords)
        except Exception as error:  # whatever it is, it belongs in the report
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
    """Times a pass of look-ahead on the cards, as a share of what they can do at most."""
    from .._engines.cuda.engine import CudaEngine
    from .._engines.cuda.moment_sums import term_instructions

    engine = EngineSelector(**keywords).select()
    if not isinstance(engine, CudaEngine):
        return
    for float32 in False, True:
        whole = balanced_sum(haar_unitary(48, rng=1)[None, :45], float32)[0]
        peak = sum(card.peak(float32) for card in engine.cards)
        a_term = term_instructions(whole.columns, whole.depth)
        piece = whole.over(range(2 ** round(math.log2(1 + TIMING_SECONDS * peak / a_term))))
        engine.add_up(piece, no_progress)  # compiles its kernels, and raises the card's clock
        started = time.perf_counter()
        engine.add_up(piece, no_progress)
        rate = len(piece.terms) * a_term / (time.perf_counter() - started)
        yield (
            f"look-ahead in {'float' if float32 else 'double'}: {rate / peak:.0%} of the peak of "
            f"{peak / 1e12:.3g} x 10^12 multiply-adds a second"
        )
