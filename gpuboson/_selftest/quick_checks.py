"""The checks of a plain ``gpuboson selftest``, with known answers and with the NumPy engine."""

from __future__ import annotations

import functools
import math

import numpy as np

from .._api.sampler import sample
from .._base.progress import no_progress
from .._engines.mixed import ACCURACY
from .._engines.selector import EngineSelector
from .._exact.permanents import permanent
from .._model.apparatus import Noise, PostSelect
from .._model.haar import haar_unitary
from .._sums.look_ahead import balanced_sum
from .._sums.row_signs import Kind, RowSignSum
from .findings import TOLERANCE, Check, Findings, Keywords, WrongAnswer, compare


def _check_rank_one(keywords: Keywords) -> Findings:
    """Per(x y^T) = n! prod x prod y."""
    x, y = np.exp(1j * np.arange(36).reshape(2, 18) ** 2)
    return compare(permanent(np.outer(x, y), **keywords), math.factorial(18) * np.prod(x * y))


def _check_beam_splitter(keywords: Keywords) -> Findings:
    """Photons that enter one port of a balanced beam splitter leave it binomially distributed."""
    result = sample(np.array([[1, 1], [1, -1]]) / math.sqrt(2), [80, 0], shots=3, rng=1, **keywords)
    expected = [math.comb(80, int(count)) / 2**80 for count in result.occupations[:, 0]]
    return compare(result.probabilities, np.array(expected))


def check_zero_transmission(keywords: Keywords, photons: int = 9, shots: int = 100) -> Findings:
    """With a photon in each input of an m-mode Fourier matrix, the output modes sum to 0 mod m.

    This holds for odd m.
    """
    fourier = np.fft.fft(np.eye(photons)) / math.sqrt(photons)
    if (sample(fourier, shots=shots, rng=1, **keywords).modes.sum(axis=1) % photons).any():
        raise WrongAnswer("a forbidden outcome occurred")
    return {"shots": shots}


def _check_band_matrix(keywords: Keywords) -> Findings:
    """A tridiagonal matrix of ones has a Fibonacci number as its permanent. A sweep computes it."""
    n = 70
    fibonacci = sum(math.comb(n - k, k) for k in range(n // 2 + 1))
    return compare(permanent(np.tri(n, k=1) - np.tri(n, k=-2), **keywords), float(fibonacci))


def _check_large_glynn_sums(keywords: Keywords) -> Findings:
    """Compares short pieces of Glynn's formula for large shots, which have their own kernels."""
    engines = EngineSelector(**keywords).select(), EngineSelector("numpy").select()
    for k in 24, 31, 40, 50, 56, 63:
        rows = haar_unitary(k, rng=k)[None, :-1]
        start = 2 ** (k - 3) + 2**16
        piece = RowSignSum(rows, (1,) + (2,) * (k - 2), Kind.MINORS, range(start, start + 2**14))
        actual, expected = (engine.add_up(piece, no_progress)[:, :k] for engine in engines)
        compare(actual, expected, where=f"at {k} photons")
    return {}


def _check_large_look_ahead_sums(keywords: Keywords) -> Findings:
    """Compares pieces of the look-ahead sums of large shots, in double and in float32.

    Each piece is long enough that its partial sums are merged several times.
    """
    engines = EngineSelector(**keywords).select(), EngineSelector("numpy").select()
    for k, depth, float32 in (24, 4, False), (33, 3, True), (50, 2, False):
        full_sum = balanced_sum(haar_unitary(k, rng=k)[None, : k - depth], float32)[0]
        start = 2 ** (k - 2) + 2**17
        piece = full_sum.over(range(start - 2**11, start + 2**17))
        actual, expected = (engine.add_up(piece, no_progress)[:, :-1] for engine in engines)
        compare(actual, expected, 1e-3 if float32 else TOLERANCE, f"at {k} photons")
    return {}


_JOBS: dict[str, Keywords] = {
    "many small shots": {"modes": 20, "input_state": 4, "shots": 300},
    "twelve photons": {"modes": 100, "input_state": 12, "shots": 40},
    "many modes": {"modes": 5000, "input_state": 5, "shots": 5},
    "collisions": {"modes": 14, "input_state": 14, "shots": 20},
    "one long shot": {"modes": 400, "input_state": 19, "shots": 1},
    "mixed precision": {"modes": 300, "input_state": 17, "shots": 4, "precision": "mixed"},
    "loss and post-selection": {
        "modes": 40,
        "input_state": 10,
        "shots": 20,
        "noise": Noise(transmittance=0.9),
        "postselect": PostSelect(collision_free=True),
    },
}


def check_same_shots(job: Keywords, keywords: Keywords, reference: str = "numpy") -> Findings:
    """Checks that the engine draws the same shots as the `reference` backend does in double.

    A `job` has the keywords of `sample`, with the "modes" of a Haar matrix, and perhaps the "size"
    of a stack of them.
    """
    job = dict(job)
    state, precision = job["input_state"], job.pop("precision", "double")
    columns = state if isinstance(state, int) else len(state)
    matrix = haar_unitary(job.pop("modes"), columns=columns, size=job.pop("size", None), rng=1)
    actual = sample(matrix, rng=1, precision=precision, **job, **keywords)
    expected = sample(matrix, rng=1, backend=reference, **job)
    differ = (actual.occupations != expected.occupations).any(axis=-1)
    if differ.any():
        raise WrongAnswer(f"{differ.sum()} of {differ.size} shots differ")
    if actual.probabilities is None or expected.probabilities is None:
        return {"shots": differ.size}
    tolerance = ACCURACY if precision == "mixed" else TOLERANCE
    ratios = actual.probabilities / expected.probabilities
    return {"shots": differ.size, **compare(ratios, np.ones(1), tolerance)}


def quick_checks(backend: str) -> dict[str, Check]:
    """Returns the checks for an engine, by name."""
    checks: dict[str, Check] = {
        "permanent of a rank-one matrix": _check_rank_one,
        "80 photons on a splitter": _check_beam_splitter,
        "zero-transmission law": check_zero_transmission,
    }
    if backend != "cuda":
        checks["permanent of a band matrix"] = _check_band_matrix
    if backend != "numpy":
        checks["NumPy's sums, for 24 to 63 photons"] = _check_large_glynn_sums
        checks["NumPy's look-ahead, for 24 to 50 photons"] = _check_large_look_ahead_sums
        for name, job in _JOBS.items():
            checks[f"NumPy's shots: {name}"] = functools.partial(check_same_shots, job)
    return checks
