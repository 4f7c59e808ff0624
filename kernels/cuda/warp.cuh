// What the CUDA kernels share. NVRTC has no standard library, so nothing here needs one.
//
// CuPy does not check a kernel's arguments. The stand-in in tests/cuda checks each launch against
// the signatures in these files.
#pragma once

#include "../arithmetic.h"

using i64 = long long;
using u64 = unsigned long long;
using Number = Complex<double>;

constexpr int kWarp = 32;
constexpr unsigned kAllLanes = 0xffffffffu;

extern __shared__ Number shared[];  // sized by each launch

GB_INLINE int lane_index() { return threadIdx.x % kWarp; }
GB_INLINE int warp_index() { return threadIdx.x / kWarp; }

// A task is done by a team: one warp, so that a block spans several tasks, or the whole block.
struct Team {
  int warps;

  GB_INLINE int task() const {
    return blockIdx.x * (blockDim.x / kWarp / warps) + warp_index() / warps;
  }
  GB_INLINE int threads() const { return warps * kWarp; }
  GB_INLINE int thread() const { return threadIdx.x % threads(); }
  GB_INLINE int first_warp() const { return warp_index() / warps * warps; }
};

// The value held by the lane whose number differs from this one's in the bit `distance`.
template <class T>
GB_INLINE T exchange(T x, int distance) {
  return __shfl_xor_sync(kAllLanes, x, distance);
}

template <class T>
GB_INLINE Complex<T> exchange(const Complex<T>& x, int distance) {
  return {exchange(x.re, distance), exchange(x.im, distance)};
}

// Adds x over the lanes that differ in the bits from kFrom up to, but without, kTo.
template <int kFrom, int kTo, class X>
GB_INLINE X add_lanes(X x) {
#pragma unroll
  for (int distance = kFrom; distance < kTo; distance *= 2) x = x + exchange(x, distance);
  return x;
}
