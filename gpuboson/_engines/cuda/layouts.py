"""How a sum with row signs divides its columns among lanes, which decides the kernel to run."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._base import kernel_constants
from ..._base.types import Complexes
from .modules import Kernel, Module, complex_dtype, real_name

WARP = kernel_constants.WARP
BLOCK_WARPS = kernel_constants.BLOCK_WARPS
WALK_STEPS = 1 << kernel_constants.CUDA_WALKED_SIGNS

# A lane needs 12 registers for each column, and has 255 in all.
_MOST_COLUMNS = 16
_LONG_SUM_COLUMNS = 28  # a wider sum usually has enough terms for every warp of a card
_MOST_UNBUNCHED_PHOTONS = 64  # a shot of more photons is feasible only with heavy bunching
# Small sums and very wide ones are padded to one of these numbers of columns per lane, so that they
# share kernels. The last two serve only the permanents of outcomes with loss, which have a column
# for each photon sent and for each one detected.
_SMALL_COLUMNS, _BUNCHED_COLUMNS = (4, 8, 12), (9, 11, 14, 17, 24, 32)


@dataclass(frozen=True)
class Layout:
    """One compiled variant of walk.cu.

    Attributes:
        lanes: how many neighbouring lanes form a group, which walks one range of terms.
        columns: how many columns each lane holds.
        minors: whether the kernel gives the minors, or else the permanent.
        float32: whether the products are in float32.
    """

    lanes: int
    columns: int
    minors: bool = True
    float32: bool = False

    @classmethod
    def of(cls, k: int, minors: bool = True, float32: bool = False) -> Layout:
        """Returns the layout with the fewest lanes whose registers hold a sum of k columns."""
        lanes = 1
        while lanes < WARP and k > lanes * _MOST_COLUMNS:
            lanes *= 2
        columns = -(-k // lanes)
        # Sums that are small, or short because of bunching, share kernels, since each kernel takes
        # time to compile.
        if k <= 12 or lanes > 4:
            columns = next(
                c for c in (_SMALL_COLUMNS if k <= 12 else _BUNCHED_COLUMNS) if c >= columns
            )
        return cls(lanes, columns, minors, float32)

    @classmethod
    def of_stage(cls, k: int, photons: int, float32: bool = False) -> Layout:
        """Returns the layout for stage k of a shot of `photons` photons.

        The stages before the last four are under 7% of a shot's work, so they share one kernel.
        With heavy bunching they matter more, and each kernel then serves only eight stages.
        """
        if k <= photons - 4:
            k = photons - 3 if photons <= _MOST_UNBUNCHED_PHOTONS else -(-k // 8) * 8
        return cls.of(k, float32=float32)

    @property
    def width(self) -> int:
        """The columns of a group of lanes. A sum with fewer is padded."""
        return self.lanes * self.columns

    @property
    def groups(self) -> int:
        """How many groups of lanes a warp has."""
        return WARP // self.lanes

    @property
    def real(self) -> str:
        return real_name(self.float32)

    @property
    def dtype(self) -> str:
        return complex_dtype(self.float32)

    @property
    def name(self) -> str:
        """The name of its kernel, which a profiler shows."""
        wanted = "minors" if self.minors else "permanent"
        return f"walk_{wanted}_{self.real}_{self.lanes}x{self.columns}"

    @property
    def module(self) -> Module:
        shape = f"GB_LANES={self.lanes}", f"GB_COLUMNS={self.columns}", f"GB_MINORS={self.minors:d}"
        return Module("walk.cu", (f"GB_NAME={self.name}", f"GB_REAL={self.real}", *shape))

    @property
    def kernel(self) -> Kernel:
        return self.module.kernel(self.name)

    @property
    def shared_bytes(self) -> int:
        """The room for the struct `Chunk` in walk.cu."""
        numbers = (self.columns if self.minors else 1) * (WARP + 1) + self.width + 5 * WARP
        return numbers * (8 if self.float32 else 16)

    @property
    def chunk_terms(self) -> int:
        """The terms that one warp sums.

        Each group walks one longest range, so that a short sum still occupies many warps. The wide
        layouts serve long sums, where more ranges leave fewer partial sums to add.
        """
        return self.groups * WALK_STEPS * (4 if self.width > _LONG_SUM_COLUMNS else 1)

    def arranged(self, rows: Complexes, check_columns: int) -> Complexes:
        """Returns a stack (batch, r, k) with its columns padded and placed for walk.cu."""
        *outer, k = rows.shape
        by_rank = np.zeros((*outer, self.width), np.complex128)
        by_rank[:, 0] = 1  # so that v_j = 1 in each column of padding
        is_reversed = k - check_columns == (3 if self.minors else 2)
        by_rank[..., :k] = rows[..., ::-1] if is_reversed else rows
        by_slot = by_rank.reshape(*outer, self.lanes, self.columns).swapaxes(-1, -2)
        return by_slot.reshape(by_rank.shape)

    @property
    def loop_instructions(self) -> int:
        """The floating-point instructions of one lane for one term, in the hot loop.

        A column takes two to update v, and one complex product of four, or three for the minors.
        """
        exchanges = self.lanes.bit_length() - 1
        if not self.minors:
            return 6 * self.columns + (4 * exchanges if exchanges else -2)
        # The ends of the forward and backward products save three products, and a single lane
        # two more. Each exchange but the first takes two, and the check sum takes one addition.
        products = 14 * self.columns + (8 * exchanges - 20 if exchanges else -22) + 2
        return products + 8 * self.float32  # the squares of the term, and of the check's term

    def instructions(self, rows: int = 0, signs: int = 8) -> float:
        """Returns the floating-point instructions per term, over all lanes, in a long sum.

        Args:
            rows: the number of distinct rows. Only those whose z differ within a chunk count, since
                each range adds them to its first v-vector.
            signs: how many rows have order 2, and so can be walked.
        """
        steps, others = min(2**signs, WALK_STEPS), max(0, rows - 1 - signs)
        # A range of short walks has one for each root of the next row, taken to be of order 3.
        walks = 3 if others and steps <= 8 else 1
        varying = min(others - (walks > 1), math.log(self.chunk_terms / (steps * walks), 3))
        # To add a row takes a product for each column, and one for the weight.
        each_range = 4 * (self.columns + 1) * (varying + walks - 1)
        each_walk = 4 * (self.columns if self.minors else 1) + 8
        return self.lanes * (self.loop_instructions + (each_walk + each_range / walks) / steps)
