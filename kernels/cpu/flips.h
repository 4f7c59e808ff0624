// The Gray code of the walks over pairs of columns.

// What one flip of a walked sign adds to a pair: to its columns x and y, and to each of its cross
// terms a y + b x.
template <int kCrosses>
struct PairFlip {
  Scalar x, y, cross[kCrosses];

  // The flip from -1 to +1 of a row with the entries `row_x` and `row_y`.
  static PairFlip back(const Scalar& row_x, const Scalar& row_y, const Scalar* a, const Scalar* b) {
    PairFlip flip;
    flip.x = scaled(row_x, Real(2)), flip.y = scaled(row_y, Real(2));
    for (int c = 0; c < kCrosses; ++c) flip.cross[c] = add_product(a[c] * flip.y, b[c], flip.x);
    return flip;
  }

  PairFlip undone() const {
    PairFlip flip;
    flip.x = scaled(x, Real(-1)), flip.y = scaled(y, Real(-1));
    for (int c = 0; c < kCrosses; ++c) flip.cross[c] = scaled(cross[c], Real(-1));
    return flip;
  }
};

// The flip that leads to a step after the first: 2 * sign, plus 1 if that sign goes back to +1.
GB_INLINE int flip_of_step(unsigned step) {
  const int sign = __builtin_ctz(step);
  return 2 * sign + (step >> (sign + 1) & 1);
}
