// Cuts a chunk of a sum with signs on the rows into ranges, for the groups of lanes in walk.cu.
//
// A *walk* flips the signs of the lowest rows of order 2 in Gray code. The z of the other rows are
// fixed within it. A *range* is one walk, or one for each z of the next row, which matters where
// few rows have signs. The rows above that give a range its first v-vector, and the highest of them
// have the same z in the whole chunk.
#pragma once

#include "warp.cuh"

// A range steps through the roots of a row up to this order. More would let rounding errors grow.
constexpr int kMostWalks = 16;

// Takes the lowest digit off a number.
GB_INLINE int take_digit(u64& number, int radix) {
  const u64 whole = number;
  number = radix == 2 ? whole / 2 : whole / unsigned(radix);
  return int(whole - number * radix);
}

struct Ranges {
  u64 first;        // the number of the first range; its digits belong to the rows from `bottom` on
  u64 common;       // its digits from row `top` on, which all the ranges share
  int count;        // of ranges
  int low;          // the rows 1 to `low` are walked
  int walks;        // in a range: 1, or the order of row `low` + 1
  int bottom, top;  // the rows from `bottom` to `top` - 1 tell the ranges apart
  int early_walks;  // the walks of the first range that come before the chunk
  int all_walks;    // in the chunk

  // Cuts the terms [start, stop) of a sum, of which `signs` rows may be walked.
  GB_INLINE Ranges(u64 start, u64 stop, const int* orders, int height, int signs, int groups) {
    choose_length(start, stop, orders, height, signs, groups);
    all_walks = int(stop - start) >> low;
    first = start >> low;
    early_walks = take_digit(first, walks);
    count = (early_walks + all_walks - 1) / walks + 1;
    top = bottom = low + 1 + (walks > 1);
    common = first;
#pragma unroll 1
    for (u64 last = first + count - 1; common != last; ++top)
      take_digit(common, orders[top]), take_digit(last, orders[top]);
  }

  // Sets `low` and `walks` so that the warp ends soonest. Long ranges need few first v-vectors, but
  // leave more groups idle in the last round. No walk may cross an end of the chunk.
  GB_INLINE void choose_length(u64 start, u64 stop, const int* orders, int height, int signs,
                               int groups) {
    int least = 0x7fffffff;
    auto consider = [&](int walked, int each) {
      // A range of several walks may begin before the chunk.
      const int most_walks = (int(stop - start) >> walked) + (start ? each - 1 : 0);
      const int rounds = (most_walks - 1) / (each * groups) + 1;
      // In half terms: to weight a walk takes about one, and a range's first v-vector three.
      const int cost = rounds * (each * ((2 << walked) + 1) + 3);
      if (cost < least) least = cost, low = walked, walks = each;
    };
    int walked = 0;
#pragma unroll 1
    for (;; ++walked) {
      consider(walked, 1);
      if (walked == min(signs, kCudaWalkedSigns) || (start | stop) >> walked & 1) break;
    }
    const int order = walked + 1 < height ? orders[walked + 1] : 1;
    if (order <= kMostWalks && order << walked <= 1 << kCudaWalkedSigns) consider(walked, order);
  }

  GB_INLINE bool has_walk(int range, int digit) const {
    const int walk = range * walks + digit - early_walks;
    return walk >= 0 && walk < all_walks;
  }
};
