// What each PTX instruction does to the lanes of a warp, by the name that ptx.py gives it.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <map>
#include <utility>

#include "memory.h"

// CuPy compiles with -ftz=true, so subnormal floats count as 0.
template <class T>
T flushed(T x) {
  if constexpr (std::is_same_v<T, float>)
    return bits_of(x) & 0x7f800000 ? x : x * 0;
  else
    return x;
}

// Applies a function without captures to operands 1, 2, ..., and writes operand 0.
template <class Function, class Signature = decltype(&Function::operator())>
struct Lanewise;

template <class Function, class Result, class... Arguments>
struct Lanewise<Function, Result (Function::*)(Arguments...) const> {
  static void run(Warp& warp, const Instruction& instruction, Mask lanes) {
    apply(warp, instruction, lanes, std::index_sequence_for<Arguments...>{});
  }

  template <size_t... kIndex>
  static void apply(Warp& warp, const Instruction& instruction, Mask lanes,
                    std::index_sequence<kIndex...>) {
    u64* out = warp.operand(instruction, 0);
    const u64* in[] = {warp.operand(instruction, 1 + kIndex)...};
    auto apply_to_lane = [&](int lane) {
      out[lane] = bits_of(flushed(Function{}(flushed(value_of<Arguments>(in[kIndex][lane]))...)));
    };
    if (lanes != kAllLanes) return for_lanes(lanes, apply_to_lane);
#pragma GCC ivdep
#pragma GCC unroll 1
    for (int lane = 0; lane < kLanes; ++lane) apply_to_lane(lane);
  }
};

// The operands are the value, its predicate, the source, and the other lane or the distance to it.
template <bool kButterfly>
void shuffle(Warp& warp, const Instruction& instruction, Mask) {
  const Register offered = warp.registers[instruction.operands[2]];
  const u64* others = warp.operand(instruction, 3);
  u64* out = warp.operand(instruction, 0);
  u64 any_bits = 0;
  for (int lane = 0; lane < kLanes; ++lane) any_bits |= others[lane];
  if (u32(any_bits) >= kLanes) throw Fault{"a shuffle leaves its warp"};
#pragma GCC unroll 32
  for (int lane = 0; lane < kLanes; ++lane)
    out[lane] = offered.lanes[u32(others[lane]) ^ (kButterfly ? lane : 0)];
}

// The warps of a block take turns, so the clock adds up the cycles of all that has run.
inline void read_clock(Warp& warp, const Instruction& instruction, Mask lanes) {
  const Launch& launch = warp.block.launch;
  double cycles = 0;
  for (int unit = 0; unit < kUnits; ++unit)
    cycles += launch.instructions[unit] * launch.cycles_each[unit];
  for_lanes(lanes, [&](int lane) { warp.operand(instruction, 0)[lane] = u64(cycles); });
}

class Operations {
 public:
  Operations() {
    add_integers<int16_t>("s16"), add_integers<uint16_t>("u16");
    add_integers<int32_t>("s32"), add_integers<u32>("u32");
    add_integers<int64_t>("s64"), add_integers<u64>("u64");
    add_reals<float>("f32"), add_reals<double>("f64");
    add_transfers<uint8_t>("u8");

    add("mov", [](u64 a) { return a; });
    add("selp", [](u64 a, u64 b, u64 first) { return first ? a : b; });
    add("and", [](u64 a, u64 b) { return a & b; });
    add("or", [](u64 a, u64 b) { return a | b; });
    add("xor", [](u64 a, u64 b) { return a ^ b; });
    add("not", [](u64 a) { return ~a; });
    add("not.pred", [](u64 a) { return a ^ 1; });
    add("join", [](u32 low, u32 high) { return u64(high) << 32 | low; });
    add("brev.u32", [](u32 a) {
      u32 reversed = 0;
      for (int bit = 0; bit < 32; ++bit) reversed |= (a >> bit & 1) << (31 - bit);
      return reversed;
    });
    add("bfind.shiftamt.u32", [](u32 a) { return a ? __builtin_clz(a) : -1; });
    add("clz.u32", [](u32 a) { return a ? __builtin_clz(a) : 32; });
    add("mul.wide.s32", [](int32_t a, int32_t b) { return int64_t(a) * b; });
    add("mul.wide.u32", [](u32 a, u32 b) { return u64(a) * b; });
    add("mul.wide.s16", [](int16_t a, int16_t b) { return int32_t(a) * b; });
    add("mul.wide.u16", [](uint16_t a, uint16_t b) { return u32(a) * b; });
    add("mad.wide.s32", [](int32_t a, int32_t b, u64 c) { return int64_t(a) * b + c; });
    add("mad.wide.u32", [](u32 a, u32 b, u64 c) { return u64(a) * b + c; });
    add("cvt.s32.s8", [](int8_t a) { return a; });
    add("cvt.s16.s8", [](int8_t a) { return a; });
    table_["shfl.bfly"] = shuffle<true>, table_["shfl.idx"] = shuffle<false>;
    table_["clock"] = read_clock;
  }

  Operation find(const std::string& name) const {
    const auto found = table_.find(name);
    return found == table_.end() ? nullptr : found->second;
  }

 private:
  // Inlined for each of the hundreds of operations, this would slow the compilation down.
  [[gnu::noinline]] void enter(const char* name, const char* type, Operation operation) {
    table_[std::string(name) + type] = operation;
  }

  template <class Function>
  void add(const char* name, Function) {
    enter(name, "", Lanewise<Function>::run);
  }

  template <class Function>
  void add(const char* name, const char* type, Function) {
    enter(name, type, Lanewise<Function>::run);
  }

  template <class T>
  void add_transfers(const char* type) {
    enter("ld.", type, transfer<T, false>), enter("st.", type, transfer<T, true>);
  }

  // Adds the operations that integers and reals share. Each comparison is false for a NaN.
  template <class T>
  void add_numbers(const char* type) {
    add("setp.eq.", type, [](T a, T b) { return a == b; });
    add("setp.ne.", type, [](T a, T b) { return a < b || a > b; });
    add("setp.lt.", type, [](T a, T b) { return a < b; });
    add("setp.le.", type, [](T a, T b) { return a <= b; });
    add("setp.gt.", type, [](T a, T b) { return a > b; });
    add("setp.ge.", type, [](T a, T b) { return a >= b; });
    add("cvt.f32.", type, [](T a) { return float(a); });
    add("cvt.f64.", type, [](T a) { return double(a); });
  }

  template <class T>
  void add_integers(const char* type) {
    using Wide = std::conditional_t<std::is_signed_v<T>, __int128, unsigned __int128>;
    static constexpr u32 kBits = 8 * sizeof(T);
    add_numbers<T>(type), add_transfers<T>(type);
    add("add.", type, [](u64 a, u64 b) { return T(a + b); });
    add("sub.", type, [](u64 a, u64 b) { return T(a - b); });
    add("neg.", type, [](u64 a) { return T(-a); });
    add("mul.lo.", type, [](u64 a, u64 b) { return T(a * b); });
    add("mad.lo.", type, [](u64 a, u64 b, u64 c) { return T(a * b + c); });
    add("mul.hi.", type, [](T a, T b) { return T(Wide(a) * b >> kBits); });
    add("div.", type, [](T a, T b) { return b ? T(a / b) : throw Fault{"a division by 0"}; });
    add("rem.", type, [](T a, T b) { return b ? T(a % b) : throw Fault{"a division by 0"}; });
    add("min.", type, [](T a, T b) { return std::min(a, b); });
    add("max.", type, [](T a, T b) { return std::max(a, b); });
    add("shl.", type, [](u64 a, u32 n) { return T(n < kBits ? a << n : 0); });
    add("shr.", type, [](T a, u32 n) { return T(n < kBits ? a >> n : a < 0 ? -1 : 0); });
    add("popc.", type, [](T a) { return __builtin_popcountll(a); });
    add("bfe.", type,
        [](u64 a, u32 from, u32 n) { return T(a << (kBits - from - n)) >> (kBits - n); });
    add("bfi.", type, [](u64 field, u64 a, u32 from, u32 n) {
      const u64 place = (~u64(0) >> (64 - n)) << from;
      return T((a & ~place) | (field << from & place));
    });
    add("cvt.integer.", type, [](T a) { return a; });
  }

  template <class T>
  void add_reals(const char* type) {
    add_numbers<T>(type);
    add("setp.equ.", type, [](T a, T b) { return !(a < b || a > b); });
    add("setp.neu.", type, [](T a, T b) { return a != b; });
    add("setp.ltu.", type, [](T a, T b) { return !(a >= b); });
    add("setp.leu.", type, [](T a, T b) { return !(a > b); });
    add("setp.gtu.", type, [](T a, T b) { return !(a <= b); });
    add("setp.geu.", type, [](T a, T b) { return !(a < b); });
    add("setp.nan.", type, [](T a, T b) { return std::isunordered(a, b); });
    add("setp.num.", type, [](T a, T b) { return !std::isunordered(a, b); });
    add("add.", type, [](T a, T b) { return a + b; });
    add("sub.", type, [](T a, T b) { return a - b; });
    add("mul.", type, [](T a, T b) { return a * b; });
    add("div.", type, [](T a, T b) { return a / b; });
    add("fma.", type, [](T a, T b, T c) { return std::fma(a, b, c); });
    add("neg.", type, [](T a) { return -a; });
    add("abs.", type, [](T a) { return std::abs(a); });
    add("rcp.", type, [](T a) { return 1 / a; });
    add("sqrt.", type, [](T a) { return std::sqrt(a); });
    add("min.", type, [](T a, T b) { return std::fmin(a, b); });
    add("max.", type, [](T a, T b) { return std::fmax(a, b); });
    add("cvt.rzi.s32.", type,
        [](T a) { return a == a ? int32_t(std::clamp<double>(a, INT32_MIN, INT32_MAX)) : 0; });
  }

  std::map<std::string, Operation> table_;
};
