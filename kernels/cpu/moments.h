// How the moments of a look-ahead sum are laid out and merged. gpuboson/_sums/look_ahead.py defines
// them. Like arithmetic.h, this header includes nothing.
//
// A block of 2^signs terms has one moment for each set of at most `depth` of its signs. The moment
// is the sum of the terms, each times the product of its signs outside the set. The largest sets
// come first, and sets of one size are in the order of their bit masks.
#pragma once

struct Binomials {
  int of[kMaxRows + 1][kMaxDepth + 1];

  constexpr Binomials() : of{} {
    for (int n = 0; n <= kMaxRows; ++n)
      for (int j = 0; j <= kMaxDepth; ++j)
        of[n][j] = j == 0 ? 1 : n == 0 ? 0 : of[n - 1][j] + of[n - 1][j - 1];
  }
};
constexpr Binomials kBinomials;

constexpr int choose(int n, int j) { return kBinomials.of[n][j]; }

// Returns the place, among the moments, of the first set of this size.
constexpr int first_moment(int signs, int depth, int size) {
  int place = 0;
  for (int larger = size + 1; larger <= depth; ++larger) place += choose(signs, larger);
  return place;
}

constexpr int count_moments(int signs, int depth) { return first_moment(signs, depth, 0) + 1; }

constexpr int size_of(int set) { return __builtin_popcount(set); }

// Returns the place of the set that holds the first `size` signs and also the signs of the bit mask
// `set`, whose bit 0 stands for sign number `offset`.
constexpr int place_of(int signs, int depth, int size, int set, int offset) {
  int place = 0;
  for (int sign = 0; set >> sign; ++sign)
    if (set >> sign & 1) place += choose(offset + sign, ++size);
  return first_moment(signs, depth, size) + place;
}

// Turns the moments of 2^added neighbouring blocks into those of the block that they make up. Real
// and imaginary parts are merged in the same way, so each moment counts as two numbers.
class Merge {
 public:
  static constexpr int kMaxAdded = 4;

  void prepare(int signs, int added, int depth) {
    depth_ = depth;
    for (int size = 0; size <= depth; ++size) {
      count_[size] = 2 * choose(signs, size);
      from_[size] = 2 * first_moment(signs, depth, size);
      for (int set = 0; set < 1 << added; ++set)
        if (size + size_of(set) <= depth)
          to_[size][set] = 2 * place_of(signs + added, depth, size, set, signs);
    }
  }

  // Number i of block b is blocks[b * stride + i * kStep].
  template <int kAdded, int kStep = 1, class In, class Out>
  void run(const In* blocks, long stride, Out* whole) const {
    merge_sets<kAdded, kStep, 0>(blocks, stride, whole);
  }

 private:
  // Merges the sets that can take kSpare more signs within the depth, and then the smaller sets.
  template <int kAdded, int kStep, int kSpare, class In, class Out>
  GB_INLINE void merge_sets(const In* blocks, long stride, Out* whole) const {
    const int least = kSpare == kAdded ? 0 : depth_ - kSpare;
    for (int size = depth_ - kSpare; size >= least && size >= 0; --size) {
      const In* in = blocks + long(from_[size]) * kStep;
      long to[1 << kAdded];
      GB_UNROLL for (int set = 0; set < 1 << kAdded; ++set) {
        if (size_of(set) <= kSpare) to[set] = to_[size][set];
      }
      for (long i = 0, count = count_[size]; i < count; ++i) {
        Out x[1 << kAdded];
        GB_UNROLL for (int b = 0; b < 1 << kAdded; ++b) x[b] = in[b * stride + i * kStep];
        walsh<kAdded>(x);
        GB_UNROLL for (int set = 0; set < 1 << kAdded; ++set) {
          if (size_of(set) <= kSpare) whole[to[set] + i] = x[set];
        }
      }
    }
    if constexpr (kSpare < kAdded) merge_sets<kAdded, kStep, kSpare + 1>(blocks, stride, whole);
  }

  int depth_;
  // For the sets of each size in a block: how many numbers they are, where those start, and where
  // they go once joined with each set of the added signs.
  int count_[kMaxDepth + 1], from_[kMaxDepth + 1], to_[kMaxDepth + 1][1 << kMaxAdded];
};
