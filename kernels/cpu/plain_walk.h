// Glynn's formula for a permanent or for all the minors, as the paper's Lemma 2 gives it, but for
// rows of any multiplicity.
//
// Each lane walks one range in mixed-radix Gray code. A step moves one z_i on to its next root of
// unity, so the v-vector changes by a multiple of one row.
#pragma once

// Several SIMD vectors that act as one number. In a single chain of complex products each must wait
// for the one before, whereas four independent chains keep the multipliers busy.
struct Wide {
  static constexpr int kParts = 4;
  Vector part[kParts];

  GB_INLINE Wide& operator=(const Wide& other) {  // part by part, as for Complex
    GB_UNROLL for (int i = 0; i < kParts; ++i) part[i] = other.part[i];
    return *this;
  }
};

#define GB_WIDE_OPERATOR(op)                                                         \
  GB_INLINE Wide operator op(const Wide& a, const Wide& b) {                         \
    return {{a.part[0] op b.part[0], a.part[1] op b.part[1], a.part[2] op b.part[2], \
             a.part[3] op b.part[3]}};                                               \
  }                                                                                  \
  GB_INLINE Wide operator op(const Wide& a, double b) {                              \
    return {{a.part[0] op b, a.part[1] op b, a.part[2] op b, a.part[3] op b}};       \
  }
GB_WIDE_OPERATOR(+)
GB_WIDE_OPERATOR(-)
GB_WIDE_OPERATOR(*)
#undef GB_WIDE_OPERATOR

// One step in this many adds its squares to the check's. Few orders are multiples of it, so the
// steps that do are spread over all values of the z_i.
constexpr int kSquaresStride = 7;

Scalar sum_of_parts(const Complex<Wide>& x) {
  Lanes total{};
  for (int part = 0; part < Wide::kParts; ++part)
    total = total + Lanes{x.re.part[part], x.im.part[part]};
  return sum_of_lanes(total);
}

size_t plain_scratch(int columns) {
  return size_t(columns) * (3 * sizeof(Complex<Wide>) + sizeof(Scalar)) + 64;
}

void plain_walk(const Sum& sum, int low, uint64_t first, uint64_t last, void* scratch,
                double* out) {
  const int k = sum.columns, c = sum.check_columns, results = sum.minors ? k : 1;
  Arena arena{static_cast<char*>(scratch)};
  auto* v = arena.take<Complex<Wide>>(k);
  auto* before = arena.take<Complex<Wide>>(k);
  auto* sums = arena.take<Complex<Wide>>(k);
  auto* base = arena.take<Scalar>(k);
  add_rows(sum, as_complex(sum.a), 1, low, base);
  for (int l = 0; l < results; ++l) sums[l] = {};
  Complex<Wide> checks{}, check_squares{};
  unsigned steps_taken = 0;

  for (Seeder seeder(sum, as_complex(sum.a), low, first, last); !seeder.done();) {
    Complex<Wide> weight;
    for (int part = 0; part < Wide::kParts; ++part) {
      auto put = [part](Complex<Wide>& wide, const Lanes& x) {
        wide.re.part[part] = x.re;
        wide.im.part[part] = x.im;
      };
      put(weight, seeder.advance());
      seeder.seed(base, [&](int j, const Lanes& x) { put(v[j], x); });
    }

    Complex<Wide> product{}, check{};  // these are weighted when the ranges end
    Wide squares{};
    for (RootCounter roots(sum, 1, low);; ++steps_taken) {
      Complex<Wide> forward = Complex<Wide>{} + roots.product();
      if (sum.minors) {
        forward_products(k, v, forward, before);
        add_backward_products(k, v, before, weight, sums);
      } else {
        for (int j = 0; j < c; ++j) forward = forward * v[j];
        before[c] = forward;
        for (int j = c; j < k; ++j) forward = forward * v[j];
        product = product + forward;
      }
      check = check + before[c];
      if (steps_taken % kSquaresStride == 0) squares = squares + squared_modulus(before[c]);

      Scalar change{};
      const int i = roots.advance(change);
      if (i > low) break;
      const Scalar* row = as_complex(sum.a) + i * k;
      for (int j = 0; j < k; ++j) v[j] = v[j] + change * row[j];
    }
    if (!sum.minors) sums[0] = add_product(sums[0], product, weight);
    checks = add_product(checks, check, weight);
    check_squares.re = check_squares.re + (squares * kSquaresStride + squared_modulus(check)) *
                                              squared_modulus(weight);
  }

  auto* written = reinterpret_cast<Scalar*>(out);
  for (int l = 0; l < results; ++l) *written++ = sum_of_parts(sums[l]);
  if (sum.float32) *written++ = {};  // no product was in float32
  const bool has_check = sum.rows > 1;
  written[0] = has_check ? sum_of_parts(checks) : Scalar{};
  written[1] = has_check ? sum_of_parts(check_squares) : Scalar{};
}
