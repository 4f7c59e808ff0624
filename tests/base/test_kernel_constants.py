"""kernels/constants.h is the only definition of its constants, and Python reads it correctly."""

import re
import shutil
import subprocess
import sys

from gpuboson._base import kernel_constants, native
from gpuboson._base.kernel_constants import KERNEL_SOURCES

HEADER = KERNEL_SOURCES / "constants.h"
NAMES = [definition.split("=")[0] for definition in kernel_constants.DEFINITIONS.split(",")]


def code_of(path):
    return re.sub("//.*", "", path.read_text())


def defined_again(code):
    """Returns the header's names that C++ `code` also defines, which could hide the header's."""
    declared = r"\b(?:int|long|unsigned|float|double|bool|auto|\w+_t|[iu]64)[ &]+(k\w+)\b"
    patterns = r"\b(k\w+)\s*(?:=(?!=)|\{)", declared, r"#define\s+(k\w+)"
    return {name for pattern in patterns for name in re.findall(pattern, code)} & set(NAMES)


def other_sources():
    paths = [path for path in KERNEL_SOURCES.rglob("*") if path != HEADER]
    return [path for path in paths if path.suffix in (".h", ".cpp", ".cu", ".cuh")]


def test_the_header_holds_only_definitions_that_python_can_read():
    pragma, *lines = filter(str.strip, code_of(HEADER).splitlines())
    assert pragma == "#pragma once"
    for line in lines:
        assert re.fullmatch(r"constexpr [a-z ]+ k\w+ = -?\d[\w.]*(-\d+)?;\s*", line)
    assert len(lines) == len(NAMES)


def test_no_constant_is_defined_again_in_the_kernels():
    assert len(other_sources()) > 30
    for path in other_sources():
        assert not defined_again(code_of(path)), path.name


def test_a_second_definition_would_be_found():
    for code in "constexpr int kA = 1, kGap = 2;", "int kGap{2};", "template <int kGap>":
        assert defined_again(code) == {"kGap"}
    assert not defined_again("if (kGap == shot) shot = kGap;")


def test_the_kernels_use_every_constant():
    code = "".join(map(code_of, other_sources()))
    assert not set(NAMES) - set(re.findall(r"\w+", code))


def test_python_reads_the_values_that_a_compiler_does():
    checks = [f'#include "{HEADER}"']
    for name, value in vars(kernel_constants).items():
        if name.isupper() and isinstance(value, int | float):
            checks.append(f"static_assert(k{name.title().replace('_', '')} == {value!r});")
    assert len(checks) > 20
    command = ["g++", "-std=c++17", "-fsyntax-only", "-x", "c++", "-"]
    subprocess.run(command, input="\n".join(checks), text=True, check=True)


def test_the_header_is_found_where_a_wheel_has_it(tmp_path):
    base, kernels = tmp_path / "gpuboson" / "_base", tmp_path / "gpuboson" / "kernels"
    base.mkdir(parents=True)
    kernels.mkdir()
    shutil.copy(kernel_constants.__file__, base)
    shutil.copy(HEADER, kernels)
    code = "import kernel_constants; print(kernel_constants.KERNEL_SOURCES)"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=base, text=True)
    assert kernels.samefile(printed.strip())


def test_a_vector_engine_built_with_other_constants_is_refused(monkeypatch):
    assert native._load()[0].constants == kernel_constants.DEFINITIONS
    edited = kernel_constants.DEFINITIONS.replace("kMaxDepth=", "kMaxDepth=1")
    monkeypatch.setattr(kernel_constants, "DEFINITIONS", edited)
    module, problem = native._load()
    assert module is None
    assert "constants.h" in problem
