"""The algorithm of a job that names none. docs/random-stream.md states the rule.

A seed must fix the shots. So the rule can never change, and it asks nothing about the engine, the
number of shots or the model of their cost. The machine matters only if it has over 64 GiB: version
0.2.0 accepted more jobs there, which must keep their shots.
"""

from __future__ import annotations

import contextlib
import math

from .._base.errors import InputError
from .._base.memory import memory_bytes
from .._model.experiment import Experiment
from .._model.stack import naming_matrix
from .._model.surviving import most_interfering
from .._sums.fock import layer_size
from .._sums.released_limits import least_sweep_bytes, needs_sweep
from .interferometer import Interferometer
from .job import Job, with_algorithm
from .progressive import ProgressivePlan

ALWAYS_BY_B = 64  # every release accepted this many photons, whatever the matrix
_MOST_SWEEP_BYTES = 2**35  # what 0.2.0 allowed on a machine of 64 GiB
# A state of this size passes the plan's check of memory on every machine.
_MOST_REGISTER_MODES, _MOST_AMPLITUDES = 16, 2**20


def default_job(experiment: Experiment, seed: int) -> Job:
    """Returns the job of one matrix by its default algorithm. It may still exceed the limits."""
    by_b = Job(with_algorithm(experiment, "b"), seed)
    if by_b.interferometer.supply.sources <= ALWAYS_BY_B or experiment.settings.superposition:
        return by_b
    if _stays_with_b(by_b):
        return by_b
    with contextlib.suppress(InputError):
        progressive = Job(with_algorithm(experiment, "progressive"), seed)
        if _has_small_states(progressive):
            return progressive
    return by_b


def default_algorithm(experiment: Experiment) -> str:
    """Returns the name of the default algorithm. A stack leaves B if any of its matrices does."""
    if not experiment.is_stack:
        return default_job(experiment, 0).algorithm
    for index in experiment.indices if most_interfering(experiment) > ALWAYS_BY_B else ():
        with naming_matrix(index):
            if (name := default_algorithm(experiment[index])) != "b":
                return name
    return "b"


def _stays_with_b(job: Job) -> bool:
    """Whether a job of many photons keeps Algorithm B, even if progressive sampling suits it."""
    interferometer = job.interferometer
    if interferometer.supply.by_column is None:
        return _released_sweep_bytes(interferometer) <= max(_MOST_SWEEP_BYTES, memory_bytes() / 2)
    # No release had ``photon_numbers``. Their long tails would outgrow a register that is small
    # for the mean photons, so B keeps the jobs that it can nearly always finish.
    return (
        most_interfering(job.experiment) <= ALWAYS_BY_B
        or interferometer.within_limit_in_one_trial()
        or _released_sweep_bytes(interferometer) <= _MOST_SWEEP_BYTES
    )


def _released_sweep_bytes(interferometer: Interferometer) -> float:
    """Returns the memory for sweeps with which 0.2.0 accepted a job, or a bound if it is small."""
    planner = interferometer.planner
    if not needs_sweep(planner.outline, interferometer.supply):
        return 0.0
    if 0 < planner.sweep_bytes(can_sweep=True) <= _MOST_SWEEP_BYTES and not planner.blocks:
        return _MOST_SWEEP_BYTES  # which spares ordering the rows a second time
    return least_sweep_bytes(interferometer.matrix, interferometer.supply)


def _has_small_states(job: Job) -> bool:
    """Whether a progressive job's register is small, and so is its state with the mean photons."""
    plan, supply = job.host_plan, job.interferometer.supply
    assert isinstance(plan, ProgressivePlan)
    register = plan.register
    most_in_flight = (register.means + register.arriving).max(initial=0)
    # Symmetric circuits have whole means, which rounding must not push up.
    photons = math.ceil(supply.entry_probability * most_in_flight - 1e-6)
    amplitudes = layer_size(max(1, register.modes), photons)
    return register.modes <= _MOST_REGISTER_MODES and amplitudes <= _MOST_AMPLITUDES
