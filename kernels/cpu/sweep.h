// The sweep: permanents and minors of matrices with many zeros or few distinct columns.
// gpuboson/_sums/sweep.py has the mathematics, and describes these types.
#pragma once

#include "parallel.h"
#include "sums.h"

namespace gpuboson::sweep {

struct SparseMatrix {
  int width;               // the number of columns
  const int64_t* starts;   // (rows + 1,): where each row begins in the next two arrays
  const int32_t* columns;  // of the entries that are not 0
  const Number* entries;
  const int32_t* ranks;  // (rows,): a sweep takes its rows in the order of these
};

// What a sweep returns. kRatios is the minors up to a common factor, which is all that a draw
// needs.
enum class Wanted { kPermanent = kSweepPermanent, kMinors = kSweepMinors, kRatios = kSweepRatios };

// A batch of submatrices of one sparse matrix, each given by lists of its rows and columns.
struct Sweeps {
  SparseMatrix matrix;
  size_t count;
  int row_count, column_count;    // at least one row, and for minors one column more
  const int32_t *rows, *columns;  // (count, row_count) and (count, column_count)
  Wanted wanted;
};

// Writes (count, 1) permanents or (count, column_count) minors to `values`. The true ones are these
// times 2^exponents (count,). They are the same, bit for bit, for any number of threads. If a sweep
// needs more than `max_bytes`, this throws std::bad_alloc before it starts that sweep.
void run_all(const Sweeps& sweeps, double max_bytes, const Team& team, Number* values,
             int64_t* exponents);

}  // namespace gpuboson::sweep
