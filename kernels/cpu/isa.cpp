// The vector kernels. CMake compiles this file once for each instruction set, with GB_ISA naming it
// and GB_LANES giving its width.
//
// Everything here has internal linkage, and no standard template is used. Otherwise the linker
// could keep the AVX-512 copy of an inline function and call it on a CPU that cannot run it.
#include "isa.h"

namespace gpuboson {
namespace {

// clang-format off
#include "../arithmetic.h"
#include "vector.h"
#include "seed.h"
#include "plain_walk.h"
#include "paired_walk.h"
#include "draw.h"
#include "small_stages.h"
// clang-format on

size_t walk_scratch(int columns) {
  const size_t plain = plain_scratch(columns), paired = paired_scratch(columns);
  return plain > paired ? plain : paired;
}

}  // namespace

#define GB_QUOTE(name) #name
#define GB_NAME(name) GB_QUOTE(name)

extern const Isa GB_ISA;
const Isa GB_ISA{GB_NAME(GB_ISA), kLanes,       paired_walk,   plain_walk, kLanes * Wide::kParts,
                 walk_scratch,    small_stages, small_scratch, draw,       draw_scratch};

}  // namespace gpuboson
