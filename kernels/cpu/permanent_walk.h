// A permanent by Glynn's formula: forward_walk.h multiplies out the terms, and this file adds them
// up with their signs. That is the same as a look-ahead sum of depth 0.
#pragma once

// Walks one range in each lane, from its first term, and returns the sum of its terms.
template <int kSigns>
__attribute__((noinline)) Lanes signed_sum(const Unrolled<kSigns>& walk, int signs) {
  constexpr bool kFirstIsOdd = Unrolled<kSigns>::kFirstSigns % 2;
  constexpr bool kSecondIsOdd = Unrolled<kSigns>::kSecondSigns % 2;
  constexpr unsigned kParities = 0x6996;  // bit t says whether t has an odd number of bits
  Lanes by_parity[2] = {};
  for (unsigned step = 0; step < 1u << signs; ++step) {
    walk.step(step, [&](int i, int j, Lanes* terms) {
      // Going to a half's opposite setting negates a term if the half has an odd number of signs,
      // which the transform takes care of.
      walsh<2>(terms);
      Lanes& total = by_parity[(kParities >> (4 * j + i) ^ step) & 1];
      total = total + terms[!kFirstIsOdd + 2 * !kSecondIsOdd];
    });
  }
  return by_parity[0] - by_parity[1];
}

template <int kSigns>
void permanent_ranges(const Sum& sum, int low, uint64_t first, uint64_t last, void* scratch,
                      double* out) {
  const Scalar* a = as_complex(sum.a);
  Arena arena{static_cast<char*>(scratch)};
  const Unrolled<kSigns> walk(sum, a, low - kSigns, arena);
  Scalar* base = arena.take<Scalar>(sum.columns);
  add_rows(sum, a, kSigns + 1, low, base);
  Lanes total{};
  for (Seeder seeder(sum, a, low, first, last); !seeder.done();) {
    const Lanes weight = seeder.advance();
    walk.seed(seeder, base);
    total = add_product(total, weight, signed_sum(walk, low - kSigns));
  }
  *reinterpret_cast<Scalar*>(out) = sum_of_lanes(total);
}

void permanent_walk(const Sum& sum, int low, uint64_t first, uint64_t last, void* scratch,
                    double* out) {
  static_assert(kInnerSigns == 3 && kUnrolledSigns == 6);
  Walk* const walks[] = {permanent_ranges<3>, permanent_ranges<4>, permanent_ranges<5>,
                         permanent_ranges<6>};
  walks[(low < kUnrolledSigns ? low : kUnrolledSigns) - kInnerSigns](sum, low, first, last, scratch,
                                                                     out);
}

size_t permanent_scratch(int columns) {
  return Unrolled<kUnrolledSigns>::scratch(columns) + columns * sizeof(Scalar) + 64;
}
