"""Compiles the C++ that the tests need, and caches it between test runs."""

import hashlib
import os
import subprocess
from pathlib import Path

CACHE = Path(__file__).parents[2] / ".pytest_cache" / "cuda"


class KernelError(AssertionError):
    """A kernel did something that CUDA leaves undefined."""


def build(source, *options):
    """Returns the path of a shared library, from C++ text or from a file with its headers."""
    text = source
    if isinstance(source, Path):
        text = [path.read_text() for path in [source, *sorted(source.parent.glob("*.h"))]]
        source = f'#include "{source}"'
    library = CACHE / f"{hashlib.sha256(repr((text, options)).encode()).hexdigest()[:24]}.so"
    if not library.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        draft = library.with_suffix(f".{os.getpid()}")  # another process may be building it too
        command = ["g++", "-shared", "-fPIC", *options, "-x", "c++", "-", "-o", draft]
        environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        subprocess.run(command, input=source, text=True, check=True, env=environment)
        draft.replace(library)
    return str(library)
