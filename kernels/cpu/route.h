// The route of one sweep: the order of its rows, one for each step, and the steps at which each
// column opens and closes. A column is open from its first nonzero row to its last.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "sweep.h"

namespace gpuboson::sweep {

// The sweep's distinct columns are numbered here from 0, apart from their numbers in the matrix.
class Route {
 public:
  struct Entry {
    int column;
    Number value;
  };

  int first_step = 0, end_step = 0;        // the steps to take
  std::vector<int> capacity, first, last;  // by column: its repeats, and its first and last step
  std::vector<int> column_of;              // by place in the sweep's list of columns
  std::vector<int> by_first, by_last;      // the columns of those steps, as they open and close
  std::vector<Entry> entries;              // step by step
  std::vector<size_t> entry_starts;        // by step

  // Lays out sweep number `index`. The vectors keep their memory from one call to the next.
  void plan(const Sweeps& sweeps, size_t index) {
    const int32_t* columns = sweeps.columns + index * sweeps.column_count;
    list_columns(sweeps.matrix, columns, sweeps.column_count);
    order_rows(sweeps.matrix, sweeps.rows + index * sweeps.row_count, sweeps.row_count);
    list_entries(sweeps.matrix);
    for (int l = 0; l < sweeps.column_count; ++l) local_number_[columns[l]] = kAbsent;

    first_step = 0, end_step = sweeps.row_count;
    if (sweeps.wanted == Wanted::kRatios) keep_steps_linked_to(column_of.back());
    sort_columns();
  }

  // Whether `a` stands before `b` in a layout. The column that closes first is the highest digit.
  bool closes_later(int a, int b) const { return last[a] != last[b] ? last[a] > last[b] : a < b; }

  // Returns a quick upper bound on the products of one traversal, from the states of all degrees.
  double max_products() const {
    double states = 1, products = 0;
    size_t opened = 0, closed = 0;
    for (int step = first_step; step < end_step && states < 1e30; ++step) {
      for (; opened < by_first.size() && first[by_first[opened]] == step; ++opened)
        states *= capacity[by_first[opened]] + 1;
      products += states * (opened - closed);
      for (; closed < by_last.size() && last[by_last[closed]] == step; ++closed)
        states /= capacity[by_last[closed]] + 1;
    }
    return products;
  }

 private:
  static constexpr int kAbsent = -1;

  void list_columns(const SparseMatrix& matrix, const int32_t* columns, int count) {
    local_number_.resize(matrix.width, kAbsent);
    capacity.clear(), column_of.clear();
    for (int l = 0; l < count; ++l) {
      int& column = local_number_[columns[l]];
      if (column == kAbsent) column = int(capacity.size()), capacity.push_back(0);
      ++capacity[column];
      column_of.push_back(column);
    }
  }

  // Sorts the rows by their rank, which is their place in the order that the plan chose. If columns
  // repeat, rows of equal rank are then spread out by multiples of the golden ratio.
  void order_rows(const SparseMatrix& matrix, const int32_t* rows, int count) {
    keys_.clear();
    for (int i = 0; i < count; ++i)
      keys_.push_back({uint64_t(matrix.ranks[rows[i]]) << 32, rows[i]});
    if (!std::is_sorted(keys_.begin(), keys_.end())) std::sort(keys_.begin(), keys_.end());
    if (capacity.size() == column_of.size()) return;
    for (int i = 0; i < count; ++i) keys_[i].first |= uint32_t(i * kGoldenRatioStep);
    std::sort(keys_.begin(), keys_.end());
  }

  void list_entries(const SparseMatrix& matrix) {
    first.assign(capacity.size(), kAbsent);
    last.assign(capacity.size(), 0);
    entries.clear();
    entry_starts.assign(1, 0);
    for (int step = 0; step < int(keys_.size()); ++step) {
      const int32_t row = keys_[step].second;
      for (int64_t at = matrix.starts[row]; at < matrix.starts[row + 1]; ++at) {
        const int column = local_number_[matrix.columns[at]];
        if (column == kAbsent) continue;
        entries.push_back({column, matrix.entries[at]});
        if (first[column] == kAbsent) first[column] = step;
        last[column] = step;
      }
      entry_starts.push_back(entries.size());
    }
    for (int& step : first) step = std::max(step, 0);  // an empty column is open for step 0 alone
  }

  // Keeps only the steps that affect this column. Where no column is open between two steps, the
  // rows on either side are independent.
  void keep_steps_linked_to(int column) {
    opened_minus_closed_.assign(end_step, 0);
    for (size_t other = 0; other < capacity.size(); ++other)
      ++opened_minus_closed_[first[other]], --opened_minus_closed_[last[other]];
    for (int step = 0, open = 0; step < end_step; ++step) {
      open += opened_minus_closed_[step];
      if (open == 0) (step < first[column] ? first_step : end_step) = step + 1;
    }
  }

  void sort_columns() {
    by_first.clear();
    for (int column = 0; column < int(capacity.size()); ++column)
      if (first[column] >= first_step && first[column] < end_step) by_first.push_back(column);
    by_last = by_first;
    std::sort(by_first.begin(), by_first.end(), [&](int a, int b) { return first[a] < first[b]; });
    std::sort(by_last.begin(), by_last.end(), [&](int a, int b) { return closes_later(b, a); });
  }

  std::vector<int> local_number_;                   // by column of the matrix
  std::vector<std::pair<uint64_t, int32_t>> keys_;  // each row, after the key that sorts it
  std::vector<int> opened_minus_closed_;
};

}  // namespace gpuboson::sweep
