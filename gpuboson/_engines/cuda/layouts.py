"""How a sum with row signs divides its columns among lanes, which decides the kernel to run."""

from __future__ import annotations

from dataclasses import dataclass

from ..._base import kernel_constants
from .modules import Kernel, Module, complex_dtype, real_name

WARP = kernel_constants.WARP
BLOCK_WARPS = kernel_constants.BLOCK_WARPS
WALK_STEPS = 1 << kernel_constants.CUDA_WALKED_SIGNS

# A lane needs 12 registers for each column, and has 255 in all.
_MOST_COLUMNS = 14
_MOST_UNBUNCHED_PHOTONS = 64  # a shot of more photons is feasible only with heavy bunching
# Small sums and very wide ones are padded to one of these numbers of columns per lane, so that they
# share kernels. The last two serve only the permanents of outcomes with loss, which have a column
# for each photon sent and for each one detected.
_SMALL_COLUMNS, _BUNCHED_COLUMNS = (4, 8, 12), (8, 11, 14, 17, 24, 32)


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
    def results(self) -> int:
        """How many values the kernel gives for each sum, not counting the sum of squares."""
        return self.width if self.minors else 1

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
        return BLOCK_WARPS * (self.results + 1) * 16

    def chunk_terms(self, warps: int) -> int:
        """Returns the terms that a team of `warps` warps sums: one walk for each group of lanes."""
        return warps * WARP // self.lanes * WALK_STEPS

    def instructions(self, rows: int = 0, signs: int = 8) -> float:
        """Returns the floating-point instructions per term.

        Each walk first computes its v-vector from `rows` rows, and then walks `signs` of them.
        """
        first_v_vector = 4 * rows / min(2**signs, WALK_STEPS)
        return float(self.width * ((14 if self.minors else 6) + first_v_vector))
