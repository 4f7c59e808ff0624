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

size_t plain_scratch(int columns) {
  return size_t(columns) * (3 * sizeof(Complex<Wide>) + sizeof(Scalar)) + 64;
}

void plain_walk(const Sum& sum, int low, uint64_t first, uint64_t last, void* scratch,
                double* out) {
  const int k = sum.columns, results = sum.minors ? k : 1;
  Arena arena{static_cast<char*>(scratch)};
  auto* v = arena.take<Complex<Wide>>(k);
  auto* before = arena.take<Complex<Wide>>(k);
  auto* sums = arena.take<Complex<Wide>>(k);
  auto* base = arena.take<Scalar>(k);
  add_rows(sum, as_complex(sum.a), 1, low, base);
  for (int l = 0; l < results; ++l) sums[l] = {};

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

    int counter[kMaxRows], digit[kMaxRows];
    for (int i = 1; i <= low; ++i) counter[i] = digit[i] = 0;
    while (true) {
      Scalar phase{1, 0};
      for (int i = 1; i <= low; ++i) phase = phase * as_complex(sum.roots[i])[digit[i]];
      const Complex<Wide> product = forward_products(k, v, Complex<Wide>{} + phase, before);
      if (sum.minors) {
        add_backward_products(k, v, before, weight, sums);
      } else {
        sums[0] = add_product(sums[0], product, weight);
      }

      int i = 1;
      for (; i <= low && ++counter[i] == sum.order[i]; ++i) counter[i] = 0;
      if (i > low) break;
      const Scalar* roots = as_complex(sum.roots[i]);
      const Scalar old = roots[digit[i]];
      if (++digit[i] == sum.order[i]) digit[i] = 0;
      const Scalar change = roots[digit[i]] - old;
      const Scalar* row = as_complex(sum.a) + i * k;
      for (int j = 0; j < k; ++j) v[j] = v[j] + change * row[j];
    }
  }

  for (int l = 0; l < results; ++l) {
    Lanes total{};
    for (int part = 0; part < Wide::kParts; ++part)
      total = total + Lanes{sums[l].re.part[part], sums[l].im.part[part]};
    reinterpret_cast<Scalar*>(out)[l] = sum_of_lanes(total);
  }
}
