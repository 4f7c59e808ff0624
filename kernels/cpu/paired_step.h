// The hot loop for the minors of a stage, by Glynn's formula and the paper's Lemma 2, with the
// columns taken in pairs. That needs about 6 multiply-adds per column and term, in place of 12.
// paired_walk.h prepares it, and turns its sums into minors.
//
// The signs of rows 1 to 3 are unrolled, so a step has eight terms. In term t, the rows at the bits
// of t are flipped to -1. Let a pair of columns have the entries (x, y) of the v-vector at term 0,
// and let a flip of row i add (a_i, b_i) to them. Their product is quadratic in the flips:
//
//     xy + (sum of slope_i over the flipped rows) + (sum of bend_ij over each two of those),
//     slope_i = a_i y + b_i x + a_i b_i,    bend_ij = a_i b_j + a_j b_i.
//
// So the pair's eight products need only additions, and so do the slopes, as the Gray code flips
// the other signs. The forward and backward products then run over pairs.
//
// The minor that leaves out x is the sum over the terms of weight * others * y, where `others` is
// the product of all other pairs. Since y is linear in the signs, summation by parts applies: it is
// enough to keep the running sum of weight * others, and for each sign to add up that running sum
// wherever the sign flips. paired_walk.h multiplies these by the rows only at the end.

constexpr int kPairedTerms = 1 << kInnerSigns, kHalfStep = kPairedTerms / 2;
constexpr bool kFloat32 = sizeof(Real) < sizeof(double);

// How many terms are multiplied at once. Four fill half of 16 registers, and eight half of the 32
// of AVX-512.
constexpr int kTogether = GB_LANES == 8 ? kPairedTerms : kHalfStep;

// A flip adds the same numbers to all lanes. With AVX-512, stores are scarce and an addition can
// broadcast its operand, so those numbers are added up apart from the lanes, and are added to them
// at each use. That gains 4% there, and loses 8% with AVX2.
constexpr bool kDefersShifts = GB_LANES == 8;

// What a change of the walked rows' z_i adds to a pair.
struct alignas(sizeof(Vector)) Shift {
  Scalar slope[kInnerSigns], x, y;

  // Shifts are combined as whole vectors of real numbers, including any padding.
  static constexpr int kVectors = (2 * (kInnerSigns + 2) + kLanes - 1) / kLanes;
  GB_INLINE Vector& operator[](int i) { return reinterpret_cast<Vector*>(this)[i]; }
  GB_INLINE Vector operator[](int i) const { return reinterpret_cast<const Vector*>(this)[i]; }
};
static_assert(sizeof(Shift) == Shift::kVectors * sizeof(Vector));

// Sums of `others` over the steps so far. With o_t for term t of a half step, they get:
//
//     of_row[0]   o_2 - o_1               of the second half, less that of the first
//     of_row[1]   o_2 - o_3               likewise
//     half[h]     o_2 - o_3 + o_1 - o_0   of half h
//
// Every step changes the sign of the weights. So each sum is updated as "new - old", which needs no
// explicit sign.
struct RunningSums {
  Lanes of_row[2], half[2];

  GB_INLINE Lanes whole() const { return half[1] - half[0]; }  // of weight * others
  GB_INLINE void clear() { of_row[0] = of_row[1] = half[0] = half[1] = Lanes{}; }
};

struct Pair {
  Lanes x, y, xy, slope[kInnerSigns];
  Lanes before[kPairedTerms];  // the forward products
  RunningSums sums;
  Shift deferred;
  Scalar bend_12, bend_13, bend_23;

  GB_INLINE Lanes current_x() const { return kDefersShifts ? x + deferred.x : x; }
  GB_INLINE Lanes current_y() const { return kDefersShifts ? y + deferred.y : y; }
  GB_INLINE Lanes current_slope(int i) const {
    return kDefersShifts ? slope[i] + deferred.slope[i] : slope[i];
  }

  GB_INLINE void move_by(const Shift& shift) {
    shift_by(shift);
    xy = current_x() * current_y();
  }

  // Moves all but xy.
  GB_INLINE void shift_by(const Shift& shift) {
    if constexpr (kDefersShifts) {
      GB_UNROLL for (int i = 0; i < Shift::kVectors; ++i) deferred[i] += shift[i];
    } else {
      GB_UNROLL for (int i = 0; i < kInnerSigns; ++i) slope[i] = slope[i] + shift.slope[i];
      x = x + shift.x, y = y + shift.y;
    }
  }
};

// What the hot loop works on. The self-check follows the pairs as one more, which has only sums.
struct Pairs {
  Pair* pair;
  int count, signs;  // the pairs of columns, and the signs that are walked
  // [(2 * sign + back) * count + pair]. No flip follows the last step, which uses sign = `signs`.
  Shift* flips;
  Lanes* at_flips;       // [sign * (count + 1) + pair]: the sums for summing by parts
  Vector term_squares;   // see `add_minors`
  Vector check_squares;  // of one of the check's terms in each step, without their last factor
  unsigned steps_taken;
  bool is_padded;  // whether the check's last factor is always 1
};

// Multiplies `running` by the pair's products for the terms from kFirst on, or with kStarts sets it
// to them.
template <int kFirst, bool kStarts>
GB_INLINE void multiply(Lanes* running, const Pair& pair) {
  auto use = [&](int t, const Lanes& factor) GB_INLINE_LAMBDA {
    kStarts ? void(running[t] = factor) : multiply_in_place(running[t], factor);
  };
  Lanes corner = pair.xy, slope_1 = pair.current_slope(0), slope_2 = pair.current_slope(1);
  GB_UNROLL for (int t = 0; t < kTogether; t += kHalfStep) {
    if (kFirst + t > 0) {
      corner = corner + pair.current_slope(2);
      slope_1 = slope_1 + pair.bend_13, slope_2 = slope_2 + pair.bend_23;
    }
    use(t, corner);
    use(t + 1, corner + slope_1);
    const Lanes next = corner + slope_2;
    use(t + 2, next);
    use(t + 3, next + (slope_1 + pair.bend_12));
  }
}

// Adds the terms from kFirst on to a pair's sums. Their `others` are `terms`, times `factors` if
// kHasFactors. A column whose v is constant does without the sums by parts.
template <int kFirst, bool kHasFactors, bool kByParts = true>
GB_INLINE void record(RunningSums& sums, Lanes& at_flip, const Lanes* terms, const Lanes* factors) {
  auto others = [&](int t)
                    GB_INLINE_LAMBDA { return kHasFactors ? terms[t] * factors[t] : terms[t]; };
  auto less_others = [&](const Lanes& sum, int t) GB_INLINE_LAMBDA {
    return kHasFactors ? add_product(sum, -terms[t], factors[t]) : sum - terms[t];
  };
  Lanes of_row_1 = sums.of_row[0], of_row_2 = sums.of_row[1];
  GB_UNROLL for (int t = 0; t < kTogether; t += kHalfStep) {
    const bool second = kFirst + t > 0;
    const Lanes o_2 = others(t + 2), flipped = less_others(o_2, t + 3);
    of_row_1 = second ? o_2 - of_row_1 : o_2 + of_row_1;
    of_row_2 = second ? flipped - of_row_2 : flipped + of_row_2;
    const Lanes o_1 = others(t + 1);
    of_row_1 = of_row_1 - o_1;
    sums.half[second] = (flipped + less_others(o_1, t)) - sums.half[second];
  }
  if (!kByParts) return;
  sums.of_row[0] = of_row_1, sums.of_row[1] = of_row_2;
  // Successive flips of one sign go in opposite directions, so this too is "new - old".
  if (kFirst + kTogether == kPairedTerms) at_flip = sums.whole() - at_flip;
}

// Adds a step's terms from kFirst on to the sums of all pairs. After its last terms, it moves each
// pair on to the next step by its `flips`. That is done on the way back, which has few other stores.
//
// In float32, `term_squares` gets the terms' squares without the last pair, whose product is
// typically about 1.
template <int kFirst>
GB_INLINE void add_minors(Pairs& all, const Shift* flips, Lanes* at_flip) {
  constexpr bool kEndsStep = kFirst + kTogether == kPairedTerms;
  Pair* const pairs = all.pair;
  const int last = all.count - 1;

  Lanes running[kTogether];
  multiply<kFirst, true>(running, pairs[0]);
  auto go_forward = [&](Pair& pair) GB_INLINE_LAMBDA {
    GB_UNROLL for (int t = 0; t < kTogether; ++t) pair.before[t] = running[t];
    multiply<kFirst, false>(running, pair);
  };
  for (int p = 1; p < last - 1; ++p) go_forward(pairs[p]);
  if (all.is_padded)
    record<kFirst, false, false>(pairs[last + 1].sums, at_flip[last + 1], running, nullptr);
  else
    record<kFirst, false>(pairs[last + 1].sums, at_flip[last + 1], running, nullptr);
  go_forward(pairs[last - 1]);
  if constexpr (kFloat32) {
    Vector squares = squared_modulus(running[0]);
    GB_UNROLL for (int t = 1; t < kTogether; ++t) squares += squared_modulus(running[t]);
    all.term_squares += squares;
  }
  record<kFirst, false>(pairs[last].sums, at_flip[last], running, nullptr);

  multiply<kFirst, true>(running, pairs[last]);
  if (kEndsStep) pairs[last].move_by(flips[last]);
  for (int p = last - 1; p > 0; --p) {
    record<kFirst, true>(pairs[p].sums, at_flip[p], running, pairs[p].before);
    // Computing the pair's products again is cheaper than storing them on the way forward.
    multiply<kFirst, false>(running, pairs[p]);
    if (kEndsStep) pairs[p].move_by(flips[p]);
  }
  record<kFirst, false>(pairs[0].sums, at_flip[0], running, nullptr);
  if (kEndsStep) pairs[0].move_by(flips[0]);
}

// Walks all the values of the signs in Gray code, in each lane. The last sign ends at -1.
__attribute__((noinline)) void walk_signs(Pairs& all) {
  for (unsigned next = 1; next <= 1u << all.signs; ++next, ++all.steps_taken) {
    const int flip = flip_of_step(next);
    const Shift* flips = all.flips + flip * all.count;
    Lanes* at_flip = all.at_flips + flip / 2 * (all.count + 1);
    add_minors<0>(all, flips, at_flip);
    if constexpr (kTogether < kPairedTerms) add_minors<kTogether>(all, flips, at_flip);
    const Lanes& sample = all.pair[all.count - 2].before[all.steps_taken % kTogether];
    all.check_squares += squared_modulus(sample);
  }
}
