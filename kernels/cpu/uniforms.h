// The random stream, which is bit for bit that of NumPy's Philox (Philox4x64-10; Salmon et al.
// 2011). NumPy can only step through consecutive counters on one thread; this code takes any
// counters, one in each lane. docs/random-stream.md defines them.
#pragma once

// x86's vectors multiply 32-bit halves. With two lanes, or on other CPUs, scalars are faster.
#ifdef __AVX2__
constexpr int kWordLanes = GB_LANES;
typedef uint64_t Words __attribute__((vector_size(8 * kWordLanes)));

// Returns the products of the lower halves.
GB_INLINE Words times_halves(Words a, Words b) {
#if GB_LANES == 8
  return Words(_mm512_maskz_mul_epu32(0xFF, __m512i(a), __m512i(b)));
#else
  return Words(_mm256_mul_epu32(__m256i(a), __m256i(b)));
#endif
}

GB_INLINE void multiply_words(uint64_t constant, Words x, Words& high, Words& low) {
  const Words lower = Words{} + (constant & 0xFFFFFFFF), upper = Words{} + (constant >> 32);
  const Words least = times_halves(x, lower);
  const Words first = times_halves(x >> 32, lower) + (least >> 32);
  const Words second = times_halves(x, upper) + (first & 0xFFFFFFFF);
  high = times_halves(x >> 32, upper) + (first >> 32) + (second >> 32);
  low = second << 32 | (least & 0xFFFFFFFF);
}
#else
constexpr int kWordLanes = 1;
using Words = uint64_t;

GB_INLINE void multiply_words(uint64_t constant, Words x, Words& high, Words& low) {
  const __uint128_t product = __uint128_t(constant) * x;
  high = uint64_t(product >> 64), low = uint64_t(product);
}
#endif

// Replaces the counters x by their random words. Two vectors go together, to hide their latency.
GB_INLINE void philox_rounds(Words x[2][4], uint64_t key0, uint64_t key1) {
  for (int round = 0; round < kPhiloxRounds; ++round) {
    GB_UNROLL for (int i = 0; i < 2; ++i) {
      Words high0, low0, high2, low2;
      multiply_words(kPhiloxMultiplier0, x[i][0], high0, low0);
      multiply_words(kPhiloxMultiplier2, x[i][2], high2, low2);
      x[i][0] = high2 ^ x[i][1] ^ key0, x[i][1] = low2;
      x[i][2] = high0 ^ x[i][3] ^ key1, x[i][3] = low0;
    }
    key0 += kPhiloxKeyStep0, key1 += kPhiloxKeyStep1;
  }
}

void fill_uniforms(const Trials& trials, size_t first, const int32_t* offsets, size_t count,
                   uint64_t purpose, size_t each, double* out) {
  constexpr size_t kGroup = 2 * kWordLanes;
  for (size_t done = 0; done < count; done += kGroup) {
    const size_t used = count - done < kGroup ? count - done : kGroup;
    Words shots[2] = {}, attempts[2] = {};
    for (size_t i = 0; i < used; ++i) {
      const size_t trial = first + (offsets ? offsets[done + i] : done + i);
      reinterpret_cast<uint64_t*>(shots)[i] =
          1 + (trials.shots ? trials.shots[trial] : trials.first_shot + trial);
      reinterpret_cast<uint64_t*>(attempts)[i] = trials.attempts ? trials.attempts[trial] : 0;
    }
    for (size_t number = 0; number < each; number += 4) {
      const Words block = Words{} + number / 4, use = Words{} + purpose;
      Words x[2][4] = {{shots[0], block, attempts[0], use}, {shots[1], block, attempts[1], use}};
      philox_rounds(x, trials.key[0], trials.key[1]);
      for (size_t w = 0; w < 4 && number + w < each; ++w) {
        const Words bits[2] = {x[0][w] >> kUniformDroppedBits, x[1][w] >> kUniformDroppedBits};
        double* to = out + done * each + number + w;
        for (size_t i = 0; i < used; ++i)
          to[i * each] = reinterpret_cast<const int64_t*>(bits)[i] * kUniformSpacing;
      }
    }
  }
}
