"""The random stream: each shot's uniforms as a function of the seed and the shot's number.

docs/random-stream.md is the definition. Stored runs depend on it, so it cannot change.
"""

from __future__ import annotations

import enum
import numbers
import os
import reprlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from . import kernel_constants, native
from .errors import InputError
from .types import Floats, Indices, Ints, Rng

RADIX = kernel_constants.RADIX

Counters = NDArray[np.uint64]


class Purpose(enum.IntEnum):
    """What uniforms are for. Each purpose has its own, so adding one changes no existing shot."""

    STAGES = kernel_constants.PURPOSE_STAGES
    SCATTERSHOT = 1
    SOURCES = 2
    DISTINGUISHABLE_PHOTONS = 3
    DARK_COUNTS = 4
    PIXELS = 5
    COINCIDENCES = 6
    LAB_TRIALS = 7
    ENUMERATED = 8
    PROGRESSIVE = 9
    PHOTON_NUMBERS = 10
    SUPERPOSITION = 11
    FIRST_PHOTONS = 12


def draw_levels(modes: int) -> int:
    """How many uniforms choose one of `modes`: the least L >= 1 with 16^L >= modes."""
    return max(1, -(-(modes - 1).bit_length() // kernel_constants.RADIX_BITS))


def pick_in_rows(boundaries: Floats, rows: Ints | int, uniforms: Floats) -> Indices:
    """Returns, for each uniform, the first place in its row of `boundaries` that exceeds it.

    Args:
        boundaries: (any, choices), cumulative probabilities. Each row ends in 1.
        rows: each uniform's row, or one row for all.
        uniforms: (count,).
    """
    if isinstance(rows, int):
        return np.searchsorted(boundaries[rows], uniforms, side="right")
    # NumPy orders complex numbers by their real parts first, so one search serves all the rows.
    ordered = (np.arange(len(boundaries))[:, None] + 1j * boundaries).ravel()
    places: Indices = np.searchsorted(ordered, rows + 1j * uniforms, side="right")
    return places % len(boundaries.T)


def pick_early(boundaries: Floats, cases: Ints | Indices, uniforms: Floats) -> NDArray[np.int16]:
    """Does what `pick_in_rows` does, and is faster if most uniforms pick one of the first choices.

    Args:
        boundaries: (choices - 1, any), cumulative probabilities, but for the last, which are 1.
        cases: (count,), each uniform's column of `boundaries`.
        uniforms: (count,).
    """
    picks = np.zeros(len(uniforms), np.int16)
    for done, boundary in enumerate(boundaries, 1):
        is_beyond = boundary.take(cases) <= uniforms
        picks += is_beyond
        # Taking the few that go on apart repays its cost only if it saves several passes.
        if len(boundaries) - done > 5 and 16 * np.count_nonzero(is_beyond) < len(picks):
            if len(few := np.flatnonzero(is_beyond)):
                picks[few] += pick_early(boundaries[done:], cases[few], uniforms[few])
            break
    return picks


def as_generator(rng: Rng) -> np.random.Generator:
    """Returns the Generator that `rng` stands for, by Scientific Python's SPEC 7."""
    try:
        if isinstance(rng, bool):
            raise TypeError
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(
            f"rng (the seed) must be a whole number, 0 or more, a SeedSequence, a Generator or "
            f"None, but is {reprlib.repr(rng)}; give one such as 1."
        ) from None


def as_seed(rng: Rng) -> int:
    """Returns the integer seed that stands for `rng`. A Generator is advanced by one draw."""
    if rng is None:
        return int.from_bytes(os.urandom(8)) >> 1
    if type(rng) is int and rng >= 0:
        return rng
    generator = as_generator(rng)
    if isinstance(rng, numbers.Integral):
        return int(rng)
    if (
        isinstance(rng, np.random.SeedSequence)
        and isinstance(rng.entropy, numbers.Integral)
        and (rng.spawn_key, rng.pool_size) == ((), 4)
    ):
        return int(rng.entropy)  # as in NumPy, SeedSequence(7) means what 7 means
    return int(generator.bit_generator.random_raw()) >> 1


def key_of(seed: int) -> list[int]:
    """Returns the two words of a seed's Philox key."""
    if native.module is not None and seed < 2**64:
        return list(native.module.key_of_seed(seed))
    return list(np.random.SeedSequence(seed).generate_state(2, np.uint64).tolist())


class Stream:
    """The uniforms of one seed, readable in any order. Up to `threads` threads make them."""

    def __init__(self, seed: int, threads: int = 1) -> None:
        self.key = key_of(seed)
        self.threads = threads

    def uniforms(
        self, purpose: int, shots: Counters, attempts: Counters | None, count: int
    ) -> Floats:
        """Returns (len(shots), count) uniforms in [0, 1). `attempts=None` means attempt 0."""
        out = np.empty((len(shots), count))
        if native.module is not None:
            native.module.uniforms(self.key, shots, attempts, purpose, out, self.threads)
            return out
        if attempts is None:
            attempts = np.zeros_like(shots)
        self._fill(out, purpose, shots, attempts)
        return out

    def _fill(self, out: Floats, purpose: int, shots: Counters, attempts: Counters) -> None:
        """Fills `out` without the compiled module. NumPy's Philox does nearby shots together."""
        if not out.size:
            return
        philox = np.random.Philox(key=np.array(self.key, np.uint64))
        generator = np.random.Generator(philox)
        state = philox.state
        order = np.lexsort((shots, attempts))
        apart = (np.diff(attempts[order]) != 0) | (np.diff(shots[order]) > 64)
        for nearby in np.split(order, np.flatnonzero(apart) + 1):
            offsets = (shots[nearby] - shots[nearby[0]]).astype(np.intp)
            for done in range(0, out.shape[1], 4):
                state["state"]["counter"][:] = (
                    shots[nearby[0]],
                    done // 4,
                    attempts[nearby[0]],
                    purpose,
                )
                philox.state = state
                block = generator.random((offsets[-1] + 1, 4))
                out[nearby, done : done + 4] = block[offsets, : out.shape[1] - done]


@dataclass(frozen=True)
class Draws:
    """The random numbers of some trials. A trial is one attempt at one shot."""

    stream: Stream
    shots: Counters
    attempts: Counters | None = None

    @classmethod
    def first_attempts(cls, stream: Stream, shots: range) -> Draws:
        """Returns the random numbers of attempt 0 at each of these shots."""
        return cls(stream, np.arange(shots.start, shots.stop, dtype=np.uint64))

    def __len__(self) -> int:
        return len(self.shots)

    def __getitem__(self, which: slice | Indices) -> Draws:
        attempts = None if self.attempts is None else self.attempts[which]
        return Draws(self.stream, self.shots[which], attempts)

    def uniforms(self, purpose: Purpose, count: int) -> Floats:
        """Returns (trials, count): each trial's first uniforms for this purpose."""
        return self.stream.uniforms(int(purpose), self.shots, self.attempts, count)

    def native_arguments(
        self, purpose: Purpose
    ) -> tuple[list[int], Counters, Counters | None, int]:
        """Returns the first arguments of a C++ function that makes these uniforms itself."""
        return self.stream.key, self.shots, self.attempts, int(purpose)

    def stage_uniforms(self, photons: int, modes: int) -> Floats:
        """Returns the uniforms of Algorithm B, (trials, photons, 1 + levels).

        Each stage has one for the shuffle of the columns, and one for each level of its draw.
        """
        per_stage = 1 + draw_levels(modes)
        return self.uniforms(Purpose.STAGES, photons * per_stage).reshape(-1, photons, per_stage)
