// Full distributions, built one photon at a time (SLOS: Heurtel et al., arXiv:2206.10549).
// gpuboson/_sums/fock.py defines the method and the order of the states.
#pragma once

#include <complex>

#include "isa.h"
#include "parallel.h"

namespace gpuboson::fock {

// Identical photons in each matrix of a stack. The last four members are those of `Creation`.
struct Interference {
  size_t count;
  int modes, width, photons;
  const std::complex<double>* matrices;  // (count, modes, width)
  const int32_t* columns;                // (photons,)
  const double* scales;                  // (photons,)
  const double* factors;                 // (photons + 1,)
  double weight;
};

// Returns the number of states of exactly this many photons. It throws if no array could hold them.
size_t count_states(int modes, int photons);

// Asks for the gradient dL/dRe A + i dL/dIm A of each matrix A.
struct Gradient {
  const double* cotangents;   // (count, states), the derivatives of L by the probabilities
  std::complex<double>* out;  // (count, modes, width), to which the gradients are added
};

// Writes (count, states): the probability of each output state. It needs at least one photon.
// Either `probabilities` or `gradient` may be null.
void interfere(const Isa& isa, const Interference& job, const Team& team, double* probabilities,
               const Gradient* gradient);

// Adds a distinguishable photon to `count` distributions, which are over the states of `photons`
// photons. It goes to each mode with the probability that `chances`, (count, modes), gives.
void add_distinguishable(const Isa& isa, size_t count, int modes, int photons, const double* before,
                         const double* chances, const Team& team, double* after);

enum Factor { kDistributions, kChances };

// Transposes `add_distinguishable` in one of its factors. Given the cotangents `of_after` and the
// `other` factor, it writes the cotangents of the `wanted` one.
void add_distinguishable_backwards(const Isa& isa, size_t count, int modes, int photons,
                                   const double* of_after, Factor wanted, const double* other,
                                   const Team& team, double* out);

}  // namespace gpuboson::fock
