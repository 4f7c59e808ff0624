// Lemma 2 over Gray-code ranges: the sums of Engine.sum_terms, one chunk of terms for each team.
//
// One thread cannot hold v, the forward products and the sums of many columns in its registers. So
// a group of G neighbouring lanes walks one range, each lane with C of its columns, and the lanes
// exchange their products by shuffles. Lane g has the columns g, G + g, 2 G + g, ...
//
// Only the rows of order 2 are walked. Repeated rows choose each range's first v and its weight.
#include "warp.cuh"

#include "../doubt.h"

constexpr int kBlockWarps = 4;
constexpr int kMaxWalkedSigns = 8;  // v is seeded anew after 2^8 steps, before it can drift

template <class T, int G, int C, bool kMinors>
struct Walker {
  static constexpr int kWidth = G * C, kSums = kMinors ? C : 1;

  Complex<T> v[C], sums[kSums];
  // In float, of the whole products; each lane of a group has the same. Idle ranges count too,
  // which errs on the safe side: leaving them out would take one register too many.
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

// The last problem whose first chunk is not after `chunk`.
GB_INLINE int find_problem(const i64* first_chunks, int problems, i64 chunk) {
  int low = 0;
  for (int high = problems; high - low > 1;) {
    const int middle = (low + high) / 2;
    (first_chunks[middle] <= chunk ? low : high) = middle;
  }
  return low;
}

// Sums the chunks [first_chunk, first_chunk + tasks), numbered through all the problems.
//
//   rows          (problems, stride, G C); a spare column is 1 in row 0 and 0 below, so its v is 1
//   orders        (problems, stride): 1, then ascending, then 1 for each spare row
//   roots         the d-th root of order n is at n (n - 1) / 2 + d
//   first_chunks  (problems + 1,); not read by teams of one warp, whose problems have one chunk
//   each start, stop   the terms wanted of each problem; `stop` may lie past its last out the sums
//   of task t go to row first_out + t: G C minors or one permanent, and then
//                 the energy, which mixed.py defines
//
// `rows` is not __restrict__: the compiler would keep row 0 in registers, a third more of them.
template <class T, int G, int C, bool kMinors>
__global__ void __launch_bounds__(kBlockWarps* kWarp)
    walk(const Complex<T>* rows, const int* __restrict__ orders, int stride,
         const Complex<T>* __restrict__ roots, const i64* __restrict__ first_chunks, int problems,
         i64 first_chunk, int tasks, u64 start, u64 stop, u64 chunk_terms, int team_warps,
         Number* __restrict__ out, int first_out) {
  using Lane = Walker<T, G, C, kMinors>;
  constexpr int kResults = kMinors ? G * C : 1;
  const Team team{team_warps};
  const bool busy = team.task() < tasks;
  Lane lane;
#pragma unroll
  for (int c = 0; c < Lane::kSums; ++c) lane.sums[c] = {0, 0};
  lane.squares = 0;

  if (busy) {
    const i64 chunk = first_chunk + team.task();
    const int problem = team.warps == 1 ? int(chunk) : find_problem(first_chunks, problems, chunk);
    rows += i64(problem) * stride * Lane::kWidth + lane_index() % G;
    orders += i64(problem) * stride;
    int height = 1, signs = 0;
    u64 last = 1;
    for (; height < stride && orders[height] > 1; ++height) {
      last *= orders[height];
      signs += orders[height] == 2;
    }
    const u64 first = start + (team.warps == 1 ? 0 : chunk - first_chunks[problem]) * chunk_terms;
    last = min(min(last, stop), first + chunk_terms);

    // The longest ranges that start and stop with the chunk and leave no group idle.
    const int groups = team.threads() / G;
    int low = 0;
    while (low < min(signs, kMaxWalkedSigns) && !((first | last) >> low & 1) &&
           (last - first) >> (low + 1) >= u64(groups))
      ++low;

    // Every lane goes round equally often, for the shuffles. A range past the end weighs 0.
    for (u64 round = first >> low; round < last >> low; round += groups) {
      const u64 range = round + team.thread() / G;
      const Complex<T> weight = lane.seed(rows, orders, height, low, roots, range);
      lane.walk(rows, low, range < last >> low ? weight : Complex<T>{0, 0});
    }
  }

  // Across the groups of a warp by shuffles, then across the warps of a team in shared memory.
  Complex<T>* by_warp = reinterpret_cast<Complex<T>*>(shared);
  T energy = lane.squares * T(C * kTermEnergyShare);
  Complex<T>* own = by_warp + warp_index() * (kResults + 1);
#pragma unroll
  for (int c = 0; c < Lane::kSums; ++c) {
    if (sizeof(T) == 4) energy += squared_modulus(lane.sums[c]);
    const Complex<T> sum = add_lanes<G, kWarp>(lane.sums[c]);
    if (lane_index() < (kMinors ? G : 1)) own[c * G + lane_index()] = sum;
  }
  energy = sizeof(T) == 4 ? add_lanes<1, kWarp>(energy) / Lane::kWidth : 0;
  if (lane_index() == 0) own[kResults] = {energy, 0};
  __syncthreads();
  if (!busy) return;
  for (int l = team.thread(); l <= kResults; l += team.threads()) {
    Number total{0, 0};
    for (int warp = team.first_warp(); warp < team.first_warp() + team.warps; ++warp)
      total = total + by_warp[warp * (kResults + 1) + l];
    out[i64(first_out + team.task()) * (kResults + 1) + l] = total;
  }
}

// The second pass: adds the sums of the chunks [first_chunk, last_chunk) to their problems' totals.
// One warp owns each total and adds in a fixed order, so no atomics are needed and the bits repeat.
__global__ void add_chunks(const Number* __restrict__ sums, const i64* __restrict__ first_chunks,
                           i64 first_chunk, i64 last_chunk, int first_problem, int problems,
                           int width, Number* __restrict__ totals) {
  const int task = Team{1}.task();
  if (task >= problems * width) return;
  const int problem = first_problem + task / width, l = task % width;
  const i64 from = max(first_chunks[problem], first_chunk);
  const i64 to = min(first_chunks[problem + 1], last_chunk);
  Number sum{0, 0};
  for (i64 chunk = from + lane_index(); chunk < to; chunk += kWarp)
    sum = sum + sums[(chunk - first_chunk) * width + l];
  sum = add_lanes<1, kWarp>(sum);
  if (lane_index() == 0) totals[i64(problem) * width + l] = totals[i64(problem) * width + l] + sum;
}
