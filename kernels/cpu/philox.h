// The random stream, which is bit for bit that of NumPy's Philox (Philox4x64-10; Salmon et al.
// 2011). NumPy can only step through consecutive counters on one thread; this code takes any
// counters, on any thread.
#pragma once

#include <array>
#include <cstdint>

#include "../constants.h"

namespace gpuboson {

using Key = std::array<uint64_t, 2>;
using Block = std::array<uint64_t, 4>;

inline Block philox(Block x, Key key) {
#pragma GCC unroll 10
  for (int round = 0; round < kPhiloxRounds; ++round) {
    const __uint128_t a = __uint128_t(kPhiloxMultiplier0) * x[0];
    const __uint128_t b = __uint128_t(kPhiloxMultiplier2) * x[2];
    x = {uint64_t(b >> 64) ^ x[1] ^ key[0], uint64_t(b), uint64_t(a >> 64) ^ x[3] ^ key[1],
         uint64_t(a)};
    key = {key[0] + kPhiloxKeyStep0, key[1] + kPhiloxKeyStep1};
  }
  return x;
}

inline double as_uniform(uint64_t word) {
  return int64_t(word >> kUniformDroppedBits) * kUniformSpacing;
}

// Writes the first `count` uniforms of one trial. docs/random-stream.md defines the counter.
inline void fill_uniforms(const Key& key, uint64_t shot, uint64_t attempt, uint64_t purpose,
                          size_t count, double* out) {
  size_t done = 0;
  for (; done + 4 <= count; done += 4) {
    const Block words = philox({shot + 1, done / 4, attempt, purpose}, key);
    for (size_t i = 0; i < 4; ++i) out[done + i] = as_uniform(words[i]);
  }
  if (done == count) return;
  const Block words = philox({shot + 1, done / 4, attempt, purpose}, key);
  for (size_t i = 0; done + i < count; ++i) out[done + i] = as_uniform(words[i]);
}

// The random numbers of some trials, each of which is one attempt at one shot.
struct Trials {
  Key key;
  uint64_t first_shot;
  const uint64_t* shots;     // if null, the shots are consecutive from `first_shot`
  const uint64_t* attempts;  // if null, each trial is attempt 0

  uint64_t shot(size_t trial) const { return shots ? shots[trial] : first_shot + trial; }
  uint64_t attempt(size_t trial) const { return attempts ? attempts[trial] : 0; }

  void fill(size_t trial, uint64_t purpose, size_t count, double* out) const {
    fill_uniforms(key, shot(trial), attempt(trial), purpose, count, out);
  }

  double uniform(size_t trial, uint64_t purpose, size_t number) const {
    return as_uniform(
        philox({shot(trial) + 1, number / 4, attempt(trial), purpose}, key)[number % 4]);
  }
};

// Returns what NumPy's SeedSequence(seed).generate_state(2, uint64) does, without its overhead. It
// hashes the seed's 32-bit words into a pool of four, mixes each with the others, and hashes them
// out again.
inline Key key_of_seed(uint64_t seed) {
  auto hash = [](uint32_t value, uint32_t& state, uint32_t multiplier) {
    value ^= state;
    value *= state *= multiplier;
    return value ^ value >> 16;
  };
  constexpr uint32_t kIn = 0x931e8875, kOut = 0x58f38ded;
  uint32_t in = 0x43b0d7e5, out = 0x8b51f9dd;
  uint32_t pool[4] = {uint32_t(seed), uint32_t(seed >> 32), 0, 0};
  for (uint32_t& word : pool) word = hash(word, in, kIn);
  for (int from = 0; from < 4; ++from)
    for (int to = 0; to < 4; ++to) {
      if (to == from) continue;
      const uint32_t mixed = 0xca01f9dd * pool[to] - 0x4973f715 * hash(pool[from], in, kIn);
      pool[to] = mixed ^ mixed >> 16;
    }
  for (uint32_t& word : pool) word = hash(word, out, kOut);
  return {pool[0] | uint64_t(pool[1]) << 32, pool[2] | uint64_t(pool[3]) << 32};
}

}  // namespace gpuboson
