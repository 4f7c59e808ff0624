// The steps before and after Glynn's formula with signs on the rows, whose sum walk.cu computes.
#include "batch.cuh"
// After batch.cuh, which defines GB_INLINE.
#include "../uncertain_draws.h"

// The distinct modes among sorted ones, least repeated first.
struct Rows {
  double factor;  // turns the sum of all terms into Per / sqrt(mu)
  double norms[kMaxRows];
  int size, mode[kMaxRows], repeats[kMaxRows];

  GB_INLINE void find(const int* modes, int count) {
    size = 0;
    double squared = 1;
#pragma unroll 1
    for (int from = 0, to = 0; from < count; from = to) {
      while (to < count && modes[to] == modes[from]) ++to;
      const int s = to - from;
      int at = size++;
      for (; at > 0 && repeats[at - 1] > s; --at)
        mode[at] = mode[at - 1], repeats[at] = repeats[at - 1];
      mode[at] = modes[from], repeats[at] = s;
#pragma unroll 1
      for (int i = 1; i < s; ++i) squared *= double(i) / s;
    }
    u64 terms = 1;
#pragma unroll 1
    for (int i = 1; i < size; ++i) terms *= repeats[i] + 1;
    factor = sqrt(squared) / double(terms);
  }

  GB_INLINE Number entry(const Number* column, int i) const {
    return repeats[i] == 1 ? column[mode[i]] : scaled(column[mode[i]], sqrt(double(repeats[i])));
  }
};
static_assert(sizeof(Rows) == kRowsBytes);

// Writes each member's matrix, of its first `drawn` modes and its first k columns, in the layout
// that walk.cu needs. One warp serves one shot. In float32, which needs k <= kMaxRows, the columns
// are scaled to norm 1. scales (count, width) gets the factor that each sum must then be multiplied
// by.
GB_KERNEL gather(const Number* matrix, int mode_count, const int* members, int count,
                 const int* columns, const int* modes, int n, int drawn, int k, int stride,
                 int width, int float32, void* rows, int* orders, double* scales) {
  const i64 problem = Team{1}.task(), shot = member(members, count, problem);
  if (shot == kGap) {
    if (problem < count && lane_index() == 0) orders[problem * stride] = 0;
    return;
  }
  columns += shot * n;
  Rows& distinct = reinterpret_cast<Rows*>(shared)[warp_index()];
  if (lane_index() == 0) distinct.find(modes + shot * n, drawn);
  __syncwarp();
#pragma unroll 1
  for (int i = lane_index(); i < stride; i += kWarp)
    orders[problem * stride + i] = i == 0 || i >= distinct.size ? 1 : distinct.repeats[i] + 1;

  if (float32) {
#pragma unroll 1
    for (int l = lane_index(); l < k; l += kWarp) {
      double sum = 0;
#pragma unroll 1
      for (int i = 0; i < distinct.size; ++i)
        sum += squared_modulus(distinct.entry(matrix + i64(columns[l]) * mode_count, i));
      distinct.norms[l] = sqrt(sum);
    }
    __syncwarp();
  }

#pragma unroll 1
  for (int l = lane_index(); l < width; l += kWarp) {
    double scale = distinct.factor, inverse_norm = 1;
    if (float32 && l < k) {
#pragma unroll 1
      for (int j = 0; j < k; ++j) scale *= j == l ? 1 : distinct.norms[j];
      inverse_norm = distinct.norms[l] > 0 ? 1 / distinct.norms[l] : 0;
    }
    scales[problem * width + l] = scale;
#pragma unroll 1
    for (int i = 0; i < max(distinct.size, 1); ++i) {
      Number entry{l >= k && i == 0 ? 1.0 : 0.0, 0};
      if (l < k && i < distinct.size)
        entry = distinct.entry(matrix + i64(columns[l]) * mode_count, i);
      store(rows, (problem * stride + i) * width + l, scaled(entry, inverse_norm), float32);
    }
  }
}

// Turns each member's totals (count, results + 1) into its first `wanted` minors, one for each
// thread. With rounding > 0, also writes their squared errors.
GB_KERNEL rescale(const Number* totals, int results, const double* scales, int width,
                  const int* orders, int stride, const int* members, int count, int wanted, int n,
                  double rounding, Number* minors, double* errors) {
  const unsigned index = grid_index();
  const i64 problem = index / wanted, l = index % wanted, shot = member(members, count, problem);
  if (shot == kGap) return;
  const i64 place = shot * n + l;
  totals += problem * (results + 1);
  const double scale = scales[problem * width + l];
  minors[place] = scaled(totals[l], scale);
  if (rounding == 0) return;
  double terms = 1;
#pragma unroll 1
  for (int i = 0; i < stride; ++i) terms *= orders[problem * stride + i];
  const double size = squared_size(totals, wanted, totals[results].re, terms);
  errors[place] = rounding * rounding * size * scale * scale;
}

// The second step of a long sum: adds the sums of the tasks [first_task, last_task) to the totals
// of their problems, each of which has `chunks` tasks. One warp owns each total and adds in a fixed
// order, so no atomics are needed and results are reproducible bit for bit.
GB_KERNEL add_chunks(const Number* __restrict__ sums, i64 chunks, i64 first_task, i64 last_task,
                     int first_problem, int problems, int width, Number* __restrict__ totals) {
  const int task = Team{1}.task();
  if (task >= problems * width) return;
  const i64 problem = first_problem + task / width, l = task % width;
  const i64 from = max(problem * chunks, first_task), to = min((problem + 1) * chunks, last_task);
  Number sum{0, 0};
#pragma unroll 2
  for (i64 chunk = from + lane_index(); chunk < to; chunk += kWarp)
    sum = sum + sums[(chunk - first_task) * width + l];
  sum = add_lanes<1, kWarp>(sum);
  if (lane_index() == 0) totals[problem * width + l] = totals[problem * width + l] + sum;
}
