// All the derivatives of a permanent, from one sum of Glynn's formula. The derivative by entry
// (i, j) is the sum of the terms of minor j, each times z_i.
//
// The columns are taken in pairs, and a step has eight terms, as in paired_step.h. For a pair with
// the entries (x, y), let `others` be a term's weight times the products of all other pairs. The
// minor without x then has the terms others * y. Both y and z_i are linear in the z, so running
// sums of `others` are enough, by summation by parts. For any q with the running sum Q,
//
//     sum of z_i q = z_i Q at the end - sum of (change of z_i) * Q over the steps that change z_i.
//
// A step of the Gray code changes one z_i, so it costs the same for any number of rows.
//
// If the columns are odd in number, one whose v is always 1 comes first. The check's columns are
// then all but the last pair, so the check sum is the sum of that pair's `others`.
#pragma once

// The sums that are taken by parts, for one pair.
struct PartSums {
  Lanes flipped[kInnerSigns];  // of `others`, over the terms in which one of rows 1 to 3 is -1
  Lanes times_y, times_x;      // of `others` times the y, and the x, of term 0 of its step
};

// Sums of `others` over several terms of each step.
struct Totals {
  Lanes flipped[kInnerSigns], whole;
};

// A pair's running sums over the steps so far.
struct GradientSums {
  Lanes of_term[kPairedTerms];  // of `others`, for each term of a step
  Lanes whole;                  // of them all
  Lanes times_y, times_x;       // as in `PartSums`

  // Adds the terms from kFirst on, whose `others` are `terms`, times `factors` if kHasFactors.
  // Returns the new totals.
  template <int kFirst, bool kHasFactors>
  GB_INLINE Totals add(const Lanes* terms, const Lanes* factors) {
    return totals([&](int t) GB_INLINE_LAMBDA {
      const int i = t - kFirst;
      Lanes sum = of_term[t];
      if (i < 0 || i >= kTogether) return sum;
      const Lanes term = __builtin_parity(t) ? -terms[i] : terms[i];
      return of_term[t] = kHasFactors ? add_product(sum, term, factors[i]) : sum + term;
    });
  }

  // Adds up sum_of(t) for each term t. In this order, few partial sums need a register.
  template <class SumOf>
  static GB_INLINE Totals totals(SumOf sum_of) {
    const Lanes s7 = sum_of(7), s67 = sum_of(6) + s7, s5 = sum_of(5), s57 = s5 + s7;
    const Lanes high = s67 + (sum_of(4) + s5);
    const Lanes s3 = sum_of(3), s357 = s57 + s3, s23 = sum_of(2) + s3;
    const Lanes second = s67 + s23, all_but_two = high + s23, s1 = sum_of(1);
    return {{s357 + s1, second, high}, all_but_two + (s1 + sum_of(0))};
  }
};

// The change of a sign is real, which halves the cost of multiplying by it.
GB_INLINE Lanes add_multiple(const Lanes& sum, const Lanes& x, double factor) {
  return sum + scaled(x, factor);
}
GB_INLINE Lanes add_multiple(const Lanes& sum, const Lanes& x, const Scalar& factor) {
  return add_product(sum, x, factor);
}
GB_INLINE Vector multiple(const Vector& of_1, const Vector&, double factor) {
  return of_1 * factor;
}
GB_INLINE Vector multiple(const Vector& of_1, const Vector& of_i, const Scalar& factor) {
  return of_1 * factor.re + of_i * factor.im;
}

class GradientWalk {
 public:
  static size_t scratch(const Sum& sum) {
    const size_t per_row = sizeof(PartSums) + 2 * (sizeof(Shift) + sizeof(Lanes));
    const size_t per_pair = sizeof(Pair) + sizeof(GradientSums) + 2 * sizeof(Scalar);
    return (sum.columns + 1) / 2 * (per_pair + sum.rows * per_row) + 6 * 64;
  }

  GradientWalk(const Sum& sum, int low, Arena& arena)
      : sum_(sum),
        a_(as_complex(sum.a)),
        low_(low),
        count_((sum.columns + 1) / 2),
        padding_(sum.columns % 2) {
    // The last step of a range changes no row. It is given the unused row low + 1.
    const int walked = low + 2 - kFirstWalked;
    pairs_ = arena.take<Pair>(count_);
    sums_ = arena.take<GradientSums>(count_);
    at_changes_ = arena.take<PartSums>(walked * count_);
    moves_ = arena.take<Shift>(2 * walked * count_);
    derivatives_ = arena.take<Lanes>(sum.rows * 2 * count_);
    base_ = arena.take<Scalar>(sum.columns);
    add_rows(sum, a_, 1, low, base_);
    for (int i = 0; i < sum.rows * 2 * count_; ++i) derivatives_[i] = Lanes{};
    for (int p = 0; p < count_; ++p) prepare(p);
  }

  // Adds up the ranges [first, last), and writes what a `Walk` does.
  void add_up(uint64_t first, uint64_t last, Scalar* out) {
    for (Seeder seeder(sum_, a_, low_, first, last); !seeder.done();) {
      const Lanes weight = seeder.advance();
      if (padding_) pairs_[0].x = splat(Scalar{1, 0});
      seeder.seed(base_, [&](int column, const Lanes& v) {
        const int slot = column + padding_;
        (slot % 2 ? pairs_[slot / 2].y : pairs_[slot / 2].x) = v;
      });
      for (int p = 0; p < count_; ++p) start_range(p);
      Scalar z[kMaxRows + 1];
      walk_range(weight, z);
      for (int p = 0; p < count_; ++p) end_range(p, z, seeder);
      const Lanes& check = sums_[count_ - 1].whole;
      check_ = check_ + check, squares_.re += squared_modulus(check);
    }
    for (int i = 0; i < sum_.rows; ++i)
      for (int slot = padding_; slot < 2 * count_; ++slot)
        *out++ = sum_of_lanes(derivatives_[(slot / 2 * sum_.rows + i) * 2 + slot % 2]);
    out[0] = sum_of_lanes(check_), out[1] = sum_of_lanes(squares_);
  }

 private:
  static constexpr int kFirstWalked = kInnerSigns + 1;

  // The slots are the pairs' x and y, in turn.
  GB_INLINE Scalar entry(int row, int slot) const {
    return slot < padding_ ? Scalar{} : a_[row * sum_.columns + slot - padding_];
  }
  // What flipping the sign of row 1 + i adds to a slot.
  GB_INLINE Scalar flip(int i, int slot) const { return scaled(entry(1 + i, slot), -2.0); }
  GB_INLINE int place(int row, int p) const { return (row - kFirstWalked) * count_ + p; }

  // Fills a pair's constants: its bends, and what adding 1 and i to each walked z does.
  void prepare(int p) {
    const int x = 2 * p, y = x + 1;
    auto bend = [&](int i, int l) {
      return add_product(flip(i, x) * flip(l, y), flip(l, x), flip(i, y));
    };
    pairs_[p].bend_12 = bend(0, 1), pairs_[p].bend_13 = bend(0, 2), pairs_[p].bend_23 = bend(1, 2);
    for (int row = kFirstWalked; row <= low_ + 1; ++row) {
      Shift by_1{}, by_i{};
      if (row <= low_) by_1.x = entry(row, x), by_1.y = entry(row, y);
      by_i.x = {-by_1.x.im, by_1.x.re}, by_i.y = {-by_1.y.im, by_1.y.re};
      for (int i = 0; i < kInnerSigns; ++i) {
        by_1.slope[i] = add_product(flip(i, x) * by_1.y, flip(i, y), by_1.x);
        by_i.slope[i] = {-by_1.slope[i].im, by_1.slope[i].re};
      }
      moves_[2 * place(row, p)] = by_1, moves_[2 * place(row, p) + 1] = by_i;
    }
  }

  // Completes a pair whose x and y were just seeded, and clears its sums.
  GB_INLINE void start_range(int p) {
    Pair& pair = pairs_[p];
    pair.xy = pair.x * pair.y;
    if (kDefersShifts) pair.deferred = {};
    GB_UNROLL for (int i = 0; i < kInnerSigns; ++i) {
      const Scalar a = flip(i, 2 * p), b = flip(i, 2 * p + 1);
      pair.slope[i] = add_product((pair.y + b) * a, pair.x, b);
    }
    clear(sums_[p]);
    for (int row = kFirstWalked; row <= low_ + 1; ++row) clear(at_changes_[place(row, p)]);
  }

  // Vector by vector, since GCC would use a slow string instruction for a whole struct.
  template <class Sums>
  static GB_INLINE void clear(Sums& sums) {
    constexpr int kVectors = sizeof(Sums) / sizeof(Vector);
    GB_UNROLL for (int i = 0; i < kVectors; ++i) reinterpret_cast<Vector*>(&sums)[i] = Vector{};
  }

  // Walks the ranges of these weights, and writes the last z of each walked row.
  __attribute__((noinline)) void walk_range(Lanes weight, Scalar* z) {
    for (int row = kFirstWalked; row <= low_ + 1; ++row) z[row] = {1, 0};
    RootCounter roots(sum_, kFirstWalked, low_);
    for (int row = 0; row <= low_;) {
      Scalar change{};
      row = roots.advance(change);
      z[row] = z[row] + change;
      if constexpr (kTogether < kPairedTerms) add_terms<0>(weight, row, change.re);
      if (change.im == 0)  // as for every sign
        add_terms<kPairedTerms - kTogether>(weight, row, change.re);
      else
        add_terms<kPairedTerms - kTogether>(weight, row, change);
      if (row <= low_) weight = weight * as_complex(sum_.roots[row])[1];
    }
  }

  // Adds a step's terms from kFirst on to the sums of all pairs. After its last terms, it moves
  // each pair on to the next step, in which the z of `row` has this `change`.
  template <int kFirst, class Change>
  GB_INLINE void add_terms(const Lanes& weight, int row, const Change change) {
    Pair* const pairs = pairs_;
    GradientSums* const sums = sums_;
    PartSums* const at_changes = at_changes_ + place(row, 0);
    const Shift* const moves = moves_ + 2 * place(row, 0);
    constexpr bool kEndsStep = kFirst + kTogether == kPairedTerms;
    // Takes a pair's new totals, and returns the sum of `others` over this step.
    auto record = [&](int p, const Totals& totals) GB_INLINE_LAMBDA {
      if (!kEndsStep) return Lanes{};
      Lanes* flipped = at_changes[p].flipped;
      GB_UNROLL for (int i = 0; i < kInnerSigns; ++i) flipped[i] =
          add_multiple(flipped[i], totals.flipped[i], change);
      const Lanes of_step = totals.whole - sums[p].whole;
      sums[p].whole = totals.whole;
      return of_step;
    };
    auto end_step = [&](int p, const Lanes& of_step) GB_INLINE_LAMBDA {
      if (!kEndsStep) return;
      auto add = [&](Lanes& running, Lanes& at_change, const Lanes& v) GB_INLINE_LAMBDA {
        const Lanes sum = running = add_product(running, of_step, v);
        at_change = add_multiple(at_change, sum, change);
      };
      Shift shift;
      GB_UNROLL for (int i = 0; i < Shift::kVectors; ++i) shift[i] =
          multiple(moves[2 * p][i], moves[2 * p + 1][i], change);
      const Lanes x = pairs[p].current_x(), y = pairs[p].current_y();
      add(sums[p].times_y, at_changes[p].times_y, y);
      add(sums[p].times_x, at_changes[p].times_x, x);
      pairs[p].shift_by(shift);
      // These registers give xy without loading the moved pair again.
      pairs[p].xy = add_multiple(x, splat(moves[2 * p].x), change) *
                    add_multiple(y, splat(moves[2 * p].y), change);
    };

    const int last = count_ - 1;
    Lanes running[kTogether];
    GB_UNROLL for (int t = 0; t < kTogether; ++t) running[t] = weight;
    multiply<kFirst, false>(running, pairs[0]);
    for (int p = 1; p < last; ++p) {
      GB_UNROLL for (int t = 0; t < kTogether; ++t) pairs[p].before[t] = running[t];
      multiply<kFirst, false>(running, pairs[p]);
    }
    const Vector two_squares =
        squared_modulus(running[0]) + squared_modulus(running[kTogether - 1]);
    squares_.re += two_squares * (kTogether / 2.0);
    Lanes of_step = record(last, sums[last].add<kFirst, false>(running, nullptr));
    multiply<kFirst, true>(running, pairs[last]);
    end_step(last, of_step);
    for (int p = last - 1; p > 0; --p) {
      of_step = record(p, sums[p].add<kFirst, true>(running, pairs[p].before));
      multiply<kFirst, false>(running, pairs[p]);
      end_step(p, of_step);
    }
    Lanes weights[kTogether];
    GB_UNROLL for (int t = 0; t < kTogether; ++t) weights[t] = weight;
    end_step(0, record(0, sums[0].add<kFirst, true>(running, weights)));
  }

  // Adds a pair's share of the ranges that were just walked to the derivatives.
  void end_range(int p, const Scalar* z, const Seeder& seeder) {
    const Lanes* s = sums_[p].of_term;
    const Totals now = GradientSums::totals([&](int t) GB_INLINE_LAMBDA { return s[t]; });
    const PartSums totals{
        {now.flipped[0], now.flipped[1], now.flipped[2]}, sums_[p].times_y, sums_[p].times_x};
    const Lanes two_flipped[kInnerSigns] = {s[6] + s[7], s[5] + s[7], s[3] + s[7]};  // all but one

    GB_UNROLL for (int is_y = 0; is_y < 2; ++is_y) {
      const int other = 2 * p + 1 - is_y;  // the slot that the minor keeps
      auto minor_of = [&](const PartSums& sums) GB_INLINE_LAMBDA {
        Lanes minor = is_y ? sums.times_x : sums.times_y;
        GB_UNROLL for (int i = 0; i < kInnerSigns; ++i) minor =
            add_product(minor, sums.flipped[i], flip(i, other));
        return minor;
      };
      auto add = [&](int row, const Lanes& value) GB_INLINE_LAMBDA {
        Lanes& derivative = derivatives_[(p * sum_.rows + row) * 2 + is_y];
        derivative = derivative + value;
      };

      const Lanes minor = minor_of(totals);
      add(0, minor);
      for (int row = kFirstWalked; row <= low_; ++row)
        add(row, minor * z[row] - minor_of(at_changes_[place(row, p)]));
      for (int row = low_ + 1; row < sum_.rows; ++row) add(row, minor * seeder.root(row));

      const Lanes v = is_y ? pairs_[p].current_x() : pairs_[p].current_y();
      GB_UNROLL for (int i = 0; i < kInnerSigns; ++i) {
        Lanes flipped = totals.flipped[i] * (v + flip(i, other));  // the minor's terms with z = -1
        GB_UNROLL for (int l = 0; l < kInnerSigns; ++l) if (l != i) flipped =
            add_product(flipped, two_flipped[kInnerSigns - i - l], flip(l, other));
        for (int row = kFirstWalked; row <= low_; ++row)
          flipped = add_product(flipped, -at_changes_[place(row, p)].flipped[i], entry(row, other));
        add(1 + i, minor - scaled(flipped, 2.0));
      }
    }
  }

  const Sum& sum_;
  const Scalar* const a_;
  const int low_, count_, padding_;  // `count_` is that of the pairs
  Pair* pairs_;
  GradientSums* sums_;
  PartSums* at_changes_;  // [place]: the sum of (change of z) * Q
  Shift* moves_;          // [2 * place + imaginary]
  Lanes* derivatives_;    // [(pair * rows + row) * 2 + is_y]
  Scalar* base_;
  Lanes check_{}, squares_{};
};

// A `Walk`, as isa.h defines it.
void gradient_walk(const Sum& sum, int low, uint64_t first, uint64_t last, void* scratch,
                   double* out) {
  Arena arena{static_cast<char*>(scratch)};
  GradientWalk(sum, low, arena).add_up(first, last, reinterpret_cast<Scalar*>(out));
}
