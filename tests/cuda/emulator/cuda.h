// What a .cu file needs to compile, unchanged, for the CPU. scheduler.cpp runs its threads.
// Like NVRTC, this offers no standard library.
#pragma once

#define __CUDACC__
#define __global__
#define __device__
#define __shared__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)

struct Index {
  unsigned x;
};
extern "C" {
extern Index threadIdx, blockIdx, blockDim, gridDim;
unsigned long long emulated_shuffle(unsigned mask, unsigned long long bits, int source, int line);
void emulated_barrier(bool whole_block, int line);
}

template <class T>
T __shfl_sync(unsigned mask, T x, int source, int line = __builtin_LINE()) {
  static_assert(sizeof(T) == 4 || sizeof(T) == 8, "a shuffle moves one number");
  unsigned long long bits = 0;
  __builtin_memcpy(&bits, &x, sizeof x);
  bits = emulated_shuffle(mask, bits, source, line);
  __builtin_memcpy(&x, &bits, sizeof x);
  return x;
}

template <class T>
T __shfl_xor_sync(unsigned mask, T x, int distance, int line = __builtin_LINE()) {
  return __shfl_sync(mask, x, (threadIdx.x % 32) ^ distance, line);
}

#define __syncthreads() emulated_barrier(true, __LINE__)
#define __syncwarp() emulated_barrier(false, __LINE__)
#define __ffs __builtin_ffs
#define __popc __builtin_popcount
#define __popcll __builtin_popcountll
#define sqrt __builtin_sqrt

inline double fma(double a, double b, double c) { return __builtin_fma(a, b, c); }
inline float fma(float a, float b, float c) { return __builtin_fmaf(a, b, c); }

inline unsigned long long __umul64hi(unsigned long long a, unsigned long long b) {
  return __uint128_t(a) * b >> 64;
}

inline int __double2hiint(double x) { return __builtin_bit_cast(long long, x) >> 32; }
inline double __hiloint2double(int high, int low) {
  return __builtin_bit_cast(double, (unsigned long long)high << 32 | unsigned(low));
}

inline long long clock64() { return 0; }

// Both arguments must have one type: CUDA's mixed overloads would turn a negative number into a
// huge unsigned one.
template <class T>
T min(T a, T b) {
  return b < a ? b : a;
}
template <class T>
T max(T a, T b) {
  return a < b ? b : a;
}

namespace emulator {

template <int... kIndex>
struct Indices {};

template <class... A, int... kIndex>
void call(void (*kernel)(A...), void** arguments, Indices<kIndex...>) {
  kernel(*static_cast<A*>(arguments[kIndex])...);
}

template <class... A>
void call(void (*kernel)(A...), void** arguments) {
  call(kernel, arguments, Indices<__integer_pack(sizeof...(A))...>{});
}

}  // namespace emulator

#define EXPORT_KERNEL(name) \
  extern "C" void body(void** arguments) { emulator::call(name, arguments); }
