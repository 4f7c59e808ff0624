"""``gpuboson info``."""

import platform

import numpy as np

from .._engines.cores import usable_cores
from .._engines.cpu import CpuEngine, instruction_sets
from .._errors import BackendError
from .._version import __version__


def info() -> None:
    """Show which engines run here, and how to get the others."""
    for name, text in describe_machine().items():
        print(f"{name + ':':<10}{text}")


def describe_machine() -> dict[str, str]:
    try:
        chosen = CpuEngine(1).instruction_set
        cpu = f"available, using {chosen} (this CPU runs {', '.join(instruction_sets())})"
    except BackendError as error:
        cpu = f"unavailable: {error}"
    return {
        "gpuboson": __version__,
        "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "threads": str(usable_cores()),
        "cpu": cpu,
        "numpy": f"available, NumPy {np.__version__}",
        "auto": "cpu" if cpu.startswith("available") else "numpy",
    }
