// The Python bindings of fock.h.
#include <nanobind/stl/complex.h>
#include <nanobind/stl/string.h>

#include "bindings.h"
#include "dispatch.h"
#include "fock.h"

using namespace nb::literals;

namespace gpuboson {
namespace {

using Stack = Array<const std::complex<double>, 3>;

fock::Interference checked_job(const Stack& matrices, const Array<const int32_t, 1>& columns,
                               const Array<const double, 1>& scales,
                               const Array<const double, 1>& factors, double weight) {
  const size_t count = matrices.shape(0), modes = matrices.shape(1), n = columns.size();
  require(modes >= 1 && modes < INT32_MAX && n >= 1 && n <= kMaxFockPhotons,
          "modes or photons out of range");
  require(scales.size() == n && factors.size() == n + 1, "scales or factors have a wrong length");
  for (size_t i = 0; i < n; ++i) require(size_t(columns(i)) < matrices.shape(2), "no such column");
  return {count,          int(modes),    int(matrices.shape(2)), int(n), matrices.data(),
          columns.data(), scales.data(), factors.data(),         weight};
}

// Refuses an array unless it is (count, states), over the layer of this many photons.
template <class Distributions>
void require_layer(const Distributions& array, size_t count, size_t modes, int photons) {
  require(modes >= 1 && modes < INT32_MAX && photons >= 0 && photons <= kMaxFockPhotons,
          "modes or photons out of range");
  require(array.shape(0) == count && array.shape(1) == fock::count_states(int(modes), photons),
          "an array over the states has a wrong shape");
}

void interfere(const std::string& isa, Stack matrices, Array<const int32_t, 1> columns,
               Array<const double, 1> scales, Array<const double, 1> factors, double weight,
               Array<double, 2> out, int threads, nb::handle tick) {
  const fock::Interference job = checked_job(matrices, columns, scales, factors, weight);
  require_layer(out, job.count, job.modes, job.photons);
  run(threads, tick,
      [&](const Team& team) { fock::interfere(find_isa(isa), job, team, out.data(), nullptr); });
}

void interfere_backwards(const std::string& isa, Stack matrices, Array<const int32_t, 1> columns,
                         Array<const double, 1> scales, Array<const double, 1> factors,
                         double weight, Array<const double, 2> cotangents,
                         Array<double, 2> probabilities, Array<std::complex<double>, 3> out,
                         int threads, nb::handle tick) {
  const fock::Interference job = checked_job(matrices, columns, scales, factors, weight);
  require_layer(cotangents, job.count, job.modes, job.photons);
  if (probabilities.is_valid()) require_layer(probabilities, job.count, job.modes, job.photons);
  for (int axis : {0, 1, 2})
    require(out.shape(axis) == matrices.shape(axis), "out has a wrong shape");
  const fock::Gradient gradient{cotangents.data(), out.data()};
  run(threads, tick, [&](const Team& team) {
    fock::interfere(find_isa(isa), job, team, probabilities.data(), &gradient);
  });
}

void add_distinguishable(const std::string& isa, Array<const double, 2> before, int photons,
                         Array<const double, 2> chances, Array<double, 2> out, int threads) {
  const size_t count = chances.shape(0), modes = chances.shape(1);
  require_layer(before, count, modes, photons);
  require_layer(out, count, modes, photons + 1);
  run(threads, nb::none(), [&](const Team& team) {
    fock::add_distinguishable(find_isa(isa), count, int(modes), photons, before.data(),
                              chances.data(), team, out.data());
  });
}

// `other` and `out` are the two factors of `add_distinguishable`, in either order.
template <fock::Factor kWanted>
void cotangent_of(const std::string& isa, Array<const double, 2> of_after, int photons,
                  Array<const double, 2> other, Array<double, 2> out, int threads) {
  const size_t count = out.shape(0),
               modes = kWanted == fock::kChances ? out.shape(1) : other.shape(1);
  require(other.shape(0) == count, "out has a wrong shape");
  if (kWanted == fock::kChances)
    require_layer(other, count, modes, photons);
  else
    require_layer(out, count, modes, photons);
  require_layer(of_after, count, modes, photons + 1);
  run(threads, nb::none(), [&](const Team& team) {
    fock::add_distinguishable_backwards(find_isa(isa), count, int(modes), photons, of_after.data(),
                                        kWanted, other.data(), team, out.data());
  });
}

}  // namespace

void bind_fock(nb::module_& module) {
  module.def("interfere", interfere, "isa"_a, "matrices"_a, "columns"_a, "scales"_a, "factors"_a,
             "weight"_a, "out"_a.noconvert(), "threads"_a, "tick"_a.none());
  module.def("add_distinguishable", add_distinguishable, "isa"_a, "before"_a, "photons"_a,
             "chances"_a, "out"_a.noconvert(), "threads"_a);
  module.def("interfere_backwards", interfere_backwards, "isa"_a, "matrices"_a, "columns"_a,
             "scales"_a, "factors"_a, "weight"_a, "cotangents"_a,
             "probabilities"_a.noconvert().none(), "out"_a.noconvert(), "threads"_a,
             "tick"_a.none());
  module.def("cotangent_of_distributions", cotangent_of<fock::kDistributions>, "isa"_a,
             "of_after"_a, "photons"_a, "chances"_a, "out"_a.noconvert(), "threads"_a);
  module.def("cotangent_of_chances", cotangent_of<fock::kChances>, "isa"_a, "of_after"_a,
             "photons"_a, "before"_a, "out"_a.noconvert(), "threads"_a);
}

}  // namespace gpuboson
