// Look-ahead for a batch of shots: the sums of a pass, and each stage's minors from them.
// gpuboson/_sums/look_ahead.py has the mathematics, and is the reference for this file.
#pragma once

#include "moment_sums.h"

namespace gpuboson {

// One pass of some shots, over their first `columns` columns and the `rows` modes drawn before it.
struct StageGroup {
  int rows, columns;
  const int32_t* modes;  // (shots, rows), sorted
  Number* sums;          // (shots, moments_width): those of the balanced matrices
  double* scales;        // (shots, columns + 1): what balancing took from each column, and all rows

  int depth() const { return columns - rows; }
};

// Fills the sums and the scales. If `float32`, the products are in float.
void sum_look_ahead(const Isa& isa, const Columns& matrix, const Shots& shots, size_t count,
                    const StageGroup& pass, bool float32, const Team& team);

// Writes (count, k) minors of stage k, each over sqrt(mu) of the modes drawn so far. From the
// squared error `noise` of each shot's moments, it also writes the minors' squared `errors`.
void look_ahead_minors(const Columns& matrix, const Shots& shots, size_t count,
                       const StageGroup& pass, int k, const double* noise, double rounding,
                       const Team& team, Number* minors, double* errors);

}  // namespace gpuboson
