// The first stages of a shot, all in one kernel, with GB_LANES lanes for each shot: 1 or 16.
//
// The minors come from Glynn's formula with a sign on every row, whether it is repeated or not.
// Every shot of a warp then takes the same branches, and with so few rows no digits that matter are
// lost.
#include "batch.cuh"
#include "start.cuh"

constexpr int kLanes = GB_LANES;
static_assert(kLanes == 1 || kLanes == kRadix);

// With one lane for each shot, a warp reads one mode of several columns, so the matrix has the
// shape (modes, columns). Otherwise a warp reads several modes of one column, and the matrix is
// transposed.
constexpr bool kByMode = kLanes == 1;

struct SmallShot {
  const Number* matrix;
  int mode_count, column_count, levels;
  const int* columns;

  GB_INLINE int lane() const { return threadIdx.x % kLanes; }
  GB_INLINE const Number* column(int l) const {
    return matrix + columns[l] * i64(kByMode ? 1 : mode_count);
  }
  GB_INLINE int place_of(int mode) const { return kByMode ? mode * column_count : mode; }
};

using Row = Number[kTableStages];  // a drawn mode's entries in the shot's columns

// Several stages share the code for W columns, where W is a multiple of this step; the columns
// beyond a stage's own are padding. With 16 lanes the later stages take most of a shot's time, so
// the time to compile matters more than a few columns of padding.
constexpr int kWidthStep = kLanes == 1 ? 2 : 4;
static_assert(kTableStages % kWidthStep == 0);

// Writes the minors of stage k, times 2^(k - 2), by the paper's Lemma 2. The highest signs are
// shared out among the lanes.
template <int W>
GB_INLINE void add_terms(const SmallShot& shot, const Row* rows, int k, Number* minors) {
  const int signs = max(k - 2, 0), walked = max(signs - (kLanes == 1 ? 0 : kRadixBits), 0);
  const int first = shot.lane() << walked;
  auto is_padding = [&](int l) { return l > W - kWidthStep && l >= k; };
  Number v[W];
  auto add_row = [&](const Row& row, double factor) {
#pragma unroll
    for (int l = 0; l < W; ++l)
      if (!is_padding(l)) v[l] = v[l] + scaled(row[l], factor);
  };
#pragma unroll
  for (int l = 0; l < W; ++l) v[l] = {is_padding(l) ? 1.0 : 0.0, 0}, minors[l] = {0, 0};
#pragma unroll 1
  for (int i = 0; i < k - 1; ++i) add_row(rows[i], 2 * first >> i & 1 ? -1 : 1);

  double weight = first >> signs ? 0 : __popc(first) % 2 ? -1 : 1;
#pragma unroll 1
  for (int step = 1;; ++step, weight = -weight) {
    Number before[W];
    forward_products(W - 1, v + 1, v[0], before + 1);
    minors[W - 1] = minors[W - 1] + scaled(before[W - 1], weight);
    const Number last = scaled(v[W - 1], weight);
    minors[0] = minors[0] + add_backward_products(W - 2, v + 1, before + 1, last, minors + 1);
    if (step >> walked) break;
    const int row = __ffs(step);
    add_row(rows[row], step >> row & 1 ? 2 : -2);
  }
  add_lanes_of_each<1, kLanes, W>(minors);
#pragma unroll
  for (int l = 0; l < W; ++l)
    if (is_padding(l)) minors[l] = {0, 0};
}

// Gives the weights of the 16 digits of one level, each of `span` modes from `first` on.
template <int W>
GB_INLINE void weigh_digits(const SmallShot& shot, const Number* minors, int k, int first, int span,
                            double* weights) {
  const Number* columns[W];
#pragma unroll
  for (int l = 0; l < W; ++l) columns[l] = shot.column(min(l, k - 1));
  const bool one_lane_per_digit = kLanes > 1 && span == 1;
  const int length = one_lane_per_digit ? kRadix : span;
  double sum;
#pragma unroll 1
  for (int digit = 0; digit < (one_lane_per_digit ? 1 : kRadix); ++digit, first += length) {
    sum = 0;
#pragma unroll 1
    for (int mode = first + shot.lane(); mode < min(first + length, shot.mode_count);
         mode += kLanes) {
      Number amplitude{0, 0};
#pragma unroll
      for (int l = 0; l < W; ++l) {
        const Number entry = columns[l][shot.place_of(mode)];
        amplitude = add_product(amplitude, entry, minors[l]);
      }
      sum += squared_modulus(amplitude);
    }
    weights[digit] = sum;
    if (!one_lane_per_digit) add_lanes_of_each<1, kLanes, 1>(weights + digit);
  }
#pragma unroll 1
  for (int digit = 0; one_lane_per_digit && digit < kRadix; ++digit)
    weights[digit] = __shfl_sync(kAllLanes, sum, lane_index() - shot.lane() + digit);
}

struct Draw {
  int mode;
  double weight;
  bool is_valid;
};

// Runs stage k, with the code of the smallest width from W on that fits it. `uniforms` has one
// uniform for each level of the draw.
template <int W>
GB_INLINE Draw run_stage(const SmallShot& shot, const Row* rows, int k, const double* uniforms,
                         double* weights) {
  if constexpr (W < kTableStages)
    if (k > W) return run_stage<W + kWidthStep>(shot, rows, k, uniforms, weights);
  Number minors[W];
  add_terms<W>(shot, rows, k, minors);
  Draw draw{0, 0, true};
#pragma unroll 1
  for (int level = 0; level < shot.levels; ++level) {
    const int span = 1 << kRadixBits * (shot.levels - 1 - level);
    double total = 0, running = 0;
    weigh_digits<W>(shot, minors, k, draw.mode, span, weights);
#pragma unroll 1
    for (int d = 0; d < kRadix; ++d) total += weights[d];
    const double target = uniforms[level] * total;
    int digit = 0;
#pragma unroll 1
    for (int d = 0; d < kRadix - 1; ++d) digit += (running += weights[d]) <= target;
    draw = {min(draw.mode + digit * span, shot.mode_count - 1), weights[digit],
            draw.is_valid && is_valid_total(total)};
  }
  return draw;
}

// Runs the stages up to `last`. If the shots have unequal numbers of photons, the threads take them
// in the order of `members`, and `photons` has the number of each member. Sorting them by that
// number gives nearly every warp equal shots.
GB_KERNEL __launch_bounds__(kBlockThreads, 2)
    first_stages(const Number* matrix, int mode_count, int column_count, int levels, int shots,
                 int n, int last, const int* members, const int* photons, const int* columns,
                 const double* uniforms, int* drawn, int* modes, double* probabilities,
                 int* faults) {
  // Lanes beyond the last shot repeat that shot, since shuffles need every lane, but write nothing.
  const i64 place = grid_index() / kLanes, own = min(place, i64(shots - 1));
  if (place - lane_index() / kLanes >= shots) return;
  const i64 number = members ? members[own] : own;
  const int own_stages = members ? min(photons[own], last) : last;
  // For the same reason, a shorter shot runs on through its padding as long as its warp does.
  int stages = own_stages;
#pragma unroll 1
  for (int distance = kLanes; members && distance < kWarp; distance *= 2)
    stages = max(stages, exchange(stages, distance));
  const SmallShot shot{matrix, mode_count, column_count, levels, columns + number * n};
  const bool writes = place < shots && shot.lane() == 0;

  // These two are in local memory, which the driver reserves for every thread that the GPU can
  // hold.
  Row rows[kTableStages - 1];
  double weights[kRadix];
  double divisor = 1;  // mu times the squared number of terms
  if (writes && own_stages == 0) probabilities[number] = 1;
#pragma unroll 1
  for (int k = 1; k <= stages; ++k) {
    const double* stage_uniforms = uniforms + (number * n + k - 1) * (1 + levels) + 1;
    const Draw draw = run_stage<kWidthStep>(shot, rows, k, stage_uniforms, weights);
#pragma unroll 1
    for (int l = 0; l < stages && k < stages; ++l)
      rows[k - 1][l] = shot.column(l)[shot.place_of(draw.mode)];
    if (!writes || k > own_stages) continue;
    drawn[number * n + k - 1] = draw.mode;
    divisor *= insert_sorted(modes + number * n, k, draw.mode) * (k > 2 ? 4 : 1);
    if (k == own_stages) probabilities[number] = draw.weight / divisor;
    if (!draw.is_valid) *faults = k;
  }
}
