// The state of the virtual GPU while it runs a kernel. ptx.py mirrors the first three structs.
#pragma once

#include <cstdint>
#include <cstring>
#include <string>
#include <type_traits>
#include <vector>

using u32 = uint32_t;
using u64 = uint64_t;
using Mask = uint32_t;  // a bit for each lane

constexpr int kLanes = 32;
constexpr Mask kAllLanes = ~Mask(0);

struct Warp;
struct Instruction;
using Operation = void (*)(Warp&, const Instruction&, Mask);

enum Flow : int { kStraight, kBranch, kExit, kWarpWide, kWarpBarrier, kBlockBarrier };
enum Space : int { kGeneric, kGlobal, kShared, kLocal };
enum Unit : int { kAny, kDouble, kFloat, kUnits };

struct Instruction {
  Operation operation;
  int flow;
  int guard, guard_is_negated;  // the predicate's register, or -1
  int operands[6];              // registers, results first; constants have registers too
  int space, count;             // of a load or a store: where, and how many values
  int offset;                   // of its address, or the target of a branch
  int cost[kUnits];
};

struct Extent {
  u64 start, stop;
};

struct Launch {
  const Instruction* code;
  const u64* registers;   // their first values: the constants and the arguments
  const Extent* extents;  // the arrays that the kernel may touch
  int register_count, extent_count;
  int blocks, threads, shared_bytes, local_bytes;
  int backwards;                 // whether blocks and warps run from the last to the first
  double cycles_each[kUnits];    // of a warp instruction, for the multiprocessor's clock
  int64_t instructions[kUnits];  // the result: how many the warps issued
};

// The first registers.
enum Special : int { kThread, kBlock, kBlockSize, kGridSize };

// Generic addresses of shared and local memory start here.
constexpr u64 kSharedWindow = u64(1) << 62, kLocalWindow = u64(1) << 61;

// Thrown when a kernel does something that CUDA leaves undefined.
struct Fault {
  std::string message;
};

// The thread that last accessed a word of shared memory, and when it did.
struct Touch {
  static constexpr int kSeveral = -1;
  u32 time = 0;
  int16_t warp = 0, lane = 0;
};

// The last write and the last read of a word (four bytes) of shared memory.
struct History {
  Touch write, read;
};

struct Block {
  Launch& launch;
  std::vector<char> shared;
  std::vector<History> histories;
  u32 now = 1, last_barrier = 1;  // times, counted in barriers of any kind
};

struct alignas(64) Register {
  u64 lanes[kLanes];
};

// Lanes that are at the same instruction.
struct Group {
  int at;
  Mask lanes;
};

struct Warp {
  Block& block;
  int number;
  Register* registers;
  std::vector<char> local;
  std::vector<Group> groups;  // those that can run, the earliest last
  u32 last_barrier = 0;

  u64* operand(const Instruction& instruction, int i) {
    return registers[instruction.operands[i]].lanes;
  }
};

// A register holds any value in its low bits. Signed ones are extended, as by a load.
template <class T>
T value_of(u64 bits) {
  if constexpr (std::is_same_v<T, float>)
    return __builtin_bit_cast(float, u32(bits));
  else if constexpr (std::is_same_v<T, double>)
    return __builtin_bit_cast(double, bits);
  else
    return T(bits);
}

template <class T>
u64 bits_of(T value) {
  if constexpr (std::is_same_v<T, float>)
    return __builtin_bit_cast(u32, value);
  else if constexpr (std::is_same_v<T, double>)
    return __builtin_bit_cast(u64, value);
  else
    return u64(value);
}

template <class Do>
void for_lanes(Mask lanes, Do action) {
  for (; lanes; lanes &= lanes - 1) action(__builtin_ctz(lanes));
}
