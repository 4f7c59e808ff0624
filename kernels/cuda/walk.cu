// Glynn's formula with signs on the rows, for a permanent or, by the paper's Lemma 2, for all the
// minors. Each team of threads sums one chunk of terms. A term is the product of the entries of the
// v-vector, v_j = sum_i z_i a_ij, where z_i is a root of unity whose order is one more than the
// multiplicity of row i.
//
// One thread cannot hold v, the forward products and the sums of many columns in its registers. So
// a group of G neighbouring lanes walks one range, each lane with C of its columns, and the lanes
// exchange their products by shuffles. Lane g has the columns g, G + g, 2 G + g, ...
//
// Only the rows of order 2, whose z is a sign, are walked in Gray code. The z of the other rows are
// fixed within a range, and give it its first v-vector and its weight.
//
// It is compiled for each layout, with GB_NAME, GB_REAL, GB_LANES, GB_COLUMNS and GB_MINORS.
#include "warp.cuh"

#include "../uncertain_draws.h"

using T = GB_REAL;
constexpr int G = GB_LANES, C = GB_COLUMNS;
constexpr bool kMinors = GB_MINORS;

struct Walker {
  static constexpr int kWidth = G * C, kSums = kMinors ? C : 1;

  Complex<T> v[C], sums[kSums];
  // In float32, the sum of the squares of the whole products, which is the same in each lane of a
  // group. Ranges beyond the end count too, which errs on the safe side: leaving them out would
  // take one register too many.
  T squares;

  // Sets v for the first term of a range, where the `low` walked rows have z = 1. Returns prod z_i.
  GB_INLINE Complex<T> seed(const Complex<T>* rows, const int* orders, int height, int low,
                            const Complex<T>* roots, u64 range) {
    Complex<T> weight{1, 0};
#pragma unroll
    for (int c = 0; c < C; ++c) v[c] = rows[c * G];
#pragma unroll 1
    for (int i = 1; i < height; ++i) {
      const int order = orders[i];
      if (order == 2) {
        const T z = i > low && (range & 1) ? -1 : 1;
        if (i > low) range >>= 1;
        weight = scaled(weight, z);
        add_row(rows + i * kWidth, z);
      } else {
        const Complex<T> z = roots[order * (order - 1) / 2 + int(range % order)];
        range /= order;
        weight = weight * z;
#pragma unroll
        for (int c = 0; c < C; ++c) v[c] = add_product(v[c], z, rows[i * kWidth + c * G]);
      }
    }
    return weight;
  }

  GB_INLINE void add_row(const Complex<T>* row, T factor) {
#pragma unroll
    for (int c = 0; c < C; ++c) {
      const Complex<T> entry = row[c * G];
      // This emits no instruction, but no load may move across it. Without it NVRTC 13 runs out of
      // registers on sm_100 and sm_120, and spills or repeats products.
      if (c == C / 2) asm volatile("" ::: "memory");
      v[c] = v[c] + scaled(entry, factor);
    }
  }

  GB_INLINE void add_term(Complex<T> weight) {
    Complex<T> before[C];
    Complex<T> product = forward_products(C - 1, v + 1, v[0], before + 1);
    // After this, `weight` also holds the columns of the group's other lanes.
#pragma unroll
    for (int distance = 1; distance < G; distance *= 2) {
      const Complex<T> theirs = exchange(product, distance);
      if (kMinors) weight = weight * theirs;
      product = product * theirs;
    }
    if (sizeof(T) == 4) squares = (squares + product.re * product.re) + product.im * product.im;
    if (kMinors) {
      sums[0] = sums[0] + add_backward_products(C - 1, v + 1, before + 1, weight, sums + 1);
    } else {
      sums[0] = add_product(sums[0], product, weight);
    }
  }

  // The hot loop. Step s flips the sign of row 1 + (the number of zeros that s ends in).
  GB_INLINE void walk(const Complex<T>* rows, int low, Complex<T> weight) {
#pragma unroll 1
    for (int step = 0; step < 1 << low; ++step) {
      const int row = __ffs(step);
      add_row(rows + row * kWidth, step == 0 ? T(0) : step >> row & 1 ? T(2) : T(-2));
      add_term(weight);
      weight = {-weight.re, -weight.im};
    }
  }
};

// Sums the tasks [first_task, first_task + tasks). Each problem has `chunks` of them, enough for
// the longest, and a task past its problem's end gives 0.
//
//   rows         (problems, stride, G C); a padding column is 1 in row 0 and 0 below, so its v is 1
//   orders       (problems, stride): 1, then ascending, then 1 for padding; 0 for a skipped shot
//   roots        the d-th root of order n is at n (n - 1) / 2 + d
//   start, stop  the terms wanted of each problem; `stop` may lie past its last
//   out          (tasks, results + 1): G C minors or one permanent, then the sum of squares
//
// `rows` is not __restrict__, or the compiler would keep row 0 in registers, and need a third more
// of them. The launch bounds give a minimum number of blocks, since the compiler would otherwise
// aim at fewer registers than it needs, and spill or repeat work.
GB_KERNEL __launch_bounds__(kBlockThreads, 2)
    GB_NAME(const Complex<T>* rows, const int* __restrict__ orders, int stride,
            const Complex<T>* __restrict__ roots, i64 chunks, i64 first_task, int tasks, u64 start,
            u64 stop, u64 chunk_terms, int team_warps, Number* __restrict__ out) {
  constexpr int kResults = kMinors ? G * C : 1;
  const Team team{team_warps};
  if (team.task() >= tasks) return;
  const i64 task = first_task + team.task(), problem = task / chunks;
  rows += problem * stride * Walker::kWidth + lane_index() % G;
  orders += problem * stride;
  out += i64(team.task()) * (kResults + 1);

  int height = 1, signs = 0;
  u64 last = orders[0];
#pragma unroll 1
  for (; last && height < stride && orders[height] > 1; ++height) {
    last *= orders[height];
    signs += orders[height] == 2;
  }
  const u64 first = start + (task - problem * chunks) * chunk_terms;
  last = min(min(last, stop), first + chunk_terms);
  if (first >= last) {
#pragma unroll 1
    for (int l = team.thread(); l <= kResults; l += team.threads()) out[l] = {0, 0};
    return;
  }

  // Choose the longest ranges that start and stop with the chunk and leave no group idle.
  const int groups = team.threads() / G;
  int low = 0;
#pragma unroll 1
  while (low < min(signs, kCudaWalkedSigns) && !((first | last) >> low & 1) &&
         (last - first) >> (low + 1) >= u64(groups))
    ++low;

  Walker lane;
#pragma unroll
  for (int c = 0; c < Walker::kSums; ++c) lane.sums[c] = {0, 0};
  lane.squares = 0;
  // Every lane loops equally often, since shuffles need them all. A range past the end has weight
  // 0.
  for (u64 round = first >> low; round < last >> low; round += groups) {
    const u64 range = round + team.thread() / G;
    const Complex<T> weight = lane.seed(rows, orders, height, low, roots, range);
    lane.walk(rows, low, range < last >> low ? weight : Complex<T>{0, 0});
  }

  // Add up across the groups of a warp by shuffles, then across the team's warps in shared memory.
  Complex<T>* by_warp = reinterpret_cast<Complex<T>*>(shared);
  T sum_of_squares = lane.squares * T(C * kTermSquaresShare);
  Complex<T>* of_warp = by_warp + warp_index() * (kResults + 1);
#pragma unroll
  for (int c = 0; c < Walker::kSums; ++c) sum_of_squares += squared_modulus(lane.sums[c]);
  add_lanes_of_each<G, kWarp, Walker::kSums>(lane.sums);
#pragma unroll
  for (int c = 0; c < Walker::kSums; ++c)
    if (lane_index() < (kMinors ? G : 1)) of_warp[c * G + lane_index()] = lane.sums[c];
  sum_of_squares = sizeof(T) == 4 ? add_lanes<1, kWarp>(sum_of_squares) / Walker::kWidth : 0;
  if (lane_index() == 0) of_warp[kResults] = {sum_of_squares, 0};
  team.barrier();
#pragma unroll 1
  for (int l = team.thread(); l <= kResults; l += team.threads()) {
    Number total{0, 0};
#pragma unroll 1
    for (int warp = team.first_warp(); warp < team.first_warp() + team.warps; ++warp)
      total = total + by_warp[warp * (kResults + 1) + l];
    out[l] = total;
  }
}
