// All the minors of a stage, by Glynn's formula and the paper's Lemma 2, with the columns taken in
// pairs. That needs about 7 multiply-adds per column and term, in place of 12.
//
// The signs of rows 1 to 3 are unrolled. Their eight settings are four "corners", whose signs have
// the product +1, and the four opposites. At a corner, the v-vector has the entries (x + a, y + b)
// in a pair of columns, and at its opposite (x - a, y - b). So the pair's two products need only
// additions:
//
//     (x +- a)(y +- b) = (xy + ab) +- cross,    cross = ay + bx,
//
// As the Gray code flips the other signs, `cross` too is updated by additions. The forward and
// backward products then run over pairs, which are half as many as the columns. Let c+ and c- be
// the products of all other pairs, at a corner and at its opposite. The minor that leaves out x
// then gains c+ (y + b) - c- (y - b) = y (c+ - c-) + b (c+ + c-). Since b is a constant, the
// multiplication by it can wait until the range ends.

constexpr int kCorners = 4;
constexpr bool kFloat32 = sizeof(Real) < sizeof(double);

struct Pair {
  Lanes x, y, xy;
  Lanes cross[kCorners];
  Lanes before[2 * kCorners];  // forward products at each corner and its opposite
  Lanes odd;                   // c+ - c-, summed over the corners of this step
  Lanes even[kCorners];        // c+ + c-, summed over the steps of this range
  Lanes without_x, without_y;  // the two minors, summed over the steps of this range
  Scalar a[kCorners], b[kCorners], ab[kCorners];
};

using Flip = PairFlip<kCorners>;

size_t paired_scratch(int columns) {
  const size_t pairs = (columns + 1) / 2;
  return pairs * (sizeof(Pair) + (2 * kMaxWalkedSigns + 1) * sizeof(Flip) + 2 * sizeof(Lanes) +
                  2 * (1 + kMaxRows) * sizeof(Scalar)) +
         5 * 64;
}

// How many corners are multiplied at once. Each gives two terms. Four terms fill 16 registers, and
// eight fill the 32 of AVX-512.
constexpr int kTogether = GB_LANES == 8 ? 4 : 2;

struct Terms {
  Lanes at[2 * kTogether];  // a corner, its opposite, the next corner, ...
};

// Writes the pair's products at a corner and at its opposite. With kFlip, it first updates `cross`.
template <bool kFlip>
GB_INLINE void pair_products(Pair& pair, const Lanes& xy, const Flip* flip, int corner, Lanes& plus,
                             Lanes& minus) {
  Lanes cross = pair.cross[corner];
  if (kFlip) pair.cross[corner] = cross = cross + flip->cross[corner];
  const Lanes middle = xy + pair.ab[corner];
  plus = middle + cross;
  minus = middle - cross;
}

// Multiplies `running` by the pair's products.
template <bool kFlip>
GB_INLINE void multiply(Terms& running, Pair& pair, const Flip* flip, int corner) {
  const Lanes xy = pair.xy;
  GB_UNROLL for (int c = 0; c < kTogether; ++c) {
    Lanes plus, minus;
    pair_products<kFlip>(pair, xy, flip, corner + c, plus, minus);
    running.at[2 * c] = running.at[2 * c] * plus;
    running.at[2 * c + 1] = running.at[2 * c + 1] * minus;
  }
}

GB_INLINE Terms start(Pair& pair, const Flip* flip, int corner) {
  Terms running;
  GB_UNROLL for (int c = 0; c < kTogether; ++c) pair_products<true>(
      pair, pair.xy, flip, corner + c, running.at[2 * c], running.at[2 * c + 1]);
  return running;
}

// Adds to the pair's two minors, given others(t), the product of all other pairs for term t. Every
// step changes the sign of the terms. So each sum over steps is updated as "new - old", which needs
// no explicit sign.
template <int kCorner, class Others>
GB_INLINE void record(Pair& pair, Others others) {
  Lanes odd;
  GB_UNROLL for (int c = 0; c < kTogether; ++c) {
    const Lanes plus = others(2 * c), minus = others(2 * c + 1);
    pair.even[kCorner + c] = (plus + minus) - pair.even[kCorner + c];
    odd = c == 0 ? plus - minus : odd + (plus - minus);
  }
  if (kCorner > 0) odd = odd + pair.odd;
  if (kCorner + kTogether < kCorners) {
    pair.odd = odd;
  } else {
    pair.without_x = odd * pair.y - pair.without_x;
    pair.without_y = odd * pair.x - pair.without_y;
  }
}

// Adds the terms of kTogether corners to all the minors. In float32, it also adds their squares to
// `sum_of_squares`. Those squares leave out the last pair, whose product is typically about 1.
template <int kCorner>
GB_INLINE void add_minors(Pair* pairs, const Flip* flips, int count, Vector& sum_of_squares) {
  const int last = count - 1;
  Terms running = start(pairs[0], flips, kCorner);
  for (int p = 1; p < last; ++p) {
    GB_UNROLL for (int t = 0; t < 2 * kTogether; ++t) pairs[p].before[t] = running.at[t];
    multiply<true>(running, pairs[p], flips + p, kCorner);
  }
  if constexpr (kFloat32) {
    Vector squares = squared_modulus(running.at[0]);
    GB_UNROLL for (int t = 1; t < 2 * kTogether; ++t) squares += squared_modulus(running.at[t]);
    sum_of_squares += squares;
  }
  record<kCorner>(pairs[last], [&](int t) { return running.at[t]; });
  running = start(pairs[last], flips + last, kCorner);
  for (int p = last - 1; p > 0; --p) {
    record<kCorner>(pairs[p], [&](int t) { return pairs[p].before[t] * running.at[t]; });
    // Computing the pair's products again is cheaper than storing them on the way forward.
    multiply<false>(running, pairs[p], nullptr, kCorner);
  }
  record<kCorner>(pairs[0], [&](int t) { return running.at[t]; });
}

// Fills the constants of each pair, and flips[(2 * sign + 1 + back) * count + pair]. The first
// `count` flips do nothing: they serve the first step.
void prepare_pairs(const Sum& sum, const Scalar* a, int signs, Pair* pairs, Flip* flips,
                   int count) {
  // If the number of columns is odd, the last is paired with a column whose v is always 1.
  auto entry = [&](int i, int j) { return j < sum.columns ? a[i * sum.columns + j] : Scalar{}; };
  auto corners = [&](int j, Scalar* at) {
    const Scalar r = entry(1, j), s = entry(2, j), t = entry(3, j);
    at[0] = r + s + t, at[1] = r - s - t, at[2] = s - r - t, at[3] = t - r - s;
  };
  for (int p = 0; p < count; ++p) {
    Pair& pair = pairs[p];
    corners(2 * p, pair.a);
    corners(2 * p + 1, pair.b);
    for (int c = 0; c < kCorners; ++c) pair.ab[c] = pair.a[c] * pair.b[c];
    flips[p] = {};
    for (int sign = 0; sign < signs; ++sign) {
      const int row = kInnerSigns + 1 + sign;
      const Flip back = Flip::back(entry(row, 2 * p), entry(row, 2 * p + 1), pair.a, pair.b);
      flips[(2 * sign + 1) * count + p] = back.undone();
      flips[(2 * sign + 2) * count + p] = back;
    }
  }
}

// Walks one range in each lane, from its first term. In float32, it returns the terms' sum of
// squares.
__attribute__((noinline)) Vector walk_signs(int signs, Pair* pairs, const Flip* all_flips,
                                            int count) {
  Vector sum_of_squares{};
  for (unsigned step = 0; step < 1u << signs; ++step) {
    const Flip* flips = all_flips;
    if (step > 0) flips += (1 + flip_of_step(step)) * count;
    for (int p = 0; p < count; ++p) {
      const Lanes x = pairs[p].x + flips[p].x, y = pairs[p].y + flips[p].y;
      pairs[p].x = x, pairs[p].y = y, pairs[p].xy = x * y;
    }
    add_minors<0>(pairs, flips, count, sum_of_squares);
    if constexpr (kTogether < kCorners) add_minors<kTogether>(pairs, flips, count, sum_of_squares);
  }
  return sum_of_squares;
}

// A `Walk`, as isa.h defines it. In float32, the minors are followed by their sum of squares, which
// gpuboson/_engines/mixed.py defines.
void paired_walk(const Sum& sum, int low, uint64_t first, uint64_t last, void* scratch,
                 double* out) {
  const int k = sum.columns, count = (k + 1) / 2, signs = low - kInnerSigns;
  Arena arena{static_cast<char*>(scratch)};
  Pair* pairs = arena.take<Pair>(count);
  Flip* flips = arena.take<Flip>((2 * signs + 1) * count);
  auto* sums = arena.take<Complex<Doubles>>(2 * count);
  Scalar* base = arena.take<Scalar>(k);
  const Scalar* a = reinterpret_cast<const Scalar*>(sum.a);
  if (kFloat32) {
    Real* rounded = arena.take<Real>(2 * sum.rows * k);
    for (int i = 0; i < 2 * sum.rows * k; ++i) rounded[i] = Real(sum.a[i]);
    a = reinterpret_cast<const Scalar*>(rounded);
  }
  prepare_pairs(sum, a, signs, pairs, flips, count);
  add_rows(sum, a, kInnerSigns + 1, low, base);
  for (int l = 0; l < 2 * count; ++l) sums[l] = Complex<Doubles>{};
  pairs[count - 1].y = splat(Scalar{1, 0});

  Complex<Doubles> sum_of_squares{};
  for (Seeder seeder(sum, a, low, first, last); !seeder.done();) {
    // "new - old" leaves the last step positive, and its true sign is -1 if there is a walk.
    const Lanes weight = scaled(seeder.advance(), Real(signs > 0 ? -1 : 1));
    seeder.seed(base,
                [&](int j, const Lanes& v) { (j % 2 ? pairs[j / 2].y : pairs[j / 2].x) = v; });
    for (int p = 0; p < count; ++p) {
      Pair& pair = pairs[p];
      pair.without_x = pair.without_y = Lanes{};
      GB_UNROLL for (int c = 0; c < kCorners; ++c) {
        pair.cross[c] = add_product(pair.y * pair.a[c], pair.x, pair.b[c]);
        pair.even[c] = Lanes{};
      }
    }
    const Vector term_squares = walk_signs(signs, pairs, flips, count);
    Vector squares = term_squares * squared_modulus(weight) * Real(k * kTermSquaresShare);
    for (int p = 0; p < count; ++p) {
      Lanes without_x = pairs[p].without_x, without_y = pairs[p].without_y;
      GB_UNROLL for (int c = 0; c < kCorners; ++c) {
        without_x = add_product(without_x, pairs[p].even[c], pairs[p].b[c]);
        without_y = add_product(without_y, pairs[p].even[c], pairs[p].a[c]);
      }
      without_x = weight * without_x, without_y = weight * without_y;
      add_in_double(sums[2 * p], without_x);
      add_in_double(sums[2 * p + 1], without_y);
      if (kFloat32) squares += squared_modulus(without_x) + squared_modulus(without_y);
    }
    if (kFloat32) add_in_double(sum_of_squares.re, squares);
  }
  auto* results = reinterpret_cast<Complex<double>*>(out);
  for (int l = 0; l < k; ++l) results[l] = sum_of_lanes(sums[l]);
  if (kFloat32) results[k] = {sum_of_lanes(sum_of_squares).re / k, 0};
}
