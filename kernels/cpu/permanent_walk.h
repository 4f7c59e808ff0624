// A permanent by Glynn's formula: forward_walk.h multiplies out the terms, and this file adds them
// up with their signs. That is the same as a look-ahead sum of depth 0.
//
// The check's columns are all but the last two, so its terms are those before the last pair.
#pragma once

struct SignedSums {
  Lanes permanent, check;
  Vector check_squares;  // of one term in four
};

// Walks one range in each lane, from its first term, and returns the sums of its terms.
template <int kSigns>
__attribute__((noinline)) SignedSums signed_sums(const Unrolled<kSigns>& walk, int signs) {
  // Going to a half's opposite setting negates a term if the half has an odd number of signs.
  constexpr int kOddHalves =
      Unrolled<kSigns>::kFirstSigns % 2 + Unrolled<kSigns>::kSecondSigns % 2 * 2;
  constexpr unsigned kParities = 0x6996;  // bit t says whether t has an odd number of bits
  const auto& last_pair = walk.pairs[walk.count - 1];
  Lanes permanents[2] = {}, checks[2] = {};  // of the even settings, and of the odd ones
  Vector squares{};
  for (unsigned step = 0; step < 1u << signs; ++step) {
    walk.template step<1>(step, [&](int i, int j, const Lanes* terms) GB_INLINE_LAMBDA {
      const int parity = (kParities >> (4 * j + i) ^ step) & 1;
      // Neighbouring terms can nearly cancel, so they are added to each other first.
      Lanes four{}, check = checks[parity];
      walk.products(last_pair, i, j, [&](int t, const Lanes& factor) GB_INLINE_LAMBDA {
        const Lanes term = kParities >> (t & kOddHalves) & 1 ? -terms[t] : terms[t];
        four = t == 0 ? term * factor : add_product(four, term, factor), check = check + term;
      });
      permanents[parity] = permanents[parity] + four, checks[parity] = check;
      squares = (squares + terms[i].re * terms[i].re) + terms[i].im * terms[i].im;
    });
  }
  return {permanents[0] - permanents[1], checks[0] - checks[1], squares};
}

template <int kSigns>
void permanent_ranges(const Sum& sum, int low, uint64_t first, uint64_t last, void* scratch,
                      double* out) {
  const Scalar* a = as_complex(sum.a);
  Arena arena{static_cast<char*>(scratch)};
  const Unrolled<kSigns> walk(sum, a, low - kSigns, arena);
  Scalar* base = arena.take<Scalar>(sum.columns);
  add_rows(sum, a, kSigns + 1, low, base);
  Lanes total{}, check{}, squares{};
  for (Seeder seeder(sum, a, low, first, last); !seeder.done();) {
    const Lanes weight = seeder.advance();
    walk.seed(seeder, base);
    const SignedSums range = signed_sums(walk, low - kSigns);
    total = add_product(total, weight, range.permanent);
    check = add_product(check, weight, range.check);
    squares.re +=
        (4 * range.check_squares + squared_modulus(range.check)) * squared_modulus(weight);
  }
  auto* results = reinterpret_cast<Scalar*>(out);
  results[0] = sum_of_lanes(total), results[1] = sum_of_lanes(check);
  results[2] = sum_of_lanes(squares);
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
