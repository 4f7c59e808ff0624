// Decides when a draw from float32 minors is uncertain, and so must be retried in double.
// gpuboson/_engines/mixed.py explains the rules and is their reference.
//
// This header includes nothing, so that it can be included inside a namespace. It needs
// arithmetic.h and constants.h before it.
#pragma once

// Returns the squared size that the rounding errors of k `sums` are relative to. Each sum has this
// many `terms`, and `sum_of_squares` measures how large they were.
GB_INLINE double squared_size(const Complex<double>* sums, int k, double sum_of_squares,
                              double terms) {
  double floor = terms;
  for (int l = 0; l < k; ++l)
    sum_of_squares += squared_modulus(sums[l]) / k, floor *= kTermSquareFloorBase;
  return sum_of_squares + floor;
}

// Whether `target` may fall on either side of `boundary`, which is a running sum of weights. The
// weights add up to `total`, and the squared errors of their amplitudes add up to `noise`. A NaN in
// any argument makes the draw uncertain.
GB_INLINE bool near_boundary(double boundary, double target, double total, double noise) {
  const double gap = boundary - target;
  return !(gap * gap > kSquaredBoundaryShift * noise * (total + noise));
}

// Whether the relative error of a weight may exceed kProbabilityAccuracy, if its amplitude has the
// squared error `noise`.
GB_INLINE bool inaccurate(double weight, double noise) {
  constexpr double kLeastRatio = 1 / kProbabilityAccuracy;
  return !(kLeastRatio * kLeastRatio * noise < weight);
}
