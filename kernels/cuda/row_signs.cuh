// How a sum with signs on the rows lies in memory. row_signs.cu writes it, as does
// gpuboson/_engines/cuda/row_sign_sums.py, and walk.cu reads it.
//
//   rows    (problems, stride, lanes * slots): a padding column is 1 in row 0 and 0 below, so that
//           its v is 1
//   orders  (problems, stride): 1, then ascending. Nothing beyond a problem's height is read.
//   shapes  (problems,): a `Shape` for each
//   totals  (problems, width): the k minors or the permanent; in float32, the sum of squares; then
//           the check sum and the check squares
#pragma once

#include "warp.cuh"

struct Shape {
  i64 terms;          // 0 for a shot that is skipped
  i64 height;         // the number of distinct rows
  i64 signs;          // how many of them have order 2
  i64 check_columns;  // c: the check sum's terms are products of the first c columns
};

// The columns outside the check, unless the fixed row repeats.
GB_INLINE constexpr int usually_unchecked(bool minors) { return minors ? 3 : 2; }

// A group of lanes holds a row, and lane g has the columns of ranks g * slots to (g + 1) * slots.
// The ranks from k on are padding. The others usually run from the last column to the first, so
// that the first lane's backward products go through the term of the check sum. If the fixed row
// repeats, they run from the first to the last, and that term is made of forward products.
struct Placement {
  int k;
  bool is_reversed;

  GB_INLINE Placement(int k, int check_columns, bool minors)
      : k(k), is_reversed(k - check_columns == usually_unchecked(minors)) {}

  // Returns the column of a rank, and also the rank of a column.
  GB_INLINE int swap(int rank) const { return is_reversed && rank < k ? k - 1 - rank : rank; }

  // In memory the lanes alternate, so that a group's loads are coalesced.
  GB_INLINE int place_of(int column, int lanes, int slots) const {
    return swap(column) % slots * lanes + swap(column) / slots;
  }
};
