// An experiment's matrix, and the steps of Algorithm B for a batch of shots through it.
//
// Throughout, mu is the product of the factorials of the occupations of a shot's modes.
#pragma once

#include "isa.h"
#include "parallel.h"
#include "sums.h"

namespace gpuboson {

// The inputs and the results of trials that are short enough for the table of sub-permanents.
struct ShortTrials {
  size_t count;
  int sources;             // the most photons in a trial: the width of the arrays below
  int most_photons;        // a trial with more photons than this is not run
  const int32_t* columns;  // each source's column: a row for each trial, or one row for all
  size_t column_stride;    // `sources` or 0, for those two cases
  const bool* present;     // (count, sources): whether each source has a photon; null if all do
  int32_t* modes;          // (count, sources): sorted, and followed by kNowhere
  double* probabilities;   // (count,): NaN for a trial that is not run
};

class Interferometer {
 public:
  // `matrix` is (modes, columns), row by row.
  Interferometer(const Isa& isa, const Number* matrix, int modes, int columns);

  const Isa& isa() const { return isa_; }
  const Columns& matrix() const { return matrix_; }
  int modes() const { return matrix_.modes; }
  int columns() const { return columns_; }
  int levels() const { return matrix_.levels; }

  // Shuffles each shot's columns by its own uniforms.
  void permute(const Shots& shots, size_t count, const Team& team) const;

  // Runs stages 1 to `stages` of each shot, by the table of sub-permanents.
  void small_stages(const Shots& shots, size_t count, int stages, const Team& team) const;

  // Runs short trials in one call: it makes their uniforms, shuffles their columns and runs all
  // their stages by the table.
  void short_trials(const ShortTrials& wanted, const Trials& trials, const Team& team) const;

  // Writes the (count, k) minors of stage k, each divided by sqrt(mu) of the modes drawn so far.
  // Here and below, all the results of a sum that fails its self-check are NaN.
  void minors(const Shots& shots, size_t count, int k, const Team& team, Number* out) const;

  // Does the same with products in float32. Also writes the minors' squared `errors`, given the
  // relative error `rounding` of one term.
  void float32_minors(const Shots& shots, size_t count, int k, double rounding, const Team& team,
                      Number* out, double* errors) const;

  // Writes for each shot whether those errors could change its draw.
  void flag_uncertain_draws(const Shots& shots, size_t count, int k, const Number* minors,
                            const double* errors, const Team& team, bool* out) const;

  // Writes the (count,) permanents of all the modes and columns, each divided by its sqrt(mu).
  void permanents(const Shots& shots, size_t count, const Team& team, Number* out) const;

  // Ends stage k: draws each shot's k-th mode from its minors, and updates its probability.
  void draw(const Shots& shots, size_t count, int k, const Number* minors, const Team& team) const;

 private:
  void permute_shot(const Shots& shots, size_t shot) const;
  double small_stages_seconds(int stages) const;

  const Isa& isa_;
  int columns_;
  Aligned memory_;
  Columns matrix_;
};

}  // namespace gpuboson
