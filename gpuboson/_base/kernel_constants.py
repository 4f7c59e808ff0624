"""The constants that Python shares with the C++ and CUDA kernels.

They are defined, each with its reason, in kernels/constants.h. That header is read on import, so
the values are there even if the package was installed without a compiler.
"""

from pathlib import Path


def _find_kernel_sources() -> Path:
    """In a wheel the sources are inside the package; in a checkout they are beside it."""
    package = Path(__file__).parents[1]
    inside = package / "kernels"
    return inside if (inside / "constants.h").is_file() else package.parent / "kernels"


def _read_literals(header: str) -> dict[str, str]:
    """Returns the literal of each line `constexpr TYPE kName = LITERAL;`, by its name."""
    literals = {}
    for line in header.splitlines():
        if line.startswith("constexpr "):
            declaration, _, literal = line.partition(";")[0].partition(" = ")
            literals[declaration.split()[-1]] = literal
    return literals


KERNEL_SOURCES = _find_kernel_sources()
_LITERALS = _read_literals((KERNEL_SOURCES / "constants.h").read_text(encoding="utf-8"))

# kernels/CMakeLists.txt compiles the same text into the vector engine, so that a build from an
# older header can be recognised.
DEFINITIONS = ",".join(f"{name}={literal}" for name, literal in _LITERALS.items())


def _integer(name: str) -> int:
    return int(_LITERALS[name], 0)


def _real(name: str) -> float:
    return float(_LITERALS[name])


MAX_PHOTONS = _integer("kMaxPhotons")
MAX_TERM_BITS = _integer("kMaxTermBits")
MAX_ROWS = _integer("kMaxRows")

RADIX = _integer("kRadix")
RADIX_BITS = _integer("kRadixBits")
PURPOSE_STAGES = _integer("kPurposeStages")
NOWHERE = _integer("kNowhere")

TABLE_STAGES = _integer("kTableStages")
MAX_TABLE_COLUMNS = _integer("kMaxTableColumns")

MAX_DEPTH = _integer("kMaxDepth")
LEAST_COLUMN_WEIGHT = _real("kLeastColumnWeight")

TERM_SQUARE_FLOOR_BASE = _real("kTermSquareFloorBase")
SQUARED_BOUNDARY_SHIFT = _real("kSquaredBoundaryShift")
PROBABILITY_ACCURACY = _real("kProbabilityAccuracy")

CHECK_MARGIN = _integer("kCheckMargin")

SWEEP_PERMANENT = _integer("kSweepPermanent")
SWEEP_MINORS = _integer("kSweepMinors")
SWEEP_RATIOS = _integer("kSweepRatios")
GOLDEN_RATIO_STEP = _integer("kGoldenRatioStep")

WARP = _integer("kWarp")
BLOCK_WARPS = _integer("kBlockWarps")
GAP = _integer("kGap")
TIMED_MULTIPLY_ADDS = _integer("kTimedMultiplyAdds")
CUDA_WALKED_SIGNS = _integer("kCudaWalkedSigns")
ROWS_BYTES = _integer("kRowsBytes")
LOOK_AHEAD_COLUMNS = _integer("kLookAheadColumns")
SIGNS_IN_HALF_WARP = _integer("kSignsInHalfWarp")
STEP_SIGNS = _integer("kStepSigns")
CHUNK_SIGNS = _integer("kChunkSigns")
HALF_WARP_MOMENTS = _integer("kHalfWarpMoments")
PAIR_NUMBERS = _integer("kPairNumbers")
