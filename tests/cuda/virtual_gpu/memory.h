// Loads and stores. Every address is checked, and shared memory is watched for races.
#pragma once

#include "machine.h"

// Whether a barrier, or the order of one thread, puts an earlier access before one of this lane.
inline bool is_ordered(const Touch& earlier, const Warp& warp, int lane) {
  if (earlier.time < warp.block.last_barrier) return true;
  if (earlier.warp != warp.number) return false;
  return earlier.time < warp.last_barrier || (earlier.lane == lane && lane != Touch::kSeveral);
}

inline void touch_shared(Warp& warp, int lane, u64 address, int bytes, bool writes) {
  Block& block = warp.block;
  const Touch touch{block.now, warp.number, lane};
  for (u64 word = address / 4; word < (address + bytes + 3) / 4; ++word) {
    Touch &written = block.writes[word], &read = block.reads[word];
    if (!is_ordered(written, warp, lane) || (writes && !is_ordered(read, warp, lane)))
      throw Fault{"a race in shared memory: no barrier separates two threads' accesses"};
    if (writes)
      written = touch;
    else if (is_ordered(read, warp, lane))
      read = touch;
    else
      read = {block.now, read.warp == warp.number ? read.warp : Touch::kSeveral, Touch::kSeveral};
  }
}

inline char* in_global(Block& block, u64 address, int bytes) {
  auto holds = [&](const Extent& array) {
    return array.start <= address && address < array.stop && address + bytes <= array.stop;
  };
  if (holds(block.last_extent)) return reinterpret_cast<char*>(address);
  for (int i = 0; i < block.launch.extent_count; ++i)
    if (holds(block.last_extent = block.launch.extents[i])) return reinterpret_cast<char*>(address);
  throw Fault{"an address outside the arrays that the kernel was given"};
}

inline char* locate(Warp& warp, int lane, int space, u64 address, int bytes, bool writes) {
  if (address & (bytes - 1)) throw Fault{"a misaligned address"};
  if (space == kGeneric) {
    space = address >> 61 == 2 ? kShared : address >> 61 == 1 ? kLocal : kGlobal;
    if (space != kGlobal) address %= kLocalWindow;
  }
  if (space == kGlobal) return in_global(warp.block, address, bytes);
  address = u32(address);
  if (space == kLocal) {
    const u64 bytes_per_thread = warp.block.launch.local_bytes;
    if (address + bytes > bytes_per_thread)
      throw Fault{"an address outside a thread's local memory"};
    return warp.local.data() + lane * bytes_per_thread + address;
  }
  if (address + bytes > warp.block.shared.size()) throw Fault{"an address outside shared memory"};
  touch_shared(warp, lane, address, bytes, writes);
  return warp.block.shared.data() + address;
}

// Operand 0 is the address, and the values follow.
template <class T, bool kWrites>
void transfer(Warp& warp, const Instruction& instruction, Mask lanes) {
  const u64* addresses = warp.operand(instruction, 0);
  auto place_of = [&](int lane, int accessor) {
    return reinterpret_cast<T*>(locate(warp, accessor, instruction.space,
                                       addresses[lane] + instruction.offset,
                                       instruction.count * sizeof(T), kWrites));
  };

  u64 differences = 0;
  for (int lane = 0; lane < kLanes; ++lane) differences |= addresses[lane] ^ addresses[0];
  const bool is_common = instruction.space == kShared || instruction.space == kGlobal;
  if (!kWrites && is_common && lanes == kAllLanes && !differences) {  // checked once, for speed
    const T* place = place_of(0, Touch::kSeveral);
    for (int i = 0; i < instruction.count; ++i) {
      u64* values = warp.operand(instruction, 1 + i);
      for (int lane = 0; lane < kLanes; ++lane) values[lane] = place[i];
    }
    return;
  }

  for_lanes(lanes, [&](int lane) {
    T* place = place_of(lane, lane);
    for (int i = 0; i < instruction.count; ++i) {
      u64& value = warp.operand(instruction, 1 + i)[lane];
      if (kWrites)
        place[i] = T(value);
      else
        value = place[i];
    }
  });
}
