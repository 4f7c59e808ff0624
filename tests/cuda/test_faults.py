"""Bugs that are inserted on purpose, one at a time, are each caught by one of the other tests."""

import inspect

import pytest

import gpuboson as gb
from gpuboson._engines.cuda import batch, card, modules, moment_sums, row_sign_sums, shot_queue

from ..engines import test_mixed, test_permanents, test_seeds
from . import test_full_card, test_look_ahead, test_small_shots
from .common import assert_cpu_shots, planted
from .virtual_gpu import Gpu


def later_stages(modes):
    matrix = gb.haar_unitary(modes, columns=14, rng=1)
    return lambda: assert_cpu_shots(14, 6, matrix, backend="cuda")


def shots(name):
    return lambda: test_seeds.test_engines_give_the_same_shots("cuda", name)


def moments(name):
    return lambda: test_look_ahead.assert_numpys_moments(name)


def far_range():
    terms = range(2**40 + 2**11, 2**40 + 2**11 + 256)
    test_permanents.test_any_range_equals_its_terms_summed_directly(
        "cuda", (1,) + (2,) * 44, terms, True
    )


def many_chunks():
    test_permanents.test_a_sum_of_many_chunks("cuda")


def beside_a_boundary(looks_ahead):
    return lambda: test_mixed.draw_beside_a_boundary("cuda", "own stages", looks_ahead)


def deep_stage_groups():
    assert_cpu_shots(20, 1, gb.haar_unitary(2000, columns=20, rng=1), backend="cuda")


def mixed_collisions():
    assert_cpu_shots(20, 4, test_mixed.KINDS["collisions"][0], "mixed", backend="cuda")


def far_shots():
    test_small_shots.assert_numpys_uniforms(3, 200, consecutive=True)


def early_shots():
    test_small_shots.test_shots_that_were_made_early_serve_only_their_own_job("cuda")


# Each fault gives a CUDA file or a Python function, its correct text, the text that replaces it,
# and a test that must then fail. A space in the correct text matches any white space.
ROW_SIGN_FAULTS = {
    "lost barrier before the ranges": ("walk.cu", "__syncwarp(); // Every", "//", many_chunks),
    "lost barrier after the ranges": ("walk.cu", "__syncwarp(); // A lane", "//", many_chunks),
    "lost warp barrier": ("row_signs.cu", "__syncwarp();", "", shots("collisions")),
    "lost barrier in the float32 norms": ("row_signs.cu", "__syncwarp(); }", "}", mixed_collisions),
    "wrong shuffle": (
        "walk.cu",
        "theirs = exchange(x, distance)",
        "theirs = exchange(x, 2 * distance)",
        far_range,
    ),
    "wrong sign at a chunk's start": (
        "walk.cu",
        "product = product * z;",
        "if (i < 14) product = product * z;",
        many_chunks,
    ),
    "32-bit counter": (
        "ranges.cuh",
        "first = start >> low",
        "first = unsigned(start >> low)",
        far_range,
    ),
    "a wave overwrites the last": (
        "row_signs.cu",
        "totals[problem * width + l] + sum",
        "sum",
        many_chunks,
    ),
    "a skipped shot gets minors": (
        "row_signs.cu",
        "if (shot == kGap) return;",
        "",
        later_stages(200),
    ),
    "dropped last chunk": (
        row_sign_sums.RowSignSums._in_chunks,
        "-(-len(terms) //",
        "-1 - (-len(terms) //",
        many_chunks,
    ),
    "swapped arguments of one type": (
        row_sign_sums.RowSignSums._walk,
        "np.uint64(terms.start), np.uint64(terms.stop)",
        "np.uint64(terms.stop), np.uint64(terms.start)",
        far_range,
    ),
    "swapped arguments of two types": (
        row_sign_sums.RowSignSums._walk,
        'self.inputs["rows"], self.inputs["orders"]',
        'self.inputs["orders"], self.inputs["rows"]',
        far_range,
    ),
    "64-bit argument for a 32-bit one": (card._as_argument, "np.int32(value)", "value", far_range),
}
DRAW_FAULTS = {
    "lost barrier before a read": (
        "draw.cu",
        "team.barrier(); Number of_digit",
        "Number of_digit",
        later_stages(4100),
    ),
    "lost barrier before a write": (
        "draw.cu",
        "team.barrier(); double running",
        "double running",
        later_stages(4100),
    ),
    "no retry in double": (
        "draw.cu",
        "uncertain |= near_boundary",
        "near_boundary",
        beside_a_boundary(False),
    ),
}
SMALL_SHOT_FAULTS = {
    "a round of Philox too few": ("start.cuh", "< kPhiloxRounds", "< 9", shots("small")),
    "32-bit shot numbers": ("start.cuh", "first + shot)", "unsigned(first + shot))", far_shots),
    "a column of padding counts": (
        "first_stages.cu",
        "minors[l] = {0, 0}; } //",
        "{} } //",
        shots("small"),
    ),
    "idle lanes add terms": ("first_stages.cu", "first >> signs ? 0 :", "", shots("many modes")),
    "a short shot runs on with its warp": (
        "first_stages.cu",
        "!writes || k > own_stages",
        "!writes",
        test_full_card.assert_unequal_shots,
    ),
    "collisions are not counted": (
        "batch.cuh",
        "occupation += modes[at - 1] == mode;",
        "",
        shots("small"),
    ),
    "a copy does not wait for its kernels": (
        card.Card.start_download,
        "stream.wait_event(self.event())",
        "",
        shots("small"),
    ),
    "the host does not wait for a copy": (
        card.Card.wait,
        "event.synchronize()",
        "pass",
        shots("small"),
    ),
    "another job's early shots": (
        shot_queue.ShotQueue.take,
        "job != self._job or",
        "",
        early_shots,
    ),
}
LOOK_AHEAD_FAULTS = {
    "lost barrier in the tables": ("forward.cuh", "__syncthreads();", "", moments("one step")),
    "lost barrier before a flip": (
        "moments.cu",
        "forward, code); __syncthreads();",
        "forward, code);",
        moments("chunks"),
    ),
    "lost barrier in the transposition": ("moments.cu", "__syncwarp();", "", moments("one step")),
    "lost barrier between the half warps": (
        "moments.cu",
        "__syncthreads(); T* parts",
        "T* parts",
        moments("one step"),
    ),
    "a flip goes the wrong way": (
        "forward.cuh",
        "step >> row & 1 ? 2 : -2",
        "-2",
        moments("chunks"),
    ),
    "32-bit seed": (
        "forward.cuh",
        "int to, u64 negative",
        "int to, unsigned negative",
        moments("far"),
    ),
    "a merge forgets the wave's signs": ("moments.cu", "(negative + part)", "part", moments("far")),
    "a merge overwrites the totals": (
        "moments.cu",
        "totals[index] + sum",
        "Number{sum.re, sum.im}",
        moments("ragged"),
    ),
    "terms past the end count": (
        "moments.cu",
        "thread_first + t >= stop",
        "false",
        moments("ragged"),
    ),
    "dropped last block": (
        moment_sums._aligned_blocks,
        "-(-terms.stop // step)",
        "(terms.stop // step)",
        moments("ragged"),
    ),
    "lost barrier in the balance": (
        "look_ahead.cu",
        "__syncwarp(); weigh_rows(true)",
        "weigh_rows(true)",
        later_stages(200),
    ),
    "lost barrier between expansions": (
        "look_ahead.cu",
        "__syncthreads(); permanents = scratch",
        "permanents = scratch",
        deep_stage_groups,
    ),
    "the minors forget mu": (
        "look_ahead.cu",
        "mu *= occupation;",
        "",
        lambda: assert_cpu_shots(17, 12, backend="cuda"),
    ),
    "no retry of a look-ahead sum in double": (
        batch.CardShots._look_ahead_minors,
        "again.write_minors(k)",
        "pass",
        beside_a_boundary(True),
    ),
}
FAULTS = ROW_SIGN_FAULTS | DRAW_FAULTS | SMALL_SHOT_FAULTS | LOOK_AHEAD_FAULTS


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_still_finds_the_text_that_it_replaces(name):
    """This runs no kernel, so it shows at once which faults a rename or a reformat has broken."""
    where, right, wrong, _ = FAULTS[name]
    is_file = isinstance(where, str)
    source = (modules.kernel_folder() / where).read_text() if is_file else inspect.getsource(where)
    assert planted(source, right, wrong) != source


# A fault in a CUDA file is slow to test, since it needs a compilation of its own.
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if isinstance(where, str) else ())
        for name, (where, *_) in FAULTS.items()
    ],
)
def test_a_planted_fault_is_caught(name, install, plant):
    *fault, test = FAULTS[name]
    install(Gpu())
    test()
    driver = install(Gpu())
    plant(*fault)
    with pytest.raises((AssertionError, gb.BackendError)) as caught:
        test()
    assert "NVRTC" not in str(caught.value)  # the fault must compile
    assert not [fault for fault in driver.faults if "does not know" in fault]
    driver.faults.clear()


@pytest.mark.parametrize(
    "name",
    [
        "a flip goes the wrong way",
        "a merge forgets the wave's signs",
        "a merge overwrites the totals",
    ],
)
def test_the_self_check_alone_catches_a_wrong_sum(name, install, plant):
    install(Gpu(kilohertz=1000))
    plant(*FAULTS[name][:-1])
    with pytest.raises(gb.BackendError, match="failed its own check"):
        gb.sample(test_look_ahead.WIDE, rng=1, backend="cuda")
