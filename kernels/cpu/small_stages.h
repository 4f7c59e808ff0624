// Runs the first stages of some shots, one in each lane, by the table of sub-permanents (table.h).
//
// The table's rows are the modes drawn so far. Stage k fills the sets whose last column is k, and
// its minors are the entries of the sets that lack one column. That takes 4 multiply-adds per
// column and term.
#pragma once

constexpr int kTileGroups = 7;  // the groups of modes in a tile of the matrix: 21 kB at 12 photons

size_t small_scratch(const Columns& matrix, int stages) {
  return ((size_t(1) << stages) + (stages + 1) * kMaxTableColumns) * sizeof(Lanes) +
         kLanes * sums_size(matrix) * sizeof(double) + 128;
}

void small_stages(const Columns& matrix, const Shots& shots, size_t first, size_t last, int stages,
                  void* scratch) {
  Arena arena{static_cast<char*>(scratch)};
  Lanes* table = arena.take<Lanes>(size_t(1) << stages);
  RowsBySize<Lanes> rows = arena.take<Lanes[kMaxTableColumns]>(stages + 1);
  double* sums = reinterpret_cast<double*>(arena.next);
  for (int size = 0; size <= stages; ++size)
    for (int l = 0; l < stages; ++l) rows[size][l] = Lanes{};
  table[0] = splat(Scalar{1, 0});
  alignas(Vector) double weights[kLanes][kRadix] = {};  // of each lane's chosen group of modes

  for (; first < last; first += kLanes) {
    const int used = last - first < kLanes ? int(last - first) : kLanes;
    double mu[kLanes];
    for (int lane = 0; lane < kLanes; ++lane) mu[lane] = 1;

    for (int k = 1; k <= stages; ++k) {
      const unsigned newest = 1u << (k - 1), all_columns = 2 * newest - 1;
      // The set of all k - 1 earlier columns needs row k - 1, which has only now been drawn. In the
      // same way, the set of all k columns gets a meaningless value now, and its true one at the
      // next stage.
      if (k > 1) table[newest - 1] = expand<Fused>(table, newest - 1, rows[k - 1]);
      if (k == 2) table[2] = rows[1][1];
      if (k > 2)
        for (unsigned set = newest; set < all_columns; set += 4)
          expand_four<Fused>(table, set, rows);

      Scalar minors[kLanes][kMaxTableColumns];
      for (int l = 0; l < k; ++l) {
        const double* minor = reinterpret_cast<const double*>(table + (all_columns ^ 1u << l));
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

      int groups[kLanes];
      Vector last_uniforms{};
      for (int lane = 0; lane < used; ++lane) {
        const double* uniforms = draw_uniforms(matrix, shots, first + lane, k);
        groups[lane] = expansion(lane).draw_group(sums + lane * sums_size(matrix), uniforms);
        expansion(lane).weigh(groups[lane], reinterpret_cast<Vector*>(weights[lane]));
        last_uniforms[lane] = uniforms[matrix.levels - 1];
      }
      const auto choices = pick_in_lanes(weights, last_uniforms);

      for (int lane = 0; lane < used; ++lane) {
        const size_t shot = first + lane;
        const int32_t* columns = shots.columns + shot * shots.photons;
        const int mode = groups[lane] * kRadix + int(choices[lane]);
        mu[lane] *= insert_sorted(shots.modes + shot * shots.photons, k - 1, mode);
        if (k == stages) {
          shots.probabilities[shot] = weights[lane][choices[lane]] / mu[lane];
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
