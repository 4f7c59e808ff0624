// Runs the steps of Algorithm B for a batch of shots, and shares them among threads.
#include "interferometer.h"

#include <array>
#include <numeric>
#include <stdexcept>

#include "dispatch.h"

namespace gpuboson {
namespace {

#include "../arithmetic.h"
#include "../self_check.h"
#include "../uncertain_draws.h"
#include "arena.h"

constexpr double kSecondsPerEntry = 0.3e-9;  // what a draw spends on one entry of the matrix
// A term of plain_walk.h takes about this many times as long as one of the other walks.
constexpr double kMostGrowth = 2.0;

double squared(Number x) { return x.real() * x.real() + x.imag() * x.imag(); }

// Returns the factor sqrt(s!) / s^(s/2) that a row of multiplicity s gives to Per / sqrt(mu). Here
// mu is the product of the factorials of the modes' occupations.
double row_factor(int s) {
  static const auto table = [] {
    std::array<double, kMaxPhotons + 1> factors{};
    for (int count = 1; count <= kMaxPhotons; ++count) {
      long double ratio = 1;
      for (int i = 1; i <= count; ++i) ratio *= static_cast<long double>(i) / count;
      factors[count] = double(std::sqrt(ratio));
    }
    return factors;
  }();
  return table[s];
}

// The rows of a sum: the distinct modes among sorted ones, least repeated first.
struct Rows {
  int size = 0;
  int mode[kMaxRows], repeats[kMaxRows];
  int missing_mu = 1;  // the modes' mu, divided by the product of the factorials of `repeats`

  Rows(const int32_t* modes, int count) {
    for (int from = 0, to = 0; from < count; from = to) {
      while (to < count && modes[to] == modes[from]) ++to;
      if (size == kMaxRows) throw std::invalid_argument("the sum has more than 2^62 terms");
      insert(size++, modes[from], to - from);
    }
    if (size <= kInnerSigns || repeats[kInnerSigns] > 1) split_repeats();
  }

 private:
  // Puts a row in its place among the first `count`.
  void insert(int count, int new_mode, int times) {
    int at = count;
    for (; at > 0 && repeats[at - 1] > times; --at)
      mode[at] = mode[at - 1], repeats[at] = repeats[at - 1];
    mode[at] = new_mode, repeats[at] = times;
  }

  // The fast walks need kInnerSigns + 1 rows that occur once. This makes them, by giving photons of
  // the least repeated modes rows of their own, unless that makes the sum too much longer.
  void split_repeats() {
    Rows split = *this;
    double growth = 1;
    for (int i = 0; i <= kInnerSigns; ++i) {
      if (i == split.size || split.size == kMaxRows) return;
      const int times = split.repeats[i], its_mode = split.mode[i];
      if (times == 1) continue;
      growth *= i == 0 ? times : 2.0 * times / (times + 1);
      if (growth > kMostGrowth) return;
      split.missing_mu *= times;
      --split.repeats[i];
      split.insert(split.size++, its_mode, 1);
    }
    *this = split;
  }
};

// The sums of Glynn's formula for stage k, one for each shot. A sum's rows are the distinct modes
// drawn so far, each scaled by the square root of its multiplicity.
class Stage : public Problems {
 public:
  Stage(const Columns& matrix, const Shots& shots, int k, bool minors)
      : matrix_(matrix), shots_(shots), k_(k), minors_(minors) {}

  void describe(size_t shot, Problem& problem) const override {
    const Rows rows = rows_of(shot);
    Sum& sum = problem.sum;
    sum.rows = rows.size, sum.columns = k_, sum.depth = 0;
    sum.minors = minors_, sum.float32 = false;
    for (int i = 0; i < rows.size; ++i) sum.order[i] = i == 0 ? 1 : rows.repeats[i] + 1;
    sum.check_columns = count_check_columns(sum);
    problem.start = 0, problem.stop = count_terms(sum);
  }

  const Number* gather(size_t shot, const Problem&, Number* buffer) const override {
    copy_rows(shot, buffer);
    return buffer;
  }

  // Writes the shot's (rows, k) matrix, and returns its number of rows.
  int copy_rows(size_t shot, Number* buffer) const {
    const Rows rows = rows_of(shot);
    const int32_t* columns = shots_.columns + shot * shots_.photons;
    for (int i = 0; i < rows.size; ++i) {
      const double radius = rows.repeats[i] == 1 ? 1 : std::sqrt(double(rows.repeats[i]));
      for (int l = 0; l < k_; ++l) {
        const double* entry = matrix_.entry(rows.mode[i], columns[l]);
        buffer[i * k_ + l] = {radius * entry[0], radius * entry[kRadix]};
      }
    }
    return rows.size;
  }

  // Writes each shot's minors, or its permanent, divided by sqrt(mu) of its rows. They are NaN if
  // the sum fails its self-check.
  void evaluate(const Isa& isa, size_t count, const Team& team, Number* out) const {
    const int results = minors_ ? k_ : 1, width = results + kCheckWidth;
    std::vector<Number> sums(count * width);
    add_up(isa, *this, count, width, team, sums.data());
    parallel_blocks(count, k_ * 5e-9, team, [&](size_t first, size_t last, Aligned& scratch) {
      for (size_t shot = first; shot < last; ++shot) {
        const Number* own = &sums[shot * width];
        const bool passes = passes_own_check(shot, own + results, 0, 0, scratch);
        const double scale = passes ? factor(shot) : NAN;
        for (int l = 0; l < results; ++l) out[shot * results + l] = own[l] * scale;
      }
    });
  }

 protected:
  // Judges the shot's check sum and check squares, which are `numbers`. A sum in float32 also has
  // the `rounding` of a term and the squared `size` of its minors. In double both are 0.
  bool passes_own_check(size_t shot, const Number* numbers, double rounding, double size,
                        Aligned& scratch) const {
    const Complex<double> check{numbers[0].real(), numbers[0].imag()};
    const double squares = numbers[1].real() + size;
    auto tolerance = [&](double terms) {
      return rounding ? rounding : double_tolerance(k_, terms);
    };
    // Nearly every sum passes without the floor, for which its matrix must be gathered again.
    if (passes_check(check, squares, 0, 0, 0, tolerance(0))) return true;
    Problem problem;
    describe(shot, problem);
    const Sum& sum = problem.sum;
    const Number* a = gather(shot, problem,
                             static_cast<Number*>(scratch.reserve(sum.rows * k_ * sizeof(Number))));
    double squared_norms = 1;
    for (int l = 0; l < sum.check_columns; ++l) {
      double of_column = 0;
      for (int i = 0; i < sum.rows; ++i) of_column += squared(a[i * k_ + l]);
      squared_norms *= of_column;
    }
    const double terms = double(problem.stop);
    return passes_check(check, squares, squared_norms, sum.check_columns, terms, tolerance(terms));
  }

  // Returns the factor that turns the sum of all the shot's terms into Per / sqrt(mu).
  double factor(size_t shot) const {
    const Rows rows = rows_of(shot);
    double product = row_factor(rows.repeats[0]) / std::sqrt(rows.missing_mu);
    for (int i = 1; i < rows.size; ++i)
      product *= row_factor(rows.repeats[i]) / (rows.repeats[i] + 1);
    return product;
  }

  Rows rows_of(size_t shot) const { return {shots_.modes + shot * shots_.photons, k_ - minors_}; }

  const Columns& matrix_;
  const Shots& shots_;
  const int k_;
  const bool minors_;
};

// The minors of a stage with products in float32, for which the columns are scaled to norm 1.
class Float32Stage : public Stage {
 public:
  Float32Stage(const Columns& matrix, const Shots& shots, int k) : Stage(matrix, shots, k, true) {}

  void describe(size_t shot, Problem& problem) const override {
    Stage::describe(shot, problem);
    problem.sum.float32 = true;
  }

  const Number* gather(size_t shot, const Problem&, Number* buffer) const override {
    double inverse_norms[kMaxRows];
    const int rows = copy_with_norms(shot, buffer, inverse_norms);
    for (int l = 0; l < k_; ++l) inverse_norms[l] = inverse_norms[l] > 0 ? 1 / inverse_norms[l] : 0;
    for (int i = 0; i < rows; ++i)
      for (int l = 0; l < k_; ++l) buffer[i * k_ + l] *= inverse_norms[l];
    return buffer;
  }

  // Turns the `sums` of a shot's walks into its minors and their squared errors. They are NaN if the
  // sum fails its self-check.
  void rescale(size_t shot, const Number* sums, double rounding, Aligned& scratch, Number* out,
               double* errors) const {
    double norms[kMaxRows];
    copy_with_norms(shot, static_cast<Number*>(scratch.reserve(k_ * k_ * sizeof(Number))), norms);
    Problem problem;
    describe(shot, problem);
    const double size = squared_size(reinterpret_cast<const Complex<double>*>(sums), k_,
                                     sums[k_].real(), double(problem.stop));
    const bool passes = passes_own_check(shot, sums + k_ + 1, rounding, size, scratch);
    const double common = passes ? factor(shot) : NAN;
    for (int l = 0; l < k_; ++l) {
      double scale = common;
      for (int j = 0; j < k_; ++j) scale *= j == l ? 1 : norms[j];
      out[l] = sums[l] * scale;
      errors[l] = rounding * rounding * size * scale * scale;
    }
  }

 private:
  int copy_with_norms(size_t shot, Number* buffer, double* norms) const {
    const int rows = copy_rows(shot, buffer);
    std::fill_n(norms, k_, 0.0);
    for (int i = 0; i < rows; ++i)
      for (int l = 0; l < k_; ++l) norms[l] += squared(buffer[i * k_ + l]);
    for (int l = 0; l < k_; ++l) norms[l] = std::sqrt(norms[l]);
    return rows;
  }
};

}  // namespace

Interferometer::Interferometer(const Isa& isa, const Number* matrix, int modes, int columns)
    : isa_(isa), columns_(columns) {
  const int groups = (modes + kRadix - 1) / kRadix;
  int levels = 1;
  for (long reach = kRadix; reach < modes; reach *= kRadix) ++levels;
  if (modes < 1 || levels > kMaxLevels) throw std::invalid_argument("modes out of range");

  const size_t size = size_t(columns) * groups * 2 * kRadix;
  double* data = static_cast<double*>(memory_.reserve(size * sizeof(double)));
  matrix_ = {modes, groups, levels, data};
  // One group of one column is written at a time, so that a wide matrix is read from the cache.
  for (int first = 0; first < modes; first += kRadix)
    for (int column = 0; column < columns; ++column) {
      double* group = const_cast<double*>(matrix_.entry(first, column));
      for (int i = 0; i < kRadix; ++i) {
        const Number entry = first + i < modes ? matrix[size_t(first + i) * columns + column] : 0;
        group[i] = entry.real(), group[kRadix + i] = entry.imag();
      }
    }
}

void Interferometer::permute_shot(const Shots& shots, size_t shot) const {
  const size_t n = shots.photons, stride = 1 + levels();
  int32_t* columns = shots.columns + shot * n;
  for (int i = 1; i < shots.photons; ++i)
    std::swap(columns[i], columns[int(shots.uniforms[(shot * n + i) * stride] * (i + 1))]);
}

void Interferometer::permute(const Shots& shots, size_t count, const Team& team) const {
  parallel_blocks(count, (shots.photons + 1) * 2e-9, team,
                  [&](size_t first, size_t last, Aligned&) {
                    for (size_t shot = first; shot < last; ++shot) permute_shot(shots, shot);
                  });
}

double Interferometer::small_stages_seconds(int stages) const {
  return stages * (30e-9 + kSecondsPerEntry * stages * modes() / 2 + 0.1e-9 * (1 << stages));
}

void Interferometer::small_stages(const Shots& shots, size_t count, int stages,
                                  const Team& team) const {
  const size_t bytes = isa_.small_scratch(matrix_, stages);
  parallel_blocks(count, small_stages_seconds(stages), team,
                  [&](size_t first, size_t last, Aligned& scratch) {
                    isa_.small_stages(matrix_, shots, first, last, stages, scratch.reserve(bytes));
                  });
}

void Interferometer::short_trials(const ShortTrials& wanted, const Trials& trials,
                                  const Team& team) const {
  const int width = wanted.sources, most = std::min(wanted.most_photons, width);
  const double seconds_each = small_stages_seconds(most) + 2e-9 * (width + 1);
  const Isa& isa = isa_for(isa_, wanted.count * seconds_each);
  const size_t table_bytes = isa.small_scratch(matrix_, most), per_stage = 1 + levels();

  auto run_block = [&](size_t first, size_t last, Aligned& scratch) {
    const size_t size = last - first;
    Arena arena{static_cast<char*>(
        scratch.reserve(table_bytes + 512 + size * (most + 2) * (per_stage + 2) * sizeof(double)))};
    void* table = arena.take<char>(table_bytes);
    double* uniforms = arena.take<double>(size * most * per_stage);
    double* probabilities = arena.take<double>(size);
    int32_t* columns = arena.take<int32_t>(size * most + 1);
    int32_t* modes = arena.take<int32_t>(size * most);
    int32_t* photons = arena.take<int32_t>(size);
    int32_t* members = arena.take<int32_t>(size + 1);

    std::fill_n(wanted.modes + first * width, size * width, kNowhere);
    for (size_t i = 0; i < size; ++i) {
      const bool* present = wanted.present ? wanted.present + (first + i) * width : nullptr;
      photons[i] = present ? std::accumulate(present, present + width, 0) : width;
      wanted.probabilities[first + i] = photons[i] > most ? NAN : 1;
    }
    // The lanes of a vector need equally many photons, so each number has its turn.
    for (int n = wanted.present ? 1 : width; n <= most; ++n) {
      size_t count = 0;
      for (size_t i = 0; i < size; ++i) members[count] = int32_t(i), count += photons[i] == n;
      const Shots shots{n, columns, uniforms, modes, probabilities};
      isa.uniforms(trials, first, members, count, kPurposeStages, n * per_stage, uniforms);
      for (size_t shot = 0; shot < count; ++shot) {
        const size_t trial = first + members[shot];
        const int32_t* own = wanted.columns + trial * wanted.column_stride;
        int32_t* next = columns + shot * n;
        for (int i = 0; i < width; ++i)
          *next = own[i], next += !wanted.present || wanted.present[trial * width + i];
        permute_shot(shots, shot);
      }
      if (count) isa.small_stages(matrix_, shots, 0, count, n, table);
      for (size_t shot = 0; shot < count; ++shot) {
        const size_t trial = first + members[shot];
        for (int i = 0; i < n; ++i) wanted.modes[trial * width + i] = modes[shot * n + i];
        wanted.probabilities[trial] = probabilities[shot];
      }
    }
  };
  // With unequal numbers of photons, a block needs more trials to fill the lanes at each number.
  const size_t least_block = wanted.present ? 512 : 16;
  parallel_blocks(wanted.count, seconds_each, team, run_block, least_block);
}

void Interferometer::minors(const Shots& shots, size_t count, int k, const Team& team,
                            Number* out) const {
  if (k == 1) {
    std::fill_n(out, count, Number{1});
    return;
  }
  Stage(matrix_, shots, k, true).evaluate(isa_, count, team, out);
}

void Interferometer::float32_minors(const Shots& shots, size_t count, int k, double rounding,
                                    const Team& team, Number* out, double* errors) const {
  const Float32Stage stage(matrix_, shots, k);
  const int width = k + 1 + kCheckWidth;
  std::vector<Number> sums(count * width);
  add_up(isa_, stage, count, width, team, sums.data());
  parallel_blocks(count, k * k * 5e-9, team, [&](size_t first, size_t last, Aligned& scratch) {
    for (size_t shot = first; shot < last; ++shot)
      stage.rescale(shot, &sums[shot * width], rounding, scratch, out + shot * k,
                    errors + shot * k);
  });
}

void Interferometer::flag_uncertain_draws(const Shots& shots, size_t count, int k,
                                          const Number* minors, const double* errors,
                                          const Team& team, bool* out) const {
  const size_t bytes = isa_.draw_scratch(matrix_);
  parallel_blocks(count, 100e-9 + 2 * kSecondsPerEntry * k * modes(), team,
                  [&](size_t first, size_t last, Aligned& scratch) {
                    for (size_t shot = first; shot < last; ++shot)
                      out[shot] =
                          isa_.is_uncertain(matrix_, shots, shot, k,
                                            reinterpret_cast<const double*>(minors + shot * k),
                                            errors + shot * k, scratch.reserve(bytes));
                  });
}

void Interferometer::permanents(const Shots& shots, size_t count, const Team& team,
                                Number* out) const {
  Stage(matrix_, shots, shots.photons, false).evaluate(isa_, count, team, out);
}

void Interferometer::draw(const Shots& shots, size_t count, int k, const Number* minors,
                          const Team& team) const {
  const size_t bytes = isa_.draw_scratch(matrix_);
  parallel_blocks(count, 50e-9 + kSecondsPerEntry * k * modes(), team,
                  [&](size_t first, size_t last, Aligned& scratch) {
                    for (size_t shot = first; shot < last; ++shot)
                      isa_.draw(matrix_, shots, shot, k,
                                reinterpret_cast<const double*>(minors + shot * k),
                                scratch.reserve(bytes));
                  });
}

}  // namespace gpuboson
