// The kernels that each instruction set (ISA) provides, and the data that they take. isa.cpp is
// compiled once for each instruction set, and dispatch.h lists them.
//
// Only plain data crosses this boundary. Complex numbers are (real, imaginary) pairs of doubles.
#pragma once

#include <stddef.h>
#include <stdint.h>

#include "../constants.h"

namespace gpuboson {

static_assert(kRadix == 1 << kRadixBits && kTableStages <= kMaxTableColumns);

// With loss, a sum has one column for each photon that is sent and one for each that is detected.
constexpr int kMaxColumns = 2 * kMaxPhotons;
// With g2, a full distribution has up to two photons from each source.
constexpr int kMaxFockPhotons = 2 * kMaxPhotons;
// The levels of a draw. 16^7 rows suffice for the most modes, each with 512 internal states.
constexpr int kMaxLevels = 7;
// The signs that paired_step.h unrolls.
constexpr int kInnerSigns = 3;
// It computes its v-vector afresh after 2^7 Gray-code steps, before rounding errors build up.
constexpr int kMaxWalkedSigns = 7;
// In float32 it does so sooner: 2^7 steps would double the error, to save 3% of the time.
constexpr int kMaxFloat32Signs = 5;
// gradient_walk.h goes on for 2^9 steps, since the end of its walk costs as much as 14 of them.
constexpr int kMaxGradientSigns = 9;
// The most signs that forward_walk.h unrolls, and the most that it walks in Gray code.
constexpr int kUnrolledSigns = 6;
constexpr int kMaxForwardSigns = 5;
// The signs of the longest block of a look-ahead sum: 2^22 terms take some 30 ms.
constexpr int kMaxBlockSigns = 22;

// The check sum and the check squares, which follow the results of a sum with signs on the rows.
constexpr int kCheckWidth = 2;

// A sum of Glynn's formula, extended to repeated rows. It is the sum, over each z_i among the
// order[i]-th roots of unity, of (prod_i z_i) (prod_j v_j), where v_j = sum_i z_i a_ij is called
// the v-vector. With `minors`, there is one such sum for each column left out of the product. With
// a `depth`, every z_i is a sign, and there is one sum for each moment (see moments.h). Row 0 has
// order 1. Terms are numbered in mixed radix, with row 1 as the lowest digit.
struct Sum {
  int rows, columns, depth;
  bool minors;
  bool gradients = false;         // whether the sums are the derivatives by each a_ij
  bool float32;                   // whether products may be in float32; needs columns of norm 1
  const double* a;                // (rows, columns) complex
  int order[kMaxRows];            // ascending
  const double* roots[kMaxRows];  // order[i] complex roots each
  int check_columns;              // the factors of a check sum's term: see _sums/row_signs.py
};

// The matrix of an experiment, laid out for the draw.
struct Columns {
  int modes, groups, levels;  // groups = ceil(modes / kRadix)
  const double* data;         // (columns, groups, 2, kRadix): real parts, then imaginary parts

  __attribute__((always_inline)) const double* entry(int mode, int column) const {
    return data + (size_t(column) * groups + mode / kRadix) * 2 * kRadix + mode % kRadix;
  }
};

// The random numbers of some trials, each of which is one attempt at one shot.
struct Trials {
  uint64_t key[2];
  uint64_t first_shot;
  const uint64_t* shots;     // if null, the shots are consecutive from `first_shot`
  const uint64_t* attempts;  // if null, each trial is attempt 0
};

// The state of a batch of shots between stages.
struct Shots {
  int photons;
  int32_t* columns;        // (shots, photons): the shuffled columns, the paper's alpha
  const double* uniforms;  // (shots, photons, 1 + levels)
  int32_t* modes;          // (shots, photons): those drawn so far, kept sorted
  double* probabilities;   // (shots,): |Per|^2 / mu(z) at the latest stage
};

// Matrices for the table of sub-permanents: square, or with one row fewer for their minors.
struct SmallStack {
  int rows, columns;
  double entry_range;     // each entry must be 0 or within this factor of 1
  const double* entries;  // (count, rows, columns) complex
  double* out;            // (count, 1), (count, columns) or (count, rows, columns) complex
  bool gradients;         // whether `out` gets the derivatives of square matrices' permanents
};

// The Fock states of `photons` photons, in the order that gpuboson/_sums/fock.py defines.
struct FockLayer {
  int modes, photons;
  const size_t* sizes;  // (photons + 1, modes + 1): see `size`
  // A state's amplitude is its coefficient times `weight`, times factors[s] for each occupation s.
  const double* factors;
  double weight;

  // The number of states of k photons that leave the modes below `mode` empty.
  __attribute__((always_inline)) size_t size(int k, int mode) const {
    return sizes[size_t(k) * (modes + 1) + mode];
  }
};

// The product of a polynomial and a linear form, which adds one photon. fock_step.h gives the
// layout of the arrays for each kind. A vector may read up to 8 doubles beyond their ends.
struct FockStep {
  enum Kind { kAcrossMatrices, kAlongRuns, kReal };

  FockLayer layer;  // of the product
  Kind kind;
  int matrices;  // how many lanes hold a matrix, with kAcrossMatrices
  const double *form, *previous;
  double* next;  // gets the coefficients, except in the last step
  size_t previous_plane, next_plane;
  // The last step has one or both of these arrays, (matrices, states). It writes the first. Given
  // the cotangents of the probabilities, it writes those of the coefficients to `next`.
  double* probabilities;
  const double* of_probabilities;
};

// The transpose of a `FockStep`. An array named of_x has the cotangents of x. A vector may read up
// to 8 doubles before the start of each plane, and these must be finite.
struct FockBackStep {
  FockLayer layer;  // of the polynomial
  FockStep::Kind kind;
  // With kReal there are two separate steps: one with `form` and `of_polynomial`, and one with
  // `polynomial`, which gives the cotangent of the form.
  const double *form, *polynomial, *of_product;
  double* of_polynomial;
  size_t plane, of_product_plane, of_polynomial_plane;
};

// A range holds the terms with all values of the digits of rows 1 to `low`, for one value of the
// other digits. A walk visits them in Gray-code order. It adds up the ranges [first, last), and
// writes complex numbers: `columns` sums for minors, (rows, columns) for gradients, or one for a
// permanent; in float32, their sum of squares; and then the check sum and the check squares.
using Walk = void(const Sum& sum, int low, uint64_t first, uint64_t last, void* scratch,
                  double* out);

struct Walker {
  Walk* walk;
  int lanes;  // how many ranges it walks at once
};

// Its `walk` writes the moments of the 2^signs terms that start at term `block` << `signs`, and
// then their sum of squares. `scratch` returns the bytes that this needs.
struct MomentWalker {
  void (*walk)(const Sum& sum, int signs, uint64_t block, void* scratch, double* out);
  size_t (*scratch)(const Sum& sum, int signs);
  int min_signs;  // a block with fewer signs would not fill its lanes
};

struct Isa {
  const char* name;
  // These three need low >= kInnerSigns, order 2 in those rows, 5 columns or more, and as many
  // check columns as distinct rows would give.
  Walker permanent;  // needs order 2 in all rows up to `low`
  Walker paired;     // for minors
  Walker float32;    // for minors in float32
  Walker plain;      // for any sum; it stays in double
  size_t (*walk_scratch)(int columns);
  Walker gradients;  // needs what `paired` needs
  size_t (*gradient_scratch)(const Sum& sum);
  MomentWalker moments, float32_moments;

  // Runs stages 1 to `stages` of the shots [first, last).
  void (*small_stages)(const Columns& matrix, const Shots& shots, size_t first, size_t last,
                       int stages, void* scratch);
  size_t (*small_scratch)(const Columns& matrix, int stages);

  // Sums the matrices [first, last). Returns false, and stops, at an entry that is out of range.
  bool (*small_permanents)(const SmallStack& stack, size_t first, size_t last, void* scratch);
  size_t (*small_stack_scratch)(int columns, size_t count);

  // Ends stage k of one shot, given its minors divided by sqrt(mu) of the modes drawn so far. Here
  // mu is the product of the factorials of their occupations.
  void (*draw)(const Columns& matrix, const Shots& shots, size_t shot, int k, const double* minors,
               void* scratch);
  // Draws nothing, but says whether the minors' squared `errors` could change the draw.
  bool (*is_uncertain)(const Columns& matrix, const Shots& shots, size_t shot, int k,
                       const double* minors, const double* errors, void* scratch);
  size_t (*draw_scratch)(const Columns& matrix);

  // Computes the runs of states (see fock_runs.h) that start in [first, last).
  void (*fock_step)(const FockStep& step, size_t first, size_t last);
  // The same for the polynomial's runs. It writes their share of the form's cotangent, in the form's
  // layout.
  void (*fock_back_step)(const FockBackStep& step, size_t first, size_t last, void* scratch,
                         double* of_form);
  size_t (*fock_back_scratch)(int modes);
  int lanes;  // the doubles in a vector

  // Writes (count, each): the first uniforms of `count` trials, for one purpose. They are the trials
  // first + offsets[i] or, if `offsets` is null, first + i.
  void (*uniforms)(const Trials& trials, size_t first, const int32_t* offsets, size_t count,
                   uint64_t purpose, size_t each, double* out);
};

}  // namespace gpuboson
