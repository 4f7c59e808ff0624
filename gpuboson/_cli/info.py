"""The command ``gpuboson info``, which describes this machine and its engines."""

import platform

import numpy as np

from .._base.cores import usable_cores
from .._base.errors import BackendError
from .._base.memory import memory_bytes, size_text
from .._engines.cpu import CpuEngine, instruction_sets
from .._sums.plan import LAST_FLOAT_STAGE
from .._version import __version__


def info() -> None:
    """Show which engines run here, and how to get the others.

    Examples:
        gpuboson info
    """
    for name, text in describe_machine():
        print(f"{name + ':':<10}{text}")


def describe_machine() -> list[tuple[str, str]]:
    """Returns the lines of `info`, each as a name and its text."""
    from .._engines.cuda.probe import open_cards

    lines = [
        ("gpuboson", __version__),
        ("python", f"{platform.python_version()} on {platform.system()} {platform.machine()}"),
        ("threads", str(usable_cores())),
        ("memory", size_text(memory_bytes())),
    ]
    try:
        cards = open_cards(None)
        for card in cards:
            lines.append(("cuda", f"available, {card}, {card.processors} multiprocessors"))
        lines.append(("cupy", cards[0].versions()))
    except BackendError as error:
        cards = []
        lines.append(("cuda", f"unavailable: {error}"))
    try:
        instruction_set = CpuEngine(1).instruction_set
        host = "cpu"
        cpu = f"available, using {instruction_set} (this CPU runs {', '.join(instruction_sets())})"
    except BackendError as error:
        host = "numpy"
        cpu = f"unavailable: {error}"
    auto = f"cuda for jobs of seconds or more, unless {host} is far faster" if cards else host
    lines += [("cpu", cpu), ("numpy", f"available, NumPy {np.__version__}"), ("auto", auto)]
    speedups = [f"{card.peak(True) / card.peak():.0f}x on device {card.number}" for card in cards]
    if host == "cpu":
        speedups.append("2x on the CPU")
    mixed = "needs the cpu or cuda engine"
    if speedups:
        mixed = (
            f"is faster from about 16 to {LAST_FLOAT_STAGE} photons with few collisions: "
            f"up to {', '.join(speedups)}"
        )
    return [*lines, ("mixed", mixed)]
