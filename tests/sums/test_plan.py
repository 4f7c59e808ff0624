"""The planned costs match the sums that are really done, and limits and estimates follow them."""

import itertools

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._engines.numpy_engine import NumpyEngine
from gpuboson._sampling import job_time
from gpuboson._sums import row_signs, stage_groups
from gpuboson._sums.plan import MatrixOutline, first_piece, plan_shot, sum_work
from gpuboson._sums.stack_plan import plan_stack

from ..oracles import gaussian_integers, unitary


@pytest.fixture
def added(monkeypatch):
    """The sums that the NumPy engine is given."""
    sums, add_up = [], NumpyEngine.add_up
    monkeypatch.setattr(NumpyEngine, "add_up", lambda e, s, p: sums.append(s) or add_up(e, s, p))
    return sums


@pytest.mark.parametrize(
    ("photons", "modes", "shots"), [(14, 14, 200), (14, 50, 200), (19, 120, 20)]
)
def test_a_shots_work_is_near_that_of_its_sums(added, photons, modes, shots):
    gb.sample(unitary(modes, 1), photons, shots=shots, rng=1, backend="numpy")
    planned = plan_shot(MatrixOutline.dense(modes), photons, looks_ahead=True)
    draws = sum(200 + k * modes / 4 for k in range(1, photons + 1))
    assert sum(map(sum_work, added)) / shots == pytest.approx(planned.work - draws, rel=0.15)
    assert max(sum_work(one) / len(one.rows) for one in added) <= planned.longest_sum_work


def test_a_stacks_work_is_that_of_its_sums(added):
    stack = gaussian_integers((3, 15, 15), 1)
    stack[1, 1:6] = stack[1, 0]
    stack[2, :, 1:9] = stack[2, :, :1]
    gb.permanent(stack, backend="numpy")
    assert sorted(len(one.terms) for one in added) == [2**5 * 10, 2**8 * 7, 2**14]
    assert plan_stack(stack, can_sweep=True).work == sum(map(sum_work, added))


def test_the_progress_shares_of_the_stages_cover_a_shot():
    looking_ahead = plan_shot(MatrixOutline.dense(10**5), 30, looks_ahead=True)
    assert (
        looking_ahead.share_of_stage(27)
        == looking_ahead.share_of_stage(30)
        == (pytest.approx(0.056, rel=0.05), 1)
    )
    shares = list(
        map(
            plan_shot(MatrixOutline.dense(10**5), 30, looks_ahead=False).share_of_stage,
            range(1, 31),
        )
    )
    assert (shares[0][0], shares[-1][1]) == (0, 1)
    assert all(one[1] == after[0] for one, after in itertools.pairwise(shares))
    assert shares[-1][0] == pytest.approx(0.5 * 28 / 29, rel=0.01)  # stage k costs k 2^(k - 2)


def test_modes_that_no_photon_reaches_do_not_count_against_the_limit():
    matrix = np.vstack([np.zeros((200, 2)), unitary(2, 1)])
    assert MatrixOutline.of(matrix) == (202, 2)
    assert gb.sample(matrix, [60, 60], rng=1).modes.min() >= 200


@pytest.mark.parametrize("work", [0, 3e6, 1e12])
def test_a_piece_is_never_empty_and_ends_where_a_walk_does(work):
    orders = (1, 2, 2, *[3] * 12)
    whole = row_signs.RowSignSum(
        np.ones((1, 15, 28)), orders, row_signs.Kind.MINORS, range(4 * 3**12)
    )
    piece, walk = first_piece(whole, work), 4 * 3**8
    assert piece.terms.start == len(piece.terms) % walk == 0 < len(piece.terms)
    assert sum_work(piece) == pytest.approx(min(work, sum_work(whole)), abs=28 * walk)


@pytest.fixture
def inflate_costs(monkeypatch, forget_plans):
    """Once called, the plan finds that sums have 2^50 times their terms."""

    def inflate_costs():
        for name in "typical_terms", "most_terms":
            real = getattr(row_signs, name)
            monkeypatch.setattr(row_signs, name, lambda *size, real=real: 2**50 * real(*size))
        monkeypatch.setattr(
            stage_groups,
            "look_ahead_work",
            lambda *size, real=stage_groups.look_ahead_work: 2**50 * real(*size),
        )
        forget_plans()

    return inflate_costs


def test_limits_estimates_and_batches_all_follow_the_plan(inflate_costs, monkeypatch):
    monkeypatch.setattr(job_time, "measured_rate", lambda *_: 1e9)
    matrix = unitary(40, 1)
    assert gb.estimate(4, 40).seconds < 1
    assert len(next(gb.Sampler(matrix, 4).batches(100))) == 100
    gb.Sampler(matrix, 20)
    inflate_costs()
    assert gb.estimate(4, 40, backend="cpu").seconds > 1e6
    assert len(next(gb.Sampler(matrix, 4, backend="cpu").batches(100))) == 1
    with pytest.raises(gb.InputError, match="use at most 14 photons"):
        gb.Sampler(matrix, 20)
