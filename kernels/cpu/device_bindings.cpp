// The sources and detectors of many trials, with their Python bindings. In NumPy this bookkeeping
// takes longer than the sums of a small shot.
//
// gpuboson/_model/sources.py and detection.py describe each function, and have its NumPy version,
// which gives the same bits.
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/vector.h>

#include "bindings.h"
#include "dispatch.h"
#include "key.h"

using namespace nb::literals;

namespace gpuboson {
namespace {

using Counters = Array<const uint64_t, 1>;

constexpr double kSecondsPerSource = 10e-9;
constexpr size_t kBlockTrials = 32;  // the trials whose uniforms are made together

// Returns the trials that have these random numbers, and checks that their columns exist.
Trials checked_trials(const Key& key, const Counters& shots,
                      const std::optional<Counters>& attempts,
                      const Array<const int32_t, 2>& columns, size_t column_count) {
  require(columns.shape(0) == shots.size() && (!attempts || attempts->size() == shots.size()) &&
              columns.shape(1) <= kMaxPhotons,
          "each trial needs one row and one attempt");
  require(all_below(columns, column_count), "no such column");
  return {{key[0], key[1]}, 0, shots.data(), attempts ? attempts->data() : nullptr};
}

// Draws which photons of each source enter the isometry: one that is `common`, and one or two that
// are `distinguishable`. Second photons are drawn only if that array has room for them.
void fire_sources(const Key& key, Counters shots, std::optional<Counters> attempts,
                  uint64_t purpose, Array<const int32_t, 2> columns,
                  Array<const double, 1> survival, double p_emits, double p_pair, double p_common,
                  Array<bool, 2> common, Array<bool, 2> distinguishable, int threads) {
  const Trials trials = checked_trials(key, shots, attempts, columns, survival.size());
  const size_t count = shots.size(), n = columns.shape(1), width = distinguishable.shape(1);
  require(common.shape(0) == count && common.shape(1) == n && distinguishable.shape(0) == count &&
              (width == n || width == 2 * n),
          "the masks have a wrong shape");
  const Isa& isa = isa_for_uniforms(count * n * kSecondsPerSource);
  auto fire_block = [&](size_t first, size_t last, Aligned& scratch) {
    auto* block =
        static_cast<double*>(scratch.reserve((kBlockTrials * 4 * n + 1) * sizeof(double)));
    for (size_t trial = first; trial < last; ++trial) {
      const size_t place = (trial - first) % kBlockTrials;
      if (place == 0)
        isa.uniforms(trials, trial, nullptr, std::min(kBlockTrials, last - trial), purpose, 4 * n,
                     block);
      const double* uniforms = block + place * 4 * n;
      const int32_t* own_columns = columns.data() + trial * n;
      bool* interferes = common.data() + trial * n;
      bool* alone = distinguishable.data() + trial * width;
      for (size_t i = 0; i < n; ++i) {
        const double *u = uniforms + 4 * i, p_survives = survival.data()[own_columns[i]];
        const bool enters = (u[0] < p_emits) & (u[1] < p_survives), is_common = u[2] < p_common;
        interferes[i] = enters & is_common;
        alone[i] = enters & !is_common;
        if (width > n) alone[n + i] = (u[0] < p_pair) & (u[3] < p_survives);
      }
    }
  };
  run(threads, nb::none(), [&](const Team& team) {
    parallel_blocks(count, (n + 1) * kSecondsPerSource, team, fire_block, kBlockTrials);
  });
}

// Writes the row that each `distinguishable` photon picks from its column's `boundaries`, which are
// (columns, rows), and kNowhere in all other places.
void land_photons(const Key& key, Counters shots, std::optional<Counters> attempts,
                  uint64_t purpose, Array<const int32_t, 2> columns,
                  Array<const double, 2> boundaries, Array<const bool, 2> distinguishable,
                  Array<int32_t, 2> landed, int threads) {
  const Trials trials = checked_trials(key, shots, attempts, columns, boundaries.shape(0));
  const size_t count = shots.size(), n = columns.shape(1), width = landed.shape(1);
  const size_t rows = boundaries.shape(1);
  require(landed.shape(0) == count && distinguishable.shape(0) == count &&
              distinguishable.shape(1) == width && width <= 2 * n,
          "the photons have a wrong shape");
  const double seconds_each = (n + 1) * kSecondsPerSource / 4;
  const Isa& isa = isa_for_uniforms(count * seconds_each);
  auto land_block = [&](size_t first, size_t last, Aligned& scratch) {
    std::fill(landed.data() + first * width, landed.data() + last * width, kNowhere);
    auto* uniforms =
        static_cast<double*>(scratch.reserve((kBlockTrials * width + 1) * sizeof(double)));
    const bool *mask = distinguishable.data() + first * width, *end = mask + (last - first) * width;
    for (const bool* next = mask; next != end;) {
      // Most trials have no such photon, and need no uniforms.
      int32_t members[kBlockTrials];
      size_t size = 0;
      for (; size < kBlockTrials && (next = std::find(next, end, true)) != end; ++size) {
        members[size] = int32_t((next - mask) / width);
        next = mask + (members[size] + 1) * width;
      }
      isa.uniforms(trials, first, members, size, purpose, width, uniforms);
      for (size_t member = 0; member < size; ++member)
        for (size_t photon = 0, trial = first + members[member]; photon < width; ++photon) {
          if (!distinguishable.data()[trial * width + photon]) continue;
          const double* own = boundaries.data() + columns.data()[trial * n + photon % n] * rows;
          const double* row = std::upper_bound(own, own + rows, uniforms[member * width + photon]);
          landed.data()[trial * width + photon] = int32_t(row - own);
        }
    }
  };
  run(threads, nb::none(),
      [&](const Team& team) { parallel_blocks(count, seconds_each, team, land_block); });
}

// Writes each trial's entries of all the `arrivals` that are below `modes`, sorted, and followed by
// `padding`. With `threshold`, each mode is written once.
void report_modes(const std::vector<Array<const int32_t, 2>>& arrivals, int32_t modes,
                  bool threshold, int32_t padding, Array<int32_t, 2> out, int threads) {
  const size_t count = out.shape(0), width = out.shape(1);
  size_t total = 0;
  for (const auto& part : arrivals) {
    require(part.shape(0) == count, "each trial needs one row");
    total += part.shape(1);
  }
  auto report_block = [&](size_t first, size_t last, Aligned& scratch) {
    auto* found = static_cast<int32_t*>(scratch.reserve((total + width + 1) * sizeof(int32_t)));
    for (size_t trial = first; trial < last; ++trial) {
      int32_t* end = found;
      for (const auto& part : arrivals) {
        const int32_t* own = part.data() + trial * part.shape(1);
        for (size_t i = 0; i < part.shape(1); ++i) *end = own[i], end += own[i] < modes;
      }
      if (!std::is_sorted(found, end)) std::sort(found, end);
      if (threshold) end = std::unique(found, end);
      // This loop has a fixed length, since a varying one would be mispredicted.
      int32_t* row = out.data() + trial * width;
      for (int32_t i = 0, size = int32_t(end - found); i < int32_t(width); ++i)
        row[i] = (found[i] & -(i < size)) | (padding & -(i >= size));
    }
  };
  run(threads, nb::none(),
      [&](const Team& team) { parallel_blocks(count, 20e-9 + total * 1e-9, team, report_block); });
}

}  // namespace

void bind_device(nb::module_& module) {
  module.def("fire_sources", fire_sources, "key"_a, "shots"_a, "attempts"_a.none(), "purpose"_a,
             "columns"_a, "survival"_a, "p_emits"_a, "p_pair"_a, "p_common"_a,
             "common"_a.noconvert(), "distinguishable"_a.noconvert(), "threads"_a);
  module.def("land_photons", land_photons, "key"_a, "shots"_a, "attempts"_a.none(), "purpose"_a,
             "columns"_a, "boundaries"_a, "distinguishable"_a, "landed"_a.noconvert(), "threads"_a);
  module.def("report_modes", report_modes, "arrivals"_a, "modes"_a, "threshold"_a, "padding"_a,
             "out"_a.noconvert(), "threads"_a);
}

}  // namespace gpuboson
