"""Bugs planted in the vector engine's C++ are caught by the self-check at run time, unaided."""

import shutil

import pytest

from ..processes import ROOT, python
from .building import build_module

# Each fault gives a file, some correct text of it, and the text that replaces it. All are built
# into one module, where a fault acts only while the variable FAULT names it, which makes ON true.
FAULTS = {
    "a lost chunk": (
        "sums.cpp",
        "running[l] += partial[task * width + l];",
        "if (!(ON && chunk == 1)) running[l] += partial[task * width + l];",
    ),
    "a chunk in the wrong place": (
        "sums.cpp",
        "layout.first + chunk * layout.per_chunk;",
        "layout.first + (ON && chunk == 1 ? 0 : chunk) * layout.per_chunk;",
    ),
    "a wrong root of unity": (
        "sums.cpp",
        "quarter * (4 * d % order) / order;",
        "quarter * (4 * d % order) / order + (ON && order == 3 && d == 2 ? 1e-5 : 0);",
    ),
    "a lost range": ("seed.h", "weight.re[lane] = 1;", "weight.re[lane] = !(ON && lane == 1);"),
    "a wrong Gray-code sign": (
        "seed.h",
        "(step >> (sign + 1) & 1);",
        "(step >> (sign + 1) & 1 && !(ON && step == 3));",
    ),
}

SCRIPT = """if True:
    {loading}
    import numpy as np, pytest
    import gpuboson as gb
    U, rows = gb.haar_unitary(40, rng=1), [*range(18), 0, 1, 2, 3]
    calls = [
        lambda: gb.permanent(U[rows, :22]),
        lambda: gb.permanent_minors(U[rows, :23]),
        lambda: gb.probability(U, 22, np.bincount(rows, minlength=40)),
        lambda: gb.sample(U, 23, rng=1),
        lambda: gb.sample(U, 23, rng=1, precision="mixed"),
    ]
    for call in calls:
        try:
            call()
            print("passed")
        except gb.BackendError as error:
            print("refused" if "failed its own check twice" in str(error) else error)
    """


def plant_faults(source):
    for name, (file, right, wrong) in FAULTS.items():
        text = (source / "cpu" / file).read_text()
        assert text.count(right) == 1, name
        is_on = f'(__builtin_strcmp(getenv("FAULT"), "{name}") == 0)'
        (source / "cpu" / file).write_text(text.replace(right, wrong.replace("ON", is_on)))


@pytest.mark.slow
def test_each_fault_is_refused_in_every_kind_of_sum(tmp_path):
    source = shutil.copytree(ROOT / "kernels", tmp_path / "kernels")
    plant_faults(source)
    loading = build_module(source, tmp_path / "build", CMAKE_CXX_FLAGS="-O1 -include cstdlib")
    for name in "none", *FAULTS:
        verdicts = python(SCRIPT.format(loading=loading), FAULT=name).stdout.splitlines()
        assert verdicts == 5 * ["passed" if name == "none" else "refused"], name
