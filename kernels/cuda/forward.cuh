// Multiplies out the terms of Glynn's formula for moments.cu, 16 terms in each thread of a block. A
// term is the product of the "factors" v_j = sum_i z_i a_ij, which make up the v-vector, for one
// choice of the signs z_i.
//
// A term's signs are the bits of its number, with a set bit for -1. The lowest 4 signs are unrolled
// in a thread, the next 4 tell the lanes of a half warp apart, and the next 3 tell the block's half
// warps apart. So v is the block's own v-vector plus one entry from a small table for each of these
// three groups of signs. No thread keeps a v-vector, and one kernel serves any number of factors.
//
// Factors are taken in pairs, and the unrolled signs in two halves, by the identity that
// cpu/forward_walk.h explains. That is 172 instructions for two factors of 16 terms.
#pragma once

#include "warp.cuh"

constexpr int kThreadSigns = 4, kLaneSigns = 4, kHalfWarpSigns = 3;
constexpr int kThreadTerms = 1 << kThreadSigns;
static_assert(kSignsInHalfWarp == kThreadSigns + kLaneSigns);
static_assert(kStepSigns == kSignsInHalfWarp + kHalfWarpSigns);
static_assert(kBlockThreads == 1 << (kLaneSigns + kHalfWarpSigns));

// The matrix of a sum, (height, factors). Sign s is that of row 1 + s.
template <class T>
struct Rows {
  const Complex<T>* entries;
  int height, factors;

  // Rows beyond the last are 0. An odd number of factors gets one more as padding, whose v is always
  // 1. It comes first, so that the last pair is the two factors that a check sum leaves out.
  GB_INLINE Complex<T> at(int row, int j) const {
    j -= factors % 2;
    if (row < height && j >= 0) return entries[row * factors + j];
    return {T(row == 0), 0};
  }

  // Returns what the signs [from, to) add to v_j. Bit 0 of `negative` is the first of them.
  GB_INLINE Complex<T> shift(int from, int to, u64 negative, int j) const {
    Complex<T> sum{0, 0};
#pragma unroll 1
    for (int sign = from; sign < to; ++sign, negative >>= 1)
      sum = sum + scaled(at(1 + sign, j), T(negative & 1 ? -1 : 1));
    return sum;
  }
};

// What each group of signs adds to one factor. A "setting" is one choice of a group's signs. The
// tables hold the settings whose last sign is +1, and the others are their opposites.
template <class T>
struct Factor {
  Complex<T> unrolled[2][2], by_lane[8], by_half_warp[4], block;
};

template <class T>
struct Pair {
  Factor<T> factors[2];
  Complex<T> constant[2][2][2];  // by the setting of each half, and whether just one is opposite
};
static_assert(sizeof(Pair<float>) == kPairNumbers * sizeof(Complex<float>));

template <class T>
class Forward {
 public:
  // Fills the tables in shared memory, and computes the block's v-vector. `negative` has the bits
  // of the signs from number kStepSigns on. The constructor ends with a barrier.
  GB_INLINE Forward(const Rows<T>& rows, u64 negative, Pair<T>* pairs)
      : rows_(rows), pairs_(pairs), count_((rows.factors + 1) / 2) {
    constexpr int kEntries = sizeof(Factor<T>) / sizeof(Complex<T>) - 1;
#pragma unroll 1
    for (int task = threadIdx.x; task < 2 * count_ * kEntries; task += kBlockThreads) {
      const int j = task / kEntries, entry = task % kEntries;
      const int from = entry < 2 ? 0 : entry < 4 ? 2 : entry < 12 ? 4 : 8;
      const int to = entry < 2 ? 2 : entry < 4 ? 4 : entry < 12 ? 8 : kStepSigns;
      const int setting = entry < 4 ? entry % 2 : entry < 12 ? entry - 4 : entry - 12;
      reinterpret_cast<Complex<T>*>(&factor(j))[entry] = rows.shift(from, to, setting, j);
    }
    if (const int j = threadIdx.x; j < 2 * count_)
      factor(j).block = rows.at(0, j) + rows.shift(kStepSigns, rows.height - 1, negative, j);
    __syncthreads();

#pragma unroll 1
    for (int task = threadIdx.x; task < 8 * count_; task += kBlockThreads) {
      Pair<T>& pair = pairs[task / 8];
      const int first = task / 4 % 2, second = task / 2 % 2, opposed = task % 2;
      auto both_halves = [&](const Factor<T>& f) {
        return f.unrolled[0][first] + scaled(f.unrolled[1][second], T(opposed ? -1 : 1));
      };
      pair.constant[first][second][opposed] =
          both_halves(pair.factors[0]) * both_halves(pair.factors[1]);
    }
    __syncthreads();
  }

  // Moves the block's v-vector to this step of the Gray code. It needs a barrier on either side.
  GB_INLINE void flip(int step) const {
    const int row = __ffs(step), j = threadIdx.x;
    if (j >= 2 * count_) return;
    const T change = step >> row & 1 ? 2 : -2;
    factor(j).block = factor(j).block + scaled(rows_.at(kStepSigns + row, j), change);
  }

  GB_INLINE int pairs() const { return count_; }

  // Gives this thread's terms, in the order of their numbers, as products of the first pairs.
  GB_INLINE void multiply(Complex<T>* terms, int first_pairs) const {
    products(pairs_[0], [&](int t, const Complex<T>& product) { terms[t] = product; });
#pragma unroll 1
    for (int p = 1; p < first_pairs; ++p) multiply_by_pair(terms, p);
  }

  GB_INLINE void multiply_by_pair(Complex<T>* terms, int p) const {
    products(pairs_[p], [&](int t, const Complex<T>& product) { multiply_by(terms[t], product); });
  }

 private:
  GB_INLINE Factor<T>& factor(int j) const { return pairs_[j / 2].factors[j % 2]; }

  // The multiply-adds are arranged so that each part can stay in its register, which saves a move
  // for every term.
  static GB_INLINE void multiply_by(Complex<T>& a, const Complex<T>& b) {
    const T from_im = a.im * b.im, from_re = a.re * b.im;
    a = {fma(a.re, b.re, -from_im), fma(a.im, b.re, from_re)};
  }

  // Adds the table's entry for a setting of kSigns signs.
  template <int kSigns>
  static GB_INLINE Complex<T> shifted(const Complex<T>& v, const Complex<T>* table, int setting) {
    const bool opposite = setting >> (kSigns - 1);
    const Complex<T> entry = table[opposite ? (1 << kSigns) - 1 - setting : setting];
    return v + scaled(entry, T(opposite ? -1 : 1));
  }

  // Returns this thread's v, without the unrolled signs.
  static GB_INLINE Complex<T> v_of(const Factor<T>& factor) {
    const Complex<T> block = factor.block;
    const Complex<T> v = shifted<kLaneSigns>(block, factor.by_lane, threadIdx.x % 16);
    return shifted<kHalfWarpSigns>(v, factor.by_half_warp, threadIdx.x / 16);
  }

  // Calls use(t, product) with the pair's product for each of the 16 terms.
  template <class Use>
  static GB_INLINE void products(const Pair<T>& pair, Use use) {
    const Complex<T> x = v_of(pair.factors[0]), y = v_of(pair.factors[1]), xy = x * y;
    Complex<T> cross[2][2];
#pragma unroll
    for (int i = 0; i < 4; ++i) {
      const Complex<T> a = pair.factors[0].unrolled[i / 2][i % 2];
      const Complex<T> b = pair.factors[1].unrolled[i / 2][i % 2];
      cross[i / 2][i % 2] = add_product(a * y, b, x);
    }
#pragma unroll
    for (int i = 0; i < 8; ++i) {
      const int first = i / 4, second = i / 2 % 2, opposed = i % 2;
      const Complex<T> constant = pair.constant[first][second][opposed], even = xy + constant;
      const Complex<T> odd =
          opposed ? cross[0][first] - cross[1][second] : cross[0][first] + cross[1][second];
      const int t = first | (opposed ? second ^ 3 : second) << 2;
      use(t, even + odd);
      use(t ^ 15, even - odd);
    }
  }

  const Rows<T> rows_;
  Pair<T>* const pairs_;
  const int count_;
};
