// Starts consecutive ranges of terms, one in each lane. Within a range only the z_i of rows 1 to
// `low` vary (see `Sum` and `Walk` in isa.h). The rows above `low`, whatever their multiplicity,
// give the range its weight and its first v-vector. Computing that v-vector is called seeding.
// The Gray codes that then walk the ranges are here too.

class Seeder {
 public:
  Seeder(const Sum& sum, const Scalar* a, int low, uint64_t first, uint64_t last)
      : sum_(sum), a_(a), low_(low), remaining_(last - first) {
    for (int i = low + 1; i < sum.rows; ++i) {
      digit_[i] = first ? int(first % sum.order[i]) : 0;
      if (first) first /= sum.order[i];
    }
  }

  bool done() const { return remaining_ == 0; }

  // Moves on to the next kLanes ranges and returns their weights, prod z_i. Past the end they are
  // 0.
  Lanes advance() {
    Lanes weight{};
    for (int lane = 0; lane < kLanes; ++lane) {
      for (int i = low_ + 1; i < sum_.rows; ++i) {
        const auto& root = as_complex(sum_.roots[i])[digit_[i]];
        z_[i].re[lane] = root.re;
        z_[i].im[lane] = root.im;
      }
      if (remaining_ == 0) continue;
      weight.re[lane] = 1;
      --remaining_;
      for (int i = low_ + 1; i < sum_.rows && ++digit_[i] == sum_.order[i]; ++i) digit_[i] = 0;
    }
    for (int i = low_ + 1; i < sum_.rows; ++i) weight = weight * z_[i];
    return weight;
  }

  // Returns each lane's z of a row above `low`.
  const Lanes& root(int row) const { return z_[row]; }

  // Calls store(j, base[j] + sum_i z_i a_ij) for each column j.
  template <class Store>
  GB_INLINE void seed(const Scalar* base, Store store) const {
    int j = 0;
    for (; j + 4 <= sum_.columns; j += 4) seed_columns<4>(base, j, store);
    for (; j < sum_.columns; ++j) seed_columns<1>(base, j, store);
  }

 private:
  template <int kCount, class Store>
  GB_INLINE void seed_columns(const Scalar* base, int j, Store store) const {
    Lanes v[kCount];
    GB_UNROLL for (int c = 0; c < kCount; ++c) v[c] = splat(base[j + c]);
    for (int i = low_ + 1; i < sum_.rows; ++i) {
      const Scalar* row = a_ + i * sum_.columns + j;
      GB_UNROLL for (int c = 0; c < kCount; ++c) v[c] = add_product(v[c], z_[i], row[c]);
    }
    GB_UNROLL for (int c = 0; c < kCount; ++c) store(j + c, v[c]);
  }

  const Sum& sum_;
  const Scalar* a_;
  const int low_;
  uint64_t remaining_;
  int digit_[kMaxRows];
  Lanes z_[kMaxRows];
};

// Writes the sum of row 0 and the rows `from` to `to` to `base`. Every walk starts with their z at
// 1.
void add_rows(const Sum& sum, const Scalar* a, int from, int to, Scalar* base) {
  for (int j = 0; j < sum.columns; ++j) {
    Scalar total = a[j];
    for (int i = from; i <= to; ++i) total = total + a[i * sum.columns + j];
    base[j] = total;
  }
}

// Returns the index of the flip that leads to a later step of a Gray code of signs. It is twice the number of the
// sign that flips, plus 1 if that sign goes back to +1.
GB_INLINE int flip_of_step(unsigned step) {
  const int sign = __builtin_ctz(step);
  return 2 * sign + (step >> (sign + 1) & 1);
}

// Takes the z_i of the rows `from` to `to` through all their values, in mixed-radix Gray code. A
// step moves one z_i on to its next root of unity.
class RootCounter {
 public:
  RootCounter(const Sum& sum, int from, int to) : sum_(sum), from_(from), to_(to) {
    for (int i = from; i <= to; ++i) counter_[i] = digit_[i] = 0;
  }

  // Returns the product of these z_i.
  GB_INLINE Scalar product() const {
    Complex<double> product{1, 0};
    for (int i = from_; i <= to_; ++i) product = product * root(i);
    return {Real(product.re), Real(product.im)};
  }

  // Takes a step, writes the `change` of its z_i and returns its row, which at the end is `to` + 1.
  GB_INLINE int advance(Scalar& change) {
    int i = from_;
    for (; i <= to_ && ++counter_[i] == sum_.order[i]; ++i) counter_[i] = 0;
    if (i > to_) return i;
    const Complex<double> old = root(i);
    if (++digit_[i] == sum_.order[i]) digit_[i] = 0;
    change = {Real(root(i).re - old.re), Real(root(i).im - old.im)};
    return i;
  }

 private:
  GB_INLINE Complex<double> root(int i) const { return as_complex(sum_.roots[i])[digit_[i]]; }

  const Sum& sum_;
  const int from_, to_;
  int counter_[kMaxRows], digit_[kMaxRows];
};
