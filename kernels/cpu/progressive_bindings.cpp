// The Python bindings of progressive.h.
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>

#include "bindings.h"
#include "dispatch.h"
#include "key.h"
#include "progressive.h"

using namespace nb::literals;

namespace gpuboson {
namespace {

using Counters = Array<const uint64_t, 1>;

// Returns the register of these arrays, after checking that its steps stay within them.
progressive::Register checked_register(const Array<const int32_t, 2>& steps,
                                       const Array<const double, 2>& shares,
                                       const Array<const int32_t, 1>& entering,
                                       const Array<const double, 2>& gates) {
  const size_t count = steps.shape(0), columns = entering.size();
  require(count >= 1 && steps.shape(1) == 3 && shares.shape(0) == count && shares.shape(1) == 2 &&
              gates.shape(1) == 4,
          "the steps have a wrong shape");
  require(all_below(entering, columns), "no such column");
  std::vector<bool> has_entered(columns);
  for (size_t i = 0; i < columns; ++i) has_entered[entering(i)] = true;
  require(std::count(has_entered.begin(), has_entered.end(), false) == 0, "a column enters twice");

  progressive::Register checked{count,
                                reinterpret_cast<const progressive::Step*>(steps.data()),
                                reinterpret_cast<const progressive::Splitter*>(shares.data()),
                                entering.data(),
                                reinterpret_cast<const progressive::Gate*>(gates.data()),
                                int(columns),
                                0,
                                0};
  size_t modes = 0, entered = 0, used_gates = 0;
  for (size_t i = 0; i < count; ++i) {
    const progressive::Step& step = checked.steps[i];
    require(step.row >= 0 && step.row < INT32_MAX && step.entering >= 0 && step.first_gate >= 0 &&
                modes + step.entering > 0,
            "a step is out of range");
    modes += step.entering, entered += step.entering, used_gates += modes - 1;
    checked.most_modes = std::max(checked.most_modes, int(modes));
    checked.uniforms = std::max(checked.uniforms, step.row + 1);
    modes -= checked.splitters[i].rest == 0;
  }
  require(modes == 0 && entered == columns && used_gates == gates.shape(0),
          "the steps do not fit their columns and gates");
  return checked;
}

void measure(Array<const int32_t, 2> steps, Array<const double, 2> shares,
             Array<const int32_t, 1> entering, Array<const double, 2> gates, const Key& key,
             Counters shots, std::optional<Counters> attempts, uint64_t purpose,
             Array<const int32_t, 2> columns, size_t block, double seconds_each, double most_bytes,
             Array<int32_t, 2> rows, Array<double, 1> probabilities, int threads, nb::handle tick) {
  const progressive::Register checked = checked_register(steps, shares, entering, gates);
  const size_t count = shots.size(), sources = columns.shape(1);
  require(count >= 1 && sources <= kMaxPhotons && threads >= 1, "trials or photons out of range");
  require(columns.shape(0) == count && rows.shape(0) == count && rows.shape(1) == sources &&
              probabilities.size() == count && (!attempts || attempts->size() == count),
          "each trial needs one row and one attempt");
  require(std::all_of(columns.data(), columns.data() + columns.size(),
                      [&](int32_t column) { return column < checked.columns; }),
          "no such column");
  const progressive::Job job{
      {{key[0], key[1]}, 0, shots.data(), attempts ? attempts->data() : nullptr},
      purpose,
      count,
      int(sources),
      columns.data(),
      rows.data(),
      probabilities.data(),
      block,
      seconds_each,
      most_bytes};
  const Isa& isa = isa_for_uniforms(count * seconds_each);
  run(threads, tick, [&](const Team& team) { progressive::measure(isa, checked, job, team); });
}

}  // namespace

void bind_progressive(nb::module_& module) {
  module.def("measure", measure, "steps"_a, "shares"_a, "entering"_a, "gates"_a, "key"_a, "shots"_a,
             "attempts"_a.none(), "purpose"_a, "columns"_a, "block"_a, "seconds_each"_a,
             "most_bytes"_a, "rows"_a.noconvert(), "probabilities"_a.noconvert(), "threads"_a,
             "tick"_a.none());
}

}  // namespace gpuboson
