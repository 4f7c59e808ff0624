// Look-ahead sums: computes the moments of chunks of terms, and merges them. The moment of a set of
// signs is the sum of the terms, each times the product of its signs outside the set; see
// gpuboson/_sums/look_ahead.py. This file is compiled once for each precision, GB_REAL, and once
// with GB_PERMANENT. The two moments are then a permanent's sum and its check sum.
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
constexpr bool kPermanent = GB_PERMANENT;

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

// A thread's share of the moments of a chunk: those with the numbers threadIdx.x + 128 i.
class Moments {
 public:
  // The tables are read once, and packed two moments to a register. A step then has no load from
  // global memory to wait for.
  GB_INLINE Moments(const int* sources, const u64* sets, int count) : count_(count) {
#pragma unroll
    for (int i = 0; i < kThreadMoments; ++i) {
      const int m = min(number(i), count - 1);
      const unsigned recipe = sources[m] << kWalkedSigns | ~unsigned(sets[m]) % (1 << kWalkedSigns);
      recipes_[i / 2] = i % 2 ? recipes_[i / 2] | recipe << 16 : recipe;
      sums_[i] = {0, 0};
    }
  }

  // Adds the moments of a step, in groups whose loads from shared memory overlap.
  GB_INLINE void add(const Value* of_step, unsigned code) {
    constexpr int kGroup = 4;
#pragma unroll
    for (int group = 0; group < kThreadMoments; group += kGroup) {
      if (group * kBlockThreads >= count_) break;
      // This emits no instruction, but keeps the compiler from unpacking before the walk.
      asm volatile("" : "+r"(recipes_[group / 2]), "+r"(recipes_[group / 2 + 1]));
#pragma unroll
      for (int i = group; i < group + kGroup; ++i) {
        const unsigned recipe = recipes_[i / 2] >> i % 2 * 16 & 0xFFFF;
        sums_[i] = sums_[i] + scaled(of_step[recipe >> kWalkedSigns], sign_of(code & recipe));
      }
    }
  }

  GB_INLINE void write(Value* out) const {
#pragma unroll
    for (int i = 0; i < kThreadMoments; ++i)
      if (number(i) < count_) out[number(i)] = sums_[i];
  }

 private:
  static constexpr int kWalkedSigns = kChunkSigns - kStepSigns;
  static_assert(kHalfWarps * kHalfWarpMoments << kWalkedSigns <= 1 << 16);
  static GB_INLINE int number(int i) { return i * kBlockThreads + threadIdx.x; }

  const int count_;
  unsigned recipes_[kThreadMoments / 2];  // a moment's source, and the walked signs outside its set
  Value sums_[kThreadMoments];
};

// A thread's share of a permanent's chunk, and of its check.
struct CheckedPermanent {
  Value sum{0, 0}, check{0, 0};
  T squares = 0;

  // Adds a step. The `terms` still lack their last pair, and so are those of the check sum. Two of
  // them stand for all 16 in the check squares, and so does their sum, in case those two are 0.
  GB_INLINE void add(Value* terms, const Forward<T>& forward, unsigned code) {
    const T sign = sign_of(code * kBlockThreads + threadIdx.x);
    const Value part = signed_sum(terms);
    check = check + scaled(part, sign);
    squares += 8 * (squared_modulus(terms[0]) + squared_modulus(terms[6])) + squared_modulus(part);
    forward.multiply_by_pair(terms, forward.pairs() - 1);
    sum = sum + scaled(signed_sum(terms), sign);
  }

  // Returns the sum of the terms, each times the product of its unrolled signs.
  static GB_INLINE Value signed_sum(const Value* terms) {
    Value x[kThreadTerms];
#pragma unroll
    for (int t = 0; t < kThreadTerms; ++t) x[t] = terms[t];
    walsh<kThreadSigns>(x);  // the compiler keeps only the additions for x[0]
    return x[0];
  }
};

// Each problem gets 2^chunk_signs blocks, whose chunks follow each other from the term `first`.
//
//   rows         (problems, height, factors)
//   members      (problems,): a problem whose entry is kGap is skipped
//   walked       a chunk has 2^walked steps
//   start, stop  terms outside these count as 0
//   out          (blocks, count + 1): the moments of the chunk's own signs, then the sum of squares.
//                For a permanent: its sum, the check sum and the check squares.
GB_KERNEL __launch_bounds__(kBlockThreads, 2)
    GB_NAME(const Value* rows, int height, int factors, const int* members, u64 first,
            int chunk_signs, int walked, u64 start, u64 stop, const int* places, int place_count,
            const int* sources, const u64* sets, int count, Value* out) {
  const i64 problem = blockIdx.x >> chunk_signs;
  if (members[problem] == kGap) return;
  first += u64(blockIdx.x - (problem << chunk_signs)) << (kStepSigns + walked);
  out += i64(blockIdx.x) * (count + 1);
  Value* step_moments = reinterpret_cast<Value*>(shared);
  const Forward<T> forward(
      {rows + problem * height * factors, height, factors}, first >> kStepSigns,
      reinterpret_cast<Pair<T>*>(step_moments + kHalfWarps * kHalfWarpMoments));

  CheckedPermanent permanent;
  Moments moments(sources, sets, kPermanent ? 1 : count);  // the tables have no check sum
  T sum_of_squares = 0;
#pragma unroll 1
  for (int step = 0; step < 1 << walked; ++step) {
    const unsigned code = step ^ step >> 1;
    Value terms[kThreadTerms];
    forward.multiply(terms, forward.pairs() - kPermanent);
    const u64 thread_first = first + (code << kStepSigns) + threadIdx.x * kThreadTerms;
    if (thread_first < start || thread_first + kThreadTerms > stop) {
#pragma unroll
      for (int t = 0; t < kThreadTerms; ++t)
        if (thread_first + t < start || thread_first + t >= stop) terms[t] = {0, 0};
    }
    if (kPermanent) permanent.add(terms, forward, code);
    __syncthreads();
    if ((step + 1) >> walked == 0) forward.flip(step + 1);
    if (kPermanent) {
      __syncthreads();
    } else {
#pragma unroll
      for (int t = 0; t < kThreadTerms; ++t)
        sum_of_squares = (sum_of_squares + terms[t].re * terms[t].re) + terms[t].im * terms[t].im;
      transform(terms, places, place_count, step_moments);
      moments.add(step_moments, code);
    }
  }

  auto write_total = [&](int place, const Value& x) {
    const Value total = add_threads(x, step_moments);
    if (threadIdx.x == 0) out[place] = total;
  };
  write_total(count, {kPermanent ? permanent.squares : sum_of_squares, 0});
  if (kPermanent) {
    write_total(0, permanent.sum);
    write_total(1, permanent.check);
  } else {
    moments.write(out);
  }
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
