// Look-ahead: the forward products of one block of terms, turned into its moments (moments.h).
//
// Each lane walks its own part of the block. A step of the walk gives the moments of the unrolled
// signs. Those of eight steps are merged, then eight of these, and so on. The lanes come last.

using Forward = Unrolled<kUnrolledSigns>;

constexpr int kLaneSigns = __builtin_ctz(kLanes);
constexpr int kStepTerms = 1 << kUnrolledSigns;
constexpr int kMergedSigns = 3;
constexpr int kMostLevels = (kMaxBlockSigns - kUnrolledSigns) / kMergedSigns + 2;

// The moments that wait to be merged. Level 0 holds those of single steps.
class Levels {
 public:
  // For parts of 2^signs terms. With no `arena`, it only counts the `bytes` that it would take.
  Levels(int signs, int depth, Arena* arena) {
    for (int held = kUnrolledSigns;; held += levels_[top_++].added) {
      Level& level = levels_[top_];
      level.added = signs - held < kMergedSigns ? signs - held : kMergedSigns;
      // An odd distance keeps the blocks in different sets of the cache.
      level.stride = count_moments(held, depth) | 1;
      const size_t count = level.stride << level.added;
      bytes += count * sizeof(Lanes) + 64;
      if (arena) {
        level.blocks = arena->take<Lanes>(count);
        level.merge.prepare(held, level.added ? level.added : kLaneSigns, depth);
      }
      if (level.added == 0) return;
    }
  }

  size_t bytes = 0;

  // Where the moments go of the step whose signs are -1 at the bits of `code`.
  Lanes* place(uint64_t code) const { return levels_[0].place(code); }

  // Merges what is complete after the step of this `number`. A Gray code ends each aligned block
  // before it starts another, so counting the steps tells which are.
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
    int added;  // the signs that tell its blocks apart
    Merge merge;

    Lanes* place(uint64_t code) const { return blocks + (code & ((1 << added) - 1)) * stride; }
  };

  Level levels_[kMostLevels];
  int top_ = 0;
};

// A half's moments come from its settings and their opposites, and not from its signs one by one.
// The product of the signs outside a set changes with the opposite if they are odd in number. So
// the transform over the settings gives the set's first two signs, and that over "opposite or not"
// gives whether its size is odd.
constexpr int set_of_half(int setting, int odd) {
  return setting | (size_of(setting) % 2 != odd) << 2;
}

// A step's terms after the transform over "opposite or not": [its output][4 j + i].
using Begun = Lanes[4][kStepTerms / 4];

// Ends that transform, over the settings, and writes the moments of up to kDepth signs.
template <int kDepth>
void finish_step(const Begun& begun, Lanes* moments) {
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
          reinterpret_cast<const Vector*>(begun[odd] + t)[part];
      walsh<kUnrolledSigns - 2>(x);
      GB_UNROLL for (int t = 0; t < kStepTerms / 4; ++t) {
        const int set = set_of_half(t % 4, odd % 2) | set_of_half(t / 4, odd / 2) << 3;
        if (size_of(set) <= kDepth)
          reinterpret_cast<Vector*>(moments + kPlaces.of[set])[part] = x[t];
      }
    }
  }
}

// Writes the moments of one step of the walk, and returns the energy of its terms.
__attribute__((noinline)) Vector take_step(const Forward& walk, unsigned step, int depth,
                                           Lanes* moments) {
  Begun begun;
  Vector energy{};
  walk.step(step, [&](int i, int j, Lanes* terms) {
    Vector squares[2];
    GB_UNROLL for (int t = 0; t < 2; ++t) {
      const Lanes &a = terms[t], &b = terms[t + 2];
      squares[t] = ((a.re * a.re + a.im * a.im) + b.re * b.re) + b.im * b.im;
    }
    energy += squares[0] + squares[1];
    walsh<2>(terms);
    GB_UNROLL for (int t = 0; t < 4; ++t) begun[t][4 * j + i] = terms[t];
  });
  static_assert(kMaxDepth == 4);
  static constexpr void (*kFinish[kMaxDepth])(const Begun&, Lanes*) = {
      finish_step<1>, finish_step<2>, finish_step<3>, finish_step<4>};
  kFinish[depth - 1](begun, moments);
  return energy;
}

size_t moment_scratch(const Sum& sum, int signs) {
  return Forward::scratch(sum.columns) + (sum.rows + 1) * sum.columns * sizeof(Scalar) + 128 +
         Levels(signs - kLaneSigns, sum.depth, nullptr).bytes;
}

void moment_walk(const Sum& sum, int signs, uint64_t block, void* scratch, double* out) {
  const int k = sum.columns, part_signs = signs - kLaneSigns;
  const int most_low = kUnrolledSigns + kMaxForwardSigns;
  const int low = part_signs < most_low ? part_signs : most_low, walked = low - kUnrolledSigns;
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

  Complex<Doubles> energy{};
  uint64_t number = 0;
  Seeder seeder(sum, a, low, block << (signs - low), (block + 1) << (signs - low));
  while (!seeder.done()) {
    seeder.advance();
    walk.seed(seeder, base);
    for (unsigned step = 0; step < 1u << walked; ++step, ++number) {
      const uint64_t code = number ^ step >> 1;
      add_in_double(energy.re, take_step(walk, step, sum.depth, levels.place(code)));
      levels.merge_after(number, code);
    }
  }
  levels.merge_lanes(out);
  reinterpret_cast<Complex<double>*>(out)[count_moments(signs, sum.depth)] = sum_of_lanes(energy);
}
