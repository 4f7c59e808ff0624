// Cuts look-ahead sums into blocks of terms, shares them among threads, and merges their moments.
#pragma once

#include "sums.h"

namespace gpuboson {

// How many numbers such a sum gives: its moments, and then its energy.
size_t moments_width(int rows, int depth);

// Writes those for each problem. All must have one shape and one range of terms. Blocks are merged
// by their place and not by when they end, so the bits are the same for any number of threads.
void add_up_moments(const Isa& isa, const Problems& problems, size_t count, const Team& team,
                    Number* out);

}  // namespace gpuboson
