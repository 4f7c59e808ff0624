// The permanents, minors or gradients of small matrices, from the table of sub-permanents.
#pragma once

// A single matrix is summed in scalars, whose table is smaller. Several are summed one in each
// lane.
size_t small_stack_scratch(int columns, size_t count) {
  const size_t numbers = (size_t(1) << columns) + 2 * (columns + 1) * kMaxTableColumns;
  return numbers * (count == 1 ? sizeof(Scalar) : sizeof(Lanes)) + 3 * 64;
}

// Whether each entry is 0 or within a factor `range` of 1.
GB_INLINE bool in_range(const Scalar* entries, int count, double range) {
  const double least = 1 / range;
  bool all_in_range = true;
  for (int i = 0; i < count; ++i) {
    const double re = __builtin_fabs(entries[i].re), im = __builtin_fabs(entries[i].im);
    const double size = re > im ? re : im;
    all_in_range &= (size <= range) & ((size >= least) | (size == 0));
  }
  return all_in_range;
}

// Sums the `used` matrices from number `first`, one in each lane of a Number.
// It is not inlined, so that no AVX-512 runs for a Scalar: dispatch.h says what that would cost.
template <class Number>
__attribute__((noinline)) void sum_side_by_side(const SmallStack& stack, size_t first, int used,
                                                void* scratch) {
  constexpr int kWidth = sizeof(Number) / sizeof(Scalar);
  const int k = stack.columns, entries = stack.rows * k;
  const Scalar* matrices = as_complex(stack.entries) + first * entries;
  Arena arena{static_cast<char*>(scratch)};
  Number* table = arena.take<Number>(size_t(1) << k);
  RowsBySize<Number> rows = arena.take<Number[kMaxTableColumns]>(k + 1);

  for (int l = 0; l < k; ++l) rows[k][l] = Number{};  // a matrix for minors lacks this row
  for (int lane = 0; lane < kWidth; ++lane) {
    const Scalar* matrix = matrices + (lane < used ? lane : 0) * entries;
    for (int i = 0; i < stack.rows; ++i)
      for (int l = 0; l < k; ++l) {
        double* parts = reinterpret_cast<double*>(&rows[i + 1][l]);
        parts[lane] = matrix[i * k + l].re, parts[kWidth + lane] = matrix[i * k + l].im;
      }
  }

  const unsigned all_columns = (1u << k) - 1;
  table[1] = rows[1][0];
  if (k > 1) {
    table[0] = Number{};
    table[0].re += 1;
    table[2] = rows[1][1];
    table[3] = expand<Rounded>(table, 3, rows[2]);
  }
  for (unsigned set = 4; set < all_columns; set += 4) expand_four<Rounded>(table, set, rows);

  const bool minors = stack.rows < k;
  const int results = stack.gradients ? entries : minors ? k : 1;
  auto write = [&](int place, const Number& value) {
    const double* parts = reinterpret_cast<const double*>(&value);
    Scalar* out = reinterpret_cast<Scalar*>(stack.out) + first * results + place;
    for (int lane = 0; lane < used; ++lane)
      out[lane * results] = {parts[lane], parts[kWidth + lane]};
  };
  if (!stack.gradients) {
    for (int l = 0; l < results; ++l) write(l, table[minors ? all_columns ^ 1u << l : all_columns]);
    return;
  }

  RowsBySize<Number> derivatives = arena.take<Number[kMaxTableColumns]>(k + 1);
  for (int i = 1; i <= k; ++i)
    for (int l = 0; l < k; ++l) derivatives[i][l] = Number{};
  for (int set = all_columns - 3; set >= 0; set -= 4)
    reverse_four<Rounded>(table, set, all_columns, rows, derivatives);
  for (int i = 0; i < k; ++i)
    for (int l = 0; l < k; ++l) write(i * k + l, derivatives[i + 1][l]);
}

bool small_permanents(const SmallStack& stack, size_t first, size_t last, void* scratch) {
  const int entries = stack.rows * stack.columns;
  for (; first < last; first += kLanes) {
    const int used = last - first < kLanes ? int(last - first) : kLanes;
    const Scalar* matrices = as_complex(stack.entries) + first * entries;
    if (!in_range(matrices, used * entries, stack.entry_range)) return false;
    if (used == 1) {
      sum_side_by_side<Scalar>(stack, first, used, scratch);
    } else {
      sum_side_by_side<Lanes>(stack, first, used, scratch);
    }
  }
  return true;
}
