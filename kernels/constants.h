// The one definition of each constant that two or more of Python, C++ and CUDA share.
//
// gpuboson/_base/kernel_constants.py reads this file when it is imported, so each definition must
// be one line of the form `constexpr TYPE kName = LITERAL;`. After changing a value, install the
// package again: a vector engine that was built with other values is refused.
//
// This header includes nothing, because NVRTC, which compiles the CUDA, has no standard library.
#pragma once

// ---- Limits ----

// The most photons in a shot. The vector engine's tables and stack arrays have this size.
constexpr int kMaxPhotons = 512;

// A sum has at most 2^62 terms, so that the number of a term fits a signed 64-bit integer.
constexpr int kMaxTermBits = 62;

// The room for the distinct rows of a sum. Each row but one at least doubles the number of terms,
// so more rows would exceed 2^kMaxTermBits terms.
constexpr int kMaxRows = 64;

// ---- The random stream ----
// docs/random-stream.md defines it. Stored runs depend on these values, so they cannot change.

// A mode is drawn one base-16 digit at a time, with one uniform for each digit, or level.
constexpr int kRadix = 16;
constexpr int kRadixBits = 4;

// The last word of the Philox counter says what a uniform is for. This value is for the stages of
// a shot. The other purposes are used only from Python: see gpuboson/_base/stream.py.
constexpr int kPurposeStages = 0;

// Philox4x64-10 (Salmon et al. 2011), as in NumPy: its rounds, the multipliers of counter words 0
// and 2, and what each round adds to the two words of the key.
constexpr int kPhiloxRounds = 10;
constexpr unsigned long long kPhiloxMultiplier0 = 0xD2E7470EE14C6C93;
constexpr unsigned long long kPhiloxMultiplier2 = 0xCA5A826395121157;
constexpr unsigned long long kPhiloxKeyStep0 = 0x9E3779B97F4A7C15;
constexpr unsigned long long kPhiloxKeyStep1 = 0xBB67AE8584CAA73B;

// As in NumPy, a uniform is the highest 53 bits of a 64-bit word, divided by 2^53.
constexpr int kUniformDroppedBits = 11;
constexpr double kUniformSpacing = 0x1p-53;

// Stands in place of a mode where a trial has no photon. It sorts after every mode.
constexpr int kNowhere = 0x40000000;

// ---- The table of sub-permanents ----

// A shot's first stages, which run in one call. On a CPU the table of sub-permanents beats Glynn's
// formula in them, until it fills 256 to 512 kB. On a GPU one kernel runs them all.
constexpr int kTableStages = 12;

// The most columns of a matrix that the table serves. In `permanent` it wins for longer than in a
// shot, since it also saves the host from balancing the matrix.
constexpr int kMaxTableColumns = 14;

// ---- Look-ahead ----

// The most stages in a stage group. A fifth stage was slower at every size.
constexpr int kMaxDepth = 4;

// Balancing raises a column as if its weight were at least this, which is 1/16. A column that the
// rows so far barely use belongs to a later photon. Raising it further would enlarge the terms, and
// add nothing to the permanents that matter.
constexpr double kLeastColumnWeight = 0.0625;

// ---- The error model of float32, which gpuboson/_engines/mixed.py explains ----

// The share with which the squares of single terms count in a sum's sum of squares.
constexpr float kTermSquaresShare = 0.25f;

// This is e / 4. Its k-th power is the mean squared term of a whole k x k unitary, which gives the
// error estimate a floor where all the terms are 0.
constexpr double kTermSquareFloorBase = 0.68;

// Errors move a boundary between two choices of a draw by at most about 2 sqrt(N W), where W is the
// total weight and N the total squared error of the amplitudes. This is the square of that 2.
constexpr double kSquaredBoundaryShift = 4.0;

// The relative accuracy that a shot's probability must have, or its last stage is redone in double.
constexpr double kProbabilityAccuracy = 1e-3;

// ---- The self-check, which gpuboson/_engines/self_check.py explains ----

// A check sum in double is a fault if it is this many times its usual rounding error. That is about
// 10^-9 of the terms' norm, whereas one lost chunk in a sum of 2^40 terms is about 10^-4 of it.
constexpr int kCheckMargin = 1048576;

// ---- The sweep ----

// What a sweep returns. gpuboson/_sums/sweep.py describes the three results.
constexpr int kSweepPermanent = 0;
constexpr int kSweepMinors = 1;
constexpr int kSweepRatios = 2;

// 2^32 divided by the golden ratio. Its multiples spread rows of equal rank evenly over a sweep.
constexpr unsigned kGoldenRatioStep = 0x9E3779B9;

// ---- CUDA launches: the host sizes its launches and their shared memory by these ----

// The threads of a warp, on every NVIDIA GPU.
constexpr int kWarp = 32;

// The warps of a block, unless a launch says otherwise.
constexpr int kBlockWarps = 4;

// Stands for a shot that was left out of a list, so that the others can keep their places.
constexpr int kGap = -1;

// The multiply-adds of one thread in one round of the loop that measures a GPU's speed (probe.cu).
constexpr int kTimedMultiplyAdds = 32;

// walk.cu computes its v-vector afresh after 2^8 Gray-code steps, before rounding errors build up.
constexpr int kCudaWalkedSigns = 8;

// The size of the struct `Rows` in row_signs.cu, of which each warp keeps one in shared memory.
constexpr int kRowsBytes = 1040;

// The room that look_ahead.cu has for the columns of a look-ahead sum, which are at most 63.
constexpr int kLookAheadColumns = 64;

// In moments.cu, a half warp holds 2^8 terms at a time, and a block 2^11, which is one step.
constexpr int kSignsInHalfWarp = 8;
constexpr int kStepSigns = 11;

// A block of moments.cu sums a chunk of 2^15 terms. At depth 4 these have 1,941 moments, which is
// 16 for each thread to hold in registers.
constexpr int kChunkSigns = 15;

// The moments of a half warp's terms at depth 4: one for each set of at most 4 of its 8 signs.
constexpr int kHalfWarpMoments = 163;

// The complex numbers in the struct `Pair` of forward.cuh, which lies in shared memory.
constexpr int kPairNumbers = 42;
