// All the minors of a stage, and their self-check, around the hot loop of paired_step.h.
//
// The first rows of a range have signs, which that loop walks. One such walk is a "block". The
// other rows up to `low`, of any order, move the pairs on from one block to the next. That costs
// less than seeding a range, which matters where collisions leave few signs.
//
// The check's columns are all but the last three. If k is odd, a column whose v is always 1 is put
// in after them. So the check always ends with the x of the last pair but one, and it is that pair's
// minor without y, but with no backward product.

constexpr int kMaxWalked = kFloat32 ? kMaxFloat32Signs : kMaxWalkedSigns;

// What a pair keeps apart from the hot loop.
struct PairResults {
  Scalar a[kInnerSigns], b[kInnerSigns];  // what the flips of rows 1 to 3 add to x and to y
  Complex<Doubles> without_x, without_y;  // the two minors
};

class PairedWalk {
 public:
  static size_t scratch(int columns) {
    const size_t per_pair = sizeof(Pair) + sizeof(PairResults) + (kMaxWalked + 1) * sizeof(Lanes) +
                            (2 * kMaxWalked + 1) * sizeof(Shift) +
                            2 * (1 + kMaxRows) * sizeof(Scalar);
    return ((columns + 1) / 2 + 1) * per_pair + 7 * 64;
  }

  PairedWalk(const Sum& sum, int low, Arena& arena) : sum_(sum), low_(low), k_(sum.columns) {
    const int count = (k_ + 1) / 2;
    int signs = 0;
    while (kFirstWalked + signs <= low && sum.order[kFirstWalked + signs] == 2) ++signs;
    all_.count = count, all_.signs = signs, all_.steps_taken = 0, all_.is_padded = k_ % 2;
    all_.pair = arena.take<Pair>(count + 1);
    all_.flips = arena.take<Shift>((2 * signs + 1) * count);
    all_.at_flips = arena.take<Lanes>((signs + 1) * (count + 1));
    moves_ = arena.take<Shift>(2 * (low - kInnerSigns - signs) * count);
    results_ = arena.take<PairResults>(count);
    base_ = arena.take<Scalar>(k_);
    a_ = reinterpret_cast<const Scalar*>(sum.a);
    if (kFloat32) {
      Real* rounded = arena.take<Real>(2 * sum.rows * k_);
      for (int i = 0; i < 2 * sum.rows * k_; ++i) rounded[i] = Real(sum.a[i]);
      a_ = reinterpret_cast<const Scalar*>(rounded);
    }
    add_rows(sum, a_, 1, low, base_);
    for (int p = 0; p < count; ++p) prepare(p);
    for (int p = 0; p <= count; ++p) {
      all_.pair[p].sums.clear();
      for (int sign = 0; sign <= signs; ++sign) at_flip(sign, p) = Lanes{};
    }
    all_.pair[count - 2].x = splat(Scalar{1, 0});
    for (int i = 0; i < sum.rows; ++i) last_square_ += squared_modulus(entry(i, check_slot()));
  }

  // Adds up the ranges [first, last), and writes what a `Walk` does.
  void add_up(uint64_t first, uint64_t last, Complex<double>* out) {
    for (Seeder seeder(sum_, a_, low_, first, last); !seeder.done();) {
      const Lanes weight = seeder.advance();
      seeder.seed(base_, [&](int column, const Lanes& v) {
        const unsigned slot = slot_of(column);
        (slot % 2 ? all_.pair[slot / 2].y : all_.pair[slot / 2].x) = v;
      });
      walk_range(weight);
    }
    for (int column = 0; column < k_; ++column) {
      const PairResults& pair = results_[slot_of(column) / 2];
      *out++ = sum_of_lanes(slot_of(column) % 2 ? pair.without_y : pair.without_x);
    }
    const Complex<double> squares = sum_of_lanes(squares_);
    if (kFloat32) *out++ = {squares.re / k_, 0};
    out[0] = sum_of_lanes(check_), out[1] = {squares.im, 0};
  }

 private:
  static constexpr int kFirstWalked = kInnerSigns + 1;

  // The slots are the pairs' x and y, in turn.
  GB_INLINE int check_slot() const { return 2 * all_.count - 4; }  // of the check's last factor
  GB_INLINE int slot_of(int column) const {
    return column + (all_.is_padded && column >= check_slot());
  }
  GB_INLINE Scalar entry(int row, int slot) const {
    if (all_.is_padded && slot == check_slot()) return {Real(row == 0), 0};
    return a_[row * k_ + slot - (all_.is_padded && slot > check_slot())];
  }
  GB_INLINE Lanes& at_flip(int sign, int p) { return all_.at_flips[sign * (all_.count + 1) + p]; }

  // Fills a pair's constants: its bends, its flips and its moves.
  void prepare(int p) {
    results_[p].without_x = results_[p].without_y = Complex<Doubles>{};
    Scalar *a = results_[p].a, *b = results_[p].b;
    Shift by_x[2] = {}, by_y[2] = {};  // the shifts that add 1 and i to x, and to y
    by_x[0].x.re = by_x[1].x.im = by_y[0].y.re = by_y[1].y.im = 1;
    GB_UNROLL for (int i = 0; i < kInnerSigns; ++i) {
      by_y[0].slope[i] = a[i] = scaled(entry(1 + i, 2 * p), Real(-2));
      by_x[0].slope[i] = b[i] = scaled(entry(1 + i, 2 * p + 1), Real(-2));
      by_y[1].slope[i] = {-a[i].im, a[i].re}, by_x[1].slope[i] = {-b[i].im, b[i].re};
    }
    Pair& pair = all_.pair[p];
    pair.bend_12 = add_product(a[0] * b[1], a[1], b[0]);
    pair.bend_13 = add_product(a[0] * b[2], a[2], b[0]);
    pair.bend_23 = add_product(a[1] * b[2], a[2], b[1]);

    const int count = all_.count, signs = all_.signs;
    Shift *flips = all_.flips + p, *moves = moves_ + p;
    flips[2 * signs * count] = {};
    for (int row = kFirstWalked; row <= low_; ++row) {
      const int sign = row - kFirstWalked, moved = sign - signs;
      const Scalar x = entry(row, 2 * p), y = entry(row, 2 * p + 1);
      GB_UNROLL for (int i = 0; i < Shift::kVectors; ++i) {
        const Vector by_row =
            by_x[0][i] * x.re + by_x[1][i] * x.im + by_y[0][i] * y.re + by_y[1][i] * y.im;
        if (moved < 0) {
          flips[2 * sign * count][i] = by_row * Real(-2);
          flips[(2 * sign + 1) * count][i] = by_row * Real(2);
        } else {
          moves[2 * moved * count][i] = by_row;
          moves[(2 * moved + 1) * count][i] =
              by_x[1][i] * x.re - by_x[0][i] * x.im + by_y[1][i] * y.re - by_y[0][i] * y.im;
        }
      }
    }
  }

  // Walks the ranges that were just seeded, whose weights are given.
  void walk_range(const Lanes& weight) {
    const int count = all_.count, signs = all_.signs, first_moved = kFirstWalked + signs;
    for (int p = 0; p < count; ++p) {
      Pair& pair = all_.pair[p];
      const Lanes x = pair.x, y = pair.y;
      pair.xy = x * y;
      if (kDefersShifts) pair.deferred = {};
      const Scalar *a = results_[p].a, *b = results_[p].b;
      GB_UNROLL for (int i = 0; i < kInnerSigns; ++i) pair.slope[i] =
          add_product((y + b[i]) * a[i], x, b[i]);
    }
    for (RootCounter roots(sum_, first_moved, low_);;) {
      all_.term_squares = all_.check_squares = Vector{};
      walk_signs(all_);
      // "new - old" leaves the last step positive, and its true sign is -1 if there is a walk.
      end_block(weight * scaled(roots.product(), Real(signs > 0 ? -1 : 1)));

      Scalar change{};
      const int row = roots.advance(change);
      if (row > low_) break;
      const Shift* back = all_.flips + (signs > 0 ? 2 * signs - 1 : 0) * count;  // of the last sign
      const Shift *by_1 = moves_ + 2 * (row - first_moved) * count, *by_i = by_1 + count;
      for (int p = 0; p < count; ++p) {
        Shift shift;
        GB_UNROLL for (int i = 0; i < Shift::kVectors; ++i) shift[i] =
            back[p][i] + by_1[p][i] * change.re + by_i[p][i] * change.im;
        all_.pair[p].move_by(shift);
      }
    }
  }

  // Turns the block's sums at place `sums_at` into the two minors of pair p, and clears them.
  GB_INLINE void sum_by_parts(int sums_at, int p, Lanes& without_x, Lanes& without_y) {
    RunningSums& sums = all_.pair[sums_at].sums;
    without_x = sums.whole() * all_.pair[p].current_y();
    without_y = sums.whole() * all_.pair[p].current_x();
    auto add = [&](const Lanes& sum, const Scalar& to_x, const Scalar& to_y) GB_INLINE_LAMBDA {
      without_x = add_product(without_x, sum, to_y), without_y = add_product(without_y, sum, to_x);
    };
    const Scalar *a = results_[p].a, *b = results_[p].b;
    add(sums.of_row[1] - sums.of_row[0], a[0], b[0]);
    add(sums.of_row[1], a[1], b[1]);
    add(sums.half[1], a[2], b[2]);
    sums.clear();
    for (int sign = 0; sign < all_.signs; ++sign) {
      // Since a sign's last flip, the others have flipped an odd number of times, unless it is the
      // first. Only the last sign ends at -1. Each of these two reverses the direction.
      const bool back = (sign > 0) == (sign == all_.signs - 1);
      const Shift& flip = all_.flips[(2 * sign + back) * all_.count + p];
      add(at_flip(sign, sums_at), flip.x, flip.y);
      at_flip(sign, sums_at) = Lanes{};
    }
  }

  // Adds the block that was just walked, which has this weight, to the results.
  GB_INLINE void end_block(const Lanes& weight) {
    const Vector in_use = squared_modulus(weight);
    Vector squares = all_.term_squares * in_use * Real(k_ * kTermSquaresShare);
    Lanes without_x, without_y;
    for (int p = 0; p < all_.count; ++p) {
      sum_by_parts(p, p, without_x, without_y);
      add_in_double(results_[p].without_x, weight * without_x);
      add_in_double(results_[p].without_y, weight * without_y);
      if (kFloat32) squares += (squared_modulus(without_x) + squared_modulus(without_y)) * in_use;
    }
    if (kFloat32) add_in_double(squares_.re, squares);
    sum_by_parts(all_.count, all_.count - 2, without_x, without_y);
    add_in_double(check_, weight * without_y);
    const Vector of_terms = all_.check_squares * (kPairedTerms * last_square_);
    add_in_double(squares_.im, (of_terms + squared_modulus(without_y)) * in_use);
  }

  const Sum& sum_;
  const int low_, k_;
  const Scalar* a_;
  Scalar* base_;
  Pairs all_;
  // [(2 * row + imaginary) * count + pair]: what z_i + 1 and z_i + i do, for the rows after the signs
  Shift* moves_;
  PairResults* results_;
  Real last_square_ = 0;  // the mean square of the check's last factor
  Complex<Doubles> check_{};
  Complex<Doubles> squares_{};  // the sum of squares of gpuboson/_engines/mixed.py, and the check's
};

// A `Walk`, as isa.h defines it.
void paired_walk(const Sum& sum, int low, uint64_t first, uint64_t last, void* scratch,
                 double* out) {
  Arena arena{static_cast<char*>(scratch)};
  PairedWalk(sum, low, arena).add_up(first, last, reinterpret_cast<Complex<double>*>(out));
}
