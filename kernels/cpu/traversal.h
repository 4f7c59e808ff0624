// One traversal of a sweep: forward from the first row of its route, or backward from the last.
// layer.h explains layers and states, and route.h when columns open and close.
#pragma once

#include "layer.h"
#include "route.h"

namespace gpuboson::sweep {

constexpr double kSecondsPerProduct = 1.5e-9;
constexpr int64_t kChunkStates = 1 << 12;  // 64 kB: what a thread takes of a layer at a time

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

// Multiplies the rows of a route together, from one end. For the minors, wherever a column has had
// its last row, it saves the layer that will be combined with the opposite traversal's.
class Traversal {
 public:
  struct Saved {
    size_t start = 0;
    int64_t size = 0, exponent = 0;
  };
  struct Cost {
    double products = 0, states_held = 0;
  };

  // The layers that were saved in `store`. A forward traversal has one for each column, with the
  // states that lack one of its photons. A backward traversal has one for each step, with all
  // states of the later rows.
  std::vector<Saved> saved;
  std::vector<Value> store;

  Traversal(const Route& route, bool backward) : route_(route), backward_(backward) {}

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

  // After a forward `run`, returns the coefficient of the state in which every column is full.
  Scaled coefficient() const {
    return {size_ > 0 ? Number(values_[0][0], values_[0][1]) : 0, exponent_};
  }

 private:
  int first_step() const { return backward_ ? route_.end_step - 1 : route_.first_step; }

  // Whether this step is needed. The backward traversal ends at the first step that closes a
  // column.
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

  // Adds the columns that this step is the first to use, and keeps the old layout as `previous_`.
  bool open(int step) {
    const std::vector<int>& columns = backward_ ? route_.by_last : route_.by_first;
    auto next = [&] { return backward_ ? columns.rbegin()[opened_] : columns[opened_]; };
    auto is_due = [&] { return opened_ < columns.size() && opening_step(next()) == step; };
    if (!is_due()) return false;
    std::swap(layout_, previous_);
    std::vector<int>& now = layout_.columns = previous_.columns;
    auto closes_later = [&](int a, int b) { return route_.closes_later(a, b); };
    for (; is_due(); ++opened_)
      now.insert(std::upper_bound(now.begin(), now.end(), next(), closes_later), next());
    layout_.count_states(route_.capacity);
    fixed_counts_.clear();
    for (int column : now)
      fixed_counts_.push_back(opening_step(column) == step ? 0 : Embedding::kFree);
    return true;
  }

  // Drops the columns that this step is the last to use, and keeps the old layout as `previous_`.
  // Returns how many it dropped.
  int close(int step) {
    auto is_due = [&](int column) { return closing_step(column) == step; };
    if (std::none_of(layout_.columns.begin(), layout_.columns.end(), is_due)) return 0;
    std::swap(layout_, previous_);
    layout_.columns.clear(), fixed_counts_.clear();
    for (int column : previous_.columns) {
      fixed_counts_.push_back(is_due(column) ? route_.capacity[column] : Embedding::kFree);
      if (is_due(column)) {
        degree_ -= route_.capacity[column];
      } else {
        layout_.columns.push_back(column);
      }
    }
    layout_.count_states(route_.capacity);
    return previous_.width() - layout_.width();
  }

  int opening_step(int column) const { return (backward_ ? route_.last : route_.first)[column]; }
  int closing_step(int column) const { return (backward_ ? route_.first : route_.last)[column]; }

  // Returns the memory for the next layer. `adopt` then makes that the current layer.
  Value* next_layer() {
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
    Value* out = next_layer();
    std::fill_n(out, layout_.size(degree_), Value{});
    in_chunks(size_, 4, team, [&](int64_t from, int64_t to) {
      Embedding{layout_, previous_, fixed_counts_}.for_runs(
          degree_, from, to, [&](int64_t wide, int64_t narrow, int64_t length) {
            for (int64_t i = 0; i < length; ++i) out[wide + i] = values_[narrow + i];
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
    Value* out = next_layer();
    in_chunks(layout_.size(degree_), layout_.width(), team, [&](int64_t from, int64_t to) {
      std::fill(out + from, out + to, Value{});
      add_product(layout_, row_.data(), layout_.width(), degree_, values_.data(), out, from, to);
    });
    adopt();
  }

  // After `close`: copies the states in which the closed columns have the counts in
  // `fixed_counts_`.
  void copy_fixed(int degree, Value* out, const Team& team) const {
    in_chunks(layout_.size(degree), 4, team, [&](int64_t from, int64_t to) {
      Embedding{previous_, layout_, fixed_counts_}.for_runs(
          degree, from, to, [&](int64_t wide, int64_t narrow, int64_t length) {
            for (int64_t i = 0; i < length; ++i) out[narrow + i] = values_[wide + i];
          });
    });
  }

  void narrow(const Team& team) {
    copy_fixed(degree_, next_layer(), team);
    adopt();
  }

  void save_lacking(const Team& team) {
    for (int place = 0; place < previous_.width(); ++place) {
      if (fixed_counts_[place] == Embedding::kFree) continue;
      const Saved& layer =
          saved[previous_.columns[place]] = {store.size(), layout_.size(degree_ + 1), exponent_};
      store.resize(layer.start + layer.size);
      --fixed_counts_[place];
      copy_fixed(degree_ + 1, store.data() + layer.start, team);
      ++fixed_counts_[place];
    }
  }

  void save_layer(int step) {
    saved[step] = {store.size(), size_, exponent_};
    store.insert(store.end(), values_.begin(), values_.begin() + size_);
  }

  // Keeps the largest state near 1, by a power of two, so that nothing is rounded.
  void rescale() {
    double max_re = 0, max_im = 0;
    for (int64_t i = 0; i < size_; ++i) {
      max_re = std::max(max_re, std::abs(values_[i][0]));
      max_im = std::max(max_im, std::abs(values_[i][1]));
    }
    const double largest = std::max(max_re, max_im);
    if (largest == 0 || (largest > 0x1p-16 && largest < 0x1p16)) return;
    const int shift = std::max(std::ilogb(largest), -1000);
    const double factor = std::ldexp(1.0, -shift);
    for (int64_t i = 0; i < size_; ++i) values_[i] *= factor;
    exponent_ += shift;
  }

  const Route& route_;
  const bool backward_;
  size_t opened_ = 0;  // how many columns have been opened so far
  double to_store_ = 0;

  Layout layout_, previous_;
  std::vector<int> fixed_counts_;  // relates the two layouts: see Embedding
  int degree_ = 0;
  std::vector<Value> values_, spare_;  // the layer is the first `size_` values, times 2^exponent_
  int64_t size_ = 0, exponent_ = 0;
  std::vector<Factor> row_, by_column_;
};

}  // namespace gpuboson::sweep
