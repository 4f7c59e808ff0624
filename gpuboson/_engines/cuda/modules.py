"""Names the CUDA modules and their kernels, and gives their source text for NVRTC to compile."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

from ..._base.kernel_constants import KERNEL_SOURCES, RADIX

_INCLUDE = re.compile(r'^#include "(.*)"$', re.MULTILINE)


def kernel_folder() -> Path:
    """Returns the folder of the CUDA sources."""
    return KERNEL_SOURCES / "cuda"


class Module(NamedTuple):
    """One compilation: a source `file` with the values of its `macros`, each as NAME=value."""

    file: str
    macros: tuple[str, ...] = ()

    @property
    def options(self) -> tuple[str, ...]:
        return "--std=c++17", *(f"-D{macro}" for macro in self.macros)

    def source(self) -> str:
        """Returns the file's text, with each `#include` replaced by the header's text.

        NVRTC then has no path to open, which it may fail to do, and CuPy's cache of compiled
        kernels notices a change in any header.
        """
        return _with_headers(kernel_folder() / self.file, set())

    def kernel(self, name: str) -> Kernel:
        return Kernel(self, name)


class Kernel(NamedTuple):
    """A kernel of a module, by the `name` that it has in the source."""

    module: Module
    name: str


def _with_headers(path: Path, included: set[Path]) -> str:
    """Returns a file's text with its headers, except those that are already `included`."""

    def header(match: re.Match[str]) -> str:
        found = (path.parent / match[1]).resolve()
        is_new = found not in included
        included.add(found)
        line = text.count("\n", 0, match.end()) + 2
        return f'{_with_headers(found, included)}#line {line} "{path.name}"' if is_new else ""

    text = path.read_text(encoding="utf-8").replace("#pragma once", "")
    return f'#line 1 "{path.name}"\n{_INCLUDE.sub(header, text)}'


def real_name(float32: bool) -> str:
    """Returns the C type of a sum's products."""
    return "float" if float32 else "double"


def complex_dtype(float32: bool) -> str:
    """Returns the NumPy type of a sum's products."""
    return "complex64" if float32 else "complex128"


PROBE = Module("probe.cu")
DRAW = Module("draw.cu", ("GB_FLAG_UNCERTAIN=0",))
UNCERTAIN_DRAWS = Module("draw.cu", ("GB_FLAG_UNCERTAIN=1",))
ROW_SIGNS = Module("row_signs.cu")
LOOK_AHEAD = Module("look_ahead.cu")


def first_stages_module(lanes: int) -> Module:
    """Returns the module of the first stages, with this many lanes for each shot."""
    return Module("first_stages.cu", (f"GB_LANES={lanes}",))


def _moments_variant(float32: bool, permanent: bool) -> str:
    return "permanent" if permanent else real_name(float32)


def moments_module(float32: bool, permanent: bool = False) -> Module:
    """Returns the module of the look-ahead sums in this precision, or that of the permanents."""
    variant = _moments_variant(float32, permanent)
    names = f"GB_NAME=moments_{variant}", f"GB_MERGE_NAME=merge_{variant}"
    choices = f"GB_REAL={real_name(float32)}", f"GB_PERMANENT={permanent:d}"
    return Module("moments.cu", (*choices, *names))


def moments_kernel(float32: bool, permanent: bool = False) -> Kernel:
    """Returns the kernel that computes the moments of each chunk of terms."""
    name = f"moments_{_moments_variant(float32, permanent)}"
    return moments_module(float32, permanent).kernel(name)


def merge_kernel(float32: bool, permanent: bool = False) -> Kernel:
    """Returns the kernel that merges the moments of neighbouring chunks."""
    name = f"merge_{_moments_variant(float32, permanent)}"
    return moments_module(float32, permanent).kernel(name)


# Every module that the engine can ask for, apart from the variants of walk.cu (layouts.py).
ALL_BUT_WALKS = [
    *(PROBE, DRAW, UNCERTAIN_DRAWS, ROW_SIGNS, LOOK_AHEAD),
    *map(first_stages_module, (1, RADIX)),
    *map(moments_module, (False, True)),
    moments_module(float32=False, permanent=True),
]
