#include "sweep.h"

#include <climits>

#include "layer.h"
#include "route.h"

namespace gpuboson::sweep {
namespace {

constexpr double kSecondsPerProduct = 1.5e-9, kSecondsPerRow = 0.2e-6;
constexpr double kTaskSeconds = 100e-6;    // of short sweeps, which share their memory
constexpr int64_t kChunkStates = 1 << 12;  // 64 kB: what a thread takes of a layer at a time
// Shorter sweeps are shared out whole, and cannot be stopped. In longer ones threads share a layer.
constexpr double kLongProducts = 2e8;
constexpr double kQuickProducts = 1e6;  // a sweep that is surely shorter is not even measured

// A number as value * 2^exponent.
struct Scaled {
  Number value;
  int64_t exponent;
};

// Calls run(from, to) on ranges that cover [0, size). Each state costs this many products.
template <class Run>
void in_chunks(int64_t size, int products, const Team& team, Run run) {
  if (size > kChunkStates) {
    parallel_for((size + kChunkStates - 1) / kChunkStates, size * kSecondsPerProduct * products,
                 team, [&](int64_t chunk, Aligned&) {
                   run(chunk * kChunkStates, std::min(size, (chunk + 1) * kChunkStates));
                 });
  } else if (size > 0) {
    run(0, size);
  }
}

// Multiplies the rows of a route together, from one end. For the minors it saves, wherever a column
// has had its last row, the layer that the pass from the other end will meet.
class Pass {
 public:
  struct Saved {
    size_t start = 0;
    int64_t size = 0, exponent = 0;
  };
  struct Cost {
    double products = 0, states_held = 0;
  };

  // From the near end: by column, the states that lack one of its photons. From the far end: by
  // step, all states of the later rows. They are in `store`.
  std::vector<Saved> saved;
  std::vector<Value> store;

  Pass(const Route& route, bool backward) : route_(route), backward_(backward) {}

  // Counts what `run` would do, without doing it.
  Cost measure(bool minors) {
    Cost cost;
    double widest = 0;
    start();
    for (int step = first_step(); takes(step); step += backward_ ? -1 : 1) {
      open(step);
      ++degree_;
      cost.products += 0.5 * layout_.size(degree_) * layout_.width();
      widest = std::max<double>(widest, layout_.size(degree_));
      const int closed = close(step);
      if (minors)
        cost.states_held += backward_ ? saves_before(step) * layout_.size(degree_)
                                      : closed * layout_.size(degree_ + 1);
    }
    to_store_ = cost.states_held;
    cost.states_held += 2 * widest;
    return cost;
  }

  // Takes the steps. `on_step` is told the products of each.
  template <class OnStep>
  void run(bool minors, const Team& team, OnStep on_step) {
    start();
    values_.assign(1, Value{1, 0});
    size_ = 1, exponent_ = 0;
    saved.assign(backward_ ? route_.end_step : route_.capacity.size(), {});
    store.clear();
    store.reserve(size_t(std::exchange(to_store_, 0)));
    if (backward_) save_layer(route_.end_step - 1);

    for (int step = first_step(); takes(step) && size_ > 0; step += backward_ ? -1 : 1) {
      if (open(step)) widen(team);
      multiply(step, team);
      on_step(0.5 * size_ * layout_.width());
      if (close(step)) {
        if (minors && !backward_) save_lacking(team);
        narrow(team);
      }
      rescale();
      if (backward_ && saves_before(step)) save_layer(step - 1);
    }
  }

  // After `run` from the near end: the coefficient of the state in which every column is full.
  Scaled coefficient() const {
    return {size_ > 0 ? Number(values_[0][0], values_[0][1]) : 0, exponent_};
  }

 private:
  int first_step() const { return backward_ ? route_.end_step - 1 : route_.first_step; }

  // The pass from the far end is not needed past the first step at which a column closes.
  bool takes(int step) const {
    return backward_ ? step > route_.last[route_.by_last.front()] : step < route_.end_step;
  }

  bool saves_before(int step) const {
    const std::vector<int>& columns = route_.by_last;
    return opened_ < columns.size() && route_.last[columns.rbegin()[opened_]] == step - 1;
  }

  void start() {
    layout_.columns.clear();
    layout_.count_states(route_.capacity);
    degree_ = 0, opened_ = 0;
  }

  // Adds the columns that this step is the first to use, and keeps the old layout as `other_`.
  bool open(int step) {
    const std::vector<int>& columns = backward_ ? route_.by_last : route_.by_first;
    auto next = [&] { return backward_ ? columns.rbegin()[opened_] : columns[opened_]; };
    auto is_due = [&] { return opened_ < columns.size() && opening_step(next()) == step; };
    if (!is_due()) return false;
    std::swap(layout_, other_);
    std::vector<int>& now = layout_.columns = other_.columns;
    auto closes_later = [&](int a, int b) { return route_.closes_later(a, b); };
    for (; is_due(); ++opened_)
      now.insert(std::upper_bound(now.begin(), now.end(), next(), closes_later), next());
    layout_.count_states(route_.capacity);
    held_.clear();
    for (int column : now) held_.push_back(opening_step(column) == step ? 0 : Embedding::kFree);
    return true;
  }

  // Drops the columns that this step is the last to use, likewise. Returns how many there are.
  int close(int step) {
    auto is_due = [&](int column) { return closing_step(column) == step; };
    if (std::none_of(layout_.columns.begin(), layout_.columns.end(), is_due)) return 0;
    std::swap(layout_, other_);
    layout_.columns.clear(), held_.clear();
    for (int column : other_.columns) {
      held_.push_back(is_due(column) ? route_.capacity[column] : Embedding::kFree);
      if (is_due(column)) {
        degree_ -= route_.capacity[column];
      } else {
        layout_.columns.push_back(column);
      }
    }
    layout_.count_states(route_.capacity);
    return other_.width() - layout_.width();
  }

  int opening_step(int column) const { return (backward_ ? route_.last : route_.first)[column]; }
  int closing_step(int column) const { return (backward_ ? route_.first : route_.last)[column]; }

  // Returns room for the next layer. `adopt` then makes it the present one.
  Value* room() {
    const size_t size = layout_.size(degree_);
    if (spare_.size() < size) spare_ = std::vector<Value>(), spare_.resize(size);
    return spare_.data();
  }

  void adopt() {
    values_.swap(spare_);
    size_ = layout_.size(degree_);
  }

  // After `open`: moves the states to their places in the wider layout.
  void widen(const Team& team) {
    Value* out = room();
    std::fill_n(out, layout_.size(degree_), Value{});
    in_chunks(size_, 4, team, [&](int64_t from, int64_t to) {
      Embedding{layout_, other_, held_}.for_runs(degree_, from, to,
                                                 [&](int64_t wide, int64_t narrow, int64_t length) {
                                                   for (int64_t i = 0; i < length; ++i)
                                                     out[wide + i] = values_[narrow + i];
                                                 });
    });
    adopt();
  }

  void multiply(int step, const Team& team) {
    by_column_.resize(route_.capacity.size());
    for (int column : layout_.columns) by_column_[column] = {};
    for (size_t at = route_.entry_starts[step]; at < route_.entry_starts[step + 1]; ++at) {
      const auto& [column, value] = route_.entries[at];
      by_column_[column] = {value.real(), value.imag()};
    }
    row_.clear();
    for (int column : layout_.columns) row_.push_back(by_column_[column]);

    ++degree_;
    Value* out = room();
    in_chunks(layout_.size(degree_), layout_.width(), team, [&](int64_t from, int64_t to) {
      std::fill(out + from, out + to, Value{});
      add_product(layout_, row_.data(), layout_.width(), degree_, values_.data(), out, from, to);
    });
    adopt();
  }

  // After `close`: copies the states in which the closed columns have the counts in `held_`.
  void copy_held(int degree, Value* out, const Team& team) const {
    in_chunks(layout_.size(degree), 4, team, [&](int64_t from, int64_t to) {
      Embedding{other_, layout_, held_}.for_runs(degree, from, to,
                                                 [&](int64_t wide, int64_t narrow, int64_t length) {
                                                   for (int64_t i = 0; i < length; ++i)
                                                     out[narrow + i] = values_[wide + i];
                                                 });
    });
  }

  void narrow(const Team& team) {
    copy_held(degree_, room(), team);
    adopt();
  }

  void save_lacking(const Team& team) {
    for (int place = 0; place < other_.width(); ++place) {
      if (held_[place] == Embedding::kFree) continue;
      const Saved& layer =
          saved[other_.columns[place]] = {store.size(), layout_.size(degree_ + 1), exponent_};
      store.resize(layer.start + layer.size);
      --held_[place];
      copy_held(degree_ + 1, store.data() + layer.start, team);
      ++held_[place];
    }
  }

  void save_layer(int step) {
    saved[step] = {store.size(), size_, exponent_};
    store.insert(store.end(), values_.begin(), values_.begin() + size_);
  }

  // Keeps the largest state near 1, by a power of two, so that nothing is rounded.
  void rescale() {
    double most_re = 0, most_im = 0;
    for (int64_t i = 0; i < size_; ++i) {
      most_re = std::max(most_re, std::abs(values_[i][0]));
      most_im = std::max(most_im, std::abs(values_[i][1]));
    }
    const double most = std::max(most_re, most_im);
    if (most == 0 || (most > 0x1p-16 && most < 0x1p16)) return;
    const int shift = std::max(std::ilogb(most), -1000);
    const double factor = std::ldexp(1.0, -shift);
    for (int64_t i = 0; i < size_; ++i) values_[i] *= factor;
    exponent_ += shift;
  }

  const Route& route_;
  const bool backward_;
  size_t opened_ = 0;  // columns, so far
  double to_store_ = 0;

  Layout layout_, other_;
  std::vector<int> held_;  // relates the two: see Embedding
  int degree_ = 0;
  std::vector<Value> values_, spare_;  // the layer is the first `size_` values, times 2^exponent_
  int64_t size_ = 0, exponent_ = 0;
  std::vector<Factor> row_, by_column_;
};

// Does sweeps one after another, in the same memory.
class Sweeper {
 public:
  explicit Sweeper(const Sweeps& sweeps)
      : sweeps_(sweeps), minors_(sweeps.wanted != Wanted::kPermanent) {}

  // Lays out a sweep, and returns its cost.
  Pass::Cost prepare(size_t index) {
    route_.plan(sweeps_, index);
    const double bound = route_.most_products();
    if (bound < kQuickProducts) return {bound / 4, 0};
    const Pass::Cost near = near_.measure(minors_);
    const Pass::Cost far = minors_ ? far_.measure(true) : Pass::Cost{};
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
    const Pass::Saved &near = near_.saved[column], &far = far_.saved[route_.last[column]];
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
  Pass near_{route_, false}, far_{route_, true};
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
      const Pass::Cost cost = own.prepare(index);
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
    const Pass::Cost cost = sweeper.prepare(index);
    if (cost.states_held > most_states) throw std::bad_alloc();
    sweeper.run_long(cost.products, within);
    sweeper.write(values + index * width, exponents[index]);
    ++finished;
  }
}

}  // namespace gpuboson::sweep
