"""NVTX ranges, for Nsight Systems. Without a profiler a range costs about a microsecond."""

import contextlib
import functools
from typing import Any

# The colours are integers, since a misspelt colour name would raise only under a profiler.
_COLOURS = {
    "batch": 0x0072B2,
    "first stages": 0xF0E442,
    "stage": 0x56B4E9,
    "minors": 0xD55E00,
    "draw": 0x009E73,
    "to device": 0xE69F00,
    "to host": 0xCC79A7,
}


@functools.cache
def _annotate() -> Any:
    try:
        import nvtx
    except ImportError:  # our extras bring nvtx, but CuPy may have been installed without them
        return lambda *_, **__: contextlib.nullcontext()
    return nvtx.annotate


def mark(name: str, value: int) -> contextlib.AbstractContextManager[object]:
    """Returns an NVTX range whose payload is `value`: a count of shots or bytes, or a stage."""
    marked: contextlib.AbstractContextManager[object] = _annotate()(
        name, color=_COLOURS[name], domain="gpuboson", payload=int(value)
    )
    return marked
