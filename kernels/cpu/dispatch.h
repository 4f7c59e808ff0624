// Finds the instruction sets that this CPU can run, and chooses among them.
#pragma once

#include <cstdlib>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include "isa.h"

namespace gpuboson {

extern const Isa portable, avx2, avx512, eight_lanes;

// Returns them with the fastest first. __builtin_cpu_supports also checks that the operating system
// saves the vector registers.
inline std::vector<const Isa*> supported_isas() {
  std::vector<const Isa*> supported;
#ifdef GB_X86
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (has_avx2 && __builtin_cpu_supports("avx512f")) supported.push_back(&avx512);
  if (has_avx2) supported.push_back(&avx2);
#endif
  supported.push_back(&portable);
#ifdef GB_SANITIZE
  supported.push_back(&eight_lanes);
#endif
  return supported;
}

// Returns the one of this name, the fastest for "", or null if this CPU cannot run it.
inline const Isa* isa_named(std::string_view name) {
  static const std::vector<const Isa*> supported = supported_isas();
  for (const Isa* isa : supported)
    if (name.empty() || name == isa->name) return isa;
  return nullptr;
}

inline const Isa& find_isa(const std::string& name) {
  if (const Isa* isa = isa_named(name)) return *isa;
  throw std::invalid_argument("this CPU cannot run the instruction set " + name);
}

// Returns the instruction set for a call that takes about `seconds`. AVX-512 lowers the clock of
// many cores for a millisecond. Around a very short call, that costs the Python code more time than
// the wide lanes save.
inline const Isa& isa_for(const Isa& chosen, [[maybe_unused]] double seconds) {
#ifdef GB_X86
  if (&chosen == &avx512 && seconds < 20e-6) return avx2;
#endif
  return chosen;
}

// Returns the instruction set that the variable GPUBOSON_ISA names, or "".
inline const char* requested_instruction_set() {
  const char* name = std::getenv("GPUBOSON_ISA");
  return name ? name : "";
}

// Returns the instruction set for making uniforms, which all of them make alike, in about `seconds`.
inline const Isa& isa_for_uniforms(double seconds) {
  const Isa* requested = isa_named(requested_instruction_set());
  return isa_for(requested ? *requested : portable, seconds);
}

}  // namespace gpuboson
