// One pass of a sweep, from the near end of its route or from the far one.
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

// Multiplies the rows of a route together, from one end. For the minors it saves, wherever a column
// has had its last row, the layer that the pass from the other end will meet.
class Traversal {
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

}  // namespace gpuboson::sweep
