"""Algorithm B of Clifford and Clifford (2017), for many shots at once on any engine."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.progress import no_progress, progress_between, split_progress
from .._base.stream import Draws, Stream
from .._base.types import Floats, Indices, Ints, Mask, ProgressCallback
from .._engines.base import Batch, Engine
from .._engines.numpy_engine import shuffle_columns
from .._sums.plan import ShotPlan
from .interferometer import Interferometer

# Given the places of some trials and the modes that they have drawn so far, says which of them
# post-selection may still accept.
MayBeAccepted = Callable[[Indices, Ints], Mask]

# Stages this small cost less than asking whether their trials may be accepted.
_STAGES_BEFORE_POSTSELECTION = 6
_NO_SWAP = 1 - 2**-20  # as a uniform of the shuffle, it leaves each photon in its place


class EarlyStops(NamedTuple):
    """How post-selection stops trials. `ShotPlan.with_early_stops` explains the last two."""

    may_be_accepted: MayBeAccepted
    heralded: int
    at_any_stage: bool


class Outcomes(NamedTuple):
    """What Algorithm B gives for the trials that ran to their end.

    Attributes:
        trials: the places of those trials among all.
        modes: the paper's z for each, (trials, n).
        probabilities: its q(z), which the last stage gives for free.
    """

    trials: Indices
    modes: Ints
    probabilities: Floats


def run_stages(
    batch: Batch,
    plan: ShotPlan,
    trials: Indices,
    on_progress: ProgressCallback = no_progress,
    may_be_accepted: MayBeAccepted | None = None,
) -> Outcomes:
    """Runs one batch through its stages. `trials` has the place of each of its shots.

    The comments give the lines of the paper's listing. Its first draw needs no case of its own:
    at k = 1 the only minor is the permanent of an empty matrix, 1.
    """
    batch.permute()  # A <- Permute(A)
    done = batch.run_first_stages(_STAGES_BEFORE_POSTSELECTION if may_be_accepted else plan.photons)
    for k in range(done + 1, plan.photons + 1):
        if may_be_accepted and k > _STAGES_BEFORE_POSTSELECTION:
            wanted = may_be_accepted(trials, batch.drawn(k - 1))
            if not wanted.all():
                batch.keep(wanted)
                trials = trials[wanted]
            if not len(trials):
                break
        stage_progress = progress_between(on_progress, *plan.share_of_stage(k))
        with batch.stage(k):
            minors = batch.minors(k, stage_progress)  # {Per B_k,l : l in [k]}, as the plan says
            batch.draw(k, minors)  # w_i <- |sum_l a_il Per B_k,l|^2; r <- (r, Sample(w))
    return Outcomes(trials, *batch.result())  # z <- IncSort(r)


def algorithm_b(
    interferometer: Interferometer,
    engine: Engine,
    columns: Ints,
    draws: Draws,
    on_progress: ProgressCallback = no_progress,
    early_stops: EarlyStops | None = None,
) -> Outcomes:
    """Samples trials of equally many photons, in batches that fit the engine's memory.

    Args:
        interferometer: the paper's A.
        engine: what does the arithmetic.
        columns: (trials, n), each photon's column of A.
        draws: the trials' random numbers.
        on_progress: is told the fraction that is done.
        early_stops: with post-selection, lets trials stop as soon as they are sure to fail.
    """
    count, n = columns.shape
    if n == 0 or count == 0:
        return Outcomes(np.arange(count), np.empty((count, n), np.int32), np.ones(count))
    if interferometer.planner.blocks:
        uniforms = draws.stage_uniforms(n, len(interferometer.matrix))
        return _block_by_block(interferometer, engine, columns, uniforms, on_progress)
    plan = interferometer.planner.plan(n, engine.can_sweep)
    may_be_accepted = None
    if early_stops:
        may_be_accepted = early_stops.may_be_accepted
        plan = plan.with_early_stops(early_stops.heralded, early_stops.at_any_stage)
    return _in_batches(interferometer, engine, plan, columns, draws, on_progress, may_be_accepted)


def _in_batches(
    interferometer: Interferometer,
    engine: Engine,
    plan: ShotPlan,
    columns: Ints,
    randomness: Draws | Floats,
    on_progress: ProgressCallback,
    may_be_accepted: MayBeAccepted | None = None,
) -> Outcomes:
    """Runs trials through their stages, as many at a time as fit the engine's memory.

    `randomness` has their random numbers, or the uniforms of their stages.
    """
    count = len(columns)
    loaded = interferometer.loaded_on(engine)

    def run_batch(start: int, stop: int) -> Outcomes:
        with engine.batch(stop - start):
            own_columns = columns[start:stop].copy()
            if isinstance(randomness, Draws):
                batch = loaded.start_trials(plan, own_columns, randomness[start:stop])
            else:
                batch = loaded.start(plan, own_columns, randomness[start:stop])
            batch_progress = progress_between(on_progress, start / count, stop / count)
            return run_stages(batch, plan, np.arange(start, stop), batch_progress, may_be_accepted)

    batches: list[Outcomes] = []
    done = 0
    while done < count:
        size = min(count - done, interferometer.most_shots(engine, plan))
        try:
            batches.append(run_batch(done, done + size))
            done += size
        except MemoryError:  # another program may have taken a GPU's memory
            if size == 1:
                raise
            interferometer.limit_shots(engine, plan, size // 2)
    if len(batches) == 1:
        return batches[0]
    return Outcomes(*map(np.concatenate, zip(*batches, strict=True)))


def _block_by_block(
    interferometer: Interferometer,
    engine: Engine,
    columns: Ints,
    uniforms: Floats,
    on_progress: ProgressCallback,
) -> Outcomes:
    """Samples each independent block of the matrix as a shot of its own.

    A stage's weights are 0 outside the block of its newest photon, and the other blocks give them
    only a common factor. So with the uniforms of its own stages, a block draws the same modes.
    """
    count, n = columns.shape
    columns = columns.copy()
    shuffle_columns(columns, uniforms)
    uniforms[:, :, 0] = _NO_SWAP

    parts = []  # trials with equally many photons in a block: the plan, the trials, their stages
    for block_columns, planner in interferometer.planner.blocks:
        inside = np.isin(columns, block_columns)
        sizes = np.count_nonzero(inside, axis=1)
        for size in np.unique(sizes[sizes > 0]).tolist():
            trials = np.flatnonzero(sizes == size)
            stages = np.nonzero(inside[trials])[1].reshape(-1, size)
            parts.append((planner.plan(size, engine.can_sweep), trials[:, None], stages))

    modes = np.empty((count, n), np.int32)
    probabilities = np.ones(count)
    callbacks = split_progress(on_progress, (plan.work * len(stages) for plan, _, stages in parts))
    for (plan, rows, stages), part_progress in zip(parts, callbacks, strict=True):
        found = _in_batches(
            interferometer,
            engine,
            plan,
            columns[rows, stages],
            uniforms[rows, stages],
            part_progress,
        )
        modes[rows, stages] = found.modes
        probabilities[rows[:, 0]] *= found.probabilities
    return Outcomes(np.arange(count), np.sort(modes, axis=1), probabilities)


def plain_shots(
    interferometer: Interferometer,
    engine: Engine,
    columns: Ints,
    seed: int,
    shots: range,
    on_progress: ProgressCallback = no_progress,
    later: int = 0,
) -> tuple[Ints, Floats]:
    """Returns the modes and probabilities of shots that need nothing but Algorithm B.

    They all have the photons' `columns`, (n,), and `shots` has their numbers in the seed's stream.
    The caller will ask for `later` more, which follow them.
    """
    if len(columns) and shots and not interferometer.planner.blocks:
        plan = interferometer.planner.plan(len(columns), engine.can_sweep)
        at_once = interferometer.loaded_on(engine).whole_shots(plan, columns, seed, shots, later)
        if at_once is not None:
            return at_once
    draws = Draws.first_attempts(Stream(seed, engine.threads), shots)
    each_shots_columns = columns[None].repeat(len(shots), axis=0)
    found = algorithm_b(interferometer, engine, each_shots_columns, draws, on_progress)
    return found.modes, found.probabilities
