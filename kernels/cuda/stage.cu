// The steps of Algorithm B around the sum. A batch of shots stays on the device, as:
//
//   matrix    (columns, modes), the transpose of the experiment's
//   members   (count,): the shots that a launch works on
//   columns   (shots, n): the paper's alpha
//   modes     (shots, n): those drawn so far, kept sorted
//   uniforms  (shots, n, 1 + levels)
//   minors    (shots, n), of which stage k fills k
#include "warp.cuh"
// After warp.cuh, which defines GB_INLINE.
#include "../doubt.h"

constexpr int kRadix = 16;
constexpr int kMaxRows = 64;  // distinct rows: more would pass 2^62 terms

// Shuffles each shot's columns by its own uniforms, one shot for each thread.
__global__ void permute(int* columns, const double* uniforms, int shots, int n, int levels) {
  const i64 shot = i64(blockIdx.x) * blockDim.x + threadIdx.x;
  if (shot >= shots) return;
  columns += shot * n;
  for (int i = 1; i < n; ++i) {
    const int j = int(uniforms[(shot * n + i) * (1 + levels)] * (i + 1));
    const int moved = columns[j];
    columns[j] = columns[i];
    columns[i] = moved;
  }
}

// The distinct modes among sorted ones, least repeated first.
struct Rows {
  double factor;  // turns the sum of all terms into Per / sqrt(mu)
  double norms[kMaxRows];
  int size, mode[kMaxRows], repeats[kMaxRows];

  GB_INLINE void find(const int* modes, int count) {
    size = 0;
    double squared = 1;
    for (int from = 0, to = 0; from < count; from = to) {
      while (to < count && modes[to] == modes[from]) ++to;
      const int s = to - from;
      int at = size++;
      for (; at > 0 && repeats[at - 1] > s; --at)
        mode[at] = mode[at - 1], repeats[at] = repeats[at - 1];
      mode[at] = modes[from], repeats[at] = s;
      for (int i = 1; i < s; ++i) squared *= double(i) / s;
    }
    u64 terms = 1;
    for (int i = 1; i < size; ++i) terms *= repeats[i] + 1;
    factor = sqrt(squared) / double(terms);
  }

  GB_INLINE Number entry(const Number* column, int i) const {
    return repeats[i] == 1 ? column[mode[i]] : scaled(column[mode[i]], sqrt(double(repeats[i])));
  }
};
static_assert(sizeof(Rows) == 1040, "batch.py asks for this much shared memory for each warp");

// Lays out, for `walk`, each member's first `drawn` modes against its first k columns. One warp
// serves one shot. In float, which takes k <= kMaxRows, the columns are scaled to norm 1.
// scales (count, width) gets the factor that each sum then needs.
template <class T>
__global__ void gather(const Number* matrix, int mode_count, const int* members, int count,
                       const int* columns, const int* modes, int n, int drawn, int k, int stride,
                       int width, Complex<T>* rows, int* orders, double* scales) {
  const i64 problem = Team{1}.task();
  if (problem >= count) return;
  columns += i64(members[problem]) * n;
  Rows& found = reinterpret_cast<Rows*>(shared)[warp_index()];
  if (lane_index() == 0) found.find(modes + i64(members[problem]) * n, drawn);
  __syncwarp();
  for (int i = lane_index(); i < stride; i += kWarp)
    orders[problem * stride + i] = i == 0 || i >= found.size ? 1 : found.repeats[i] + 1;

  if (sizeof(T) == 4) {
    for (int l = lane_index(); l < k; l += kWarp) {
      double sum = 0;
      for (int i = 0; i < found.size; ++i)
        sum += squared_modulus(found.entry(matrix + i64(columns[l]) * mode_count, i));
      found.norms[l] = sqrt(sum);
    }
    __syncwarp();
  }

  for (int l = lane_index(); l < width; l += kWarp) {
    double scale = found.factor, shrink = 1;
    if (sizeof(T) == 4 && l < k) {
      for (int j = 0; j < k; ++j) scale *= j == l ? 1 : found.norms[j];
      shrink = found.norms[l] > 0 ? 1 / found.norms[l] : 0;
    }
    scales[problem * width + l] = scale;
    for (int i = 0; i < max(found.size, 1); ++i) {
      Number entry{l >= k && i == 0 ? 1.0 : 0.0, 0};
      if (l < k && i < found.size) entry = found.entry(matrix + i64(columns[l]) * mode_count, i);
      rows[(problem * stride + i) * width + l] = {T(entry.re * shrink), T(entry.im * shrink)};
    }
  }
}

// Turns each member's totals (count, results + 1) into its first `wanted` minors, one for each
// thread. With rounding > 0, also writes their squared errors.
__global__ void rescale(const Number* totals, int results, const double* scales, int width,
                        const int* orders, int stride, const int* members, int count, int wanted,
                        int n, double rounding, Number* minors, double* errors) {
  const i64 index = i64(blockIdx.x) * blockDim.x + threadIdx.x;
  if (index >= i64(count) * wanted) return;
  const i64 problem = index / wanted, l = index % wanted, place = i64(members[problem]) * n + l;
  totals += problem * (results + 1);
  const double scale = scales[problem * width + l];
  minors[place] = scaled(totals[l], scale);
  if (rounding == 0) return;
  double terms = 1;
  for (int i = 0; i < stride; ++i) terms *= orders[problem * stride + i];
  const double size = squared_size(totals, wanted, totals[results].re, terms);
  errors[place] = rounding * rounding * size * scale * scale;
}

// Ends stage k: draws each member's mode with weight |sum_l a[mode, columns[l]] minors[l]|^2, one
// base-16 digit at a time. Each level works out its 16 weights anew, which costs a fifteenth more
// than storing those of all the modes, and no memory.
//
// With kRehearse it draws nothing, but says in doubts (count,) whether `errors` could change that.
template <bool kRehearse>
__global__ void draw(const Number* matrix, int mode_count, int levels, const int* members,
                     int count, const int* columns, const double* uniforms, int n, int k,
                     const Number* minors, const double* errors, int team_warps, int* modes,
                     double* probabilities, int* doubts) {
  const Team team{team_warps};
  const bool busy = team.task() < count;
  const i64 shot = members[busy ? team.task() : 0];  // an idle warp still meets the barriers
  columns += shot * n, minors += shot * n, modes += shot * n;
  uniforms += (shot * n + k - 1) * (1 + levels);

  // Here a Number is a pair: a weight, and the squared error of its amplitude.
  int first = 0;
  Number chosen{0, 0};
  bool doubt = false;
  for (int level = 1; level <= levels; ++level) {
    const int span = 1 << 4 * (levels - level), end = min(first + kRadix * span, mode_count);
    Number sum{0, 0};  // in lane d, that of digit d
    for (int tile = first + team.thread() - lane_index(); tile < end; tile += team.threads()) {
      const int mode = tile + lane_index();
      Number amplitude{0, 0};
      double noise = 0;
      for (int l = 0; l < k && mode < end; ++l) {
        const Number entry = matrix[i64(columns[l]) * mode_count + mode];
        amplitude = add_product(amplitude, entry, minors[l]);
        if (kRehearse) noise += squared_modulus(entry) * errors[shot * n + l];
      }
      const Number weight{squared_modulus(amplitude), noise};
      if (span == 1) {
        sum = weight;
        continue;
      }
      const Number half = add_lanes<1, kRadix>(weight), upper = exchange(half, kRadix);
      if (lane_index() == (tile - first) / span) sum = sum + half;
      if (lane_index() == (tile + kRadix - first) / span) sum = sum + upper;
    }

    if (lane_index() < kRadix) shared[warp_index() * kRadix + lane_index()] = sum;
    __syncthreads();
    Number own{0, 0};
    for (int warp = team.first_warp(); warp < team.first_warp() + team.warps; ++warp)
      own = own + shared[warp * kRadix + lane_index() % kRadix];
    __syncthreads();

    double running[kRadix], total = 0;
#pragma unroll
    for (int d = 0; d < kRadix; ++d) running[d] = total += __shfl_sync(kAllLanes, own.re, d);
    const double target = uniforms[level] * total;
    const double noise = kRehearse ? add_lanes<1, kRadix>(own.im) : 0;
    int digit = 0;
#pragma unroll
    for (int d = 0; d < kRadix - 1; ++d) {
      digit += running[d] <= target;
      if (kRehearse) doubt |= near_boundary(running[d], target, total, noise);
    }
    first += digit * span;
    chosen = {__shfl_sync(kAllLanes, own.re, digit), __shfl_sync(kAllLanes, own.im, digit)};
  }

  if (!busy || team.thread() != 0) return;
  if (kRehearse) {
    doubts[team.task()] = doubt || (k == n && inaccurate(chosen.re, chosen.im));
    return;
  }
  int at = k - 1, held = 1;
  for (; at > 0 && modes[at - 1] >= first; --at) {
    held += modes[at - 1] == first;
    modes[at] = modes[at - 1];
  }
  modes[at] = first;
  probabilities[shot] = chosen.re / held;
}
