#include "sweep.h"

#include <climits>

#include "traversal.h"

namespace gpuboson::sweep {
namespace {

constexpr double kSecondsPerRow = 0.2e-6;
constexpr double kTaskSeconds = 100e-6;  // of short sweeps, which share their memory
// Shorter sweeps are shared out whole, and cannot be stopped. In longer ones threads share a layer.
constexpr double kLongProducts = 2e8;
constexpr double kQuickProducts = 1e6;  // a sweep that is surely shorter is not even measured

// Does sweeps one after another, in the same memory.
class Sweeper {
 public:
  explicit Sweeper(const Sweeps& sweeps)
      : sweeps_(sweeps), minors_(sweeps.wanted != Wanted::kPermanent) {}

  // Lays out a sweep, and returns its cost.
  Traversal::Cost prepare(size_t index) {
    route_.plan(sweeps_, index);
    const double bound = route_.most_products();
    if (bound < kQuickProducts) return {bound / 4, 0};
    const Traversal::Cost near = near_.measure(minors_);
    const Traversal::Cost far = minors_ ? far_.measure(true) : Traversal::Cost{};
    return {near.products + far.products, near.states_held + far.states_held};
  }

  // Does a short sweep of this many `products`. Two `threads` take a pass each.
  void run_short(double products, int threads) {
    auto run = [&](size_t pass, int its_threads) {
      (pass == 0 ? near_ : far_).run(minors_, {its_threads, {}}, [](double) {});
    };
    if (minors_ && threads > 1) {
      parallel_for(2, products * kSecondsPerProduct, {2, {}},
                   [&](size_t pass, Aligned&) { run(pass, threads / 2); });
    } else {
      for (size_t pass = 0; pass <= size_t(minors_); ++pass) run(pass, threads);
    }
  }

  // Does a long one, and tells the team how far it has come after each step.
  void run_long(double products, const Team& team) {
    double done = 0;
    const Team within_step{team.threads, [&](double) { team.tick(done / products); }};
    auto on_step = [&](double more) { team.tick((done += more) / products); };
    near_.run(minors_, within_step, on_step);
    if (minors_) far_.run(true, within_step, on_step);
  }

  // Writes the results of the sweep that has just run.
  void write(Number* values, int64_t& exponent) {
    by_column_.assign(minors_ ? route_.capacity.size() : 1, {});
    if (!minors_) {
      by_column_[0] = near_.coefficient();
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
  // The coefficient of the state that lacks one photon of this column. Each state of the near rows
  // meets the state of the far rows that fills it up, which is at the same place from the end.
  Scaled meet(int column) const {
    const Traversal::Saved &near = near_.saved[column], &far = far_.saved[route_.last[column]];
    Value total{};
    for (int64_t i = 0; i < near.size && near.size == far.size; ++i) {
      const Value value = near_.store[near.start + i];
      total += Factor(value[0], value[1]).times(far_.store[far.start + far.size - 1 - i]);
    }
    return {{total[0], total[1]}, near.exponent + far.exponent};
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
  Traversal near_{route_, false}, far_{route_, true};
  std::vector<Scaled> by_column_;
};

}  // namespace

void run_all(const Sweeps& sweeps, double most_bytes, const Team& team, Number* values,
             int64_t* exponents) {
  if (sweeps.count == 0) return;
  const size_t width = sweeps.wanted == Wanted::kPermanent ? 1 : sweeps.column_count;
  const int threads_each = int(std::max<size_t>(1, team.threads / sweeps.count));
  const double most_states = most_bytes / sizeof(Value);
  Sweeper sweeper(sweeps);
  double seconds_each = kSecondsPerRow * sweeps.row_count;
  if (sweeps.count > 1) seconds_each += sweeper.prepare(0).products * kSecondsPerProduct;

  // Threads first share out the sweeps, and leave the long ones.
  std::vector<char> is_long(sweeps.count);
  std::atomic<size_t> long_count{0};
  const Team across{team.threads, [&](double done) { team.tick(long_count ? 0 : done); }};
  const size_t each = size_t(kTaskSeconds / seconds_each) + 1,
               tasks = (sweeps.count - 1) / each + 1;
  parallel_for(tasks, sweeps.count * seconds_each, across, [&](size_t task, Aligned&) {
    Sweeper own(sweeps);
    for (size_t index = task * each; index < std::min(sweeps.count, (task + 1) * each); ++index) {
      const Traversal::Cost cost = own.prepare(index);
      is_long[index] =
          cost.products > kLongProducts || cost.states_held * team.threads > most_states;
      if (is_long[index]) {
        ++long_count;
        continue;
      }
      own.run_short(cost.products, threads_each);
      own.write(values + index * width, exponents[index]);
    }
  });

  size_t finished = 0;
  const Team within{team.threads, [&](double done) { team.tick((finished + done) / long_count); }};
  for (size_t index = 0; index < sweeps.count; ++index) {
    if (!is_long[index]) continue;
    const Traversal::Cost cost = sweeper.prepare(index);
    if (cost.states_held > most_states) throw std::bad_alloc();
    sweeper.run_long(cost.products, within);
    sweeper.write(values + index * width, exponents[index]);
    ++finished;
  }
}

}  // namespace gpuboson::sweep
