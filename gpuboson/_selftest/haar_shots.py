"""The mean cost of a shot, for Haar matrices with a photon in each of their first inputs.

Collisions shorten a shot's sums, so its cost has a long tail, and a plain mean converges slowly.
But the cost is nearly proportional to the *size* prod(s_i + 1) of the shot's occupations s, whose
mean over Haar matrices is known exactly (Clifford and Clifford 2020). So the means here are ratio
estimates: the total cost of some shots, divided by their total size, times that exact mean.
"""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import numpy as np

from .._api.sampler import Sampler
from .._base.types import Floats, Ints
from .._engines.cuda.card_look_ahead import look_ahead_instructions
from .._engines.cuda.layouts import Layout
from .._engines.selector import EngineSelector
from .._model.haar import haar_unitary
from .._sums.plan import MatrixOutline, ShotPlan, plan_shot
from .._sums.repeats import run_lengths
from .._sums.row_signs import group_by_repeats
from .findings import Keywords

PEER = "photonic-engines"
PEER_SOURCE = "arXiv:2611.12876"
PEER_HARDWARE = "one H100 PCIe"
# As published, in double: the seconds for a shot, by photons and modes; and the photons at which a
# shot takes a second, by modes per photon.
PEER_SECONDS = {(16, 32): 1.9e-6, (24, 48): 0.35e-3, (32, 64): 22e-3, (38, 76): 0.84}
PEER_FRONTIER = {2: 38.3, 1: 42.6}

LEAST_MATRICES = 4
_USUAL_MATRICES = 8  # with more, each call would have too few shots to fill a GPU
_MOST_SHOTS_PER_MATRIX = 2**20
_COUNTED_SHOTS = 1000  # give the mean instructions to about 1%


class Mean(NamedTuple):
    """The mean cost of a shot.

    Attributes:
        value: the ratio estimate.
        error: its standard error, from the scatter between the matrices.
        relative_margin: half the width of its 95% interval, as a fraction of the value.
        plain: the total cost divided by the number of shots.
        shots, matrices: how many it rests on.
    """

    value: float
    error: float
    relative_margin: float
    plain: float
    shots: int
    matrices: int

    @classmethod
    def of(cls, costs: Floats, sizes: Floats, shots: int) -> Mean:
        """Takes each matrix's total cost, and the total `relative_sizes` of its `shots` shots."""
        from scipy.special import stdtrit

        count, ratio = len(costs), float(costs.sum() / sizes.sum())
        # The jackknife allows for a shot that outweighs all the others.
        without_each = (costs.sum() - costs) / (sizes.sum() - sizes)
        error = math.sqrt((count - 1) * without_each.var())
        # A few large shots carry most of the weight, and leave fewer degrees of freedom (Kish).
        degrees = max(1.0, sizes.sum() ** 2 / (sizes**2).sum() - 1)
        margin = float(stdtrit(degrees, 0.975)) * error / ratio
        return cls(ratio, error, margin, float(costs.mean()) / shots, count * shots, count)


def relative_sizes(outcomes: Ints, modes: int) -> Floats:
    """Returns the size of each shot of `outcomes`, (shots, n), divided by the exact mean size."""
    n = outcomes.shape[1]
    mean = math.comb(2 * modes + n - 1, n) / math.comb(modes + n - 1, n)
    sizes: Floats = (run_lengths(np.sort(outcomes, axis=1)) + 1.0).prod(axis=1) / mean
    return sizes


def haar_plan(photons: int, modes: int) -> ShotPlan:
    return plan_shot(MatrixOutline.dense(modes), photons, looks_ahead=True)


def expected_seconds(keywords: Keywords, photons: int, modes: int) -> float:
    """Returns the engine's own estimate of the time for a shot."""
    plan = haar_plan(photons, modes)
    return plan.work / EngineSelector(**keywords).select().speed(plan.float_share)


def time_shots(keywords: Keywords, photons: int, modes: int, seconds: float) -> Mean:
    """Measures the seconds for a shot, with one call of `Sampler.sample` for each new matrix.

    It goes on for about `seconds`, but for at least `LEAST_MATRICES`. One more call comes first,
    untimed, to load the kernels and to raise a GPU's clock rate.
    """
    shots = round(seconds / _USUAL_MATRICES / expected_seconds(keywords, photons, modes))
    shots = min(max(1, shots), _MOST_SHOTS_PER_MATRIX)

    def call(seed: int) -> tuple[float, float]:
        sampler = Sampler(haar_unitary(modes, columns=photons, rng=seed), rng=seed, **keywords)
        started = time.perf_counter()
        outcomes = sampler.sample(shots).modes
        return time.perf_counter() - started, relative_sizes(outcomes, modes).sum()

    call(0)
    calls: list[tuple[float, float]] = []
    deadline = time.perf_counter() + seconds
    while len(calls) < LEAST_MATRICES or time.perf_counter() < deadline:
        calls.append(call(len(calls) + 1))
    times, sizes = np.array(calls).T
    return Mean.of(times, sizes, shots)


def haar_draws(photons: int, modes: int, shots: int) -> Ints:
    """Returns the modes of shots, (shots, photons), in the order drawn, each of a new Haar matrix.

    Over Haar matrices all outcomes are equally likely. So the modes come from Polya's urn, and need
    no permanent: the next is mode i with a probability proportional to s_i + 1.
    """
    generator = np.random.default_rng([photons, modes])
    urn = np.tile(np.arange(modes + photons, dtype=np.int32), (shots, 1))
    for size in range(modes, modes + photons):
        urn[:, size] = urn[np.arange(shots), generator.integers(size, size=shots)]
    return urn[:, modes:]


def shot_instructions(drawn: Ints, modes: int) -> Floats:
    """Returns the FP64 instructions that a GPU's threads execute for each shot, by a model.

    The model has the arithmetic of the sums and of the modes' weights. It leaves out idle lanes,
    and the adding up across lanes, which matter only in short sums.

    Args:
        drawn: (shots, n), the modes in the order in which they were drawn.
        modes: the number of modes.
    """
    count, photons = drawn.shape
    plan = haar_plan(photons, modes)
    total = np.full(count, 2.0 * modes * photons**2)
    total += sum(14 * (k - 1) * 2 ** (k - 2) for k in range(2, plan.table_stages + 1))
    for k in range(plan.table_stages + 1, photons + 1):
        others = np.arange(count)
        if group := plan.stage_group_of(k):
            looks_ahead = group.suits(drawn[:, : group.first - 1])
            total[looks_ahead] += look_ahead_instructions(group.first - 1, group.last) / group.depth
            others = others[~looks_ahead]
        layout = Layout.of_stage(k, photons)
        for same in group_by_repeats(drawn[others, : k - 1]) if len(others) else ():
            per_term = layout.instructions(len(same.orders), same.orders.count(2))
            total[others[same.members]] += same.terms * per_term
    return total


def mean_instructions(photons: int, modes: int) -> Mean:
    """Returns the mean of `shot_instructions`, over the collisions that Haar matrices give."""
    drawn = haar_draws(photons, modes, _COUNTED_SHOTS)
    return Mean.of(shot_instructions(drawn, modes), relative_sizes(drawn, modes), 1)
