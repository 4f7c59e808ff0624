// When a draw from float32 minors must be repeated in double. gpuboson/_engines/mixed.py explains
// the rules and is their reference. Like arithmetic.h, this header includes nothing.
#pragma once

// The squared size that the errors of k sums are relative to.
GB_INLINE double squared_size(const Complex<double>* sums, int k, double energy, double terms) {
  double least = terms;
  for (int l = 0; l < k; ++l) energy += squared_modulus(sums[l]) / k, least *= kTermSquareFloorBase;
  return energy + least;
}

// Whether `target` may fall on either side of `boundary`, a running sum of weights. The weights add
// up to `total`, and the squared errors of their amplitudes to `noise`. Any NaN is a doubt.
GB_INLINE bool near_boundary(double boundary, double target, double total, double noise) {
  const double gap = boundary - target;
  return !(gap * gap > kSquaredBoundaryShift * noise * (total + noise));
}

// Whether a weight, whose amplitude has the squared error `noise`, may be off by more than 1e-3.
GB_INLINE bool inaccurate(double weight, double noise) {
  constexpr double kLeastRatio = 1 / kProbabilityAccuracy;
  return !(kLeastRatio * kLeastRatio * noise < weight);
}
