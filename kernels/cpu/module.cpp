// The Python module of the vector engine, with the bindings of its sums.
#include <nanobind/stl/array.h>
#include <nanobind/stl/complex.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/string_view.h>
#include <nanobind/stl/vector.h>

#include "bindings.h"
#include "csv.h"
#include "dispatch.h"
#include "key.h"
#include "moment_sums.h"
#include "numbers.h"
#include "sweep.h"

using namespace nb::literals;
using namespace gpuboson;

namespace {

// Sums whose rows the caller has gathered and scaled.
struct Stack : Problems {
  Problem shared{};
  const Number* rows;

  void describe(size_t, Problem& problem) const override { problem = shared; }
  const Number* gather(size_t index, const Problem&, Number*) const override {
    return rows + index * shared.sum.rows * shared.sum.columns;
  }
};

// For each matrix of `rows` (count, rows, columns), adds up the terms [start, stop) of the `Sum`
// that isa.h describes.
void sum_terms(const std::string& isa, Array<const Number, 3> rows, const std::vector<int>& orders,
               uint64_t start, uint64_t stop, bool minors, bool gradients, int depth, bool float32,
               Array<Number, 2> out, int threads, nb::handle tick) {
  require(!orders.empty() && orders.size() <= kMaxRows && orders.size() == rows.shape(1) &&
              orders[0] == 1 && (orders.size() == 1 || orders[1] > 1) &&
              std::is_sorted(orders.begin(), orders.end()) && orders.back() <= kMaxPhotons + 1,
          "orders must be 1 and then ascend from 2, one for each row");
  require(rows.shape(2) >= 1 && rows.shape(2) <= kMaxColumns, "columns out of range");
  require(depth == 0 || (depth > 0 && depth <= kMaxDepth && !minors && orders.back() == 2),
          "moments need signs, and a depth that the engine has");
  require(!gradients || (!minors && depth == 0), "gradients are a kind of their own");
  Stack stack;
  Sum& sum = stack.shared.sum;
  sum.rows = int(orders.size()), sum.columns = int(rows.shape(2)), sum.depth = depth;
  sum.minors = minors, sum.gradients = gradients, sum.float32 = (minors || depth) && float32;
  std::copy(orders.begin(), orders.end(), sum.order);
  sum.check_columns = count_check_columns(sum);
  require(start < stop && stop <= count_terms(sum), "terms out of range");
  const int values = gradients ? sum.rows * sum.columns : minors ? sum.columns + float32 : 1;
  const int width = depth ? int(moments_width(sum.rows, depth)) : values + kCheckWidth;
  require(out.shape(0) == rows.shape(0) && out.shape(1) == size_t(width), "out has a wrong shape");
  stack.shared.start = start, stack.shared.stop = stop, stack.rows = rows.data();
  run(threads, tick, [&](const Team& team) {
    if (depth) return add_up_moments(find_isa(isa), stack, rows.shape(0), team, out.data());
    add_up(find_isa(isa), stack, rows.shape(0), width, team, out.data());
  });
}

// Writes the permanents, the minors or the gradients of small `matrices`, by the table of
// sub-permanents. Returns false if an entry is neither 0 nor within a factor `entry_range` of 1.
bool by_table(const std::string& name, Array<const Number, 3> matrices, double entry_range,
              bool gradients, Array<Number, 2> out, int threads, nb::handle tick) {
  const size_t count = matrices.shape(0), rows = matrices.shape(1), columns = matrices.shape(2);
  require(rows >= 1 && columns <= kMaxTableColumns && (columns == rows || columns == rows + 1),
          "the matrices do not suit the table");
  require(!gradients || (columns == rows && rows > 1),
          "gradients need a square of two or more rows");
  const size_t width = gradients ? rows * columns : columns == rows ? 1 : columns;
  require(out.shape(0) == count && out.shape(1) == width, "out has a wrong shape");
  const Isa& isa = find_isa(name);
  const SmallStack stack{int(rows),
                         int(columns),
                         entry_range,
                         reinterpret_cast<const double*>(matrices.data()),
                         reinterpret_cast<double*>(out.data()),
                         gradients};
  const double seconds_each = (50e-9 + 0.2e-9 * (columns << columns)) * (gradients ? 3 : 1);
  std::atomic<bool> in_range{true};
  run(threads, tick, [&](const Team& team) {
    parallel_blocks(count, seconds_each, team, [&](size_t first, size_t last, Aligned& scratch) {
      const size_t bytes = isa.small_stack_scratch(stack.columns, last - first);
      if (in_range && !isa.small_permanents(stack, first, last, scratch.reserve(bytes)))
        in_range = false;
    });
  });
  return in_range;
}

// Copies a square array of real or complex doubles, in any layout, that suits the table. Returns its
// number of rows, or 0 if it is any other array or has an entry that is not finite.
int copy_small_matrix(nb::handle array, Number* entries) {
  Py_buffer view;
  if (PyObject_GetBuffer(array.ptr(), &view, PyBUF_RECORDS_RO) != 0) return PyErr_Clear(), 0;
  const std::string_view format = view.format;
  const bool suits = view.ndim == 2 && view.shape[0] == view.shape[1] &&
                     view.shape[0] <= kMaxTableColumns && (format == "Zd" || format == "d");
  const int n = suits ? int(view.shape[0]) : 0;
  bool finite = true;
  for (int i = 0; i < n; ++i)
    for (int j = 0; j < n; ++j) {
      const auto* parts = reinterpret_cast<const double*>(
          static_cast<const char*>(view.buf) + i * view.strides[0] + j * view.strides[1]);
      const Number entry = entries[i * n + j] = {parts[0], format.size() == 2 ? parts[1] : 0};
      finite &= std::isfinite(entry.real()) & std::isfinite(entry.imag());
    }
  PyBuffer_Release(&view);
  return finite ? n : 0;
}

// Does `by_table` for the permanent of one array, with less overhead. Returns nothing if that
// function would need other arguments or would fail.
std::optional<Number> quick_permanent(nb::handle matrix, double entry_range) {
  Number entries[kMaxTableColumns * kMaxTableColumns], value;
  const int n = copy_small_matrix(matrix, entries);
  const Isa* isa = isa_named(requested_instruction_set());
  if (n == 0 || !isa) return {};
  const SmallStack stack{n, n, entry_range, reinterpret_cast<const double*>(entries),
                         reinterpret_cast<double*>(&value)};
  std::optional<nb::gil_scoped_release> no_gil;
  if (n > 8) no_gil.emplace();  // a shorter sum would end before another thread could start
  Aligned scratch;
  FlushSubnormals flush;
  if (!isa->small_permanents(stack, 0, 1, scratch.reserve(isa->small_stack_scratch(n, 1))))
    return {};
  return value;
}

// Runs the sweeps that sweep.h describes. `wanted` is a value of sweep::Wanted. The caller must
// give a valid sparse matrix, since that is not checked here.
void run_sweeps(int width, Array<const int64_t, 1> starts, Array<const int32_t, 1> entry_columns,
                Array<const Number, 1> entries, Array<const int32_t, 1> ranks,
                Array<const int32_t, 2> rows, Array<const int32_t, 2> columns, int wanted,
                double most_bytes, Array<Number, 2> values, Array<int64_t, 1> exponents,
                int threads, nb::handle tick) {
  const size_t count = rows.shape(0), row_count = rows.shape(1), column_count = columns.shape(1);
  const bool minors = sweep::Wanted(wanted) != sweep::Wanted::kPermanent;
  require(row_count >= 1 && column_count == row_count + minors && columns.shape(0) == count,
          "rows and columns differ in shape");
  require(values.shape(0) == count && values.shape(1) == (minors ? column_count : 1) &&
              exponents.size() == count,
          "values or exponents have a wrong shape");
  for (size_t i = 0; i < rows.size(); ++i)
    require(size_t(rows.data()[i]) < ranks.size(), "no such row");
  for (size_t i = 0; i < columns.size(); ++i)
    require(size_t(columns.data()[i]) < size_t(width), "no such column");
  const sweep::Sweeps sweeps{
      {width, starts.data(), entry_columns.data(), entries.data(), ranks.data()},
      count,
      int(row_count),
      int(column_count),
      rows.data(),
      columns.data(),
      sweep::Wanted(wanted)};
  run(threads, tick, [&](const Team& team) {
    sweep::run_all(sweeps, most_bytes, team, values.data(), exponents.data());
  });
}

// Fills each row of `out` with the first uniforms of one trial, for this purpose.
void uniforms(const Key& key, Array<const uint64_t, 1> shots,
              std::optional<Array<const uint64_t, 1>> attempts, uint64_t purpose,
              Array<double, 2> out, int threads) {
  const size_t count = out.shape(1);
  require(out.shape(0) == shots.size() && (!attempts || attempts->size() == shots.size()),
          "each shot needs one row and one attempt");
  const Trials trials{{key[0], key[1]}, 0, shots.data(), attempts ? attempts->data() : nullptr};
  const double seconds_each = (count + 1) * 3e-9;
  const Isa& isa = isa_for_uniforms(shots.size() * seconds_each);
  run(threads, nb::none(), [&](const Team& team) {
    parallel_blocks(
        shots.size(), seconds_each, team,
        [&](size_t first, size_t last, Aligned&) {
          isa.uniforms(trials, first, nullptr, last - first, purpose, count,
                       out.data() + first * count);
        },
        16);
  });
}

}  // namespace

NB_MODULE(_gpuboson_cpu, module) {
  module.attr("version") = GB_VERSION;
  module.attr("constants") = GB_CONSTANTS;

  module.def("instruction_sets", [] {
    std::vector<std::string> names;
    for (const Isa* isa : supported_isas()) names.push_back(isa->name);
    return names;
  });
  // Python's os.environ takes a tenth of a small permanent's time to find that a variable is unset.
  module.def("requested_instruction_set", requested_instruction_set);
  module.def("quick_permanent", quick_permanent);
  module.def("sum_terms", sum_terms, "isa"_a, "rows"_a, "orders"_a, "start"_a, "stop"_a, "minors"_a,
             "gradients"_a, "depth"_a, "float32"_a, "out"_a.noconvert(), "threads"_a,
             "tick"_a.none());
  module.def("by_table", by_table, "isa"_a, "matrices"_a, "entry_range"_a, "gradients"_a,
             "out"_a.noconvert(), "threads"_a, "tick"_a.none());
  module.def("sweep", run_sweeps, "width"_a, "starts"_a, "entry_columns"_a, "entries"_a, "ranks"_a,
             "rows"_a, "columns"_a, "wanted"_a, "most_bytes"_a, "values"_a.noconvert(),
             "exponents"_a.noconvert(), "threads"_a, "tick"_a.none());
  module.def("uniforms", uniforms, "key"_a, "shots"_a, "attempts"_a.none(), "purpose"_a,
             "out"_a.noconvert(), "threads"_a);
  bind_device(module);
  bind_fock(module);
  bind_progressive(module);
  bind_matrices(module);
  bind_shots(module);
  bind_gates(module);
  module.def("key_of_seed", key_of_seed);
  module.def("read_rows", [](std::string_view text, char separator, bool labelled) -> nb::object {
    const std::optional<Rows> rows = RowReader(text, separator).read(labelled);
    if (!rows) return nb::none();
    const size_t bytes = rows->entries.size() * sizeof(rows->entries[0]);
    return nb::make_tuple(nb::bytearray(rows->entries.data(), bytes), rows->width);
  });
  module.def(
      "csv_rows",
      [](Array<const int32_t, 2> values, std::optional<Array<const double, 1>> probabilities) {
        require(!probabilities || probabilities->size() == values.shape(0),
                "each row needs one probability");
        const std::string text = csv_rows(values.data(), values.shape(0), values.shape(1),
                                          probabilities ? probabilities->data() : nullptr);
        return nb::bytes(text.data(), text.size());
      },
      "values"_a, "probabilities"_a.none());
}
