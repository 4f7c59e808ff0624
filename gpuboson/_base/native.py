"""Loads the compiled C++ module as `module`. If it cannot, that is None and `problem` says why."""

import importlib
from typing import Any

from .._version import __version__
from . import kernel_constants

REMEDY = (
    "To get it, install a C++17 compiler and the Python headers (on Debian or Ubuntu: "
    "apt install g++ python3-dev; on a cluster: module load gcc), then run "
    "`pip install --force-reinstall --no-cache-dir .` in the gpuboson source folder."
)


def _load() -> tuple[Any, str]:
    """Returns the module and "", or None and the reason."""
    try:
        loaded = importlib.import_module("_gpuboson_cpu")
    except ModuleNotFoundError:
        return None, "it was not built when gpuboson was installed"
    except ImportError as error:
        return None, f"it does not load ({error})"
    if loaded.version != __version__:
        return None, f"it was built for gpuboson {loaded.version}, and this is {__version__}"
    if getattr(loaded, "constants", None) != kernel_constants.DEFINITIONS:
        return None, "it was built with other values in kernels/constants.h"
    return loaded, ""


module, problem = _load()
