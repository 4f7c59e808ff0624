// What comes before a shot's first stage: its uniforms and the shuffle of its columns.
#pragma once

#include "batch.cuh"

// Fills uniforms (shots, count) as docs/random-stream.md defines them, with a thread for every four
// (Philox4x64-10; Salmon et al. 2011). With no `numbers`, the shots are first, first + 1, ...; with
// no `attempts`, all are at attempt 0.
GB_KERNEL make_uniforms(u64 key0, u64 key1, u64 first, const u64* numbers, const u64* attempts,
                        int purpose, int shots, int count, double* uniforms) {
  const unsigned counters_per_shot = (count + 3) / 4, index = grid_index();
  const unsigned shot = index / counters_per_shot, counter = index % counters_per_shot;
  if (shot >= shots) return;
  u64 x[4] = {(numbers ? numbers[shot] : first + shot) + 1, counter, attempts ? attempts[shot] : 0,
              u64(purpose)};
#pragma unroll
  for (int round = 0; round < kPhiloxRounds; ++round) {
    const u64 a = x[0], b = x[2];
    x[0] = __umul64hi(kPhiloxMultiplier2, b) ^ x[1] ^ key0, x[1] = kPhiloxMultiplier2 * b;
    x[2] = __umul64hi(kPhiloxMultiplier0, a) ^ x[3] ^ key1, x[3] = kPhiloxMultiplier0 * a;
    key0 += kPhiloxKeyStep0, key1 += kPhiloxKeyStep1;
  }
#pragma unroll
  for (int i = 0; i < 4; ++i)
    if (4 * counter + i < count)
      uniforms[i64(shot) * count + 4 * counter + i] =
          i64(x[i] >> kUniformDroppedBits) * kUniformSpacing;
}

// Shuffles each shot's columns by its own uniforms, one shot for each thread. `given` has the column
// of each of a shot's `sources`. The shots' rows are `stride` apart, which is 0 if all are the same.
//
// With `present` (shots, sources), only those sources send a photon, and at most n do. A shot with
// fewer is padded: its columns with 0, and its modes with kNowhere.
GB_KERNEL permute(const int* given, int stride, const bool* present, int sources,
                  const double* uniforms, int shots, int n, int levels, int* columns, int* modes) {
  const i64 shot = grid_index();
  if (shot >= shots) return;
  given += shot * stride, columns += shot * n;
  int i = 0;
#pragma unroll 1
  for (int source = 0; source < sources; ++source) {
    if (present && !present[shot * sources + source]) continue;
    const int j = int(uniforms[(shot * n + i) * (1 + levels)] * (i + 1));
    if (j < i) columns[i] = columns[j];
    columns[j] = given[source];
    ++i;
  }
#pragma unroll 1
  for (; i < n; ++i) columns[i] = 0, modes[shot * n + i] = kNowhere;
}
