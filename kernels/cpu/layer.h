// One layer of the sweep. A sweep multiplies one linear form for each row, in a variable for each
// column. A column is open from its first nonzero row to its last. A layer holds the coefficients
// of one degree of the product so far, as a polynomial in the open columns. gpuboson/_sums/sweep.py
// has the mathematics.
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

// Numbers the states of each degree. A state is a monomial: it gives each open column a count,
// which is at most the column's capacity, the number of times that the column is repeated.
//
// States are in lexicographic order, with the last column as the highest digit. So states that
// share their last counts lie together, and replacing each count by its capacity minus that count
// reverses the order.
class Layout {
 public:
  // Larger sizes are clamped to this, so that none overflows.
  static constexpr int64_t kMaxSize = int64_t(1) << 52;

  std::vector<int> columns;  // the open columns; call `count_states` after changing them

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
        sizes_[w * stride_ + degree] = std::min(window, kMaxSize);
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

  // The smallest and the largest count that the last of w columns has in those states.
  int min_count(int w, int degree) const { return std::max(0, degree - totals_[w - 1]); }
  int max_count(int w, int degree) const { return std::min(degree, capacities_[w - 1]); }

 private:
  std::vector<int> capacities_, totals_;
  std::vector<int64_t> sizes_;
  size_t stride_ = 0;
};

namespace unrolled {

// Columns of one photon each are the usual case. Up to this many are unrolled, since the calls of
// the recursion would cost several times their arithmetic.
constexpr int kMaxWidth = 6;

constexpr int choose(int n, int k) {
  return k < 0 || k > n ? 0 : k == 0 ? 1 : choose(n - 1, k - 1) * n / k;
}

// Does what the general `add_product` below does, for kWidth such columns.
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
  return std::array{&add_product<1 + kIndex / kMaxWidth, 1 + kIndex % kMaxWidth>...};
}

// The function for a width and a degree is at (width - 1) * kMaxWidth + degree - 1.
constexpr auto kProducts = list_products(std::make_integer_sequence<int, kMaxWidth * kMaxWidth>());

}  // namespace unrolled

// Adds (sum_j row[j] x_j) times `old` to the states [from, to) of `out`. Both are layers over the
// first w columns: `out` of this degree, which is at least 1, and `old` of one less.
inline void add_product(const Layout& layout, const Factor* row, int w, int degree,
                        const Value* old, Value* out, int64_t from, int64_t to) {
  const bool whole = from <= 0 && to >= layout.size(w, degree);
  if (whole && w <= unrolled::kMaxWidth && layout.total(w) == w)
    return unrolled::kProducts[(w - 1) * unrolled::kMaxWidth + degree - 1](row, old, out);

  const Factor last = row[w - 1];
  const int least = layout.min_count(w, degree), most = layout.max_count(w, degree);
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

// Finds the states of a `narrow` layout among those of a `wide` one, which has more columns. For
// each column of `wide`, `fixed_counts` has its count, or kFree if `narrow` has the column too.
struct Embedding {
  static constexpr int kFree = -1;

  const Layout &wide, &narrow;
  const std::vector<int>& fixed_counts;

  // Calls copy(index in wide, index in narrow, length) for runs that cover the narrow states
  // [from, to) of this degree.
  template <class Copy>
  void for_runs(int degree, int64_t from, int64_t to, Copy copy) const {
    int wide_degree = degree;
    for (int count : fixed_counts) wide_degree += count == kFree ? 0 : count;
    descend({wide.width(), wide_degree, 0}, {narrow.width(), degree, 0}, from, to, copy);
  }

 private:
  struct Block {  // the states of the first w columns with this degree, which begin at `start`
    int w, degree;
    int64_t start;
  };

  template <class Copy>
  void descend(Block in_wide, Block in_narrow, int64_t from, int64_t to, Copy& copy) const {
    for (; in_wide.w > in_narrow.w && fixed_counts[in_wide.w - 1] != kFree; --in_wide.w) {
      for (int count = wide.min_count(in_wide.w, in_wide.degree);
           count < fixed_counts[in_wide.w - 1]; ++count)
        in_wide.start += wide.size(in_wide.w - 1, in_wide.degree - count);
      in_wide.degree -= fixed_counts[in_wide.w - 1];
    }
    if (in_wide.w == in_narrow.w) {
      const int64_t first = std::max(from, in_narrow.start);
      const int64_t last =
          std::min(to, in_narrow.start + narrow.size(in_narrow.w, in_narrow.degree));
      return copy(in_wide.start + first - in_narrow.start, first, last - first);
    }
    const int most = narrow.max_count(in_narrow.w, in_narrow.degree);
    for (int count = wide.min_count(in_wide.w, in_wide.degree);
         count <= most && in_narrow.start < to; ++count) {
      const int64_t size = narrow.size(in_narrow.w - 1, in_narrow.degree - count);
      if (size > 0 && in_narrow.start + size > from)
        descend({in_wide.w - 1, in_wide.degree - count, in_wide.start},
                {in_narrow.w - 1, in_narrow.degree - count, in_narrow.start}, from, to, copy);
      in_wide.start += wide.size(in_wide.w - 1, in_wide.degree - count);
      in_narrow.start += size;
    }
  }
};

}  // namespace gpuboson::sweep
