// The Python bindings of fock.h.
#include <nanobind/stl/complex.h>
#include <nanobind/stl/string.h>

#include "bindings.h"
#include "dispatch.h"
#include "fock.h"

using namespace nb::literals;

namespace gpuboson {
namespace {

void interfere(const std::string& isa, Array<const std::complex<double>, 3> matrices,
               Array<const int32_t, 1> columns, Array<const double, 1> scales,
               Array<const double, 1> factors, double weight, Array<double, 2> out, int threads,
               nb::handle tick) {
  const size_t count = matrices.shape(0), modes = matrices.shape(1), n = columns.size();
  require(modes >= 1 && modes < INT32_MAX && n >= 1 && n <= kMaxFockPhotons,
          "modes or photons out of range");
  require(scales.size() == n && factors.size() == n + 1, "scales or factors have a wrong length");
  for (size_t i = 0; i < n; ++i) require(size_t(columns(i)) < matrices.shape(2), "no such column");
  require(out.shape(0) == count && out.shape(1) == fock::count_states(int(modes), int(n)),
          "out has a wrong shape");
  const fock::Interference job{count,         int(modes),      int(matrices.shape(2)),
                               int(n),        matrices.data(), columns.data(),
                               scales.data(), factors.data(),  weight};
  run(threads, tick,
      [&](const Team& team) { fock::interfere(find_isa(isa), job, team, out.data()); });
}

void add_distinguishable(const std::string& isa, Array<const double, 2> before, int photons,
                         Array<const double, 2> chances, Array<double, 2> out, int threads) {
  const size_t count = chances.shape(0), modes = chances.shape(1);
  require(modes >= 1 && modes < INT32_MAX && photons >= 0 && photons < kMaxFockPhotons,
          "modes or photons out of range");
  require(before.shape(0) == count && before.shape(1) == fock::count_states(int(modes), photons) &&
              out.shape(0) == count && out.shape(1) == fock::count_states(int(modes), photons + 1),
          "before or out has a wrong shape");
  run(threads, nb::none(), [&](const Team& team) {
    fock::add_distinguishable(find_isa(isa), count, int(modes), photons, before.data(),
                              chances.data(), team, out.data());
  });
}

}  // namespace

void bind_fock(nb::module_& module) {
  module.def("interfere", interfere, "isa"_a, "matrices"_a, "columns"_a, "scales"_a, "factors"_a,
             "weight"_a, "out"_a.noconvert(), "threads"_a, "tick"_a.none());
  module.def("add_distinguishable", add_distinguishable, "isa"_a, "before"_a, "photons"_a,
             "chances"_a, "out"_a.noconvert(), "threads"_a);
}

}  // namespace gpuboson
