// Cuts the sums of Glynn's formula into chunks of ranges, shares the chunks among threads, and adds
// them up.
#pragma once

#include <complex>

#include "isa.h"
#include "parallel.h"

namespace gpuboson {

using Number = std::complex<double>;

// The shape of one sum, without its matrix, and the terms [start, stop) that are to be added.
struct Problem {
  Sum sum;  // all but `a` and `roots`
  uint64_t start, stop;
};

// A batch of sums with equally many columns.
class Problems {
 public:
  virtual ~Problems() = default;
  // Fills in the `problem` of this index.
  virtual void describe(size_t index, Problem& problem) const = 0;
  // Returns the (rows, columns) matrix, which may be built in `buffer`.
  virtual const Number* gather(size_t index, const Problem& problem, Number* buffer) const = 0;
};

// Returns the order-th roots of unity, as (real, imaginary) pairs. 1, i, -1 and -i are exact.
const double* roots_of_unity(int order);

// Returns the number of terms, which is the product of the orders. Throws if that exceeds 2^62.
uint64_t count_terms(const Sum& sum);

// Returns the number of factors in a term of the check sum, given the orders and the columns.
int count_check_columns(const Sum& sum);

// Writes the `width` numbers of a `Walk` for each problem. How a sum is cut and added depends on that sum alone, so
// its result is the same, bit for bit, for any number of threads and in any batch.
void add_up(const Isa& isa, const Problems& problems, size_t count, int width, const Team& team,
            Number* out);

}  // namespace gpuboson
