// The steps before and after Glynn's formula with signs on the rows, whose sum walk.cu computes.
#include "batch.cuh"
#include "row_signs.cuh"
// After batch.cuh, which defines GB_INLINE.
#include "../self_check.h"
#include "../uncertain_draws.h"

// The distinct modes among sorted ones, least repeated first.
struct Rows {
  double factor;  // turns the sum of all terms into Per / sqrt(mu)
  double norms[kMaxRows];
  int size, mode[kMaxRows], repeats[kMaxRows];

  // Finds them among `count` modes, and returns the shape of their sum.
  GB_INLINE Shape find(const int* modes, int count) {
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
    Shape shape{1, max(size, 1), 0, size ? max(count - repeats[0] - 1, 0) : 0};
#pragma unroll 1
    for (int i = 1; i < size; ++i) shape.terms *= repeats[i] + 1, shape.signs += repeats[i] == 1;
    factor = sqrt(squared) / double(shape.terms);
    return shape;
  }

  GB_INLINE Number entry(const Number* column, int i) const {
    return repeats[i] == 1 ? column[mode[i]] : scaled(column[mode[i]], sqrt(double(repeats[i])));
  }
};
static_assert(sizeof(Rows) == kRowsBytes);

// Writes each member's matrix, of its first `drawn` modes and its first k columns, as row_signs.cuh
// describes. One warp serves one shot. In float32, which needs k <= kMaxRows, the columns are scaled
// to norm 1. scales (count, k + 1) gets the factor that each sum must then be multiplied by, and
// last the product of the squared norms of the check's columns.
GB_KERNEL gather(const Number* matrix, int mode_count, const int* members, int count,
                 const int* columns, const int* modes, int n, int drawn, int k, int stride,
                 int lanes, int slots, int float32, void* rows, int* orders, i64* shapes,
                 double* scales) {
  const i64 problem = Team{1}.task(), shot = member(members, count, problem);
  Shape* shape = reinterpret_cast<Shape*>(shapes) + problem;
  if (shot == kGap) {
    if (problem < count && lane_index() == 0) *shape = {0, 0, 0, 0};
    return;
  }
  columns += shot * n, scales += problem * (k + 1);
  Rows& distinct = reinterpret_cast<Rows*>(shared)[warp_index()];
  if (lane_index() == 0) *shape = distinct.find(modes + shot * n, drawn);
  __syncwarp();
#pragma unroll 1
  for (int i = lane_index(); i < shape->height; i += kWarp)
    orders[problem * stride + i] = i == 0 ? 1 : distinct.repeats[i] + 1;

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

  const int width = lanes * slots, check_columns = shape->check_columns;
  const Placement placement(k, check_columns, drawn < k);
  double squared_norms = 1;
#pragma unroll 1
  for (int l = lane_index(); l < width; l += kWarp) {
    double scale = distinct.factor, inverse_norm = 1, squared_norm = 0;
    if (float32 && l < k) {
#pragma unroll 1
      for (int j = 0; j < k; ++j) scale *= j == l ? 1 : distinct.norms[j];
      inverse_norm = distinct.norms[l] > 0 ? 1 / distinct.norms[l] : 0;
    }
    if (l < k) scales[l] = scale;
    const i64 place = problem * stride * width + placement.place_of(l, lanes, slots);
#pragma unroll 1
    for (int i = 0; i < max(distinct.size, 1); ++i) {
      Number entry{l >= k && i == 0 ? 1.0 : 0.0, 0};
      if (l < k && i < distinct.size)
        entry = scaled(distinct.entry(matrix + i64(columns[l]) * mode_count, i), inverse_norm);
      squared_norm += squared_modulus(entry);
      store(rows, place + i * width, entry, float32);
    }
    if (l < check_columns) squared_norms *= squared_norm;
  }
#pragma unroll 1
  for (int distance = 1; distance < kWarp; distance *= 2)
    squared_norms *= exchange(squared_norms, distance);
  // A NaN comes from a column of zeros, if the product of the other norms has overflowed.
  if (lane_index() == 0) scales[k] = squared_norms > 0 ? squared_norms : 0;
}

// Turns each member's totals into its `wanted` results, the k minors or the permanent, one for each
// thread. With rounding > 0, they are from float32, and it also writes their squared errors. All
// the results of a sum that fails its check are NaN, and in double `faults` then gets k.
GB_KERNEL rescale(const Number* totals, const double* scales, const i64* shapes, const int* members,
                  int count, int wanted, int n, int k, double rounding, Number* minors,
                  double* errors, int* faults) {
  const unsigned index = grid_index();
  const i64 problem = index / wanted, l = index % wanted, shot = member(members, count, problem);
  if (shot == kGap) return;
  const Shape& shape = reinterpret_cast<const Shape*>(shapes)[problem];
  const bool float32 = rounding > 0;
  totals += problem * (wanted + float32 + 2), scales += problem * (k + 1);
  const Number* check = totals + wanted + float32;
  const double size = float32 ? squared_size(totals, wanted, totals[wanted].re, shape.terms) : 0;
  const bool passes =
      passes_check(check[0], check[1].re + size, scales[k], shape.check_columns, shape.terms,
                   float32 ? rounding : double_tolerance(k, shape.terms));
  const double scale = passes ? scales[l] : __hiloint2double(0x7ff80000, 0);
  minors[shot * n + l] = scaled(totals[l], scale);
  if (float32) errors[shot * n + l] = rounding * rounding * size * scale * scale;
  if (!float32 && !passes && !*faults) *faults = k;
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
  // A wave of one long sum has few totals, so each lane must have many loads in flight.
#pragma unroll 8
  for (i64 chunk = from + lane_index(); chunk < to; chunk += kWarp)
    sum = sum + sums[(chunk - first_task) * width + l];
  sum = add_lanes<1, kWarp>(sum);
  if (lane_index() == 0) totals[problem * width + l] = totals[problem * width + l] + sum;
}
