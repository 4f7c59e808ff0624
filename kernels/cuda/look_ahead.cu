// The steps of look-ahead before and after its sum, which moments.cu computes. Their references are
// gpuboson/_sums/look_ahead.py, gpuboson/_sums/stage_groups.py and
// gpuboson/_engines/look_ahead_sums.py.
#include "batch.cuh"

// Lists the members that look ahead in `takers`, and the rest in `others`, with a thread for each.
// A shot looks ahead if Glynn's formula with signs on its `rows` modes would need more than
// `least_terms` terms.
GB_KERNEL choose_methods(const int* members, int count, const int* modes, int n, int rows,
                         double least_terms, int* takers, int* others) {
  const i64 place = grid_index();
  if (place >= count) return;
  const int shot = members[place];
  modes += i64(shot) * n;
  double terms = 1;
  int min_order = rows + 1;  // that of the row whose z is fixed at 1
#pragma unroll 1
  for (int i = 0, order = 2; i < rows; ++i, ++order) {
    if (i + 1 < rows && modes[i + 1] == modes[i]) continue;
    terms *= order;
    min_order = min(min_order, order);
    order = 1;
  }
  const bool looks_ahead = terms > least_terms * min_order;
  takers[place] = looks_ahead ? shot : kGap;
  others[place] = looks_ahead ? kGap : shot;
}

// Scales each member's matrix, of its first `rows` modes and its first k columns, so that the terms
// of its sum cancel little. One warp serves one member. It fills balanced (count, k, rows), which
// has the last column first, and the scales (count, k + 1) that undo the balancing.
GB_KERNEL balance(const Number* matrix, int mode_count, const int* members, int count,
                  const int* columns, const int* drawn, int n, int rows, int k, double least_weight,
                  int float32, void* balanced, double* scales) {
  const i64 problem = Team{1}.task(), shot = member(members, count, problem);
  if (shot == kGap) return;
  auto entry = [&](int i, int l) {
    return matrix[i64(columns[shot * n + l]) * mode_count + drawn[shot * n + i]];
  };
  // These are the factors that multiply the squared moduli of each row and of each column.
  double* by_row = reinterpret_cast<double*>(shared) + warp_index() * 2 * kLookAheadColumns;
  double* by_column = by_row + kLookAheadColumns;
  auto weigh_rows = [&](bool with_columns) {
#pragma unroll 1
    for (int i = lane_index(); i < rows; i += kWarp) {
      double sum = 0;
#pragma unroll 1
      for (int l = 0; l < k; ++l)
        sum += squared_modulus(entry(i, l)) * (with_columns ? by_column[l] : 1);
      by_row[i] = 1 / sum;
    }
    __syncwarp();
  };

  weigh_rows(false);
#pragma unroll 1
  for (int l = lane_index(); l < k; l += kWarp) {
    double sum = 0;
#pragma unroll 1
    for (int i = 0; i < rows; ++i) sum += squared_modulus(entry(i, l)) * by_row[i];
    sum = max(sum, least_weight);
    by_column[l] = 1 / sum;
    scales[problem * (k + 1) + l] = sqrt(sum);
  }
  __syncwarp();
  weigh_rows(true);

  double norms = 1;
#pragma unroll 1
  for (int i = lane_index(); i < rows; i += kWarp) {
    norms /= sqrt(by_row[i]);
#pragma unroll 1
    for (int l = 0; l < k; ++l) {
      const int last_first = l + 1 < k ? l + 1 : 0;
      store(balanced, (problem * k + last_first) * rows + i,
            scaled(entry(i, l), sqrt(by_row[i] * by_column[l])), float32);
    }
  }
#pragma unroll
  for (int distance = 1; distance < kWarp; distance *= 2) norms *= exchange(norms, distance);
  if (lane_index() == 0) scales[problem * (k + 1) + k] = norms / double(u64(1) << (k - 1));
}

// The largest squared modulus of some values, and the sum of all the squared moduli. A NaN among
// the values shows in the sum, whereas max() would ignore it.
struct Squares {
  double largest = 0, sum = 0;

  GB_INLINE Squares(const Number* values, int count) {
#pragma unroll 1
    for (int i = lane_index(); i < count; i += kWarp) {
      const double square = squared_modulus(values[i]);
      largest = max(largest, square), sum += square;
    }
#pragma unroll 1
    for (int distance = 1; distance < kWarp; distance *= 2)
      largest = max(largest, exchange(largest, distance)), sum += exchange(sum, distance);
  }
};

// The self-check of look-ahead sums (count, width), with a warp for each member. Each has
// `table_size` permanents, then the moments that should vanish, then its sum of squares. In float32
// (rounding > 0), this writes the moments' squared error to `noise`. In double, it writes `stage`
// to `faults` if the square of a moment that should vanish exceeds `fault_limit` times the sum's
// squared size.
GB_KERNEL check_look_ahead(const Number* sums, int width, int table_size, const int* members,
                           int count, double least_sum_of_squares, double rounding,
                           double measured_margin, double fault_limit, int stage, double* noise,
                           int* faults) {
  const i64 problem = Team{1}.task();
  if (member(members, count, problem) == kGap) return;
  sums += problem * width;
  const int vanishing_count = width - 1 - table_size;
  const Squares table(sums, table_size), vanishing(sums + table_size, vanishing_count);
  if (lane_index() != 0) return;
  const double size = sums[width - 1].re + least_sum_of_squares;
  if (rounding > 0) {
    const double measured = measured_margin * measured_margin * vanishing.sum / vanishing_count;
    noise[problem] = rounding * rounding * size + measured;
    return;
  }
  noise[problem] = 0;
  const bool is_correct = is_finite(size + table.sum + vanishing.sum) &&
                          vanishing.largest < fault_limit * (size + table.largest);
  if (!is_correct && !*faults) *faults = stage;
}

// Expands each member's look-ahead sum into its minors of stage k, with a block for each member.
// The stage group began after `rows` modes, and ends at the stage `last`.
//
//   permanents  where those that lack all the columns after k start, in the first member's sums
//   expansions  for each row drawn since, (k - size, sets of that size): the place of a larger set
//               times kLookAheadColumns, plus the column that it adds
//   scratch     (count, scratch_size), for the permanents after each expansion
GB_KERNEL look_ahead_minors(const Number* matrix, int mode_count, const int* members,
                            const int* columns, const int* drawn, const int* modes, int n, int rows,
                            int k, int last, const Number* permanents, int width,
                            const double* scales, const double* noise, double rounding,
                            const int* expansions, Number* scratch, int scratch_size,
                            Number* minors, double* errors) {
  const i64 problem = blockIdx.x, shot = members[problem];
  if (shot == kGap) return;
  permanents += problem * width, scales += problem * (last + 1), scratch += problem * scratch_size;
  const int new_count = k - 1 - rows, l = threadIdx.x;
  auto new_rows = reinterpret_cast<Number(*)[kLookAheadColumns]>(shared);
#pragma unroll 1
  for (int i = 0; i < new_count && l < k; ++i) {
    const Number entry =
        matrix[i64(columns[shot * n + l]) * mode_count + drawn[shot * n + rows + i]];
    new_rows[i][l] = scaled(entry, 1 / scales[l]);
  }
  __syncthreads();

#pragma unroll 1
  for (int i = 0; i < new_count; ++i) {
    const int size = new_count - i;
    const int sets = size == 1 ? k : size == 2 ? k * (k - 1) / 2 : k * (k - 1) * (k - 2) / 6;
#pragma unroll 1
    for (int set = threadIdx.x; set < sets; set += kBlockThreads) {
      Number sum{0, 0};
#pragma unroll 2
      for (int j = 0; j < k - size; ++j) {
        const unsigned term = expansions[j * sets + set];
        sum = add_product(sum, new_rows[i][term % kLookAheadColumns],
                          permanents[term / kLookAheadColumns]);
      }
      scratch[set] = sum;
    }
    __syncthreads();
    permanents = scratch, scratch += sets, expansions += (k - size) * sets;
  }

  if (l >= k) return;
  double factor = scales[last], mu = 1, largest = 0;
#pragma unroll 1
  for (int j = 0, occupation = 0; j < k; ++j) {
    if (j != l) factor *= scales[j];
    largest = max(largest, squared_modulus(permanents[j]));
    occupation =
        j > 0 && j < k - 1 && modes[shot * n + j] == modes[shot * n + j - 1] ? occupation + 1 : 1;
    mu *= occupation;
  }
  factor /= sqrt(mu);
  minors[shot * n + l] = scaled(permanents[l], factor);
  if (rounding == 0) return;
  double error = noise[problem];
#pragma unroll 1
  for (int i = 0; i < new_count; ++i) {
    double growth = 0;
#pragma unroll 1
    for (int j = 0; j < k; ++j) growth += j == l ? 0 : squared_modulus(new_rows[i][j]);
    error *= growth;
  }
  errors[shot * n + l] = (error + rounding * rounding * largest) * factor * factor;
}
