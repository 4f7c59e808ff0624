// Loads and stores. Every address is checked, and shared memory is watched for races.
#pragma once

#include <algorithm>

#include "machine.h"

// Whether a barrier, or the order of one thread, puts an earlier access before one of this lane.
inline bool is_ordered(Touch earlier, const Warp& warp, int lane) {
  if (earlier.time < warp.block.last_barrier) return true;
  if (earlier.warp != warp.number) return false;
  return earlier.time < warp.last_barrier || (earlier.lane == lane && lane != Touch::kSeveral);
}

// Records an access to a word of shared memory, and throws if it races with an earlier one.
inline History touched(History word, const Warp& warp, int lane, bool writes) {
  const Touch touch{warp.block.now, int16_t(warp.number), int16_t(lane)};
  const bool follows_read = is_ordered(word.read, warp, lane);
  if (!is_ordered(word.write, warp, lane) || (writes && !follows_read))
    throw Fault{"a race in shared memory: no barrier separates two threads' accesses"};
  if (writes) return {touch, word.read};
  if (follows_read) return {word.write, touch};
  const int16_t reader = word.read.warp == warp.number ? word.read.warp : Touch::kSeveral;
  return {word.write, {touch.time, reader, Touch::kSeveral}};
}

inline void touch_shared(Warp& warp, int lane, u64 address, int bytes, bool writes) {
  History* words = &warp.block.histories[address / 4];
  const History before = words[0], after = touched(before, warp, lane, writes);
  words[0] = after;
  // The words of one value nearly always have the same history, which is then checked only once.
  for (int i = 1; i < bytes / 4; ++i)
    words[i] = std::memcmp(&words[i], &before, sizeof before) == 0
                   ? after
                   : touched(words[i], warp, lane, writes);
}

// Whether the `bytes` at `lowest` and at `highest` lie in one and the same array or memory space.
inline bool is_inside(const Block& block, int space, u64 lowest, u64 highest, int bytes) {
  if (space == kShared) return highest + bytes <= block.shared.size();
  if (space == kLocal) return highest + bytes <= u64(block.launch.local_bytes);
  for (int i = 0; i < block.launch.extent_count; ++i) {
    const Extent& array = block.launch.extents[i];
    if (array.start <= lowest && highest < array.stop && highest + bytes <= array.stop) return true;
  }
  return false;
}

// Returns the space that a generic address points into.
inline int space_of(u64 address) {
  return address >> 61 == 2 ? kShared : address >> 61 == 1 ? kLocal : kGlobal;
}

// Checks a load or a store, and writes where on the host each of these lanes finds its `bytes`.
// Returns whether all the lanes of the warp access the same place.
inline bool locate(Warp& warp, const Instruction& instruction, Mask lanes, int bytes, bool writes,
                   u64* __restrict places) {
  const u64* addresses = warp.operand(instruction, 0);
  const int first = __builtin_ctz(lanes);
  const u64 first_address = addresses[first];
  const bool is_generic = instruction.space == kGeneric;
  const int space = is_generic ? space_of(first_address + instruction.offset) : instruction.space;
  const u64 used_bits = space == kGlobal ? ~u64(0) : ~u32(0);

  // For speed, only the lowest and the highest address are checked. Idle lanes copy the first one.
  u64 offsets[kLanes], lowest = ~u64(0), highest = 0, any_bits = 0, differences = 0;
  for (u64 lane = 0; lane < kLanes; ++lane) {
    const u64 is_active = -(u64(lanes) >> lane & 1);
    const u64 address =
        ((addresses[lane] & is_active) | (first_address & ~is_active)) + instruction.offset;
    const u64 offset = offsets[lane] = address & used_bits;
    lowest = std::min(lowest, offset), highest = std::max(highest, offset);
    any_bits |= address, differences |= address ^ (first_address + instruction.offset);
  }
  if (any_bits & (bytes - 1)) throw Fault{"a misaligned address"};
  const bool mixes_spaces = is_generic && differences >> 61;
  if (mixes_spaces || !is_inside(warp.block, space, lowest, highest, bytes)) {
    if (lanes == Mask(1) << first)
      throw Fault{space == kShared  ? "an address outside shared memory"
                  : space == kLocal ? "an address outside a thread's local memory"
                                    : "an address outside the arrays that the kernel was given"};
    for_lanes(lanes, [&](int lane) {  // each lane may still lie in an array of its own
      u64 own_places[kLanes];
      locate(warp, instruction, Mask(1) << lane, bytes, writes, own_places);
      places[lane] = own_places[lane];
    });
    return false;
  }

  const bool is_common = space != kLocal && lanes == kAllLanes && !differences;
  if (space == kShared && is_common && !writes)
    touch_shared(warp, Touch::kSeveral, lowest, bytes, writes);
  else if (space == kShared)
    for_lanes(lanes, [&](int lane) { touch_shared(warp, lane, offsets[lane], bytes, writes); });

  const char* start = space == kShared  ? warp.block.shared.data()
                      : space == kLocal ? warp.local.data()
                                        : nullptr;
  const u32 stride = space == kLocal ? warp.block.launch.local_bytes : 0;
  for (u32 lane = 0; lane < kLanes; ++lane)
    places[lane] = u64(start) + lane * stride + offsets[lane];
  return is_common;
}

// Operand 0 is the address, and the values follow.
template <class T, bool kWrites>
void transfer(Warp& warp, const Instruction& instruction, Mask lanes) {
  if (!lanes) return;
  u64 places[kLanes];
  const bool is_common =
      locate(warp, instruction, lanes, instruction.count * sizeof(T), kWrites, places);
  for (int i = 0; i < instruction.count; ++i) {
    u64* values = warp.operand(instruction, 1 + i);
    auto in_memory = [&](int lane) -> T& { return reinterpret_cast<T*>(places[lane])[i]; };
    if (kWrites)
      for_lanes(lanes, [&](int lane) { in_memory(lane) = T(values[lane]); });
    else if (is_common)
      std::fill_n(values, kLanes, u64(in_memory(0)));
    else if (lanes == kAllLanes)
#pragma GCC unroll 8
      for (int lane = 0; lane < kLanes; ++lane) values[lane] = in_memory(lane);
    else
      for_lanes(lanes, [&](int lane) { values[lane] = in_memory(lane); });
  }
}
