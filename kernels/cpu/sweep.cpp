// Runs a batch of sweeps, shares them among threads, and joins the two traversals of each.
#include "sweep.h"

#include <climits>

#include "traversal.h"

namespace gpuboson::sweep {
namespace {

constexpr double kSecondsPerRow = 0.2e-6;
// The length of one task of short sweeps, which run one after another in the same memory.
constexpr double kTaskSeconds = 100e-6;
// A sweep with fewer products is one task, and cannot be interrupted. In a longer sweep, the
// threads share each layer.
constexpr double kLongProducts = 2e8;
constexpr double kQuickProducts = 1e6;  // a sweep that surely has fewer is not even measured

// Does sweeps one after another, in the same memory.
class Sweeper {
 public:
  explicit Sweeper(const Sweeps& sweeps)
      : sweeps_(sweeps), minors_(sweeps.wanted != Wanted::kPermanent) {}

  // Lays out a sweep, and returns its cost.
  Traversal::Cost prepare(size_t index) {
    route_.plan(sweeps_, index);
    const double bound = route_.max_products();
    if (bound < kQuickProducts) return {bound / 4, 0};
    const Traversal::Cost forward = forward_.measure(minors_);
    const Traversal::Cost backward = minors_ ? backward_.measure(true) : Traversal::Cost{};
    return {forward.products + backward.products, forward.states_held + backward.states_held};
  }

  // Does a short sweep of this many `products`. With several `threads`, its two traversals run at
  // the same time.
  void run_short(double products, int threads) {
    auto run = [&](size_t direction, int traversal_threads) {
      (direction == 0 ? forward_ : backward_).run(minors_, {traversal_threads, {}}, [](double) {});
    };
    if (minors_ && threads > 1) {
      parallel_for(2, products * kSecondsPerProduct, {2, {}},
                   [&](size_t direction, Aligned&) { run(direction, threads / 2); });
    } else {
      for (size_t direction = 0; direction <= size_t(minors_); ++direction) run(direction, threads);
    }
  }

  // Does a long sweep, and reports its progress after each step.
  void run_long(double products, const Team& team) {
    double done = 0;
    const Team within_step{team.threads, [&](double) { team.tick(done / products); }};
    auto on_step = [&](double more) { team.tick((done += more) / products); };
    forward_.run(minors_, within_step, on_step);
    if (minors_) backward_.run(true, within_step, on_step);
  }

  // Writes the results of the sweep that has just run.
  void write(Number* values, int64_t& exponent) {
    by_column_.assign(minors_ ? route_.capacity.size() : 1, {});
    if (!minors_) {
      by_column_[0] = forward_.coefficient();
    } else {
      for (int column : route_.by_last) by_column_[column] = meet(column);
    }

    // A permanent is its coefficient times the factorial of each column's count. A minor lacks one
    // factor of that, which the sum over its equal columns makes up for.
    const Scaled common = factorials();
    int64_t highest = INT_MIN;
    for (size_t column = 0; column < by_column_.size(); ++column) {
      auto& [value, power] = by_column_[column];
      if (value == 0.0) continue;
      value *=
          common.value.real() / (sweeps_.wanted == Wanted::kMinors ? route_.capacity[column] : 1);
      highest = std::max(
          highest, power + std::ilogb(std::max(std::abs(value.real()), std::abs(value.imag()))));
    }
    exponent = highest == INT_MIN ? 0 : highest + common.exponent;
    for (int l = 0; l < (minors_ ? sweeps_.column_count : 1); ++l) {
      auto& [value, power] = by_column_[minors_ ? route_.column_of[l] : 0];
      values[l] = 0;
      if (value == 0.0) continue;
      const int shift = int(std::max<int64_t>(power - highest, -4000));
      values[l] = {std::ldexp(value.real(), shift), std::ldexp(value.imag(), shift)};
      if (sweeps_.wanted == Wanted::kRatios) value = 0;
    }
  }

 private:
  // Returns the coefficient of the state that lacks one photon of this column. Each state of the
  // forward traversal is multiplied by the state of the backward traversal that complements it,
  // which is at the same place counted from the end.
  Scaled meet(int column) const {
    const Traversal::Saved &forward = forward_.saved[column],
                           &backward = backward_.saved[route_.last[column]];
    Value total{};
    for (int64_t i = 0; i < forward.size && forward.size == backward.size; ++i) {
      const Value value = forward_.store[forward.start + i];
      total +=
          Factor(value[0], value[1]).times(backward_.store[backward.start + backward.size - 1 - i]);
    }
    return {{total[0], total[1]}, forward.exponent + backward.exponent};
  }

  Scaled factorials() const {
    double product = 1;
    int64_t exponent = 0;
    for (int column : route_.by_last)
      for (int count = 2; count <= route_.capacity[column]; ++count)
        if ((product *= count) > 0x1p64) product *= 0x1p-64, exponent += 64;
    return {product, exponent};
  }

  const Sweeps& sweeps_;
  const bool minors_;
  Route route_;
  Traversal forward_{route_, false}, backward_{route_, true};
  std::vector<Scaled> by_column_;
};

}  // namespace

void run_all(const Sweeps& sweeps, double max_bytes, const Team& team, Number* values,
             int64_t* exponents) {
  if (sweeps.count == 0) return;
  const size_t width = sweeps.wanted == Wanted::kPermanent ? 1 : sweeps.column_count;
  const int threads_each = int(std::max<size_t>(1, team.threads / sweeps.count));
  const double max_states = max_bytes / sizeof(Value);
  Sweeper sweeper(sweeps);
  double seconds_each = kSecondsPerRow * sweeps.row_count;
  if (sweeps.count > 1) seconds_each += sweeper.prepare(0).products * kSecondsPerProduct;

  // First the threads share out the short sweeps. The long ones are only marked, and follow below.
  std::vector<char> is_long(sweeps.count);
  std::atomic<size_t> long_count{0};
  const Team across{team.threads, [&](double done) { team.tick(long_count ? 0 : done); }};
  const size_t sweeps_per_task = size_t(kTaskSeconds / seconds_each) + 1,
               tasks = (sweeps.count - 1) / sweeps_per_task + 1;
  parallel_for(tasks, sweeps.count * seconds_each, across, [&](size_t task, Aligned&) {
    Sweeper task_sweeper(sweeps);
    for (size_t index = task * sweeps_per_task;
         index < std::min(sweeps.count, (task + 1) * sweeps_per_task); ++index) {
      const Traversal::Cost cost = task_sweeper.prepare(index);
      is_long[index] =
          cost.products > kLongProducts || cost.states_held * team.threads > max_states;
      if (is_long[index]) {
        ++long_count;
        continue;
      }
      task_sweeper.run_short(cost.products, threads_each);
      task_sweeper.write(values + index * width, exponents[index]);
    }
  });

  size_t finished = 0;
  const Team within{team.threads, [&](double done) { team.tick((finished + done) / long_count); }};
  for (size_t index = 0; index < sweeps.count; ++index) {
    if (!is_long[index]) continue;
    const Traversal::Cost cost = sweeper.prepare(index);
    if (cost.states_held > max_states) throw std::bad_alloc();
    sweeper.run_long(cost.products, within);
    sweeper.write(values + index * width, exponents[index]);
    ++finished;
  }
}

}  // namespace gpuboson::sweep
