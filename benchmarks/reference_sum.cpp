// Sums the minors by Glynn's formula in long double, as the reference for accuracy.py. It shares no
// code with the engines.
#include <cmath>
#include <complex>
#include <vector>

using Long = std::complex<long double>;

extern "C" void sum_minors(const std::complex<double>* a, const int* orders, int rows, int k,
                           std::complex<double>* out) {
  // The first rows give a table of partial v-vectors, and each choice of roots for the other rows
  // shifts that table. No v-vector is ever updated step by step, so rounding errors cannot build
  // up.
  auto add_rows = [&](int from, int to, long number, Long* v) {
    Long weight = 1;
    for (int i = from; i < to; number /= orders[i++]) {
      const Long z = std::polar(1.0L, 2 * std::acos(-1.0L) * (number % orders[i]) / orders[i]);
      weight *= z;
      for (int j = 0; j < k; ++j) v[j] += z * Long(a[i * k + j]);
    }
    return weight;
  };
  long length = 1, shifts = 1;
  int low = 0;
  for (; low < rows && length < 512; ++low) length *= orders[low];
  for (int i = low; i < rows; ++i) shifts *= orders[i];
  std::vector<Long> table(length * k), weights(length), total(k);
  for (long t = 0; t < length; ++t) weights[t] = add_rows(0, low, t, &table[t * k]);

#pragma omp parallel for
  for (long number = 0; number < shifts; ++number) {
    std::vector<Long> shift(k), before(k), sums(k);
    const Long weight = add_rows(low, rows, number, shift.data());
    for (long t = 0; t < length; ++t) {
      Long forward = weights[t], backward = weight;
      for (int j = 0; j < k; ++j) before[j] = forward, forward *= table[t * k + j] + shift[j];
      for (int j = k; j--;)
        sums[j] += before[j] * backward, backward *= table[t * k + j] + shift[j];
    }
#pragma omp critical
    for (int j = 0; j < k; ++j) total[j] += sums[j];
  }
  for (int j = 0; j < k; ++j) out[j] = std::complex<double>(total[j]);
}
