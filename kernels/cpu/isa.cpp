// The vector kernels. CMake compiles this file once for each instruction set, with GB_ISA naming it
// and GB_LANES giving its width.
//
// Everything here has internal linkage, and no standard template is used. Otherwise the linker
// could keep the AVX-512 copy of an inline function and call it on a CPU that cannot run it.
#include "isa.h"

#ifdef __AVX2__
#include <immintrin.h>
#endif

namespace gpuboson {
namespace {

// clang-format off
#include "../arithmetic.h"
#include "../uncertain_draws.h"
#include "arena.h"
#include "moments.h"

// For mixed precision, these headers are included twice: once in float32 and once in double.
namespace float32 {
using Real = float;
#include "vector.h"
#include "seed.h"
#include "paired_step.h"
#include "paired_walk.h"
#include "forward_walk.h"
#include "moment_walk.h"
}  // namespace float32

namespace in_double {
using Real = double;
#include "vector.h"
#include "seed.h"
#include "paired_step.h"
#include "paired_walk.h"
#include "forward_walk.h"
#include "moment_walk.h"
}  // namespace in_double
using namespace in_double;

#include "permanent_walk.h"
#include "plain_walk.h"
#include "gradient_walk.h"
#include "draw.h"
#include "table.h"
#include "small_stages.h"
#include "small_permanents.h"
#include "uniforms.h"
#include "fock_runs.h"
#include "fock_step.h"
#include "fock_back_step.h"
// clang-format on

size_t walk_scratch(int columns) {
  return plain_scratch(columns) + permanent_scratch(columns) + PairedWalk::scratch(columns) +
         float32::PairedWalk::scratch(columns);
}

}  // namespace

#define GB_QUOTE(name) #name
#define GB_NAME(name) GB_QUOTE(name)

extern const Isa GB_ISA;
const Isa GB_ISA{
    GB_NAME(GB_ISA),
    {permanent_walk, kLanes},
    {paired_walk, kLanes},
    {float32::paired_walk, float32::kLanes},
    {plain_walk, Wide::kParts* kLanes},
    walk_scratch,
    {gradient_walk, kLanes},
    GradientWalk::scratch,
    {moment_walk, moment_scratch, kUnrolledSigns + kLaneSigns},
    {float32::moment_walk, float32::moment_scratch, kUnrolledSigns + float32::kLaneSigns},
    small_stages,
    small_scratch,
    small_permanents,
    small_stack_scratch,
    draw,
    is_uncertain,
    draw_scratch,
    fock_step,
    fock_back_step,
    fock_back_scratch,
    kLanes,
    fill_uniforms};

}  // namespace gpuboson
