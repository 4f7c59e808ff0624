// The steps of the Gray code, for the kernels that multiply columns in pairs (forward_walk.h and
// paired_step.h). Each step flips the sign of one row.

// What one flip of forward_walk.h adds to a pair of columns: to their entries x and y of the v-vector, and to each of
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

// Returns the index of the flip that leads to a step after the first. It is twice the number of the
// sign that flips, plus 1 if that sign goes back to +1.
GB_INLINE int flip_of_step(unsigned step) {
  const int sign = __builtin_ctz(step);
  return 2 * sign + (step >> (sign + 1) & 1);
}
