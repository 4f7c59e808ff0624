// The kernels that a GPU runs before it is used: one proves that it works, and one measures its
// speed.
#include "warp.cuh"

GB_KERNEL square(double* values) { values[threadIdx.x] *= values[threadIdx.x]; }

// Returns the clock cycles that this block takes for `rounds` rounds, in each of which every thread
// does kTimedMultiplyAdds multiply-adds. Cycles, unlike seconds, do not depend on whether an idle
// GPU has yet raised its clock.
template <class T>
GB_INLINE i64 cycles_of(int rounds, double* results) {
  __syncthreads();
  const i64 started = clock64();
  __syncthreads();
  // The work depends on the first reading of the clock and is stored before the second, so the
  // compiler cannot move it out from between them.
  const T factor = started < 0 ? T(1) : T(0.5);
  T x[8];
#pragma unroll
  for (int i = 0; i < 8; ++i) x[i] = T(i + threadIdx.x);
#pragma unroll 1
  for (int round = 0; round < rounds; ++round) {
#pragma unroll
    for (int i = 0; i < kTimedMultiplyAdds; ++i) x[i % 8] = x[i % 8] * factor + factor;
  }
  results[threadIdx.x] = ((x[0] + x[1]) + (x[2] + x[3])) + ((x[4] + x[5]) + (x[6] + x[7]));
  __syncthreads();
  return clock64() - started;
}

// Runs as one block, on one multiprocessor. It fills cycles (tries, 2), for double and for float32.
GB_KERNEL time_arithmetic(int tries, int rounds, double* results, i64* cycles) {
#pragma unroll 1
  for (int i = 0; i < tries; ++i) {
    const i64 in_double = cycles_of<double>(rounds, results);
    const i64 float32 = cycles_of<float>(rounds, results);
    if (threadIdx.x == 0) cycles[2 * i] = in_double, cycles[2 * i + 1] = float32;
  }
}
