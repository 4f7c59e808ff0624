// An experiment's matrix, and the steps of Algorithm B for a batch of shots through it.
#pragma once

#include "isa.h"
#include "parallel.h"
#include "philox.h"
#include "sums.h"

namespace gpuboson {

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

  void small_stages(const Shots& shots, size_t count, int stages, const Team& team) const;

  // Makes `count` shots from number `first` in one go: their uniforms, `permute`, and all their
  // stages by `small_stages`. `columns` has each photon's.
  void whole_shots(const std::vector<int32_t>& columns, const Key& key, uint64_t first,
                   size_t count, const Team& team, int32_t* modes, double* probabilities) const;

  // Writes (count, k) minors of stage k, each over sqrt(mu) of the modes drawn so far.
  void minors(const Shots& shots, size_t count, int k, const Team& team, Number* out) const;

  // The same with products in float. Also writes their squared errors, for a unit `rounding`.
  void float32_minors(const Shots& shots, size_t count, int k, double rounding, const Team& team,
                      Number* out, double* errors) const;

  // Writes for each shot whether those errors could change its draw.
  void flag_uncertain_draws(const Shots& shots, size_t count, int k, const Number* minors,
                            const double* errors, const Team& team, bool* out) const;

  // Writes (count,) permanents of all the modes and columns, each over sqrt(mu) of its modes.
  void permanents(const Shots& shots, size_t count, const Team& team, Number* out) const;

  void draw(const Shots& shots, size_t count, int k, const Number* minors, const Team& team) const;

 private:
  void permute_one(const Shots& shots, size_t shot) const;
  double small_stages_seconds(int stages) const;

  const Isa& isa_;
  int columns_;
  Aligned memory_;
  Columns matrix_;
};

}  // namespace gpuboson
