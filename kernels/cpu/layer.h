// One layer of the sweep: the terms of one degree of a polynomial in the open columns.
// gpuboson/_sums/sweep.py has the mathematics.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <utility>
#include <vector>

namespace gpuboson::sweep {

using Value = double __attribute__((vector_size(16)));  // the real and the imaginary part

// A complex factor, laid out so that a product takes two multiplications and one swap.
struct Factor {
  Value same{}, crossed{};

  Factor() = default;
  Factor(double re, double im) : same{re, re}, crossed{-im, im} {}
  Value times(Value x) const { return same * x + crossed * Value{x[1], x[0]}; }
};

// Numbers the states of each degree. A state gives each open column a count, up to its capacity.
//
// States are in lexicographic order, with the last column as the highest digit. So those that share
// their last counts lie together, and replacing each count by what it lacks reverses the order.
class Layout {
 public:
  static constexpr int64_t kVast = int64_t(1) << 52;  // sizes stop here, so that none overflows

  std::vector<int> columns;  // those that are open. After a change, call `count_states`.

  void count_states(const std::vector<int>& capacity_of) {
    capacities_.clear();
    totals_.assign(1, 0);
    for (int column : columns) {
      capacities_.push_back(capacity_of[column]);
      totals_.push_back(totals_.back() + capacity_of[column]);
    }
    stride_ = totals_.back() + 1;
    sizes_.resize(size_t(width() + 1) * stride_);
    sizes_[0] = 1;
    for (int w = 1; w <= width(); ++w) {
      int64_t window = 0;
      for (int degree = 0; degree <= totals_[w]; ++degree) {
        window += size(w - 1, degree) - size(w - 1, degree - 1 - capacities_[w - 1]);
        sizes_[w * stride_ + degree] = std::min(window, kVast);
      }
    }
  }

  int width() const { return int(columns.size()); }
  int capacity(int place) const { return capacities_[place]; }
  int total(int w) const { return totals_[w]; }  // the capacity of the first w columns

  // How many states of this degree the first w columns have.
  int64_t size(int w, int degree) const {
    return unsigned(degree) <= unsigned(totals_[w]) ? sizes_[w * stride_ + degree] : 0;
  }
  int64_t size(int degree) const { return size(width(), degree); }

  // The counts that the last of w columns has in those states.
  int least_count(int w, int degree) const { return std::max(0, degree - totals_[w - 1]); }
  int most_count(int w, int degree) const { return std::min(degree, capacities_[w - 1]); }

 private:
  std::vector<int> capacities_, totals_;
  std::vector<int64_t> sizes_;
  size_t stride_ = 0;
};

namespace unrolled {

// Columns of one photon each are the usual case. Up to this many are unrolled, since the calls of
// the recursion would cost several times their arithmetic.
constexpr int kMostColumns = 6;

constexpr int choose(int n, int k) {
  return k < 0 || k > n ? 0 : k == 0 ? 1 : choose(n - 1, k - 1) * n / k;
}

// Does what `add_product` does, for kWidth such columns.
template <int kWidth, int kDegree>
__attribute__((always_inline)) inline void add_product(const Factor* __restrict row,
                                                       const Value* __restrict old,
                                                       Value* __restrict out) {
  if constexpr (kDegree >= 1 && kDegree <= kWidth) {
    constexpr int kUnused = choose(kWidth - 1, kDegree), kUsed = choose(kWidth - 1, kDegree - 1);
    add_product<kWidth - 1, kDegree>(row, old, out);
    for (int i = 0; i < kUsed; ++i) out[kUnused + i] += row[kWidth - 1].times(old[i]);
    add_product<kWidth - 1, kDegree - 1>(row, old + kUsed, out + kUnused);
  }
}

template <int... kIndex>
constexpr auto list_products(std::integer_sequence<int, kIndex...>) {
  return std::array{&add_product<1 + kIndex / kMostColumns, 1 + kIndex % kMostColumns>...};
}

// By (width - 1) * kMostColumns + degree - 1.
constexpr auto kProducts =
    list_products(std::make_integer_sequence<int, kMostColumns * kMostColumns>());

}  // namespace unrolled

// Adds (sum_j row[j] x_j) times `old` to the states [from, to) of `out`. Both are layers over the
// first w columns: `out` of this degree, which is at least 1, and `old` of one less.
inline void add_product(const Layout& layout, const Factor* row, int w, int degree,
                        const Value* old, Value* out, int64_t from, int64_t to) {
  const bool whole = from <= 0 && to >= layout.size(w, degree);
  if (whole && w <= unrolled::kMostColumns && layout.total(w) == w)
    return unrolled::kProducts[(w - 1) * unrolled::kMostColumns + degree - 1](row, old, out);

  const Factor last = row[w - 1];
  const int least = layout.least_count(w, degree), most = layout.most_count(w, degree);
  if (whole && w == 2) {  // each count of the last column is one state
    for (int count = least; count <= most; ++count, ++out) {
      if (count > 0) *out += last.times(*old++);
      if (count < degree) *out += row[0].times(*old);
    }
    return;
  }
  for (int count = least; count <= most && to > 0; ++count) {
    const int64_t size = layout.size(w - 1, degree - count);
    if (count > 0) {
      for (int64_t i = std::max<int64_t>(from, 0), end = std::min(to, size); i < end; ++i)
        out[i] += last.times(old[i]);
      old += size;
    }
    if (count < degree && from < size)
      add_product(layout, row, w - 1, degree - count, old, out, from, to);
    out += size, from -= size, to -= size;
  }
}

// Finds the states of a `narrow` layout among those of a `wide` one, which has more columns.
// `held` gives the count of each of those, by its place in `wide`, and kFree for the shared ones.
struct Embedding {
  static constexpr int kFree = -1;

  const Layout &wide, &narrow;
  const std::vector<int>& held;

  // Calls copy(index in wide, index in narrow, length) for runs that cover the narrow states
  // [from, to) of this degree.
  template <class Copy>
  void for_runs(int degree, int64_t from, int64_t to, Copy copy) const {
    int wide_degree = degree;
    for (int count : held) wide_degree += count == kFree ? 0 : count;
    descend({wide.width(), wide_degree, 0}, {narrow.width(), degree, 0}, from, to, copy);
  }

 private:
  struct Block {  // the states of the first w columns with this degree, which begin at `start`
    int w, degree;
    int64_t start;
  };

  template <class Copy>
  void descend(Block big, Block small, int64_t from, int64_t to, Copy& copy) const {
    for (; big.w > small.w && held[big.w - 1] != kFree; --big.w) {
      for (int count = wide.least_count(big.w, big.degree); count < held[big.w - 1]; ++count)
        big.start += wide.size(big.w - 1, big.degree - count);
      big.degree -= held[big.w - 1];
    }
    if (big.w == small.w) {
      const int64_t first = std::max(from, small.start);
      const int64_t last = std::min(to, small.start + narrow.size(small.w, small.degree));
      return copy(big.start + first - small.start, first, last - first);
    }
    const int most = narrow.most_count(small.w, small.degree);
    for (int count = wide.least_count(big.w, big.degree); count <= most && small.start < to;
         ++count) {
      const int64_t size = narrow.size(small.w - 1, small.degree - count);
      if (size > 0 && small.start + size > from)
        descend({big.w - 1, big.degree - count, big.start},
                {small.w - 1, small.degree - count, small.start}, from, to, copy);
      big.start += wide.size(big.w - 1, big.degree - count);
      small.start += size;
    }
  }
};

}  // namespace gpuboson::sweep
