// Look-ahead sums: computes the moments of chunks of terms, and merges them. The moment of a set of
// signs is the sum of the terms, each times the product of its signs outside the set; see
// gpuboson/_sums/look_ahead.py. With depth 0, the one moment is a permanent. This file is compiled
// once for each precision, GB_REAL.
//
// A block sums one chunk, in steps of 2^11 terms. It computes its own first v-vector, and walks in
// Gray code over the signs that tell the steps apart. The order of all additions is fixed, so
// results are reproducible bit for bit.
//
// Neighbouring parts of a sum are merged into a whole by tables from the host. Each moment of the
// whole has a `source` and a `set`. It is the sum over the parts of their moment number `source`,
// each times the product of those of the part's signs that lie outside `set`.
#include "batch.cuh"
#include "forward.cuh"

using T = GB_REAL;
using Value = Complex<T>;

// A chunk's moments are shared among the threads of its block.
constexpr int kThreadMoments = 16;
static_assert(kChunkSigns == 15 && kMaxDepth == 4,
              "count kThreadMoments and kHalfWarpMoments again");
constexpr int kHalfWarps = 1 << kHalfWarpSigns;

GB_INLINE T sign_of(u64 negative) { return __popcll(negative) % 2 ? -1 : 1; }

// Transposes the 16 x 16 values of a half warp, so that the index within a thread and the lane
// change places. One call moves either the real or the imaginary parts.
GB_INLINE void transpose(Value* x, T Value::* part, T* buffer) {
  constexpr int kStride = kThreadTerms + 1;  // odd, so that no two lanes share a bank
  static_assert(kWarp * kStride <= 2 * 2 * kHalfWarpMoments);
  const int lane = lane_index();
#pragma unroll
  for (int t = 0; t < kThreadTerms; ++t) buffer[lane * kStride + t] = x[t].*part;
  __syncwarp();
#pragma unroll
  for (int t = 0; t < kThreadTerms; ++t)
    x[t].*part = buffer[(lane / 16 * 16 + t) * kStride + lane % 16];
  __syncwarp();
}

// Turns the block's terms into the moments of one step: step[set of the half warps' signs][place].
// `places` has the place of each set of the lowest 8 signs, or kGap if the set is too large.
GB_INLINE void transform(Value* terms, const int* places, int place_count, Value* step) {
  walsh<kThreadSigns>(terms);
  T* buffer = reinterpret_cast<T*>(step + warp_index() * 2 * kHalfWarpMoments);
  transpose(terms, &Value::re, buffer);
  transpose(terms, &Value::im, buffer);
  walsh<kLaneSigns>(terms);
#pragma unroll
  for (int t = 0; t < kThreadTerms; ++t) {
    const int place = places[t * 16 + threadIdx.x % 16];
    if (place != kGap) step[threadIdx.x / 16 * kHalfWarpMoments + place] = terms[t];
  }
  __syncthreads();

  T* parts = reinterpret_cast<T*>(step);
#pragma unroll 1
  for (int part = threadIdx.x; part < 2 * place_count; part += kBlockThreads) {
    T x[kHalfWarps];
#pragma unroll
    for (int i = 0; i < kHalfWarps; ++i) x[i] = parts[2 * i * kHalfWarpMoments + part];
    walsh<kHalfWarpSigns>(x);
#pragma unroll
    for (int i = 0; i < kHalfWarps; ++i) parts[2 * i * kHalfWarpMoments + part] = x[i];
  }
  __syncthreads();
}

// Returns the sum of x over the block, using `buffer` in shared memory.
GB_INLINE Value add_threads(Value x, Value* buffer) {
  x = add_lanes<1, kWarp>(x);
  __syncthreads();
  if (lane_index() == 0) buffer[warp_index()] = x;
  __syncthreads();
  static_assert(kBlockWarps == 4);
  return (buffer[0] + buffer[1]) + (buffer[2] + buffer[3]);
}

// Each problem gets 2^chunk_signs blocks, whose chunks follow each other from the term `first`.
//
//   rows         (problems, height, factors)
//   members      (problems,): a problem whose entry is kGap is skipped
//   walked       a chunk has 2^walked steps
//   start, stop  terms outside these count as 0
//   out          (blocks, count + 1): the moments of the chunk's own signs, then the sum of squares
GB_KERNEL __launch_bounds__(kBlockThreads, 2)
    GB_NAME(const Value* rows, int height, int factors, const int* members, u64 first,
            int chunk_signs, int walked, u64 start, u64 stop, const int* places, int place_count,
            const int* sources, const u64* sets, int count, Value* out) {
  const i64 problem = blockIdx.x >> chunk_signs;
  if (members[problem] == kGap) return;
  first += u64(blockIdx.x - (problem << chunk_signs)) << (kStepSigns + walked);
  Value* step_moments = reinterpret_cast<Value*>(shared);
  const Forward<T> forward(
      {rows + problem * height * factors, height, factors}, first >> kStepSigns,
      reinterpret_cast<Pair<T>*>(step_moments + kHalfWarps * kHalfWarpMoments));
  const bool is_permanent = count == 1;

  Value moments[kThreadMoments];
#pragma unroll
  for (int i = 0; i < kThreadMoments; ++i) moments[i] = {0, 0};
  T sum_of_squares = 0;
#pragma unroll 1
  for (int step = 0; step < 1 << walked; ++step) {
    const unsigned code = step ^ step >> 1;
    Value terms[kThreadTerms];
    forward.multiply(terms);
    __syncthreads();
    if ((step + 1) >> walked == 0) forward.flip(step + 1);

    const u64 thread_first = first + (code << kStepSigns) + threadIdx.x * kThreadTerms;
    if (thread_first < start || thread_first + kThreadTerms > stop) {
#pragma unroll
      for (int t = 0; t < kThreadTerms; ++t)
        if (thread_first + t < start || thread_first + t >= stop) terms[t] = {0, 0};
    }

    if (is_permanent) {
      walsh<kThreadSigns>(terms);  // the compiler keeps only the additions for terms[0]
      moments[0] = moments[0] + scaled(terms[0], sign_of(code * kBlockThreads + threadIdx.x));
      __syncthreads();
      continue;
    }
#pragma unroll
    for (int t = 0; t < kThreadTerms; ++t)
      sum_of_squares = (sum_of_squares + terms[t].re * terms[t].re) + terms[t].im * terms[t].im;
    transform(terms, places, place_count, step_moments);
#pragma unroll
    for (int i = 0; i < kThreadMoments; ++i) {
      const int m = i * kBlockThreads + threadIdx.x;
      if (m >= count) break;
      const Value part = step_moments[sources[m]];
      moments[i] = moments[i] + scaled(part, sign_of(code & ~unsigned(sets[m])));
    }
  }

  out += i64(blockIdx.x) * (count + 1);
  const Value block_total =
      add_threads(is_permanent ? moments[0] : Value{sum_of_squares, 0}, step_moments);
  if (is_permanent) moments[0] = block_total;
  if (threadIdx.x == 0) out[count] = {is_permanent ? 0 : block_total.re, 0};
#pragma unroll
  for (int i = 0; i < kThreadMoments; ++i)
    if (i * kBlockThreads + threadIdx.x < count) out[i * kBlockThreads + threadIdx.x] = moments[i];
}

// Merges each 2^added neighbouring parts (parts, part_width) into one of `width` moments, with a
// thread for each. A problem has 2^whole_signs such wholes. `negative` has the signs above the
// parts' own that all of them share.
//
// With `totals` (problems, width), it adds to those in double. Otherwise it writes `wholes`.
GB_KERNEL GB_MERGE_NAME(const Value* __restrict__ parts, int part_width, int added, u64 negative,
                        const int* members, int problems, int whole_signs, const int* sources,
                        const u64* sets, int width, Value* wholes, Number* totals) {
  const unsigned index = grid_index(), whole = index / width, m = index % width;
  if (member(members, problems, whole >> whole_signs) == kGap) return;
  parts += (i64(whole) << added) * part_width + sources[m];
  const u64 outside = ~sets[m];
  Value sum{0, 0};
#pragma unroll 4
  for (int part = 0; part < 1 << added; ++part)
    sum = sum + scaled(parts[part * part_width], sign_of((negative + part) & outside));
  if (totals)
    totals[index] = totals[index] + sum;
  else
    wholes[index] = sum;
}
