// Multiplies out the terms of Glynn's formula, for a permanent or for the moments of look-ahead. A
// term is the product of the entries of the v-vector, v_j = sum_i z_i a_ij, for one choice of the
// signs z_i. Only the paper's forward products are needed, at about 2 multiply-adds and 2 additions
// per column and term.
//
// Up to six signs are unrolled, as two halves. A "setting" is one choice of a half's signs. Let a
// pair of columns have the entries (x, y) without those signs. Each setting of the first half adds
// some (a, b) to them, and the opposite setting subtracts that. In the same way, the second half
// adds or subtracts (c, d). So the pair's four products, for s, t = +1 or -1, need only additions:
//
//     (x + s a + t c)(y + s b + t d) = xy + (a + s t c)(b + s t d) + s (ay + bx) + t (cy + dx).
//
// The second term is a constant. The last two are the "cross terms" of the halves. As the Gray code
// flips the other signs, they too are updated by additions alone.

// What one flip adds to a pair of columns: to their entries x and y of the v-vector, and to each of
// their cross terms a y + b x.
template <int kCrosses>
struct PairFlip {
  Scalar x, y, cross[kCrosses];

  // Returns the flip from -1 to +1 of a row whose entries in the pair are `row_x` and `row_y`.
  static PairFlip back(const Scalar& row_x, const Scalar& row_y, const Scalar* a, const Scalar* b) {
    PairFlip flip;
    flip.x = scaled(row_x, Real(2)), flip.y = scaled(row_y, Real(2));
    for (int c = 0; c < kCrosses; ++c) flip.cross[c] = add_product(a[c] * flip.y, b[c], flip.x);
    return flip;
  }

  // Returns the opposite flip.
  PairFlip undone() const {
    PairFlip flip;
    flip.x = scaled(x, Real(-1)), flip.y = scaled(y, Real(-1));
    for (int c = 0; c < kCrosses; ++c) flip.cross[c] = scaled(cross[c], Real(-1));
    return flip;
  }
};

template <int kSigns>
struct Unrolled {
  static constexpr int kFirstSigns = (kSigns + 1) / 2, kSecondSigns = kSigns / 2;
  // The numbers of settings of each half whose last sign is +1. The others are their opposites.
  static constexpr int kFirst = 1 << (kFirstSigns - 1), kSecond = 1 << (kSecondSigns - 1);
  static constexpr int kSettings = kFirst + kSecond;

  // How many settings of the first half are multiplied at once. Each gives four terms, which fill
  // 16 registers; eight terms fill the 32 of AVX-512.
  static constexpr int kTogether = GB_LANES == 8 ? 2 : 1;

  struct Pair {
    Lanes xy, cross[kSettings];
    Scalar constant[kSecond][kFirst][2];  // for s t = 1 and -1
    Lanes x, y;
  };

  // What each setting adds to a pair's columns.
  struct Shifts {
    Scalar x[kSettings], y[kSettings];
  };

  using Flip = PairFlip<kSettings>;

  Pair* pairs;
  Shifts* shifts;
  Flip* flips;  // [(2 * sign + back) * count + pair]
  int count, padding;

  // `multiply` needs three pairs besides one that is left out. Columns whose v is always 1 come
  // first as padding, so that the last pair holds the last two columns.
  static int count_pairs(int columns) { return columns < 8 ? 4 : (columns + 1) / 2; }

  static size_t scratch(int columns) {
    const size_t bytes_per_pair =
        sizeof(Pair) + sizeof(Shifts) + 2 * kMaxForwardSigns * sizeof(Flip);
    return count_pairs(columns) * bytes_per_pair + 3 * 64;
  }

  // Computes the constants for the matrix `a`, of which this many further `signs` will be walked.
  Unrolled(const Sum& sum, const Scalar* a, int signs, Arena& arena)
      : count(count_pairs(sum.columns)), padding(2 * count - sum.columns) {
    pairs = arena.take<Pair>(count);
    shifts = arena.take<Shifts>(count);
    flips = arena.take<Flip>(2 * signs * count);
    auto entry = [&](int i, int j) {
      return j < padding ? Scalar{} : a[i * sum.columns + j - padding];
    };
    auto shift_of_half = [&](int first_row, int rows, int j, Scalar* at) {
      at[0] = entry(first_row + rows - 1, j);
      for (int row = 0, filled = 1; row < rows - 1; ++row, filled *= 2)
        for (int i = 0; i < filled; ++i) {
          at[filled + i] = at[i] - entry(first_row + row, j);
          at[i] = at[i] + entry(first_row + row, j);
        }
    };
    for (int p = 0; p < count; ++p) {
      Scalar *x = shifts[p].x, *y = shifts[p].y;
      shift_of_half(1, kFirstSigns, 2 * p, x);
      shift_of_half(1, kFirstSigns, 2 * p + 1, y);
      shift_of_half(1 + kFirstSigns, kSecondSigns, 2 * p, x + kFirst);
      shift_of_half(1 + kFirstSigns, kSecondSigns, 2 * p + 1, y + kFirst);
      for (int j = 0; j < kSecond; ++j)
        for (int i = 0; i < kFirst; ++i) {
          pairs[p].constant[j][i][0] = (x[i] + x[kFirst + j]) * (y[i] + y[kFirst + j]);
          pairs[p].constant[j][i][1] = (x[i] - x[kFirst + j]) * (y[i] - y[kFirst + j]);
        }
      for (int sign = 0; sign < signs; ++sign) {
        const int row = kSigns + 1 + sign;
        const Flip back = Flip::back(entry(row, 2 * p), entry(row, 2 * p + 1), x, y);
        flips[2 * sign * count + p] = back.undone();
        flips[(2 * sign + 1) * count + p] = back;
      }
    }
    for (int j = 0; j < padding; ++j) v_of(j) = splat(Scalar{1, 0});
  }

  // Sets each pair to the first term of the seeder's current ranges.
  GB_INLINE void seed(const Seeder& seeder, const Scalar* base) const {
    seeder.seed(base, [&](int j, const Lanes& v) { v_of(padding + j) = v; });
    for (int p = 0; p < count; ++p) {
      const Lanes x = pairs[p].x, y = pairs[p].y;
      pairs[p].xy = x * y;
      GB_UNROLL for (int i = 0; i < kSettings; ++i) pairs[p].cross[i] =
          add_product(y * shifts[p].x[i], x, shifts[p].y[i]);
    }
  }

  // Takes this step of the Gray code, and multiplies out its 2^kSigns terms. For each setting i of
  // the first half and j of the second, it calls take(i, j, terms) with four terms. Bit 0 of a
  // term's place among the four says that the first half is opposite, and bit 1 that the second is.
  // The terms lack the last kLeftOut pairs.
  template <int kLeftOut = 0, class Take>
  GB_INLINE void step(unsigned number, Take take) const {
    if (number > 0) flip(number);
    const Pair* last = pairs + count - 1 - kLeftOut;
    (count - kLeftOut) % 2 == 0 ? multiply_all<true>(last, take) : multiply_all<false>(last, take);
  }

  // Calls use(t, product) with each of the pair's four products for the settings i and j.
  template <class Use>
  static GB_INLINE void products(const Pair& pair, int i, int j, Use use) {
    const Lanes &first = pair.cross[i], &second = pair.cross[kFirst + j];
    const Lanes equal_signs = pair.xy + pair.constant[j][i][0], sum = first + second;
    use(0, equal_signs + sum);
    use(3, equal_signs - sum);
    const Lanes opposite_signs = pair.xy + pair.constant[j][i][1], difference = first - second;
    use(2, opposite_signs + difference);
    use(1, opposite_signs - difference);
  }

 private:
  GB_INLINE Lanes& v_of(int j) const { return j % 2 ? pairs[j / 2].y : pairs[j / 2].x; }

  GB_INLINE void flip(unsigned step) const {
    const Flip* change = flips + flip_of_step(step) * count;
    for (Pair *pair = pairs, *end = pairs + count; pair != end; ++pair, ++change) {
      const Lanes x = pair->x + change->x, y = pair->y + change->y;
      pair->x = x, pair->y = y, pair->xy = x * y;
      GB_UNROLL for (int i = 0; i < kSettings; ++i) pair->cross[i] =
          pair->cross[i] + change->cross[i];
    }
  }

  template <bool kCountIsEven, class Take>
  GB_INLINE void multiply_all(const Pair* last, Take take) const {
    for (int j = 0; j < kSecond; ++j) {
      GB_UNROLL for (int i = 0; i < kFirst; i += kTogether)
          multiply<kCountIsEven>(last, i, j, take);
    }
  }

  // Multiplies the pairs up to `last`, for kTogether settings from i on.
  template <bool kCountIsEven, class Take>
  GB_INLINE void multiply(const Pair* last, int i, int j, Take take) const {
    Lanes terms[kTogether][4];
    const Pair* pair = pairs;
    GB_UNROLL for (int c = 0; c < kTogether; ++c)
        products(*pair, i + c, j, [&](int t, const Lanes& factor) { terms[c][t] = factor; });
    auto times_next_pair = [&]() GB_INLINE_LAMBDA {
      ++pair;
      GB_UNROLL for (int c = 0; c < kTogether; ++c)
          products(*pair, i + c, j,
                   [&](int t, const Lanes& factor) { multiply_in_place(terms[c][t], factor); });
    };
    // With two pairs in each iteration and no branch around the loop, GCC keeps the terms in their
    // registers, which gains 5% to 15%.
    if (kCountIsEven) times_next_pair();
    do {
      times_next_pair();
      times_next_pair();
    } while (pair != last);
    GB_UNROLL for (int c = 0; c < kTogether; ++c) take(i + c, j, terms[c]);
  }
};
