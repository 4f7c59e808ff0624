// Multiplies a polynomial in the modes by a linear form, which adds one photon to a state.
//
// The lanes hold either one matrix each, or consecutive states of one matrix. Each state gets the
// same arithmetic both ways. Products are rounded before they are added, as table.h explains.
#pragma once

typedef double Unaligned __attribute__((vector_size(8 * GB_LANES), aligned(8)));

GB_INLINE Vector load(const double* x) { return *reinterpret_cast<const Unaligned*>(x); }
GB_INLINE void store(double* x, const Vector& value) { *reinterpret_cast<Unaligned*>(x) = value; }

// Returns `first` in lane 0, and `others` in the other lanes.
GB_INLINE Vector first_and_others(double first, double others) {
  return Vector{1} != 0 ? splat(first) : splat(others);
}

// Keeps a product from being fused with an addition. Where two products are added, the compiler
// would otherwise fuse one of them here and the other there.
GB_INLINE Vector unfused(Vector product) {
#if defined(__AVX512F__)
  asm("" : "+v"(product));
#elif defined(__FMA__) && GB_LANES <= 4
  asm("" : "+x"(product));
#elif defined(__aarch64__) && GB_LANES == 2
  asm("" : "+w"(product));
#endif
  return product;
}

GB_INLINE Lanes times(const Lanes& a, const Lanes& b) {
  return {a.re * b.re - unfused(a.im * b.im), a.re * b.im + unfused(a.im * b.re)};
}

GB_INLINE Vector probability_of(const Lanes& coefficient, const Vector& weight) {
  const Lanes amplitude = scaled(coefficient, weight);
  return amplitude.re * amplitude.re + unfused(amplitude.im * amplitude.im);
}

// Returns the cotangent of a coefficient, given that of its probability. The coefficients are
// polynomials in the matrix, so it is the gradient's conjugate that goes through the transposes.
GB_INLINE Lanes cotangent_of(const Lanes& coefficient, const Vector& weight, const Vector& given) {
  const Lanes half = scaled(scaled(scaled(coefficient, weight), given), weight);
  return {2 * half.re, -2 * half.im};
}

// What a step writes to `next`. For the last step, see `FockStep`.
enum Next { kCoefficients, kNothing, kCotangents };

// A state takes 2 kLanes doubles: the real parts of all the matrices, then their imaginary parts.
template <Next kNext>
struct AcrossMatrices {
  FockStep step;

  GB_INLINE void operator()(const FockRun& run) const {
    const Lanes* form = reinterpret_cast<const Lanes*>(step.form);
    const Lanes* previous = reinterpret_cast<const Lanes*>(step.previous);
    const Lanes common = previous[run.common];
    size_t state = run.first;
    for (int j = run.mode; j < step.layer.modes; ++j, ++state) {
      Lanes sum{};
      if (j > run.mode || run.occupied == 0) sum = times(form[j], common);
      for (int d = 0; d < run.occupied; ++d)
        sum = sum + times(form[run.modes[d]], previous[state + run.shifts[d]]);
      if (kNext == kCoefficients) {
        reinterpret_cast<Lanes*>(step.next)[state] = sum;
        continue;
      }
      const Vector weight = splat(j > run.mode ? run.weight : run.first_weight);
      const size_t states = step.layer.size(step.layer.photons, 0);
      if (kNext == kCotangents) {
        Vector given{};
        GB_UNROLL for (int lane = 0; lane < kLanes; ++lane) {
          given[lane] = step.of_probabilities[(lane < step.matrices ? lane : 0) * states + state];
        }
        reinterpret_cast<Lanes*>(step.next)[state] = cotangent_of(sum, weight, given);
        if (!step.probabilities) continue;
      }
      const Vector p = probability_of(sum, weight);
      GB_UNROLL for (int lane = 0; lane < kLanes; ++lane) {
        if (lane < step.matrices) step.probabilities[lane * states + state] = p[lane];
      }
    }
  }
};

// Stores the `count` states that a run has left. Its spare lanes spill over the following runs,
// which overwrite them later, but never reach index `last`, which belongs to another thread.
GB_INLINE void store_run(double* to, size_t state, int count, size_t last, const Vector& value) {
  if (state + kLanes <= last) return store(to + state, value);
  for (int lane = 0; lane < kLanes && lane < count; ++lane) to[state + lane] = value[lane];
}

// Loads those states, and likewise reads no other from index `last` on.
GB_INLINE Vector load_run(const double* from, size_t state, int count, size_t last) {
  if (state + kLanes <= last) return load(from + state);
  Vector value{};
  for (int lane = 0; lane < kLanes && lane < count; ++lane) value[lane] = from[state + lane];
  return value;
}

// An array has all its real parts, and its imaginary parts a `plane` further on.
template <Next kNext>
struct AlongRuns {
  FockStep step;
  size_t last;

  GB_INLINE void operator()(const FockRun& run) const {
    const int m = step.layer.modes;
    const double *form = step.form, *form_im = form + m;
    const double *previous = step.previous, *previous_im = previous + step.previous_plane;
    const Lanes common{splat(previous[run.common]), splat(previous_im[run.common])};
    Vector has_common = first_and_others(run.occupied == 0, 1);
    Vector weight = first_and_others(run.first_weight, run.weight);
    size_t state = run.first;
    for (int j = run.mode; j < m; j += kLanes, state += kLanes) {
      Lanes sum = times({load(form + j) * has_common, load(form_im + j) * has_common}, common);
      for (int d = 0; d < run.occupied; ++d) {
        const size_t parent = state + run.shifts[d];
        const Lanes entry{splat(form[run.modes[d]]), splat(form_im[run.modes[d]])};
        sum = sum + times(entry, {load(previous + parent), load(previous_im + parent)});
      }
      if (kNext == kNothing || (kNext == kCotangents && step.probabilities))
        store_run(step.probabilities, state, m - j, last, probability_of(sum, weight));
      if (kNext == kCotangents)
        sum = cotangent_of(sum, weight, load_run(step.of_probabilities, state, m - j, last));
      if (kNext != kNothing) {
        store_run(step.next, state, m - j, last, sum.re);
        store_run(step.next + step.next_plane, state, m - j, last, sum.im);
      }
      has_common = splat(1.0), weight = splat(run.weight);
    }
  }
};

// The same for the probabilities of distinguishable photons, which are real and need no weights.
struct RealAlongRuns {
  FockStep step;
  size_t last;

  GB_INLINE void operator()(const FockRun& run) const {
    const int m = step.layer.modes;
    const double common = step.previous[run.common];
    Vector commons = first_and_others(run.occupied == 0 ? common : 0, common);
    size_t state = run.first;
    for (int j = run.mode; j < m; j += kLanes, state += kLanes) {
      Vector sum = load(step.form + j) * commons;
      for (int d = 0; d < run.occupied; ++d)
        sum += step.form[run.modes[d]] * load(step.previous + (state + run.shifts[d]));
      store_run(step.next, state, m - j, last, sum);
      commons = splat(common);
    }
  }
};

template <class Visit>
GB_INLINE void visit_runs(const FockStep& step, size_t first, size_t last, const Visit& visit) {
  FockRuns<Visit>(step.layer, first, last, visit).walk();
}

template <Next kNext>
GB_INLINE void complex_step(const FockStep& step, size_t first, size_t last) {
  if (step.kind == FockStep::kAlongRuns)
    return visit_runs(step, first, last, AlongRuns<kNext>{step, last});
  visit_runs(step, first, last, AcrossMatrices<kNext>{step});
}

void fock_step(const FockStep& step, size_t first, size_t last) {
  if (step.kind == FockStep::kReal) return visit_runs(step, first, last, RealAlongRuns{step, last});
  if (step.of_probabilities) return complex_step<kCotangents>(step, first, last);
  if (step.probabilities) return complex_step<kNothing>(step, first, last);
  complex_step<kCoefficients>(step, first, last);
}
