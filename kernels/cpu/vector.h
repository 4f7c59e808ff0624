// The vector type of this instruction set: GB_LANES doubles, through the compiler's own vectors.
#pragma once

constexpr int kLanes = GB_LANES;

typedef double Vector __attribute__((vector_size(8 * kLanes)));
using Scalar = Complex<double>;
using Lanes = Complex<Vector>;  // real and imaginary parts in separate registers

#define GB_UNROLL _Pragma("GCC unroll 16")

GB_INLINE Vector splat(double x) { return x - Vector{}; }
GB_INLINE Lanes splat(const Scalar& x) { return {splat(x.re), splat(x.im)}; }
GB_INLINE const Scalar* as_complex(const double* x) { return reinterpret_cast<const Scalar*>(x); }

GB_INLINE Scalar sum_of_lanes(const Lanes& x) {
  Scalar total{};
  for (int lane = 0; lane < kLanes; ++lane) total = total + Scalar{x.re[lane], x.im[lane]};
  return total;
}

// Several vectors as one number. A chain of complex products waits on its own latency; four
// independent chains keep the multipliers busy.
struct Wide {
  static constexpr int kParts = 4;
  Vector part[kParts];

  GB_INLINE Wide& operator=(const Wide& other) {  // part by part, as for Complex
    GB_UNROLL for (int i = 0; i < kParts; ++i) part[i] = other.part[i];
    return *this;
  }
};

#define GB_WIDE_OPERATOR(op)                                               \
  GB_INLINE Wide operator op(const Wide& a, const Wide& b) {               \
    return {{a.part[0] op b.part[0], a.part[1] op b.part[1],               \
             a.part[2] op b.part[2], a.part[3] op b.part[3]}};             \
  }                                                                        \
  GB_INLINE Wide operator op(const Wide& a, double b) {                    \
    return {{a.part[0] op b, a.part[1] op b, a.part[2] op b, a.part[3] op b}}; \
  }
GB_WIDE_OPERATOR(+)
GB_WIDE_OPERATOR(-)
GB_WIDE_OPERATOR(*)
#undef GB_WIDE_OPERATOR

// Hands out pieces of a 64-byte aligned scratch area.
struct Arena {
  char* next;

  template <class T>
  T* take(size_t count) {
    T* piece = reinterpret_cast<T*>(next);
    next += (count * sizeof(T) + 63) / 64 * 64;
    return piece;
  }
};
