// Judges the self-check of a sum with signs on the rows. gpuboson/_sums/row_signs.py defines the
// check sum, and gpuboson/_engines/self_check.py explains these rules and is their reference.
//
// This header includes nothing, so that it can be included inside a namespace. It needs
// arithmetic.h, constants.h and sqrt before it.
#pragma once

// Returns the tolerance in double, for a sum of this many terms of k factors.
GB_INLINE double double_tolerance(int k, double terms) {
  const double squared_margin = double(kCheckMargin) * kCheckMargin;
  return 0x1p-53 * sqrt(k * (terms > squared_margin ? terms : squared_margin));
}

// Whether the check sum of all the terms is 0 but for rounding. A NaN fails.
//
//   squares        the check squares; in float32, plus the minors' `squared_size`
//   squared_norms  the product over the check's columns of their squared norms
//   columns        the number of those columns
//   terms          the number of terms
//   tolerance      the relative error that a term may have
GB_INLINE bool passes_check(const Complex<double>& check, double squares, double squared_norms,
                            int columns, double terms, double tolerance) {
  double floor = squared_norms * terms, power = kTermSquareFloorBase;
  for (; columns > 0; columns /= 2, power *= power) floor *= columns % 2 ? power : 1;
  return squared_modulus(check) <= tolerance * tolerance * (squares + floor);
}
