// The checks of small matrices, for which NumPy's overhead would exceed the arithmetic.
// gpuboson/_model/transfer.py has their NumPy versions.
#include <nanobind/stl/complex.h>

#include <complex>
#include <cstring>

#include "bindings.h"

using namespace nb::literals;

namespace gpuboson {
namespace {

using Number = std::complex<double>;
typedef double Pair __attribute__((vector_size(16), aligned(8), may_alias));  // of one Number

// Returns the squared Frobenius norm of A^H A - I.
double gram_defect(const Number* matrix, size_t rows, size_t columns) {
  const Pair* a = reinterpret_cast<const Pair*>(matrix);
  double total = 0;
  for (size_t j = 0; j < columns; ++j)
    for (size_t l = 0; l <= j; ++l) {
      Pair alike{}, crossed{};
      for (const Pair* row = a; row < a + rows * columns; row += columns) {
        alike += row[j] * row[l];
        crossed += row[j] * Pair{row[l][1], row[l][0]};
      }
      const double re = alike[0] + alike[1] - (l == j), im = crossed[0] - crossed[1];
      total += (l == j ? 1 : 2) * (re * re + im * im);
    }
  return total;
}

// Whether all these numbers are finite. Adding 1 to an exponent of all ones sets the sign bit.
bool all_finite(const Number* entries, size_t count) {
  uint64_t carries = 0;
  for (size_t i = 0; i < 2 * count; ++i) {
    uint64_t bits;
    std::memcpy(&bits, reinterpret_cast<const double*>(entries) + i, sizeof bits);
    carries |= (bits & 0x7FF0000000000000) + 0x0010000000000000;
  }
  return !(carries >> 63);
}

// Reads a stack once, to copy the `columns` of each matrix to `taken` and to write
// their `gram_defect`. Returns whether all the stack's entries are finite.
bool take_columns(Array<const Number, 3> stack, Array<const int32_t, 1> columns,
                  Array<Number, 3> taken, Array<double, 1> defects) {
  const size_t count = stack.shape(0), rows = stack.shape(1), width = stack.shape(2);
  const size_t kept = columns.size();
  require(taken.shape(0) == count && taken.shape(1) == rows && taken.shape(2) == kept &&
              defects.size() == count,
          "the results have a wrong shape");
  require(all_below(columns, width), "no such column");
  nb::gil_scoped_release no_gil;
  bool finite = true;
  const int32_t* chosen = columns.data();
  for (size_t index = 0; index < count; ++index) {
    const Number* from = stack.data() + index * rows * width;
    Number* to = taken.data() + index * rows * kept;
    finite &= all_finite(from, rows * width);
    for (size_t i = 0; i < rows; ++i)
      for (size_t j = 0; j < kept; ++j) to[i * kept + j] = from[i * width + chosen[j]];
    defects(index) = gram_defect(to, rows, kept);
  }
  return finite;
}

}  // namespace

void bind_matrices(nb::module_& module) {
  module.def("gram_defect", [](Array<const Number, 2> a) {
    return gram_defect(a.data(), a.shape(0), a.shape(1));
  });
  module.def("take_columns", take_columns, "stack"_a, "columns"_a, "taken"_a.noconvert(),
             "defects"_a.noconvert());
}

}  // namespace gpuboson
