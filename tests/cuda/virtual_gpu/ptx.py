"""Decodes a kernel from NVRTC's PTX, for interpreter.cpp to run."""

import ctypes
import functools
import re
from ctypes import c_double, c_int, c_int64, c_uint64, c_void_p
from pathlib import Path
from typing import NamedTuple

from ..native import KernelError, build

HERE = Path(__file__).parent

# These follow machine.h.
STRAIGHT, BRANCH, EXIT, WARP_WIDE, WARP_BARRIER, BLOCK_BARRIER = range(6)
SPACES = {"global": 1, "shared": 2, "local": 3}
WINDOWS = {"global": 0, "shared": 2**62, "local": 2**61}
SPECIAL_REGISTERS = "%tid.x", "%ctaid.x", "%ntid.x", "%nctaid.x"

# What changes no result here. Division and roots are exact, and floats are always flushed.
IGNORED = {"rn", "ftz", "nc", "uni", "sync", "volatile"}
TYPE = re.compile(r"[usbf](8|16|32|64)|pred")
SLOW_COST = 8  # of a division or a root, in multiply-adds


class Instruction(ctypes.Structure):
    _fields_ = (
        ("operation", c_void_p),
        *((name, c_int) for name in ("flow", "guard", "guard_is_negated")),
        ("operands", c_int * 6),
        *((name, c_int) for name in ("space", "count", "offset")),
        ("cost", c_int * 3),
    )


class Launch(ctypes.Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("code", "registers", "extents")),
        *((name, c_int) for name in ("register_count", "extent_count", "blocks", "threads")),
        *((name, c_int) for name in ("shared_bytes", "local_bytes", "backwards")),
        ("cycles_each", c_double * 3),
        ("instructions", c_int64 * 3),
    )


class Counts(NamedTuple):
    """Warp instructions of PTX. Moves are left out, since register allocation removes them."""

    total: int = 0
    double: int = 0
    float32: int = 0

    def __add__(self, other):
        return Counts(*(a + b for a, b in zip(self, other, strict=True)))


@functools.cache
def interpreter():
    options = "-std=c++20", "-O2", "-ftree-vectorize", "-march=native", "-ffp-contract=off"
    library = ctypes.CDLL(build(HERE / "interpreter.cpp", *options, "-fno-math-errno"))
    library.find_operation.restype = c_void_p
    library.run.restype = ctypes.c_char_p
    return library


@functools.cache
def operation(name):
    found = interpreter().find_operation(name.encode())
    if not found:
        raise KernelError(f"the virtual GPU does not know {name}; add it to operations.h")
    return found


def cost_of(name, types):
    if name in ("mov", "cvta"):
        return 0, 0, 0
    is_arithmetic = name not in ("ld", "st", "selp", "neg", "abs")
    weight = is_arithmetic * (SLOW_COST if name in ("div", "sqrt", "rcp") else 1)
    return 1, weight * ("f64" in types), weight * ("f32" in types and "f64" not in types)


@functools.cache
def parse_opcode(opcode):
    """Returns the name, the modifiers, the types and the cost of an opcode like `setp.lt.s32`."""
    name, *modifiers = (part for part in opcode.split(".") if part not in IGNORED)
    types = [part.replace("b", "u") for part in modifiers if TYPE.fullmatch(part)]
    modifiers = [part for part in modifiers if not TYPE.fullmatch(part)]
    return name, modifiers, types, (0, 0, 0) if "param" in modifiers else cost_of(name, types)


class Program:
    """One kernel of a module.

    Attributes:
        sizes: the bytes of each parameter.
        most_threads: of a block.
    """

    def __init__(self, module, name):
        entry = rf"\.entry\s+{re.escape(name)}\s*\((.*?)\)([^{{]*)\{{(.*?)\n\}}"
        parameters, bounds, body = re.search(entry, re.sub(r"//.*", "", module), re.S).groups()
        self.name = name
        self.sizes = [int(bits) // 8 for bits in re.findall(r"\.param\s+\.\w(\d+)", parameters)]
        self.most_threads = int(next(iter(re.findall(r"\.maxntid\s+(\d+)", bounds)), 1024))
        self._local_bytes = sum(map(int, re.findall(r"\.local.*\[(\d+)\]", body)))

        self._numbers, self._values = {}, []  # of the registers
        for special in *SPECIAL_REGISTERS, *(f"{name}_param_{i}" for i in range(len(self.sizes))):
            self._register(special)
        self._code, self._labels, self._branches = [], {}, []
        for label, statement in re.findall(r"(\$?\w+):\s|([@.a-z][^;]*);", body):
            if label:
                self._labels[label] = len(self._code)
            elif not statement.startswith("."):
                self._decode(statement)
        for instruction, label in self._branches:
            instruction.offset = self._labels[label]
        self._code = (Instruction * len(self._code))(*self._code)
        self._values = (c_uint64 * len(self._values))(*self._values)

    def run(self, arguments, extents, blocks, threads, shared, backwards, cycles_each):
        """Returns the `Counts`. The arguments are ints, and the extents ranges of addresses."""
        registers = type(self._values).from_buffer_copy(self._values)
        first = len(SPECIAL_REGISTERS)
        registers[first : first + len(arguments)] = arguments
        ends = [end for extent in extents for end in (extent.start, extent.stop)]
        ends = (c_uint64 * len(ends))(*ends)
        launch = Launch(
            *map(ctypes.addressof, (self._code, registers, ends)),
            *(len(registers), len(extents), blocks, threads, shared, self._local_bytes),
            *(backwards, cycles_each),
        )
        if failure := interpreter().run(ctypes.byref(launch)):
            raise KernelError(f"{self.name}: {failure.decode()}")
        return Counts(*launch.instructions)

    def _register(self, operand):
        """Returns the number of a register. A constant gets one that holds it."""
        if operand not in self._numbers:
            value = 0xFFFF_FFFF_FFFF_FFFF  # unset
            if re.fullmatch(r"0[fd][0-9A-F]+", operand):
                value = int(operand[2:], 16)
            elif re.match(r"-?\d", operand):
                value = int(operand.rstrip("U"), 0) % 2**64
            elif operand == "shared" or operand.startswith("__local_depot"):
                value = 0
            self._numbers[operand] = len(self._values)
            self._values.append(value)
        return self._numbers[operand]

    def _decode(self, statement):
        negated, guard, opcode, rest = re.match(
            r"(?:@(!?)(\S+)\s+)?(\S+)\s*(.*)", statement, re.S
        ).groups()
        name, modifiers, types, cost = parse_opcode(opcode)

        def emit(function, *operands, **fields):
            instruction = Instruction(
                function and operation(function),
                guard=self._register(guard) if guard else -1,
                guard_is_negated=bool(negated),
                operands=tuple(map(self._register, operands)),
                cost=cost,
                **fields,
            )
            self._code.append(instruction)
            return instruction

        operands = re.findall(r"[^\s,|{}\[\]]+", rest)
        if name == "bra":
            self._branches.append((emit(None, flow=BRANCH), operands[0]))
        elif name in ("ret", "exit"):
            emit(None, flow=EXIT)
        elif name in ("bar", "barrier"):
            emit(None, flow=WARP_BARRIER if "warp" in modifiers else BLOCK_BARRIER)
        elif name == "shfl":
            emit(f"shfl.{modifiers[0]}", *operands[:4], flow=WARP_WIDE)
        elif "param" in modifiers:
            emit(f"cvt.integer.{types[0].replace('f', 'u')}", *operands)
        elif name in ("ld", "st"):
            address, _, offset = operands.pop(-1 if name == "ld" else 0).partition("+")
            space = next((SPACES[part] for part in modifiers if part in SPACES), 0)
            place = {"space": space, "count": len(operands), "offset": int(offset or 0)}
            emit(f"{name}.{types[0].replace('f', 'u')}", address, *operands, **place)
        else:
            for function, *own in arithmetic(name, modifiers, types, operands, rest):
                emit(function, *own)


def arithmetic(name, modifiers, types, operands, text):
    """Returns the steps of any other instruction, each as its operation and its operands."""
    if name == "cvta":
        return [
            ("sub.u64" if "to" in modifiers else "add.u64", *operands, str(WINDOWS[modifiers[-1]]))
        ]
    if name == "mov" and operands[1] == "%clock64":
        return [("clock", operands[0])]
    if name == "mov" and text.startswith("{"):
        low, high, whole = operands
        return [("mov", low, whole), ("shr.u64", high, whole, "32")]
    if name == "mov" and "{" in text:
        return [("join", *operands)]
    if name == "mov" and types == ["pred"] and operands[1] == "-1":
        return [("mov", operands[0], "1")]
    if name in ("mov", "selp", "and", "or", "xor") or (name == "not" and types != ["pred"]):
        return [(name, *operands)]
    if name == "cvt" and not any(kind.startswith("f") or kind == "s8" for kind in types):
        return [(f"cvt.integer.{types[1]}", *operands)]
    return [(".".join([name, *modifiers, *types]), *operands)]
