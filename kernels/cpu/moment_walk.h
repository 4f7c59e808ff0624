// Look-ahead: multiplies out one block of terms, and turns them into its moments. moments.h defines
// those, and forward_walk.h the "halves" of the unrolled signs and their "settings".
//
// Each lane walks its own part of the block. One step of the Gray code gives the moments of the
// unrolled signs. The moments of eight steps are merged, then eight of those results, and so on.
// The lanes are merged last.

using Forward = Unrolled<kUnrolledSigns>;

constexpr int kLaneSigns = __builtin_ctz(kLanes);
constexpr int kStepTerms = 1 << kUnrolledSigns;
constexpr int kMergedSigns = 3;
constexpr int kMaxMergeLevels = (kMaxBlockSigns - kUnrolledSigns) / kMergedSigns + 2;

// The moments that wait to be merged. Level 0 holds those of single steps.
class Levels {
 public:
  // Each lane's part has 2^signs terms. With no `arena`, this only counts the `bytes` that it
  // needs.
  Levels(int signs, int depth, Arena* arena) {
    for (int block_signs = kUnrolledSigns;; block_signs += levels_[top_++].added) {
      Level& level = levels_[top_];
      level.added = signs - block_signs < kMergedSigns ? signs - block_signs : kMergedSigns;
      // An odd stride keeps the blocks in different sets of the cache.
      level.stride = count_moments(block_signs, depth) | 1;
      const size_t count = level.stride << level.added;
      bytes += count * sizeof(Lanes) + 64;
      if (arena) {
        level.blocks = arena->take<Lanes>(count);
        level.merge.prepare(block_signs, level.added ? level.added : kLaneSigns, depth);
      }
      if (level.added == 0) return;
    }
  }

  size_t bytes = 0;

  // Returns the place for the moments of the step whose signs are -1 at the bits of `code`.
  Lanes* place(uint64_t code) const { return levels_[0].place(code); }

  // Merges the blocks that are complete after the step of this `number`. A Gray code finishes each
  // aligned block before it starts another, so the step's number tells which ones are complete.
  void merge_after(uint64_t number, uint64_t code) const {
    for (const Level* level = levels_; level->added > 0; ++level) {
      if (~number & ((1 << level->added) - 1)) return;
      number >>= level->added, code >>= level->added;
      const auto* blocks = reinterpret_cast<const Vector*>(level->blocks);
      auto* whole = reinterpret_cast<Vector*>(level[1].place(code));
      if (level->added == 1) level->merge.run<1>(blocks, 2 * level->stride, whole);
      if (level->added == 2) level->merge.run<2>(blocks, 2 * level->stride, whole);
      if (level->added == 3) level->merge.run<3>(blocks, 2 * level->stride, whole);
    }
  }

  // Writes the moments of the whole block, once all steps are done.
  void merge_lanes(double* out) const {
    const Level& top = levels_[top_];
    top.merge.run<kLaneSigns, kLanes>(reinterpret_cast<const Real*>(top.blocks), 1, out);
  }

 private:
  struct Level {
    Lanes* blocks;
    long stride;
    int added;  // how many signs tell its blocks apart
    Merge merge;

    Lanes* place(uint64_t code) const { return blocks + (code & ((1 << added) - 1)) * stride; }
  };

  Level levels_[kMaxMergeLevels];
  int top_ = 0;
};

// The moments of a half are computed from its settings and their opposites, and not sign by sign.
// Going to the opposite setting negates the product of the signs outside a set if their number is
// odd. So the transform over the settings determines the set's first two signs, and the transform
// over "opposite or not" determines whether the set's size is odd. This returns that set.
constexpr int set_of_half(int setting, int odd) {
  return setting | (size_of(setting) % 2 != odd) << 2;
}

// A step's terms after the transform over "opposite or not". The first index is that transform's
// output, and the second is 4 j + i, for setting i of the first half and j of the second.
using PartialTransform = Lanes[4][kStepTerms / 4];

// Finishes the transform, over the settings, and writes the moments of sets of up to kDepth signs.
template <int kDepth>
void finish_step(const PartialTransform& partial, Lanes* moments) {
  struct Places {
    int of[kStepTerms];
    constexpr Places() : of{} {
      for (int set = 0; set < kStepTerms; ++set)
        if (size_of(set) <= kDepth) of[set] = place_of(kUnrolledSigns, kDepth, 0, set, 0);
    }
  };
  static constexpr Places kPlaces;
  GB_UNROLL for (int odd = 0; odd < 4; ++odd) {
    for (int part = 0; part < 2; ++part) {
      Vector x[kStepTerms / 4];
      GB_UNROLL for (int t = 0; t < kStepTerms / 4; ++t) x[t] =
          reinterpret_cast<const Vector*>(partial[odd] + t)[part];
      walsh<kUnrolledSigns - 2>(x);
      GB_UNROLL for (int t = 0; t < kStepTerms / 4; ++t) {
        const int set = set_of_half(t % 4, odd % 2) | set_of_half(t / 4, odd / 2) << 3;
        if (size_of(set) <= kDepth)
          reinterpret_cast<Vector*>(moments + kPlaces.of[set])[part] = x[t];
      }
    }
  }
}

// Writes the moments of one step of the walk, and returns the sum of squares of its terms.
__attribute__((noinline)) Vector take_step(const Forward& walk, unsigned step, int depth,
                                           Lanes* moments) {
  PartialTransform partial;
  Vector sum_of_squares{};
  walk.step(step, [&](int i, int j, Lanes* terms) {
    Vector squares[2];
    GB_UNROLL for (int t = 0; t < 2; ++t) {
      const Lanes &a = terms[t], &b = terms[t + 2];
      squares[t] = ((a.re * a.re + a.im * a.im) + b.re * b.re) + b.im * b.im;
    }
    sum_of_squares += squares[0] + squares[1];
    walsh<2>(terms);
    GB_UNROLL for (int t = 0; t < 4; ++t) partial[t][4 * j + i] = terms[t];
  });
  static_assert(kMaxDepth == 4);
  static constexpr void (*kFinish[kMaxDepth])(const PartialTransform&, Lanes*) = {
      finish_step<1>, finish_step<2>, finish_step<3>, finish_step<4>};
  kFinish[depth - 1](partial, moments);
  return sum_of_squares;
}

size_t moment_scratch(const Sum& sum, int signs) {
  return Forward::scratch(sum.columns) + (sum.rows + 1) * sum.columns * sizeof(Scalar) + 128 +
         Levels(signs - kLaneSigns, sum.depth, nullptr).bytes;
}

void moment_walk(const Sum& sum, int signs, uint64_t block, void* scratch, double* out) {
  const int k = sum.columns, part_signs = signs - kLaneSigns;
  const int max_low = kUnrolledSigns + kMaxForwardSigns;
  const int low = part_signs < max_low ? part_signs : max_low, walked = low - kUnrolledSigns;
  Arena arena{static_cast<char*>(scratch)};

  // The seeder tells lanes apart by the rows just above `low`, so the block's last rows move there.
  Scalar* a = arena.take<Scalar>(sum.rows * k);
  for (int i = 0; i < sum.rows; ++i) {
    const int moved = i <= low + kLaneSigns ? i - low + part_signs : i - kLaneSigns;
    const double* row = sum.a + 2 * k * (i > low && i <= signs ? moved : i);
    for (int j = 0; j < k; ++j) a[i * k + j] = {Real(row[2 * j]), Real(row[2 * j + 1])};
  }
  Scalar* base = arena.take<Scalar>(k);
  add_rows(sum, a, kUnrolledSigns + 1, low, base);
  const Forward walk(sum, a, walked, arena);
  const Levels levels(part_signs, sum.depth, &arena);

  Complex<Doubles> sum_of_squares{};
  uint64_t number = 0;
  Seeder seeder(sum, a, low, block << (signs - low), (block + 1) << (signs - low));
  while (!seeder.done()) {
    seeder.advance();
    walk.seed(seeder, base);
    for (unsigned step = 0; step < 1u << walked; ++step, ++number) {
      const uint64_t code = number ^ step >> 1;
      add_in_double(sum_of_squares.re, take_step(walk, step, sum.depth, levels.place(code)));
      levels.merge_after(number, code);
    }
  }
  levels.merge_lanes(out);
  reinterpret_cast<Complex<double>*>(out)[count_moments(signs, sum.depth)] =
      sum_of_lanes(sum_of_squares);
}
