// The SIMD vector type of this instruction set, built on the compiler's vector extension. It holds
// as many `Real`s as fit the space of GB_LANES doubles. isa.cpp includes this once for each `Real`.

#define GB_INLINE_LAMBDA __attribute__((always_inline))

constexpr int kLanes = GB_LANES * 8 / sizeof(Real);

typedef Real Vector __attribute__((vector_size(8 * GB_LANES)));
using Scalar = Complex<Real>;
using Lanes = Complex<Vector>;  // real and imaginary parts in separate registers

GB_INLINE Vector splat(Real x) { return x - Vector{}; }
GB_INLINE Lanes splat(const Scalar& x) { return {splat(x.re), splat(x.im)}; }

GB_INLINE Lanes operator-(const Lanes& x) { return {-x.re, -x.im}; }

// Does a *= b. With the statements in this order, GCC needs no copies between registers.
GB_INLINE void multiply_in_place(Lanes& a, const Lanes& b) {
  const Vector re_re = a.re * b.re, im_im = a.im * b.im;
  a.im = a.re * b.im + a.im * b.re;
  a.re = re_re - im_im;
}

GB_INLINE const Complex<double>* as_complex(const double* x) {
  return reinterpret_cast<const Complex<double>*>(x);
}

template <class V>
GB_INLINE Complex<double> sum_of_lanes(const Complex<V>& x) {
  Complex<double> total{};
  for (unsigned lane = 0; lane < sizeof(V) / sizeof(x.re[0]); ++lane)
    total = total + Complex<double>{x.re[lane], x.im[lane]};
  return total;
}

// Sums are kept in double, even if the products are in float32.
typedef double Doubles __attribute__((vector_size(8 * GB_LANES)));

GB_INLINE void add_in_double(Doubles& sum, const Vector& x) {
  typedef Real Part __attribute__((vector_size(sizeof(Real) * GB_LANES)));
  GB_UNROLL for (int part = 0; part < kLanes / GB_LANES; ++part) sum +=
      __builtin_convertvector(reinterpret_cast<const Part*>(&x)[part], Doubles);
}

GB_INLINE void add_in_double(Complex<Doubles>& sum, const Lanes& x) {
  add_in_double(sum.re, x.re);
  add_in_double(sum.im, x.im);
}
