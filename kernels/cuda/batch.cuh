// The helpers that the kernels of a batch of shots share. A batch of shots of n photons stays on
// the GPU, in these arrays:
//
//   matrix         (columns, modes), the transpose of the experiment's
//   columns        (shots, n): the shuffled columns, the paper's alpha
//   uniforms       (shots, n, 1 + levels)
//   drawn          (shots, n): the modes so far, in the order of their draws
//   modes          (shots, n): the same, kept sorted
//   minors         (shots, n), of which stage k fills k
//   errors         (shots, n): their squared errors, in mixed precision
//   probabilities  (shots,)
//   faults         (1,): 0, or a stage whose numbers cannot be right
//
// Shots may also have fewer than n photons. The rest of such a shot's modes are then kNowhere.
//
// A launch works on `members` (count,), the numbers of some shots. A kernel that selects some of
// them writes a gap, kGap, in the place of each of the others, so that the host need not wait to
// learn how many remain.
//
// Throughout, mu is the product of the factorials of the occupations of a shot's modes.
#pragma once

#include "warp.cuh"

GB_INLINE int member(const int* members, int count, i64 place) {
  return place < count ? members[place] : kGap;
}

GB_INLINE bool is_finite(double x) { return x - x == 0; }

// Whether a draw can be made from weights that add up to this.
GB_INLINE bool is_valid_total(double total) { return total > 0 && is_finite(total); }

// Puts a shot's k-th mode among its sorted ones, and returns how many photons that mode now holds.
GB_INLINE int insert_sorted(int* modes, int k, int mode) {
  int at = k - 1, occupation = 1;
#pragma unroll 1
  for (; at > 0 && modes[at - 1] >= mode; --at) {
    occupation += modes[at - 1] == mode;
    modes[at] = modes[at - 1];
  }
  modes[at] = mode;
  return occupation;
}

// Writes an entry of a sum's matrix, in the precision of the sum's products.
GB_INLINE void store(void* rows, i64 place, const Number& entry, bool float32) {
  if (float32)
    static_cast<Complex<float>*>(rows)[place] = {float(entry.re), float(entry.im)};
  else
    static_cast<Number*>(rows)[place] = entry;
}
