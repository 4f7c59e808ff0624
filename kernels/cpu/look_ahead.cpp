// Prepares the look-ahead sums of a batch of shots, and expands them into each stage's minors.
#include "look_ahead.h"

namespace gpuboson {
namespace {

#include "../arithmetic.h"
#include "moments.h"

using Scalar = Complex<double>;

Scalar entry_of(const Columns& matrix, int mode, int column) {
  const double* entry = matrix.entry(mode, column);
  return {entry[0], entry[kRadix]};
}

// The look-ahead sums of a stage group. Each is over a shot's matrix, which is balanced and
// transposed, with its last column first.
class LookAheadSums : public Problems {
 public:
  LookAheadSums(const Columns& matrix, const Shots& shots, const StageGroup& group, bool float32)
      : matrix_(matrix), shots_(shots), group_(group), float32_(float32) {}

  void describe(size_t, Problem& problem) const override {
    Sum& sum = problem.sum;
    sum.rows = group_.columns, sum.columns = group_.rows, sum.depth = group_.depth();
    sum.minors = false, sum.float32 = float32_;
    for (int i = 0; i < sum.rows; ++i) sum.order[i] = i == 0 ? 1 : 2;
    problem.start = 0, problem.stop = count_terms(sum);
  }

  const Number* gather(size_t shot, const Problem&, Number* buffer) const override {
    double scales[kMaxRows + 1];
    balance(shot, reinterpret_cast<Scalar*>(buffer), scales);
    return buffer;
  }

  // Scales the rows, the columns and the rows again towards norm 1, so that the terms cancel
  // little. Writes the sum's matrix, and the `scales` that undo this.
  void balance(size_t shot, Scalar* transposed, double* scales) const {
    const int rows = group_.rows, k = group_.columns;
    const int32_t* modes = group_.modes + shot * rows;
    const int32_t* columns = shots_.columns + shot * shots_.photons;
    auto column = [&](int l) { return transposed + (l + 1 < k ? l + 1 : 0) * rows; };
    double gains[kMaxRows] = {}, weights[kMaxRows] = {};  // one for each row

    for (int l = 0; l < k; ++l)
      for (int i = 0; i < rows; ++i)
        gains[i] += squared_modulus(column(l)[i] = entry_of(matrix_, modes[i], columns[l]));
    for (int i = 0; i < rows; ++i) gains[i] = 1 / gains[i];

    for (int l = 0; l < k; ++l) {
      Scalar* entries = column(l);
      double weight = 0;
      for (int i = 0; i < rows; ++i) weight += squared_modulus(entries[i]) * gains[i];
      scales[l] = std::sqrt(std::max(weight, kLeastColumnWeight));
      const double gain = 1 / scales[l];
      for (int i = 0; i < rows; ++i)
        weights[i] += squared_modulus(entries[i] = scaled(entries[i], gain));
    }

    scales[k] = std::ldexp(1.0, 1 - k);  // 1 / the number of terms
    for (int i = 0; i < rows; ++i) {
      const double norm = std::sqrt(weights[i]), gain = 1 / norm;
      scales[k] *= norm;
      for (int l = 0; l < k; ++l) transposed[l * rows + i] = scaled(transposed[l * rows + i], gain);
    }
  }

 private:
  const Columns& matrix_;
  const Shots& shots_;
  const StageGroup& group_;
  const bool float32_;
};

// A complex number as one vector, and another laid out to multiply it.
typedef double Parts __attribute__((vector_size(16), aligned(8), may_alias));

struct Factor {
  Parts re, im;

  GB_INLINE Parts operator*(Parts x) const { return re * x + im * Parts{x[1], x[0]}; }
};

// The Laplace expansion along one more `row`. For each set of kSize among k columns, `table` has
// the permanent without those columns. This adds to `out` the permanents for the sets with one
// column fewer. The sets whose last column is l lie together, in the order of the smaller sets of
// the columns before l.
template <int kSize>
GB_INLINE void expand(const Parts* table, int k, const Factor* row, Parts* out) {
  for (int l = kSize - 1; l < k; ++l) {
    const Parts* with_l = table + choose(l, kSize);
    const Factor entry = row[l];
    const int count = choose(l, kSize - 1);
    if constexpr (kSize == 2) {
      Parts total = out[l];
      for (int i = 0; i < l; ++i) out[i] += entry * with_l[i], total += row[i] * with_l[i];
      out[l] = total;
    } else {
      for (int i = 0; i < count; ++i) out[i] += entry * with_l[i];
      expand<kSize - 1>(with_l, l, row, out + count);
    }
  }
}

// Returns 1 / sqrt(mu) for sorted modes, where mu is the product of their occupations' factorials.
double inverse_root_of_mu(const int32_t* modes, int count) {
  double mu = 1;
  for (int i = 1, occupation = 1; i < count; ++i)
    mu *= occupation = modes[i] == modes[i - 1] ? occupation + 1 : 1;
  return 1 / std::sqrt(mu);
}

}  // namespace

void sum_look_ahead(const Isa& isa, const Columns& matrix, const Shots& shots, size_t count,
                    const StageGroup& group, bool float32, const Team& team) {
  const LookAheadSums sums(matrix, shots, group, float32);
  add_up_moments(isa, sums, count, team, group.sums);
  const int entries = group.rows * group.columns;
  parallel_blocks(count, entries * 4e-9, team, [&](size_t first, size_t last, Aligned& scratch) {
    auto* buffer = static_cast<Scalar*>(scratch.reserve(entries * sizeof(Scalar)));
    for (size_t shot = first; shot < last; ++shot)
      sums.balance(shot, buffer, group.scales + shot * (group.columns + 1));
  });
}

void look_ahead_minors(const Columns& matrix, const Shots& shots, size_t count,
                       const StageGroup& group, int k, const double* noise, double rounding,
                       const Team& team, Number* minors, double* errors) {
  // Stage k needs only the sets that hold all the columns after the k-th. These come last in the
  // table, where they are laid out as the sets of `size` among k columns.
  const int size = k - group.rows;
  const size_t width = moments_width(group.columns, group.depth());
  const size_t skipped = choose(group.columns, group.depth()) - choose(k, size);
  size_t table_entries = 0;
  for (int smaller = 1; smaller < size; ++smaller) table_entries += choose(k, smaller);

  auto expand_shot = [&](size_t shot, Parts* next) {
    const int32_t* modes = shots.modes + shot * shots.photons;
    const int32_t* columns = shots.columns + shot * shots.photons;
    const int32_t* earlier = group.modes + shot * group.rows;
    const double* scales = group.scales + shot * (group.columns + 1);
    int32_t new_modes[kMaxRows];
    std::set_difference(modes, modes + k - 1, earlier, earlier + group.rows, new_modes);

    const Parts* table = reinterpret_cast<const Parts*>(group.sums) + shot * width + skipped;
    double growth[kMaxRows];  // the factor by which each minor's squared error grows
    std::fill_n(growth, k, 1.0);
    for (size_t i = 0; i < table_entries; ++i) next[i] = Parts{};
    for (int lacking = size; lacking > 1; --lacking) {
      Factor row[kMaxRows];
      double squares[kMaxRows], weight = 0;
      for (int l = 0; l < k; ++l) {
        const Scalar entry =
            scaled(entry_of(matrix, new_modes[lacking - 2], columns[l]), 1 / scales[l]);
        row[l] = {Parts{entry.re, entry.re}, Parts{-entry.im, entry.im}};
        weight += squares[l] = squared_modulus(entry);
      }
      for (int l = 0; l < k; ++l) growth[l] *= weight - squares[l];
      static_assert(kMaxDepth == 4);
      if (lacking == 2) expand<2>(table, k, row, next);
      if (lacking == 3) expand<3>(table, k, row, next);
      if (lacking == 4) expand<4>(table, k, row, next);
      table = next;
      next += choose(k, lacking - 1);
    }

    const Scalar* permanents = reinterpret_cast<const Scalar*>(table);
    double common = scales[group.columns] * inverse_root_of_mu(modes, k - 1), largest = 0;
    for (int l = 0; l < k; ++l)
      common *= scales[l], largest = std::max(largest, squared_modulus(permanents[l]));
    for (int l = 0; l < k; ++l) {
      const double scale = common / scales[l];
      minors[shot * k + l] = {permanents[l].re * scale, permanents[l].im * scale};
      errors[shot * k + l] =
          (noise[shot] * growth[l] + rounding * rounding * largest) * scale * scale;
    }
  };
  const double seconds_each = 200e-9 + 1e-9 * size * choose(k, size);
  parallel_blocks(count, seconds_each, team, [&](size_t first, size_t last, Aligned& scratch) {
    auto* tables = static_cast<Parts*>(scratch.reserve((table_entries + 1) * sizeof(Parts)));
    for (size_t shot = first; shot < last; ++shot) expand_shot(shot, tables);
  });
}

}  // namespace gpuboson
