"""Compiles the CUDA kernels with NVRTC, as CuPy would, and reads their machine code (SASS)."""

import collections
import functools
import math
import re
import struct
import subprocess
import tempfile
from dataclasses import dataclass
from importlib.metadata import files
from typing import Any, NamedTuple

from gpuboson._engines.cuda import modules, probe
from gpuboson._engines.cuda.layouts import BLOCK_WARPS, WARP, Layout
from gpuboson._engines.cuda.modules import Kernel, Module
from gpuboson._sums.plan import MatrixOutline, plan_shot
from gpuboson._sums.row_signs import count_moments

ARCHITECTURES = 70, 75, 80, 86, 89, 90, 100, 120
CUPY_OPTIONS = "-ftz=true", "--device-as-default-execution-space"

LAYOUTS = list(
    dict.fromkeys(
        [Layout.of(k, minors) for minors in (True, False) for k in range(1, 514)]
        + [Layout.of(k, minors=False) for k in range(514, 1024)]
        + [Layout.of(k, float32=True) for k in range(1, 65)]
    )
)
# These and the modules of LAYOUTS are all the modules that the engine can ask for.
STEPS = modules.ALL_BUT_WALKS

Operations = collections.Counter[str]


class Loop(NamedTuple):
    addresses: range
    operations: Operations  # how often each occurs in it, including in its inner loops


@dataclass
class Compiled:
    """One kernel: the compiler's report of it, and its machine code."""

    architecture: int
    report: str
    code: bytes

    @property
    def registers(self) -> int:
        return int(re.findall(r"Used (\d+) registers", self.report)[0])

    @property
    def spilled_bytes(self) -> int:
        return sum(map(int, re.findall(r"(\d+) bytes spill stores", self.report)))

    @property
    def stack_bytes(self) -> int:
        """The bytes of spilled registers, and of arrays that did not stay in registers."""
        return sum(map(int, re.findall(r"(\d+) bytes stack frame", self.report)))

    @functools.cached_property
    def instructions(self) -> list[tuple[int, str, str]]:
        """The address, the operation and the operands of each instruction."""
        tool = next(path for path in files("nvidia-cuda-nvdisasm") or () if path.name == "nvdisasm")
        with tempfile.NamedTemporaryFile() as file:
            file.write(self.code)
            file.flush()
            # nvdisasm no longer knows sm_70, but sm_75 encodes its instructions in the same way.
            command = [str(tool.locate()), "-b", f"SM{max(self.architecture, 75)}", file.name]
            text = subprocess.check_output(command, text=True)
        found = re.findall(r"/\*([0-9a-f]{4,})\*/\s+(?:@!?U?P\d )?(\w+)(.*?);", text)
        return [(int(address, 16), operation, rest) for address, operation, rest in found]

    @functools.cached_property
    def loops(self) -> list[Loop]:
        """The kernel's loops, with the shortest first."""
        ends = {}
        for end, operation, operands in self.instructions:
            if operation == "BRA" and (start := int(operands.split("0x")[-1], 16)) < end:
                ends[start] = end
        spans = sorted((range(start, end + 1) for start, end in ends.items()), key=len)
        return [
            Loop(span, Operations(name for at, name, _ in self.instructions if at in span))
            for span in spans
        ]

    def walk_loop(self) -> Operations:
        """Returns the Gray-code loop of walk.cu: the shortest that finds a first set bit."""
        return next(found for _, found in self.loops if found["FLO"] + found["UFLO"])

    def pair_loop(self) -> Operations:
        """Returns the loop over pairs of factors of moments.cu: the shortest of many products."""
        return next(found for _, found in self.loops if found["DMUL"] + found["FMUL"] > 16)


def arithmetic(operations: Operations, float32: bool) -> int:
    """Counts the additions, multiplications and multiply-adds of this precision."""
    return sum(operations[("F" if float32 else "D") + name] for name in ("FMA", "MUL", "ADD"))


def compiler() -> Any:
    """Returns CuPy's NVRTC, the one that the engine would use."""
    import cupy

    probe.load_own_nvrtc(cupy)
    return cupy.cuda.nvrtc


@functools.cache
def compiler_version() -> str:
    """Returns NVRTC's full version, such as "12.9.86". Its own `getVersion` omits the last part."""
    nvrtc = compiler()
    program = nvrtc.createProgram("", "empty.cu", (), ())
    try:
        nvrtc.compileProgram(program, ())
        ptx = nvrtc.getPTX(program)
    finally:
        nvrtc.destroyProgram(program)
    match = re.search(rb"\bV(\d+\.\d+\.\d+)", ptx)
    return match[1].decode() if match else ".".join(map(str, nvrtc.getVersion()))


@functools.cache
def compile_module(module: Module, architecture: int) -> dict[str, Compiled]:
    """Returns the module's kernels by name. A warning from the compiler is an error."""
    nvrtc = compiler()
    program = nvrtc.createProgram(module.source(), "kern.cu", (), ())
    options = *module.options, *CUPY_OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v"
    try:
        nvrtc.compileProgram(program, options)
        log, cubin = nvrtc.getProgramLog(program), nvrtc.getCUBIN(program)
    except nvrtc.NVRTCError as error:
        raise RuntimeError(nvrtc.getProgramLog(program)) from error
    finally:
        nvrtc.destroyProgram(program)
    if re.search("warning(?!: Architectures prior)", log):  # NVRTC 12 has one for sm_70 itself
        raise RuntimeError(log)
    sections = _sections(cubin + b"\0")  # CuPy drops the last byte
    reports = re.findall(r"Compiling entry function '(\w+)'(.*?Used \d+ registers)", log, re.S)
    return {name: Compiled(architecture, text, sections[f".text.{name}"]) for name, text in reports}


def compile_kernel(kernel: Kernel, architecture: int) -> Compiled:
    return compile_module(kernel.module, architecture)[kernel.name]


def _sections(elf: bytes) -> dict[str, bytes]:
    """Returns the sections of a 64-bit ELF file by name."""
    table, size, count, names_at = struct.unpack_from("<Q10xHHH", elf, 0x28)
    headers = [struct.unpack_from("<I20xQQ", elf, table + i * size) for i in range(count)]
    names = elf[headers[names_at][1] :]
    return {
        names[name:].partition(b"\0")[0].decode(): elf[start : start + length]
        for name, start, length in headers
    }


def row_sign_instructions(k: int, architecture: int) -> float:
    """Returns the FP64 instructions in the inner loop of stage k, with signs on its rows."""
    layout = Layout.of(k)
    loop = compile_kernel(layout.kernel, architecture).walk_loop()
    return 2.0 ** (k - 2) * layout.lanes * arithmetic(loop, False)


def look_ahead_instructions(last: int, depth: int, architecture: int) -> float:
    """Returns the FP64 instructions of a look-ahead sum, with every branch counted as taken."""
    code = compile_kernel(modules.moments_kernel(float32=False), architecture)
    step = max(code.loops, key=lambda loop: arithmetic(loop.operations, False))
    inside = [loop.operations for loop in code.loops if loop.addresses.start in step.addresses]
    *_, half_warps, pair, whole = sorted(arithmetic(operations, False) for operations in inside)
    pairs = math.ceil((last - depth) / 2)
    rounds = math.ceil(2 * count_moments(9, depth) / (BLOCK_WARPS * WARP))
    # The first pair comes before the loop over pairs.
    return 2.0 ** (last - 1) / 16 * (whole + (pairs - 2) * pair + (rounds - 1) * half_warps)


def shot_instructions(photons: int, architecture: int, looks_ahead: bool) -> float:
    """Returns the threads' FP64 instructions in the long sums of a collision-free shot."""
    plan = plan_shot(MatrixOutline.dense(10**5), photons, looks_ahead)
    stages = [k for k in range(plan.table_stages + 1, photons + 1) if not plan.stage_group_of(k)]
    return sum(row_sign_instructions(k, architecture) for k in stages) + sum(
        look_ahead_instructions(group.last, group.depth, architecture)
        for group in plan.stage_groups
    )
