// Runs a kernel's PTX, one instruction for all the lanes of a warp at a time, and counts them.
//
// Where the lanes diverge at a branch, those at the earliest instruction go first, so they
// reconverge as on a GPU. Each warp runs alone until the block's next barrier, and unset memory
// holds NaN.
#include "operations.h"

namespace {

constexpr int kEnded = -1;

// Schedules a group of lanes to continue at its instruction, together with any that are there
// already.
void resume(Warp& warp, Group group) {
  if (!group.lanes) return;
  auto place = warp.groups.begin();
  while (place != warp.groups.end() && place->at > group.at) ++place;
  if (place != warp.groups.end() && place->at == group.at)
    place->lanes |= group.lanes;
  else
    warp.groups.insert(place, group);
}

Mask guarded(const Warp& warp, const Instruction& instruction, Mask lanes) {
  if (instruction.guard < 0) return lanes;
  u64 set = 0;
  for (u64 lane = 0; lane < kLanes; ++lane)
    set |= (warp.registers[instruction.guard].lanes[lane] & 1) << lane;
  return lanes & (instruction.guard_is_negated ? ~set : set);
}

// Runs a warp to a barrier of the block, whose place it returns, or to its end.
int run_warp(Warp& warp) {
  Launch& launch = warp.block.launch;
  Group waiting{kEnded, 0};  // for the other lanes, at a shuffle or a barrier
  while (!warp.groups.empty()) {
    auto [at, lanes] = warp.groups.back();
    warp.groups.pop_back();
    const int others = warp.groups.empty() ? INT32_MAX : warp.groups.back().at;
    for (; lanes && at < others; ++at) {
      const Instruction& instruction = launch.code[at];
      const Mask active = guarded(warp, instruction, lanes);
      if (instruction.flow >= kWarpWide) {
        if (active != lanes || (waiting.lanes && waiting.at != at))
          throw Fault{"the lanes of a warp do not all reach the same shuffle or barrier"};
        waiting = {at, waiting.lanes | std::exchange(lanes, 0)};
        if (waiting.lanes != kAllLanes) break;
        lanes = std::exchange(waiting.lanes, 0);
      }
      for (int unit = 0; unit < kUnits; ++unit) launch.instructions[unit] += instruction.cost[unit];

      if (instruction.operation) {
        instruction.operation(warp, instruction, instruction.flow ? kAllLanes : active);
      } else if (instruction.flow == kBranch && active) {
        resume(warp, {instruction.offset, active});
        resume(warp, {at + 1, lanes & ~active});
        lanes = 0;
      } else if (instruction.flow == kExit) {
        lanes &= ~active;
      } else if (instruction.flow == kWarpBarrier) {
        warp.last_barrier = ++warp.block.now;
      } else if (instruction.flow == kBlockBarrier) {
        resume(warp, {at + 1, lanes});
        return at;
      }
    }
    resume(warp, {at, lanes});
  }
  if (waiting.lanes)
    throw Fault{"the lanes of a warp do not all reach the same shuffle or barrier"};
  return kEnded;
}

void fill(Register& values, u64 value) { std::fill_n(values.lanes, kLanes, value); }

void run_block(Block& block, std::vector<Warp>& warps, int number) {
  std::fill(block.shared.begin(), block.shared.end(), char(0xff));
  for (Warp& warp : warps) {
    std::fill(warp.local.begin(), warp.local.end(), char(0xff));
    fill(warp.registers[kBlock], number);
    warp.groups = {{0, kAllLanes}};
  }
  for (int barrier = 0; barrier != kEnded;) {
    block.last_barrier = ++block.now;
    barrier = run_warp(warps.front());
    for (size_t i = 1; i < warps.size(); ++i)
      if (run_warp(warps[i]) != barrier)
        throw Fault{"the warps of a block do not all reach the same barrier"};
  }
}

void run_grid(Launch& launch) {
  Block block{launch, std::vector<char>(launch.shared_bytes),
              std::vector<History>((launch.shared_bytes + 3) / 4)};
  auto in_turn = [&](int turn, int count) { return launch.backwards ? count - 1 - turn : turn; };

  // The registers take megabytes, and allocating them would cost more than a short launch does.
  static thread_local std::vector<Register> registers;
  const int count = launch.threads / kLanes;
  registers.resize(std::max<size_t>(registers.size(), count * launch.register_count));

  std::vector<Warp> warps;
  for (int turn = 0; turn < count; ++turn) {
    Warp& warp = warps.emplace_back(Warp{block, in_turn(turn, count)});
    warp.local.resize(kLanes * launch.local_bytes);
    warp.registers = &registers[turn * launch.register_count];
    for (int i = 0; i < launch.register_count; ++i) fill(warp.registers[i], launch.registers[i]);
    for (int lane = 0; lane < kLanes; ++lane)
      warp.registers[kThread].lanes[lane] = warp.number * kLanes + lane;
    fill(warp.registers[kBlockSize], launch.threads);
    fill(warp.registers[kGridSize], launch.blocks);
  }
  for (int turn = 0; turn < launch.blocks; ++turn)
    run_block(block, warps, in_turn(turn, launch.blocks));
}

}  // namespace

// Returns null for an instruction that is not known here.
extern "C" Operation find_operation(const char* name) {
  static const Operations operations;
  return operations.find(name);
}

// Returns what went wrong, or null.
extern "C" const char* run(Launch* launch) {
  static thread_local std::string failure;
  try {
    run_grid(*launch);
    return nullptr;
  } catch (const Fault& fault) {
    return (failure = fault.message).c_str();
  }
}
