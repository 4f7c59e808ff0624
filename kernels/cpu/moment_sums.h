// Cuts look-ahead sums into blocks of terms, shares them among threads, and merges their moments.
#pragma once

#include "sums.h"

namespace gpuboson {

// Returns how many numbers a look-ahead sum gives: its moments, and then its sum of squares.
size_t moments_width(int rows, int depth);

// Writes those numbers for each problem. All problems must have the same shape and range of terms.
// Blocks are merged by their position and not by when they finish, so the result is the same, bit
// for bit, for any number of threads.
void add_up_moments(const Isa& isa, const Problems& problems, size_t count, const Team& team,
                    Number* out);

}  // namespace gpuboson
