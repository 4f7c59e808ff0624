// The draw that ends each stage after the first ones. With GB_FLAG_UNCERTAIN it draws nothing, but
// finds the shots whose draw from float32 minors is uncertain, and so must be retried in double.
#include "batch.cuh"
// After batch.cuh, which defines GB_INLINE.
#include "../uncertain_draws.h"

constexpr bool kFlagsUncertain = GB_FLAG_UNCERTAIN;

struct Choice {
  int mode;
  double weight;
  bool is_uncertain, is_valid;
};

// Chooses a shot's mode with weight |sum_l a[mode, columns[l]] minors[l]|^2, one base-16 digit at a
// time. Each level computes its 16 weights again, which costs a fifteenth more time than storing
// the weights of all the modes, and needs no memory. With kFlagsUncertain, it also finds whether
// the minors' squared `errors` could change the choice.
GB_INLINE Choice choose_mode(const Team& team, const Number* matrix, int mode_count, int levels,
                             i64 shot, const int* columns, const double* uniforms, int n, int k,
                             const Number* minors, const double* errors) {
  columns += shot * n, minors += shot * n;
  uniforms += (shot * n + k - 1) * (1 + levels);

  // Here a Number is a pair: a weight, and the squared error of its amplitude.
  int first = 0;
  Number chosen{0, 0};
  bool uncertain = false, valid = true;
#pragma unroll 1
  for (int level = 1; level <= levels; ++level) {
    const int span = 1 << kRadixBits * (levels - level),
              end = min(first + kRadix * span, mode_count);
    Number sum{0, 0};  // lane d holds the sum of digit d
#pragma unroll 1
    for (int tile = first + team.thread() - lane_index(); tile < end; tile += team.threads()) {
      const int mode = tile + lane_index();
      Number amplitude{0, 0};
      double noise = 0;
#pragma unroll 2
      for (int l = 0; l < (mode < end ? k : 0); ++l) {
        const Number entry = matrix[i64(columns[l]) * mode_count + mode];
        amplitude = add_product(amplitude, entry, minors[l]);
        if (kFlagsUncertain) noise += squared_modulus(entry) * errors[shot * n + l];
      }
      const Number weight{squared_modulus(amplitude), noise};
      if (span == 1) {
        sum = weight;
        continue;
      }
      const Number half = add_lanes<1, kRadix>(weight), upper = exchange(half, kRadix);
      if (lane_index() == (tile - first) / span) sum = sum + half;
      if (lane_index() == (tile + kRadix - first) / span) sum = sum + upper;
    }

    if (lane_index() < kRadix) shared[warp_index() * kRadix + lane_index()] = sum;
    team.barrier();
    Number of_digit{0, 0};
#pragma unroll 1
    for (int warp = team.first_warp(); warp < team.first_warp() + team.warps; ++warp)
      of_digit = of_digit + shared[warp * kRadix + lane_index() % kRadix];
    team.barrier();

    double running[kRadix], total = 0;
#pragma unroll
    for (int d = 0; d < kRadix; ++d) running[d] = total += __shfl_sync(kAllLanes, of_digit.re, d);
    const double target = uniforms[level] * total;
    const double noise = kFlagsUncertain ? add_lanes<1, kRadix>(of_digit.im) : 0;
    int digit = 0;
#pragma unroll
    for (int d = 0; d < kRadix - 1; ++d) {
      digit += running[d] <= target;
      if (kFlagsUncertain) uncertain |= near_boundary(running[d], target, total, noise);
    }
    first = min(first + digit * span, mode_count - 1);
    valid &= is_valid_total(total);
    chosen = {__shfl_sync(kAllLanes, of_digit.re, digit),
              __shfl_sync(kAllLanes, of_digit.im, digit)};
  }
  return {first, chosen.re, uncertain || (k == n && inaccurate(chosen.re, chosen.im)), valid};
}

#if !GB_FLAG_UNCERTAIN

// Draws each member's k-th mode.
GB_KERNEL draw(const Number* matrix, int mode_count, int levels, const int* members, int count,
               const int* columns, const double* uniforms, int n, int k, const Number* minors,
               int team_warps, int* drawn, int* modes, double* probabilities, int* faults) {
  const Team team{team_warps};
  const i64 shot = member(members, count, team.task());
  if (shot == kGap) return;
  const Choice choice =
      choose_mode(team, matrix, mode_count, levels, shot, columns, uniforms, n, k, minors, nullptr);
  if (team.thread() != 0) return;
  drawn[shot * n + k - 1] = choice.mode;
  probabilities[shot] = choice.weight / insert_sorted(modes + shot * n, k, choice.mode);
  if (!choice.is_valid && !*faults) *faults = k;
}

#else

// Draws nothing, but lists in `uncertain` (count,) the members whose `errors` could change the
// draw.
GB_KERNEL flag_uncertain_draws(const Number* matrix, int mode_count, int levels, const int* members,
                               int count, const int* columns, const double* uniforms, int n, int k,
                               const Number* minors, int team_warps, const double* errors,
                               int* uncertain) {
  const Team team{team_warps};
  const int shot = member(members, count, team.task());
  const bool is_uncertain = shot != kGap && choose_mode(team, matrix, mode_count, levels, shot,
                                                        columns, uniforms, n, k, minors, errors)
                                                .is_uncertain;
  if (team.task() < count && team.thread() == 0)
    uncertain[team.task()] = is_uncertain ? shot : kGap;
}

#endif
