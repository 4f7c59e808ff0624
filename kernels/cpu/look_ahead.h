// Look-ahead for a batch of shots: the one sum of a stage group, and each stage's minors from it.
// gpuboson/_sums/look_ahead.py has the mathematics, and is the reference for this file.
#pragma once

#include "moment_sums.h"

namespace gpuboson {

// A stage group of some shots. Its look-ahead sums are over each shot's first `columns` columns and
// the `rows` modes that were drawn before the group.
struct StageGroup {
  int rows, columns;
  const int32_t* modes;  // (shots, rows), sorted
  Number* sums;          // (shots, moments_width): the moments of the balanced matrices
  double* scales;        // (shots, columns + 1): each column's scale, then one for all the rows

  int depth() const { return columns - rows; }
};

// Fills the group's sums and scales. If `float32`, the products are in float32.
void sum_look_ahead(const Isa& isa, const Columns& matrix, const Shots& shots, size_t count,
                    const StageGroup& group, bool float32, const Team& team);

// Writes the (count, k) minors of stage k, each divided by sqrt(mu), where mu is the product of the
// factorials of the occupations so far. From the squared error `noise` of each shot's moments, it
// also writes the minors' squared `errors`.
void look_ahead_minors(const Columns& matrix, const Shots& shots, size_t count,
                       const StageGroup& group, int k, const double* noise, double rounding,
                       const Team& team, Number* minors, double* errors);

}  // namespace gpuboson
