// The end of a stage: weights by the Laplace expansion, and the draw of the next mode.
#pragma once

constexpr int kGroupVectors = kRadix / kLanes;

GB_INLINE int groups_of(int count) { return (count + kRadix - 1) / kRadix; }

// Room for the weights of the modes, for every level of groups above them, and for their errors.
size_t draw_scratch(const Columns& matrix) {
  return (size_t(matrix.groups) * 3 + kMaxLevels) * kRadix * sizeof(double);
}

// Picks one of kRadix weights: the first whose running sum exceeds u times their total.
GB_INLINE int pick(const double* weights, double u) {
  double running[kRadix], total = 0;
  GB_UNROLL for (int i = 0; i < kRadix; ++i) running[i] = total += weights[i];
  const double target = u * total;
  int choice = 0;
  GB_UNROLL for (int step = kRadix / 2; step > 0; step /= 2)
    choice += running[choice + step - 1] <= target ? step : 0;
  return choice;
}

// Draws a mode with weight |sum_l a[mode, columns[l]] minors[l]|^2, one uniform for each level.
GB_INLINE int draw_mode(const Columns& matrix, const int32_t* columns, int k, const Scalar* minors,
                        const double* uniforms, double* weights) {
  double* level[kMaxLevels] = {weights, weights + matrix.groups * kRadix};
  for (int group = 0; group < matrix.groups; ++group) {
    Lanes amplitude[kGroupVectors] = {};
    for (int l = 0; l < k; ++l) {
      auto* entries = reinterpret_cast<const Vector*>(matrix.entry(group * kRadix, columns[l]));
      GB_UNROLL for (int i = 0; i < kGroupVectors; ++i)
        amplitude[i] =
            add_product(amplitude[i], Lanes{entries[i], entries[kGroupVectors + i]}, minors[l]);
    }
    Vector total{};
    GB_UNROLL for (int i = 0; i < kGroupVectors; ++i)
      total += reinterpret_cast<Vector*>(weights)[group * kGroupVectors + i] =
          squared_modulus(amplitude[i]);
    if (matrix.levels > 1) level[1][group] = sum_of_lanes(Lanes{total, total}).re;
  }

  int count = matrix.groups;
  for (int depth = 1; depth < matrix.levels; ++depth) {
    const int groups = groups_of(count);
    for (int i = count; i < groups * kRadix; ++i) level[depth][i] = 0;
    if (depth + 1 == matrix.levels) break;
    level[depth + 1] = level[depth] + groups * kRadix;
    for (int group = 0; group < groups; ++group) {
      double total = 0;
      for (int i = 0; i < kRadix; ++i) total += level[depth][group * kRadix + i];
      level[depth + 1][group] = total;
    }
    count = groups;
  }

  int mode = 0;
  for (int depth = matrix.levels - 1; depth >= 0; --depth)
    mode = mode * kRadix + pick(level[depth] + mode * kRadix, *uniforms++);
  return mode;
}

// Inserts a mode among `count` sorted ones, and returns how many photons it now holds.
GB_INLINE int insert_sorted(int32_t* modes, int count, int32_t mode) {
  int held = 1;
  int32_t carried = mode;
  for (int i = 0; i < count; ++i) {  // no branches: they would be mispredicted
    const int32_t old = modes[i];
    held += old == mode;
    modes[i] = old < carried ? old : carried;
    carried = old < carried ? carried : old;
  }
  modes[count] = carried;
  return held;
}

GB_INLINE const double* draw_uniforms(const Columns& matrix, const Shots& shots, size_t shot,
                                      int k) {
  return shots.uniforms + (shot * shots.photons + k - 1) * (1 + matrix.levels) + 1;
}

void draw(const Columns& matrix, const Shots& shots, size_t shot, int k, const double* minors,
          void* scratch) {
  double* weights = static_cast<double*>(scratch);
  const int mode = draw_mode(matrix, shots.columns + shot * shots.photons, k, as_complex(minors),
                             draw_uniforms(matrix, shots, shot, k), weights);
  shots.probabilities[shot] =
      weights[mode] / insert_sorted(shots.modes + shot * shots.photons, k - 1, mode);
}

bool in_doubt(const Columns& matrix, const Shots& shots, size_t shot, int k, const double* minors,
              const double* errors, void* scratch) {
  double size = 0;
  for (int l = 0; l < k; ++l) size += squared_modulus(as_complex(minors)[l]);
  if (!(size > 1e-200 && size < 1e200)) return true;  // no draw can be made from these
  const int32_t* columns = shots.columns + shot * shots.photons;
  const double* uniforms = draw_uniforms(matrix, shots, shot, k);
  double* noise = static_cast<double*>(scratch);  // the squared error of each mode's amplitude
  double* weights = noise + matrix.groups * kRadix;
  const int mode = draw_mode(matrix, columns, k, as_complex(minors), uniforms, weights);
  for (int group = 0; group < matrix.groups; ++group) {
    Vector sum[kGroupVectors] = {};
    for (int l = 0; l < k; ++l) {
      auto* entries = reinterpret_cast<const Vector*>(matrix.entry(group * kRadix, columns[l]));
      GB_UNROLL for (int i = 0; i < kGroupVectors; ++i)
        sum[i] += squared_modulus(Lanes{entries[i], entries[kGroupVectors + i]}) * errors[l];
    }
    GB_UNROLL for (int i = 0; i < kGroupVectors; ++i)
      reinterpret_cast<Vector*>(noise)[group * kGroupVectors + i] = sum[i];
  }

  for (int level = 0; level < matrix.levels; ++level) {
    const int span = 1 << 4 * (matrix.levels - 1 - level);
    double running[kRadix], total = 0, total_noise = 0;
    for (int digit = 0, i = mode / (span * kRadix) * span * kRadix; digit < kRadix; ++digit) {
      for (const int end = i + span; i < end && i < matrix.modes; ++i)
        total += weights[i], total_noise += noise[i];
      running[digit] = total;
    }
    for (int digit = 0; digit < kRadix - 1; ++digit)
      if (near_boundary(running[digit], uniforms[level] * total, total, total_noise)) return true;
  }
  return k == shots.photons && inaccurate(weights[mode], noise[mode]);
}
