// The key of a seed's random stream. uniforms.h has the stream itself.
#pragma once

#include <array>
#include <cstdint>

namespace gpuboson {

using Key = std::array<uint64_t, 2>;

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
