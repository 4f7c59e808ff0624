// The first stages, one shot in each lane, from a table of sub-permanents.
//
// f(S) is the permanent of the first |S| rows drawn and the set S of columns. By the Laplace
// expansion, f(S) = sum over l in S of a[row |S|, l] f(S - l). Stage k fills the sets whose last
// column is k, and its minors are the sets that lack one column. That is 4 multiply-adds per column
// and term, but the table has 2^k entries, so it pays only while that fits in cache.
#pragma once

constexpr int kTileGroups = 7;  // 21 kB at 12 photons

size_t small_scratch(const Columns& matrix, int stages) {
  return ((size_t(1) << stages) + (stages + 1) * kMaxFusedStages) * sizeof(Lanes) +
         kLanes * sums_size(matrix) * sizeof(double) + 128;
}

using RowsBySize = Lanes (*)[kMaxFusedStages];  // [size of S][l]: a[row |S|, l]

GB_INLINE Lanes expand(const Lanes* table, unsigned set, const Lanes* row) {
  Lanes total{};
  for (unsigned rest = set; rest; rest &= rest - 1)
    total = add_product(total, row[__builtin_ctz(rest)], table[set ^ (rest & -rest)]);
  return total;
}

// Fills four sets that differ in columns 0 and 1, which gives four independent chains.
GB_INLINE void expand_four(Lanes* table, unsigned set, RowsBySize rows) {
  const int size = __builtin_popcount(set);
  const Lanes *row0 = rows[size], *row1 = rows[size + 1], *row2 = rows[size + 2];
  Lanes f0{}, f1{}, f2{}, f3{};
  for (unsigned rest = set; rest; rest &= rest - 1) {
    const int l = __builtin_ctz(rest);
    const Lanes* smaller = table + (set ^ (rest & -rest));
    f0 = add_product(f0, row0[l], smaller[0]);
    f1 = add_product(f1, row1[l], smaller[1]);
    f2 = add_product(f2, row1[l], smaller[2]);
    f3 = add_product(f3, row2[l], smaller[3]);
  }
  table[set] = f0;
  table[set + 1] = f1 = add_product(f1, row1[0], f0);
  table[set + 2] = f2 = add_product(f2, row1[1], f0);
  table[set + 3] = add_product(add_product(f3, row2[0], f2), row2[1], f1);
}

void small_stages(const Columns& matrix, const Shots& shots, size_t first, size_t last, int stages,
                  void* scratch) {
  Arena arena{static_cast<char*>(scratch)};
  Lanes* table = arena.take<Lanes>(size_t(1) << stages);
  RowsBySize rows = arena.take<Lanes[kMaxFusedStages]>(stages + 1);
  double* sums = reinterpret_cast<double*>(arena.next);
  for (int size = 0; size <= stages; ++size)
    for (int l = 0; l < stages; ++l) rows[size][l] = Lanes{};
  table[0] = splat(Scalar{1, 0});

  for (; first < last; first += kLanes) {
    const int used = last - first < kLanes ? int(last - first) : kLanes;
    double mu[kLanes];
    for (int lane = 0; lane < kLanes; ++lane) mu[lane] = 1;

    for (int k = 1; k <= stages; ++k) {
      const unsigned newest = 1u << (k - 1), all = 2 * newest - 1;
      // The set of the earlier columns had to wait for row k - 1. The set of all k columns gets a
      // meaningless value now, and waits in its turn.
      if (k > 1) table[newest - 1] = expand(table, newest - 1, rows[k - 1]);
      if (k == 2) table[2] = rows[1][1];
      if (k > 2)
        for (unsigned set = newest; set < all; set += 4) expand_four(table, set, rows);

      Scalar minors[kLanes][kMaxFusedStages];
      for (int l = 0; l < k; ++l) {
        const double* minor = reinterpret_cast<const double*>(table + (all ^ 1u << l));
        GB_UNROLL for (int lane = 0; lane < kLanes; ++lane)
            minors[lane][l] = {minor[lane], minor[kLanes + lane]};
      }
      auto expansion = [&](int lane) {
        return Expansion{matrix, shots.columns + (first + lane) * shots.photons, k, minors[lane]};
      };
      // The shots take turns at a tile of the matrix, while it is in the first-level cache.
      for (int from = 0; from < matrix.groups && matrix.levels > 1; from += kTileGroups) {
        const int to = from + kTileGroups < matrix.groups ? from + kTileGroups : matrix.groups;
        for (int lane = 0; lane < used; ++lane)
          expansion(lane).add_groups(from, to, sums + lane * sums_size(matrix));
      }

      for (int lane = 0; lane < used; ++lane) {
        const size_t shot = first + lane;
        const int32_t* columns = shots.columns + shot * shots.photons;
        double weight;
        const int mode = expansion(lane).draw(sums + lane * sums_size(matrix),
                                              draw_uniforms(matrix, shots, shot, k), weight);
        mu[lane] *= insert_sorted(shots.modes + shot * shots.photons, k - 1, mode);
        if (k == stages) {
          shots.probabilities[shot] = weight / mu[lane];
          continue;
        }
        for (int l = 0; l < stages; ++l) {
          const double* entry = matrix.entry(mode, columns[l]);
          double* parts = reinterpret_cast<double*>(&rows[k][l]);
          parts[lane] = entry[0], parts[kLanes + lane] = entry[kRadix];
        }
      }
    }
  }
}
