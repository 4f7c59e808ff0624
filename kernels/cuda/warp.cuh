// The types and the warp operations that all the CUDA kernels share. NVRTC has no standard library,
// so nothing here needs one.
//
// CuPy does not check a kernel's arguments. The tests check each launch against the signatures in
// these files.
#pragma once

#include "../arithmetic.h"
#include "../constants.h"

// Kernels have unmangled names, which CuPy finds in its cache on disk whatever its version and the
// driver's.
#define GB_KERNEL extern "C" __global__ void

using i64 = long long;
using u64 = unsigned long long;
using Number = Complex<double>;

constexpr int kBlockThreads = kBlockWarps * kWarp;
constexpr unsigned kAllLanes = 0xffffffffu;

extern __shared__ Number shared[];  // sized by each launch

GB_INLINE int lane_index() { return threadIdx.x % kWarp; }
GB_INLINE int warp_index() { return threadIdx.x / kWarp; }
GB_INLINE i64 grid_index() { return i64(blockIdx.x) * blockDim.x + threadIdx.x; }

// A task is done by a team: one warp, so that a block spans several tasks, or the whole block.
struct Team {
  int warps;

  GB_INLINE int task() const {
    return warps == 1 ? blockIdx.x * (blockDim.x / kWarp) + warp_index() : blockIdx.x;
  }
  GB_INLINE int threads() const { return warps * kWarp; }
  GB_INLINE int thread() const { return warps == 1 ? lane_index() : threadIdx.x; }
  GB_INLINE int first_warp() const { return warps == 1 ? warp_index() : 0; }

  GB_INLINE void barrier() const {
    if (warps == 1)
      __syncwarp();
    else
      __syncthreads();
  }
};

// Returns the value held by the lane whose number differs from this one's in the bit `distance`.
template <class T>
GB_INLINE T exchange(T x, int distance) {
  return __shfl_xor_sync(kAllLanes, x, distance);
}

template <class T>
GB_INLINE Complex<T> exchange(const Complex<T>& x, int distance) {
  return {exchange(x.re, distance), exchange(x.im, distance)};
}

// Returns the sum of x over the lanes whose numbers differ only in the bits kFrom, 2 kFrom, ...,
// kTo / 2.
template <int kFrom, int kTo, class X>
GB_INLINE X add_lanes(X x) {
#pragma unroll
  for (int distance = kFrom; distance < kTo; distance *= 2) x = x + exchange(x, distance);
  return x;
}

// Does the same for several numbers, in place. Its loop is not unrolled: shuffles compile slowly.
template <int kFrom, int kTo, int kCount, class X>
GB_INLINE void add_lanes_of_each(X* x) {
#pragma unroll 1
  for (int distance = kFrom; distance < kTo; distance *= 2) {
#pragma unroll
    for (int i = 0; i < kCount; ++i) x[i] = x[i] + exchange(x[i], distance);
  }
}
