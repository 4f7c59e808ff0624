// Complex arithmetic, the products of one term of the minors (Lemma 2 of the paper), and the
// Walsh-Hadamard transform. They work on any number type: a scalar on a GPU, or a SIMD vector on a
// CPU.
//
// This header includes nothing, so that it can be included inside a namespace (each instruction set
// needs its own copy) and by compilers that have no standard library.
#pragma once

#ifdef __CUDACC__
#define GB_INLINE __device__ __forceinline__
#define GB_ALIGNED(T) alignas(2 * sizeof(T))  // one load for both parts
#define GB_UNROLL _Pragma("unroll")
#else
#define GB_INLINE inline __attribute__((always_inline))
#define GB_ALIGNED(T)
#define GB_UNROLL _Pragma("GCC unroll 16")
#endif

template <class T>
struct GB_ALIGNED(T) Complex {
  T re, im;

  // Copies each part separately, because GCC would copy a whole struct of vectors in 16-byte
  // pieces, through the stack.
  GB_INLINE Complex& operator=(const Complex& other) {
    re = other.re, im = other.im;
    return *this;
  }
};

template <class A, class B>
GB_INLINE Complex<A> operator+(const Complex<A>& a, const Complex<B>& b) {
  return {a.re + b.re, a.im + b.im};
}

template <class A, class B>
GB_INLINE Complex<A> operator-(const Complex<A>& a, const Complex<B>& b) {
  return {a.re - b.re, a.im - b.im};
}

template <class A, class B>
GB_INLINE Complex<A> operator*(const Complex<A>& a, const Complex<B>& b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

template <class A, class S>
GB_INLINE Complex<A> scaled(const Complex<A>& a, const S& factor) {
  return {a.re * factor, a.im * factor};
}

// Returns sum + a * b, bracketed so that it compiles to four multiply-adds.
template <class A, class B>
GB_INLINE Complex<A> add_product(const Complex<A>& sum, const Complex<A>& a, const Complex<B>& b) {
  return {(sum.re + a.re * b.re) - a.im * b.im, (sum.im + a.re * b.im) + a.im * b.re};
}

template <class T>
GB_INLINE T squared_modulus(const Complex<T>& a) {
  return a.re * a.re + a.im * a.im;
}

// Writes the paper's forward products, before[l] = first * v[0] * ... * v[l - 1], and returns the
// full product.
template <class T>
GB_INLINE Complex<T> forward_products(int count, const Complex<T>* v, Complex<T> first,
                                      Complex<T>* before) {
  for (int l = 0; l < count; ++l) {
    before[l] = first;
    first = first * v[l];
  }
  return first;
}

// Adds the term of each minor: sums[l] += before[l] * v[l + 1] * ... * v[count - 1] * last. Returns
// the full backward product. Nothing is divided by v[l], which is exactly 0 for many matrices.
template <class T>
GB_INLINE Complex<T> add_backward_products(int count, const Complex<T>* v, const Complex<T>* before,
                                           Complex<T> last, Complex<T>* sums) {
  for (int l = count - 1; l >= 0; --l) {
    sums[l] = add_product(sums[l], before[l], last);
    last = last * v[l];
  }
  return last;
}

// The Walsh-Hadamard transform of 2^kSigns terms, in place. On entry, x[t] is the term whose signs
// are -1 at the bits of t. On return, it is the moment of the set t: the sum of all the terms, each
// times the product of its signs outside that set. The compiler drops the sums that are not used.
template <int kSigns, class T>
GB_INLINE void walsh(T* x) {
  GB_UNROLL for (int bit = 1; bit < 1 << kSigns; bit *= 2) {
    GB_UNROLL for (int set = 0; set < 1 << kSigns; ++set) {
      if (set & bit) continue;
      const T plus = x[set], minus = x[set | bit];
      x[set] = plus - minus, x[set | bit] = plus + minus;
    }
  }
}
