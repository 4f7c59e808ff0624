"""Times whole shots, and compares a GPU's speed with its peak."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Iterator

from .._api.sampler import Sampler
from .._base.progress import duration, no_progress
from .._engines.cuda.engine import CudaEngine, upload_sums
from .._engines.selector import EngineSelector
from .._model.haar import haar_unitary
from .._sums.look_ahead import balanced_sum
from .._sums.row_signs import Kind, RowSignSum
from . import haar_shots
from .findings import Check, Findings, Keywords, LeftOut

TIMING_SECONDS = 0.3  # for each line of a plain selftest

_NEAR_FRONTIER = 42, 42  # the photons and modes near the published frontier at m = n
_IN_MIXED_PRECISION = 32, 64


def quick_timings(keywords: Keywords) -> Iterator[str]:
    """Times ever larger shots, until one takes a noticeable time, and then a GPU's look-ahead."""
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
            break
    for kind in (Kind.MOMENTS, Kind.FLOAT_MOMENTS) if keywords["backend"] == "cuda" else ():
        yield f"{_name_of(kind)}: {_time_kernel(kind, TIMING_SECONDS, keywords)['summary']}"


def timings(backend: str, seconds: float) -> dict[str, Check]:
    """Returns the timings of a report by name. Each size of shot takes about `seconds`."""
    found: dict[str, Check] = {}
    if backend == "cuda":
        for kind in Kind.MINORS, Kind.FLOAT_MINORS, Kind.MOMENTS, Kind.FLOAT_MOMENTS:
            found[_name_of(kind)] = functools.partial(_time_kernel, kind, seconds / 10)
    jobs = [(*size, "double") for size in (*haar_shots.PEER_SECONDS, _NEAR_FRONTIER)]
    if backend != "numpy":
        jobs.append((*_IN_MIXED_PRECISION, "mixed"))
    for photons, modes, precision in jobs:
        name = f"{photons} photons in {modes} modes{', mixed precision' * (precision == 'mixed')}"
        found[name] = functools.partial(_time_shots, photons, modes, precision, seconds)
    return found


def _name_of(kind: Kind) -> str:
    method = "look-ahead" if kind.is_moments else "row signs"
    return f"{method} in {'float32' if kind.float32 else 'double'}"


def _time_kernel(kind: Kind, seconds: float, keywords: Keywords) -> Findings:
    """Times a piece of a long sum on the GPUs, which would take about `seconds` at their peak."""
    engine = EngineSelector(**keywords).select()
    assert isinstance(engine, CudaEngine)
    if kind.is_moments:
        whole = balanced_sum(haar_unitary(48, rng=1)[None, :45], kind.float32)[0]
    else:
        whole = RowSignSum(haar_unitary(40, rng=1)[None, :39], (1,) + (2,) * 38, kind, range(2**38))
    peak = sum(card.peak(kind.float32) for card in engine.cards)
    per_term = upload_sums(engine.cards[0], whole).term_instructions
    piece = whole.over(whole.terms[: 2 ** round(math.log2(1 + seconds * peak / per_term))])
    engine.add_up(piece, no_progress)  # compiles the kernels, and raises the GPU's clock rate
    started = time.perf_counter()
    engine.add_up(piece, no_progress)
    rate = len(piece.terms) / (time.perf_counter() - started)
    share = rate * per_term / peak
    return {
        "summary": f"{share:.0%} of the peak of {peak / 1e12:.3g} x 10^12 multiply-adds a second",
        "photons": whole.stage,
        "terms_per_second": rate,
        "share_of_peak": share,
    }


def _time_shots(
    photons: int, modes: int, precision: str, seconds: float, keywords: Keywords
) -> Findings:
    """Times shots of Haar matrices, unless even the fewest that give a mean would take too long."""
    keywords = {**keywords, "precision": precision}
    expected = haar_shots.expected_seconds(keywords, photons, modes)
    if expected * haar_shots.LEAST_MATRICES > 2 * seconds:
        raise LeftOut(f"a shot would take about {duration(expected)}")
    mean = haar_shots.time_shots(keywords, photons, modes, seconds)
    remarks = [f"{1e3 * mean.value:.3g} ms a shot, standard error {mean.error / mean.value:.0%}"]
    findings: Findings = {
        **{"photons": photons, "modes": modes, "precision": precision},
        **{"seconds_per_shot": mean.value, "standard_error": mean.error, "plain_mean": mean.plain},
        **{"shots": mean.shots, "matrices": mean.matrices},
    }
    engine = EngineSelector(**keywords).select()
    if isinstance(engine, CudaEngine) and precision == "double":
        peak = sum(card.peak() for card in engine.cards)
        share = haar_shots.mean_instructions(photons, modes).value / mean.value / peak
        findings["share_of_peak"] = share
        remarks.append(f"{share:.0%} of the peak")
    return {"summary": "; ".join(remarks), **findings}
