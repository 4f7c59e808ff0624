"""Compiles the CUDA kernels with NVRTC, as CuPy would, and reads their machine code."""

import collections
import functools
import os
import re
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import files
from pathlib import Path

from gpuboson._engines.cuda.card import compile_options, kernel_folder
from gpuboson._engines.cuda.layouts import BLOCK_WARPS, WARP, Layout

ARCHITECTURES = 75, 80, 86, 89, 90
CUPY_OPTIONS = "-ftz=true", "--device-as-default-execution-space"
MOST_WARPS = {75: 32, 80: 64, 86: 48, 89: 48, 90: 64}  # on one multiprocessor

LAYOUTS = list(
    dict.fromkeys(
        [Layout.of(k, minors) for minors in (True, False) for k in range(1, 514)]
        + [Layout.of(k, single=True) for k in range(1, 65)]
    )
)
STEPS = "permute", "gather<double>", "gather<float>", "rescale", "draw<false>", "draw<true>"
# Each kernel that the engine can ask for, and its file.
KERNELS = {
    "square": "probe.cu",
    "add_chunks": "walk.cu",
    **dict.fromkeys(STEPS, "stage.cu"),
    **{layout.kernel: "walk.cu" for layout in LAYOUTS},
}


@dataclass
class Compiled:
    architecture: int
    cubin: bytes
    log: str

    @property
    def registers(self) -> int:
        return max(map(int, re.findall(r"Used (\d+) registers", self.log)))

    @property
    def spilled_bytes(self) -> int:
        """Spills, and arrays that did not stay in registers."""
        return sum(map(int, re.findall(r"(\d+) bytes (?:spill stores|stack frame)", self.log)))

    @property
    def occupancy(self) -> float:
        """The share of a multiprocessor's warps that its 65,536 registers can hold."""
        blocks = 65536 // (-(-self.registers // 8) * 8 * WARP * BLOCK_WARPS)
        return min(1, blocks * BLOCK_WARPS / MOST_WARPS[self.architecture])

    @functools.cached_property
    def instructions(self) -> list[tuple[int, str, str]]:
        """The address, the operation and the operands of each."""
        tools = {
            path.name: path.locate()
            for name in ("cuobjdump", "nvdisasm")
            for path in files(f"nvidia-cuda-{name}") or ()
        }
        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            file.write(self.cubin + b"\0")  # CuPy drops the last byte
            file.flush()
            environment = {**os.environ, "NVDISASM_PATH": str(Path(tools["nvdisasm"]).parent)}
            command = [str(tools["cuobjdump"]), "-sass", file.name]
            text = subprocess.check_output(command, text=True, env=environment)
        walk = next(part for part in text.split("Function : ") if part.startswith("_Z4walk"))
        found = re.findall(r"/\*([0-9a-f]{4,})\*/\s+(?:@!?U?P\d )?(\w+)(.*?);", walk)
        return [(int(address, 16), operation, rest) for address, operation, rest in found]

    def hot_loop(self) -> collections.Counter[str]:
        """The operations of a walk's Gray-code loop: the shortest that finds a first set bit."""
        code, loops = self.instructions, []
        for end, operation, operands in code:
            if operation == "BRA" and (start := int(operands.split("0x")[-1], 16)) < end:
                loops.append([name for address, name, _ in code if start <= address <= end])
        return collections.Counter(min((o for o in loops if {"FLO", "UFLO"} & set(o)), key=len))


def arithmetic_share(operations: collections.Counter[str], single: bool) -> float:
    letter = "F" if single else "D"
    return sum(operations[letter + name] for name in ("FMA", "MUL", "ADD")) / operations.total()


def compile_kernels(names: Sequence[str], architecture: int) -> Compiled:
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(
        (kernel_folder() / KERNELS[names[0]]).read_text(), "kern.cu", (), ()
    )
    options = *compile_options(), *CUPY_OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v"
    try:
        for name in names:
            nvrtc.addNameExpression(program, name)
        nvrtc.compileProgram(program, options)
        assert all(nvrtc.getLoweredName(program, name) for name in names)
        return Compiled(architecture, nvrtc.getCUBIN(program), nvrtc.getProgramLog(program))
    except nvrtc.NVRTCError as error:
        raise RuntimeError(nvrtc.getProgramLog(program)) from error
    finally:
        nvrtc.destroyProgram(program)
