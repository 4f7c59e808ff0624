"""Proof 5: faults, planted one at a time, are each caught by a test of the engine suite."""

import inspect
import os
import shutil
import textwrap
import warnings

import pytest

from gpuboson._engines.cuda import card, sums

from ..engines import test_mixed, test_permanents, test_seeds
from .stand_in import Gpu


def shots(name):
    return lambda: test_seeds.test_engines_give_the_same_shots("cuda", name)


def far_range():
    terms = range(2**40 + 2**11, 2**40 + 2**11 + 256)
    test_permanents.test_any_range_equals_its_terms_summed_directly(
        "cuda", (1,) + (2,) * 44, terms, True
    )


def many_chunks():
    test_permanents.test_a_sum_of_many_chunks("cuda")


# Where, the right text, the fault, and a test that must notice.
FAULTS = {
    "lost barrier in the sum": ("walk.cu", "__syncthreads();", "", many_chunks),
    "lost barrier before a read": (
        "stage.cu",
        "__syncthreads();\n    Number own",
        "Number own",
        shots("many modes"),
    ),
    "lost barrier before a write": (
        "stage.cu",
        "__syncthreads();\n\n    double running",
        "double running",
        shots("many modes"),
    ),
    "lost warp barrier": ("stage.cu", "__syncwarp();", "", shots("small")),
    "wrong shuffle": (
        "walk.cu",
        "exchange(product, distance)",
        "exchange(product, 2 * distance)",
        far_range,
    ),
    "wrong sign at a chunk's start": (
        "walk.cu",
        "weight = scaled(weight, z);",
        "if (i < 14) weight = scaled(weight, z);",
        many_chunks,
    ),
    "32-bit counter": (
        "walk.cu",
        "const u64 range = round",
        "const unsigned range = round",
        far_range,
    ),
    "a wave overwrites the last": (
        "walk.cu",
        "totals[i64(problem) * width + l] + sum",
        "sum",
        many_chunks,
    ),
    "lost barrier in the float norms": (
        "stage.cu",
        "    __syncwarp();\n  }",
        "  }",
        lambda: test_mixed.test_the_estimate_has_a_wide_margin("cuda", "haar"),
    ),
    "no repeat in double": (
        "stage.cu",
        "doubt |= near_boundary",
        "near_boundary",
        lambda: test_mixed.test_uniforms_beside_a_boundary("cuda", "own stages"),
    ),
    "dropped last chunk": (
        sums.CardSums.launches,
        "-(-lengths //",
        "-1 - (-lengths //",
        many_chunks,
    ),
    "swapped arguments of one type": (
        sums.CardSums._walk,
        "np.uint64(self.terms.start), np.uint64(self.terms.stop)",
        "np.uint64(self.terms.stop), np.uint64(self.terms.start)",
        far_range,
    ),
    "swapped arguments of two types": (
        sums.CardSums._walk,
        "self.rows, self.orders",
        "self.orders, self.rows",
        far_range,
    ),
    "64-bit argument for a 32-bit one": (card.Card.launch, "np.int32(a)", "a", far_range),
}


def fails(test):
    """Runs a test in a child process, since a faulty kernel may wreck its memory."""
    with warnings.catch_warnings(action="ignore"):
        child = os.fork()
    if child == 0:
        status = 2  # an error of another kind, as when the fault does not compile
        try:
            test()
            status = 0
        except (AssertionError, UserWarning):  # a NaN warns
            status = 1
        finally:
            os._exit(status)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status != 2
    return status != 0


@pytest.mark.parametrize("name", FAULTS)
def test_a_planted_fault_is_caught(name, install, monkeypatch, tmp_path):
    where, right, wrong, test = FAULTS[name]
    install(Gpu())
    assert not fails(test)
    if isinstance(where, str):
        folder = shutil.copytree(card.kernel_folder().parent, tmp_path / "kernels") / "cuda"
        source = (folder / where).read_text()
        (folder / where).write_text(source.replace(right, wrong, 1))
        monkeypatch.setattr(card, "kernel_folder", lambda: folder)
    else:
        source, scope = textwrap.dedent(inspect.getsource(where)), {}
        exec(source.replace(right, wrong, 1), where.__globals__, scope)
        monkeypatch.setattr(f"{where.__module__}.{where.__qualname__}", scope[where.__name__])
    assert right in source
    assert fails(test)
