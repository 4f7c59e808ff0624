"""Finds the engines that run here, and describes the machine and its GPUs."""

from __future__ import annotations

import contextlib
import platform
import re
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

from .._base import native
from .._base.cores import usable_cores
from .._base.errors import BackendError
from .._base.memory import memory_bytes
from .._engines.cpu import CpuEngine
from .._engines.cuda import probe
from .._version import __version__
from .findings import Findings, Keywords, LeftOut

ALL_CARDS = "cuda on all devices"


def host_backends() -> list[str]:
    return ["numpy"] if native.module is None else ["numpy", "cpu"]


def engines_here() -> Iterator[tuple[str, Keywords]]:
    """Yields the name of each engine that runs here, and the keywords that select it."""
    for backend in host_backends():
        yield backend, {"backend": backend}
    cards = []
    with contextlib.suppress(BackendError):  # `gpuboson info` gives the reason
        cards = probe.open_cards(None)
    for card in cards:
        yield f"cuda on {card}", {"backend": "cuda", "devices": [card.number]}
    if len(cards) > 1:
        yield ALL_CARDS, {"backend": "cuda"}


def processor_name() -> str:
    with contextlib.suppress(OSError):
        if model := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return model[1]
    return platform.processor()


def describe_host() -> Findings:
    """Returns the versions and the hardware, but nothing that identifies the machine."""
    return {
        "gpuboson": __version__,
        "python": platform.python_version(),
        "numpy": version("numpy"),
        "scipy": version("scipy"),
        "system": " ".join([platform.system(), platform.machine(), *platform.libc_ver()]).strip(),
        "processor": processor_name(),
        "threads": usable_cores(),
        "memory_bytes": memory_bytes(),
    }


def open_vector_engine() -> Findings:
    instruction_set = CpuEngine(1).instruction_set
    return {"summary": instruction_set, "instruction_set": instruction_set}


def count_cards(is_required: bool) -> Findings:
    """Counts the GPUs that CUDA sees. To see none is a failure only if there should be one."""
    try:
        count = probe.count_cards()
    except BackendError as error:
        if is_required or probe.gpu_present():
            raise
        raise LeftOut(str(error)) from None
    return {"summary": str(count), "count": count}


def open_card(number: int) -> Findings:
    """Opens one GPU, which runs a first kernel on it, and describes it."""
    (card,) = probe.open_cards((number,))
    return {
        "summary": f"{card}, CuPy {card.versions()}",
        "device": number,
        "name": card.name,
        "compute_capability": f"{card.capability // 10}.{card.capability % 10}",
        "multiprocessors": card.processors,
        "free_bytes": card.free_bytes(),
        "peak_multiply_adds_per_second": {"double": card.peak(), "float32": card.peak(True)},
        "versions": f"CuPy {card.versions()}",
    }
