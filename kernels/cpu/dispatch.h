// Which instruction sets this CPU can run.
#pragma once

#include <stdexcept>
#include <string>
#include <vector>

#include "isa.h"

namespace gpuboson {

extern const Isa portable, avx2, avx512, eight_lanes;

// Fastest first. __builtin_cpu_supports also checks that the operating system saves the registers.
inline std::vector<const Isa*> supported_isas() {
  std::vector<const Isa*> found;
#ifdef GB_X86
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (has_avx2 && __builtin_cpu_supports("avx512f")) found.push_back(&avx512);
  if (has_avx2) found.push_back(&avx2);
#endif
  found.push_back(&portable);
#ifdef GB_SANITIZE
  found.push_back(&eight_lanes);
#endif
  return found;
}

inline const Isa& find_isa(const std::string& name) {
  for (const Isa* isa : supported_isas())
    if (name == isa->name) return *isa;
  throw std::invalid_argument("this CPU cannot run the instruction set " + name);
}

// The instruction set for a call of about `seconds`. AVX-512 lowers many cores' clocks for a
// millisecond, which costs the Python around a very short call more than the wide lanes save.
inline const Isa& isa_for(const Isa& chosen, [[maybe_unused]] double seconds) {
#ifdef GB_X86
  if (&chosen == &avx512 && seconds < 20e-6) return avx2;
#endif
  return chosen;
}

}  // namespace gpuboson
