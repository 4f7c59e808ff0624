// The Python bindings of an interferometer, and of the steps of its shots.
#include <nanobind/stl/array.h>
#include <nanobind/stl/complex.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>

#include "bindings.h"
#include "dispatch.h"
#include "interferometer.h"
#include "key.h"
#include "look_ahead.h"

using namespace nb::literals;

namespace gpuboson {
namespace {

// Writes Per / sqrt(mu) for each row of sorted `modes` and of `columns`.
void permanents(const Interferometer& device, Array<int32_t, 2> modes, Array<int32_t, 2> columns,
                Array<Number, 1> out, int threads, nb::handle tick) {
  const size_t n = modes.shape(1);
  require(modes.shape(0) == out.size() && columns.shape(0) == out.size() && columns.shape(1) == n &&
              n >= 1 && n <= kMaxPhotons,
          "modes and columns differ in shape");
  run(threads, tick, [&](const Team& team) {
    const Shots shots{int(n), columns.data(), nullptr, modes.data(), nullptr};
    device.permanents(shots, out.size(), team, out.data());
  });
}

// Runs the `ShortTrials` of interferometer.h. Their shots are `shots`, or else consecutive from
// `first_shot`.
void short_trials(const Interferometer& device, Array<const int32_t, 2> columns,
                  std::optional<Array<const bool, 2>> present, int most_photons, const Key& key,
                  uint64_t first_shot, std::optional<Array<const uint64_t, 1>> shots,
                  std::optional<Array<const uint64_t, 1>> attempts, Array<int32_t, 2> modes,
                  Array<double, 1> probabilities, int threads) {
  const size_t count = probabilities.size(), n = columns.shape(1);
  require(n >= 1 && most_photons >= 1 && most_photons <= kMaxTableColumns,
          "the trials do not suit the table");
  require(modes.shape(0) == count && modes.shape(1) == n &&
              (columns.shape(0) == count || columns.shape(0) == 1) &&
              (!present || (present->shape(0) == count && present->shape(1) == n)) &&
              (!shots || shots->size() == count) && (!attempts || attempts->size() == count),
          "the arrays of the trials differ in shape");
  require(all_below(columns, device.columns()), "no such column");
  const ShortTrials wanted{count,
                           int(n),
                           most_photons,
                           columns.data(),
                           columns.shape(0) == 1 ? 0 : n,
                           present ? present->data() : nullptr,
                           modes.data(),
                           probabilities.data()};
  const Trials trials{{key[0], key[1]},
                      first_shot,
                      shots ? shots->data() : nullptr,
                      attempts ? attempts->data() : nullptr};
  run(threads, nb::none(), [&](const Team& team) { device.short_trials(wanted, trials, team); });
}

// A batch of shots. Python owns the arrays, and must keep the indices in them valid.
struct Batch {
  const Interferometer& device;
  Array<int32_t, 2> columns;
  Array<const double, 3> uniforms;
  Array<int32_t, 2> modes;
  Array<double, 1> probabilities;
  int threads;

  size_t size() const { return columns.shape(0); }

  Shots shots(int k) const {
    const size_t n = columns.shape(1);
    require(uniforms.shape(0) == size() && uniforms.shape(1) == n &&
                uniforms.shape(2) == size_t(1 + device.levels()) && modes.shape(0) == size() &&
                modes.shape(1) == n && probabilities.size() == size() && n <= kMaxPhotons,
            "the arrays of a batch differ in shape");
    require(k >= 1 && size_t(k) <= n, "no such stage");
    return {int(n), columns.data(), uniforms.data(), modes.data(), probabilities.data()};
  }

  template <class T>
  T* per_column(const Array<T, 2>& minors, int k) const {
    require(minors.shape(0) == size() && minors.shape(1) == size_t(k), "minors have a wrong shape");
    return minors.data();
  }

  StageGroup stage_group(const Array<const int32_t, 2>& earlier, const Array<Number, 2>& sums,
                         const Array<double, 2>& scales) const {
    const int rows = int(earlier.shape(1)), last = int(scales.shape(1)) - 1;
    require(rows >= 1 && last > rows && last - rows <= kMaxDepth && last < kMaxRows &&
                size_t(last) <= columns.shape(1),
            "no such stage group");
    require(earlier.shape(0) == size() && sums.shape(0) == size() && scales.shape(0) == size() &&
                sums.shape(1) == moments_width(last, last - rows),
            "the arrays of a stage group differ in shape");
    return {rows, last, earlier.data(), sums.data(), scales.data()};
  }
};

}  // namespace

void bind_shots(nb::module_& module) {
  nb::class_<Interferometer>(module, "Interferometer")
      .def("__init__",
           [](Interferometer* self, const std::string& isa, Array<const Number, 2> a) {
             new (self) Interferometer(find_isa(isa), a.data(), int(a.shape(0)), int(a.shape(1)));
           })
      .def("short_trials", short_trials, "columns"_a, "present"_a.none(), "most_photons"_a, "key"_a,
           "first_shot"_a, "shots"_a.none(), "attempts"_a.none(), "modes"_a.noconvert(),
           "probabilities"_a.noconvert(), "threads"_a)
      .def("permanents", permanents, "modes"_a, "columns"_a, "out"_a.noconvert(), "threads"_a,
           "tick"_a.none());

  nb::class_<Batch>(module, "Batch")
      .def(nb::init<const Interferometer&, Array<int32_t, 2>, Array<const double, 3>,
                    Array<int32_t, 2>, Array<double, 1>, int>(),
           "device"_a, "columns"_a.noconvert(), "uniforms"_a, "modes"_a.noconvert(),
           "probabilities"_a.noconvert(), "threads"_a, nb::keep_alive<1, 2>())
      .def("permute",
           [](const Batch& batch) {
             run(batch.threads, nb::none(), [&](const Team& team) {
               batch.device.permute(batch.shots(1), batch.size(), team);
             });
           })
      .def("small_stages",
           [](const Batch& batch, int stages) {
             require(stages <= kMaxTableColumns, "too many stages for the table");
             run(batch.threads, nb::none(), [&](const Team& team) {
               batch.device.small_stages(batch.shots(stages), batch.size(), stages, team);
             });
           })
      .def(
          "minors",
          [](const Batch& batch, int k, Array<Number, 2> out, nb::handle tick) {
            run(batch.threads, tick, [&](const Team& team) {
              batch.device.minors(batch.shots(k), batch.size(), k, team, batch.per_column(out, k));
            });
          },
          "k"_a, "out"_a.noconvert(), "tick"_a.none())
      .def(
          "float32_minors",
          [](const Batch& batch, int k, double rounding, Array<Number, 2> out,
             Array<double, 2> errors, nb::handle tick) {
            require(k > 1 && k <= kMaxRows, "no such stage in float32");
            run(batch.threads, tick, [&](const Team& team) {
              batch.device.float32_minors(batch.shots(k), batch.size(), k, rounding, team,
                                          batch.per_column(out, k), batch.per_column(errors, k));
            });
          },
          "k"_a, "rounding"_a, "out"_a.noconvert(), "errors"_a.noconvert(), "tick"_a.none())
      .def(
          "sum_look_ahead",
          [](const Batch& batch, Array<const int32_t, 2> earlier, Array<Number, 2> sums,
             Array<double, 2> scales, bool float32, nb::handle tick) {
            const StageGroup group = batch.stage_group(earlier, sums, scales);
            run(batch.threads, tick, [&](const Team& team) {
              sum_look_ahead(batch.device.isa(), batch.device.matrix(), batch.shots(group.columns),
                             batch.size(), group, float32, team);
            });
          },
          "earlier"_a, "sums"_a.noconvert(), "scales"_a.noconvert(), "float32"_a, "tick"_a.none())
      .def(
          "look_ahead_minors",
          [](const Batch& batch, Array<const int32_t, 2> earlier, Array<Number, 2> sums,
             Array<double, 2> scales, int k, Array<const double, 1> noise, double rounding,
             Array<Number, 2> out, Array<double, 2> errors) {
            const StageGroup group = batch.stage_group(earlier, sums, scales);
            require(k > group.rows && k <= group.columns, "no such stage in the stage group");
            require(noise.size() == batch.size(), "the array needs one entry for each shot");
            run(batch.threads, nb::none(), [&](const Team& team) {
              look_ahead_minors(batch.device.matrix(), batch.shots(k), batch.size(), group, k,
                                noise.data(), rounding, team, batch.per_column(out, k),
                                batch.per_column(errors, k));
            });
          },
          "earlier"_a, "sums"_a, "scales"_a, "k"_a, "noise"_a, "rounding"_a, "out"_a.noconvert(),
          "errors"_a.noconvert())
      .def("flag_uncertain_draws",
           [](const Batch& batch, int k, Array<const Number, 2> minors,
              Array<const double, 2> errors, Array<bool, 1> out) {
             require(out.size() == batch.size(), "the array needs one entry for each shot");
             run(batch.threads, nb::none(), [&](const Team& team) {
               batch.device.flag_uncertain_draws(batch.shots(k), batch.size(), k,
                                                 batch.per_column(minors, k),
                                                 batch.per_column(errors, k), team, out.data());
             });
           })
      .def("draw", [](const Batch& batch, int k, Array<const Number, 2> minors) {
        run(batch.threads, nb::none(), [&](const Team& team) {
          batch.device.draw(batch.shots(k), batch.size(), k, batch.per_column(minors, k), team);
        });
      });
}

}  // namespace gpuboson
