"""How a sum with signs on the rows deals its columns to lanes, and so which kernel runs."""

from __future__ import annotations

from dataclasses import dataclass

from ..._base import kernel_constants
from .modules import Kernel, Module, complex_dtype, real_name

WARP = kernel_constants.WARP
BLOCK_WARPS = kernel_constants.BLOCK_WARPS
WALK_STEPS = 1 << kernel_constants.CUDA_WALKED_SIGNS

# A lane needs 12 registers for each column, and has 255 in all.
_MOST_COLUMNS = 14
_MOST_UNBUNCHED_PHOTONS = 64  # more must be bunched
# The columns of a lane in the kernels that many sums share. The last two serve only the permanents
# of outcomes with loss, which have a column for each photon sent and each one seen.
_SMALL_WIDTHS, _BUNCHED_WIDTHS = (4, 8, 12), (8, 11, 14, 17, 24, 32)


@dataclass(frozen=True)
class Layout:
    """A group of `lanes` lanes walks one range, each with `columns` columns."""

    lanes: int
    columns: int
    minors: bool = True
    float32: bool = False  # whether the products are in float

    @classmethod
    def of(cls, k: int, minors: bool = True, float32: bool = False) -> Layout:
        lanes = 1
        while lanes < WARP and k > lanes * _MOST_COLUMNS:
            lanes *= 2
        columns = -(-k // lanes)
        # Sums that are tiny, or short through bunching, share kernels: each takes time to compile.
        if k <= 12 or lanes > 4:
            columns = next(
                c for c in (_SMALL_WIDTHS if k <= 12 else _BUNCHED_WIDTHS) if c >= columns
            )
        return cls(lanes, columns, minors, float32)

    @classmethod
    def of_stage(cls, k: int, photons: int, float32: bool = False) -> Layout:
        """All stages but the last four are under 7% of a shot's work, so they share kernels too."""
        if k <= photons - 4:  # with heavy bunching they matter more, and a kernel serves only eight
            k = photons - 3 if photons <= _MOST_UNBUNCHED_PHOTONS else -(-k // 8) * 8
        return cls.of(k, float32=float32)

    @property
    def width(self) -> int:
        return self.lanes * self.columns

    @property
    def results(self) -> int:
        return self.width if self.minors else 1

    @property
    def real(self) -> str:
        return real_name(self.float32)

    @property
    def dtype(self) -> str:
        return complex_dtype(self.float32)

    @property
    def name(self) -> str:
        """That of its kernel, which a profiler shows."""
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
        """The terms that a team of `warps` sums: one full walk for each of its groups."""
        return warps * WARP // self.lanes * WALK_STEPS

    def instructions(self, rows: int = 0, signs: int = 8) -> float:
        """Floating-point instructions a term, with `rows` to seed and `signs` of them to walk."""
        seeding = 4 * rows / min(2**signs, WALK_STEPS)
        return float(self.width * ((14 if self.minors else 6) + seeding))
