// The end of a stage: each mode gets its weight by the Laplace expansion, and the next mode is
// drawn.
//
// A draw descends a tree with kRadix branches at each level, and uses one uniform at each. A
// "group" is kRadix consecutive modes or, at a higher level, kRadix consecutive groups.
#pragma once

constexpr int kGroupVectors = kRadix / kLanes;

GB_INLINE int groups_of(int count) { return (count + kRadix - 1) / kRadix; }

// Returns how many doubles hold the weights of the groups of modes, and of all the levels above.
GB_INLINE size_t sums_size(const Columns& matrix) {
  return size_t(groups_of(matrix.groups) * 2 + kMaxLevels) * kRadix;
}

// Returns the bytes for those weights, and for each group's error, which `is_uncertain` needs.
size_t draw_scratch(const Columns& matrix) {
  return (sums_size(matrix) + size_t(groups_of(matrix.groups)) * kRadix) * sizeof(double);
}

template <int kCount>
GB_INLINE double sum_by_halves(const double* x) {
  if constexpr (kCount == 1)
    return x[0];
  else
    return sum_by_halves<kCount / 2>(x) + sum_by_halves<kCount / 2>(x + kCount / 2);
}

// Adds up the numbers of one group of modes, which it overwrites.
GB_INLINE double sum_of_group(Vector* numbers) {
  GB_UNROLL for (int i = 1; i < kGroupVectors; ++i) numbers[0] += numbers[i];
  return sum_by_halves<kLanes>(reinterpret_cast<const double*>(numbers));
}

// Picks one of kRadix weights: the first whose running sum exceeds u times their total.
GB_INLINE int pick(const double* weights, double u) {
  double running[kRadix], total = 0;
  GB_UNROLL for (int i = 0; i < kRadix; ++i) running[i] = total += weights[i];
  const double target = u * total;
  int choice = 0;  // found by counting, since the branches of a search would be mispredicted
  GB_UNROLL for (int i = 0; i < kRadix - 1; ++i) choice += running[i] <= target;
  return choice;
}

// Does `pick` for each lane's weights and uniform, with the same bits. Together they wait only once
// for their chains of additions.
GB_INLINE auto pick_in_lanes(const double (*weights)[kRadix], const Vector& u) {
  Vector running[kRadix], total{};
  GB_UNROLL for (int i = 0; i < kRadix; ++i) {
    Vector of_choice{};
    GB_UNROLL for (int lane = 0; lane < kLanes; ++lane) of_choice[lane] = weights[lane][i];
    running[i] = total += of_choice;
  }
  const Vector target = u * total;
  auto choices = -(running[0] <= target);  // a true comparison gives -1
  GB_UNROLL for (int i = 1; i < kRadix - 1; ++i) choices -= running[i] <= target;
  return choices;
}

// The Laplace expansion of one shot: mode i has the weight |sum_l a[i, columns[l]] minors[l]|^2.
struct Expansion {
  const Columns& matrix;
  const int32_t* columns;
  int k;
  const Scalar* minors;

  // Writes the weights of the kRadix modes of a group.
  GB_INLINE void weigh(int group, Vector* weights) const {
    Lanes amplitude[kGroupVectors] = {};
    for (int l = 0; l < k; ++l) {
      auto* entries = reinterpret_cast<const Vector*>(matrix.entry(group * kRadix, columns[l]));
      GB_UNROLL for (int i = 0; i < kGroupVectors; ++i) amplitude[i] =
          add_product(amplitude[i], Lanes{entries[i], entries[kGroupVectors + i]}, minors[l]);
    }
    GB_UNROLL for (int i = 0; i < kGroupVectors; ++i) weights[i] = squared_modulus(amplitude[i]);
  }

  // Writes the squared error of each mode's amplitude, given the squared `errors` of the minors.
  GB_INLINE void weigh_errors(int group, const double* errors, Vector* noise) const {
    Vector sum[kGroupVectors] = {};
    for (int l = 0; l < k; ++l) {
      auto* entries = reinterpret_cast<const Vector*>(matrix.entry(group * kRadix, columns[l]));
      GB_UNROLL for (int i = 0; i < kGroupVectors; ++i) sum[i] +=
          squared_modulus(Lanes{entries[i], entries[kGroupVectors + i]}) * errors[l];
    }
    GB_UNROLL for (int i = 0; i < kGroupVectors; ++i) noise[i] = sum[i];
  }

  // Writes the total weight of each group in [from, to) to `sums`. A draw of one level needs none.
  GB_INLINE void add_groups(int from, int to, double* sums) const {
    for (int group = from; group < to && matrix.levels > 1; ++group) {
      Vector weights[kGroupVectors];
      weigh(group, weights);
      sums[group] = sum_of_group(weights);
    }
  }

  // Draws a group, given the total weights of all groups and a uniform for each level but the last.
  GB_INLINE int draw_group(double* sums, const double* uniforms) const {
    double* level[kMaxLevels] = {nullptr, sums};
    int count = matrix.groups;
    for (int depth = 1; depth < matrix.levels; ++depth) {
      const int groups = groups_of(count);
      for (int i = count; i < groups * kRadix; ++i) level[depth][i] = 0;
      if (depth + 1 == matrix.levels) break;
      level[depth + 1] = level[depth] + groups * kRadix;
      for (int group = 0; group < groups; ++group)
        level[depth + 1][group] = sum_by_halves<kRadix>(level[depth] + group * kRadix);
      count = groups;
    }

    int group = 0;
    for (int depth = matrix.levels - 1; depth > 0; --depth)
      group = group * kRadix + pick(level[depth] + group * kRadix, *uniforms++);
    return group;
  }

  // Draws a mode, with one uniform for each level. Also writes the mode's `weight`.
  GB_INLINE int draw(double* sums, const double* uniforms, double& weight) const {
    const int group = draw_group(sums, uniforms);
    Vector weights[kGroupVectors];  // recomputed, which costs less than storing every mode's weight
    weigh(group, weights);
    const int last = pick(reinterpret_cast<const double*>(weights), uniforms[matrix.levels - 1]);
    weight = reinterpret_cast<const double*>(weights)[last];
    return group * kRadix + last;
  }
};

// Inserts a mode among `count` sorted ones, and returns how many photons it now holds.
GB_INLINE int insert_sorted(int32_t* modes, int count, int32_t mode) {
  int occupation = 1;
  int32_t carried = mode;
  for (int i = 0; i < count; ++i) {  // no branches: they would be mispredicted
    const int32_t old = modes[i];
    occupation += old == mode;
    modes[i] = old < carried ? old : carried;
    carried = old < carried ? carried : old;
  }
  modes[count] = carried;
  return occupation;
}

// Returns the uniforms of a shot's draw at stage k. The uniform before them is for the shuffle.
GB_INLINE const double* draw_uniforms(const Columns& matrix, const Shots& shots, size_t shot,
                                      int k) {
  return shots.uniforms + (shot * shots.photons + k - 1) * (1 + matrix.levels) + 1;
}

void draw(const Columns& matrix, const Shots& shots, size_t shot, int k, const double* minors,
          void* scratch) {
  // In a sparse matrix most minors are exactly 0. Leaving them out changes no bit.
  int32_t columns[kMaxPhotons];
  Scalar nonzero_minors[kMaxPhotons];
  int count = 0;
  for (int l = 0; l < k; ++l) {
    columns[count] = shots.columns[shot * shots.photons + l];
    nonzero_minors[count] = as_complex(minors)[l];
    count += nonzero_minors[count].re != 0 || nonzero_minors[count].im != 0;
  }
  const Expansion expansion{matrix, columns, count, nonzero_minors};
  double *sums = static_cast<double*>(scratch), weight;
  expansion.add_groups(0, matrix.groups, sums);
  const int mode = expansion.draw(sums, draw_uniforms(matrix, shots, shot, k), weight);
  shots.probabilities[shot] =
      weight / insert_sorted(shots.modes + shot * shots.photons, k - 1, mode);
}

bool is_uncertain(const Columns& matrix, const Shots& shots, size_t shot, int k,
                  const double* minors, const double* errors, void* scratch) {
  double size = 0;
  for (int l = 0; l < k; ++l) size += squared_modulus(as_complex(minors)[l]);
  if (!(size > 1e-200 && size < 1e200)) return true;  // no draw can be made from these
  const int32_t* columns = shots.columns + shot * shots.photons;
  const double* uniforms = draw_uniforms(matrix, shots, shot, k);
  // These two hold, for each group of modes, the squared error of its amplitudes and its weight.
  double* noise = static_cast<double*>(scratch);
  double *sums = noise + groups_of(matrix.groups) * kRadix, weight;
  const Expansion expansion{matrix, columns, k, as_complex(minors)};
  for (int group = 0; group < matrix.groups && matrix.levels > 1; ++group) {
    expansion.add_groups(group, group + 1, sums);
    Vector noise_of_modes[kGroupVectors];
    expansion.weigh_errors(group, errors, noise_of_modes);
    noise[group] = sum_of_group(noise_of_modes);
  }
  const int mode = expansion.draw(sums, uniforms, weight);

  // Whether a level's uniform is near a boundary between two choices. A choice spans `span`
  // weights.
  auto is_near = [&](int level, const double* weights, const double* errors, int span, int count) {
    double running[kRadix], total = 0, total_noise = 0;
    for (int digit = 0, i = 0; digit < kRadix; ++digit) {
      for (const int end = i + span; i < end && i < count; ++i)
        total += weights[i], total_noise += errors[i];
      running[digit] = total;
    }
    for (int digit = 0; digit < kRadix - 1; ++digit)
      if (near_boundary(running[digit], uniforms[level] * total, total, total_noise)) return true;
    return false;
  };
  const int group = mode / kRadix;
  for (int level = 0; level + 1 < matrix.levels; ++level) {
    const int span = 1 << kRadixBits * (matrix.levels - 2 - level);
    const int first = group / (span * kRadix) * span * kRadix;
    if (is_near(level, sums + first, noise + first, span, matrix.groups - first)) return true;
  }
  Vector mode_weights[kGroupVectors], mode_errors[kGroupVectors];
  expansion.weigh(group, mode_weights);
  expansion.weigh_errors(group, errors, mode_errors);
  const double* mode_noise = reinterpret_cast<const double*>(mode_errors);
  if (is_near(matrix.levels - 1, reinterpret_cast<const double*>(mode_weights), mode_noise, 1,
              kRadix))
    return true;
  return k == shots.photons && inaccurate(weight, mode_noise[mode % kRadix]);
}
