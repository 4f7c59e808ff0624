// Cuts sums into chunks of ranges, shares the chunks among threads, and adds them up.
#pragma once

#include <complex>

#include "isa.h"
#include "parallel.h"

namespace gpuboson {

using Number = std::complex<double>;

// A sum's rows before they are gathered, and the terms wanted of it.
struct Problem {
  Sum sum;  // all but `a` and `roots`
  uint64_t start, stop;
};

// A batch of sums with equally many columns.
class Problems {
 public:
  virtual ~Problems() = default;
  virtual void describe(size_t index, Problem& problem) const = 0;
  // Returns the (rows, columns) matrix, which may be built in `room`.
  virtual const Number* gather(size_t index, const Problem& problem, Number* room) const = 0;
};

// The order-th roots of unity. 1, i, -1 and -i are exact.
const double* roots_of_unity(int order);

// The product of the orders. Throws past 2^62.
uint64_t count_terms(const Sum& sum);

// Writes `width` sums for each problem. How a sum is cut and added depends on that sum alone, so
// its bits are the same for any number of threads and in any batch.
void add_up(const Isa& isa, const Problems& problems, size_t count, int width, const Team& team,
            Number* out);

}  // namespace gpuboson
