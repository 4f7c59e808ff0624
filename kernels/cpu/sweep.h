// The sweep: permanents and minors of matrices with many zeros or few distinct columns.
// gpuboson/_sums/sweep.py has the mathematics, and describes these types.
#pragma once

#include "parallel.h"
#include "sums.h"

namespace gpuboson::sweep {

struct SparseMatrix {
  int width;               // its columns
  const int64_t* starts;   // (rows + 1,): where each row begins in the next two arrays
  const int32_t* columns;  // of the entries that are not 0
  const Number* entries;
  const int32_t* ranks;  // (rows,)
};

enum class Wanted { kPermanent = kSweepPermanent, kMinors = kSweepMinors, kRatios = kSweepRatios };

struct Sweeps {
  SparseMatrix matrix;
  size_t count;
  int row_count, column_count;    // of each: at least one row, and for minors one column more
  const int32_t *rows, *columns;  // (count, row_count) and (count, column_count)
  Wanted wanted;
};

// Writes (count, 1) permanents or (count, column_count) minors, over 2^exponents (count,). Their
// bits are the same for any number of threads. Throws std::bad_alloc, before it starts on it, at a
// sweep that needs more than `most_bytes`.
void run_all(const Sweeps& sweeps, double most_bytes, const Team& team, Number* values,
             int64_t* exponents);

}  // namespace gpuboson::sweep
