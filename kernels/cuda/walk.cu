// Glynn's formula with signs on the rows, for a permanent or, by the paper's Lemma 2, for all the
// minors, together with the check sum. A term is the product of the entries of the v-vector,
// v_j = sum_i z_i a_ij, where z_i is a root of unity whose order is one more than the multiplicity
// of row i. Each block is one warp, which sums one chunk of terms.
//
// One thread cannot hold v, the forward products and the sums of many columns in its registers. So
// a group of G neighbouring lanes walks one range, each lane with C of its columns, and the lanes
// exchange their products by shuffles.
//
// Only the lowest rows of order 2, whose z is a sign, are walked in Gray code. The z of the other
// rows are fixed within a range, and give it its first v-vector and its weight, which multiplies
// its sums once they are complete. Most of those z are the same in the whole chunk.
//
// It is compiled for each layout, with GB_NAME, GB_REAL, GB_LANES, GB_COLUMNS and GB_MINORS.
#include "row_signs.cuh"

using T = GB_REAL;
constexpr int G = GB_LANES, C = GB_COLUMNS;
constexpr bool kMinors = GB_MINORS, kFloat32 = sizeof(T) == 4;
constexpr int kWidth = G * C, kGroups = kWarp / G, kSums = kMinors ? C : 1;
static_assert(C > usually_unchecked(kMinors));

// To start a range and to weight its sums takes about as long as this many terms.
constexpr int kRangeOverhead = 2;

// A multiprocessor has registers for 12 warps of 168 each, or for 8 of 255.
constexpr int kLeastBlocks = kMinors && !kFloat32 && C <= 10 ? 12 : 8;

// A warp's shared memory.
struct Scratch {
  // Each lane's totals over its ranges. The extra place puts a lane's slots in different banks.
  Complex<T> sums[kSums][kWarp + 1], check[kWarp];
  T squares[kWarp], check_squares[kWarp];
  // The parts of a range's first v-vector and of its weight that are the same in the whole chunk.
  Complex<T> v[kWidth], weight;
  Complex<T> weights[kWarp];  // of each lane's range, kept here to spare the hot loop's registers
};

// These two replace arithmetic.h's, whose subtractions are fused only in the machine code. So the
// PTX has the arithmetic that a GPU executes.
GB_INLINE Complex<T> operator*(const Complex<T>& a, const Complex<T>& b) {
  return {fma(-a.im, b.im, a.re * b.re), fma(a.im, b.re, a.re * b.im)};
}

GB_INLINE Complex<T> add_product(const Complex<T>& sum, const Complex<T>& a, const Complex<T>& b) {
  return {fma(-a.im, b.im, fma(a.re, b.re, sum.re)), fma(a.im, b.re, fma(a.re, b.im, sum.im))};
}

// Returns a b - sum. The terms of a walk alternate in sign, and a multiply-add negates for free.
GB_INLINE Complex<T> product_minus(const Complex<T>& a, const Complex<T>& b,
                                   const Complex<T>& sum) {
  return add_product(Complex<T>{-sum.re, -sum.im}, a, b);
}

// Returns the product of x over the lanes of a group.
GB_INLINE Complex<T> multiply_lanes(Complex<T> x) {
#pragma unroll
  for (int distance = 1; distance < G; distance *= 2) x = x * exchange(x, distance);
  return x;
}

// Returns the product of x over the other lanes of a group, which must have some.
GB_INLINE Complex<T> multiply_other_lanes(Complex<T> x) {
  Complex<T> theirs = exchange(x, 1), others = theirs;
#pragma unroll
  for (int distance = 2; distance < G; distance *= 2) {
    x = x * theirs;
    theirs = exchange(x, distance);
    others = others * theirs;
  }
  return others;
}

// Estimates the sum of the squared moduli of a walk's terms. In double it takes each part to be as
// large as the largest, which integer instructions find, so the estimate is 1 to 512 times too high.
template <class Real>
struct Squares {
  Real sum = 0;

  GB_INLINE void add(const Complex<Real>& x) { sum = (sum + x.re * x.re) + x.im * x.im; }
  GB_INLINE Real estimate(int) const { return sum; }
};

template <>
struct Squares<double> {
  int largest = 0;  // the high half of a double

  GB_INLINE static int size(double x) { return __double2hiint(x) & 0x7fffffff; }
  GB_INLINE void add(const Complex<double>& x) {
    largest = max(largest, max(size(x.re), size(x.im)));
  }
  GB_INLINE double estimate(int terms) const {
    const double part = __hiloint2double(largest, 0);
    return part * part * (2 * terms);
  }
};

// The terms [first, last) of one problem, cut into ranges of 2^low terms.
struct Chunk {
  const Complex<T>* rows;
  const int* orders;
  const Complex<T>* roots;
  int low;  // the rows 1 to `low` are walked
  int top;  // the rows from here on have the same z in all the ranges

  // Takes the lowest digit off a number, whose radix is the order of row i.
  GB_INLINE int take_digit(u64& number, int i) const {
    const u64 whole = number;
    number = orders[i] == 2 ? whole / 2 : whole / unsigned(orders[i]);
    return int(whole - number * orders[i]);
  }

  GB_INLINE Complex<T> root(int i, int digit) const {
    return roots[orders[i] * (orders[i] - 1) / 2 + digit];
  }

  // Sets `low` so that the warp ends soonest. Long ranges need few first v-vectors, but leave more
  // groups idle in the last round. All the ranges must lie within the chunk.
  GB_INLINE void choose_ranges(u64 first, u64 last, int signs) {
    int least = 0;
#pragma unroll 1
    for (int walked = 0; walked <= min(signs, kCudaWalkedSigns); ++walked) {
      const int rounds = ((int(last - first) >> walked) + kGroups - 1) / kGroups;
      const int cost = rounds * ((1 << walked) + kRangeOverhead);
      if (walked == 0 || cost <= least) least = cost, low = walked;
      if ((first | last) >> walked & 1) break;
    }
  }

  // Sets `top`, and adds up all but the rows between `low` and `top`, with a lane for each column.
  GB_INLINE void add_common_rows(u64 first_range, u64 last_range, int height, Scratch& common) {
#pragma unroll 1
    for (top = low + 1; first_range != last_range; ++top)
      take_digit(first_range, top), take_digit(last_range, top);
#pragma unroll 1
    for (int place = lane_index(); place < kWidth; place += kWarp) {
      // The last term of a walk is added with a plus sign, and has one sign -1.
      Complex<T> v = rows[place], weight{low ? T(-1) : T(1), 0};
#pragma unroll 1
      for (int i = 1; i <= low; ++i) v = v + rows[i * kWidth + place];
      u64 digits = first_range;
#pragma unroll 1
      for (int i = top; i < height; ++i) {
        const Complex<T> z = root(i, take_digit(digits, i));
        v = add_product(v, z, rows[i * kWidth + place]);
        weight = weight * z;
      }
      common.v[place] = v;
      if (place == 0) common.weight = weight;
    }
  }
};

// One lane's part in the sum of one range. Only a group's first lane gets the check sum.
struct Walker {
  const Complex<T>* rows;  // from this lane's first column on
  Complex<T> v[C], before[C], product;
  Complex<T> sums[kSums] = {}, check = {};
  Squares<T> squares, check_squares;

  // Sets v for the first term of a range, where the walked rows have z = 1. Returns its weight.
  GB_INLINE Complex<T> seed(const Chunk& chunk, const Scratch& common, u64 range) {
    rows = chunk.rows + lane_index() % G;
    Complex<T> weight = common.weight;
#pragma unroll
    for (int c = 0; c < C; ++c) v[c] = common.v[c * G + lane_index() % G];
#pragma unroll 1
    for (int i = chunk.low + 1; i < chunk.top; ++i) {
      const Complex<T> z = chunk.root(i, chunk.take_digit(range, i));
      weight = weight * z;
      if (chunk.orders[i] == 2) {
        add_row(i, z.re);
      } else {
#pragma unroll
        for (int c = 0; c < C; ++c) v[c] = add_product(v[c], z, rows[i * kWidth + c * G]);
      }
    }
    return weight;
  }

  GB_INLINE void add_row(int i, T factor) {
    const Complex<T>* row = rows + i * kWidth;
#pragma unroll
    for (int c = 0; c < C; ++c) {
      const Complex<T> entry = row[c * G];
      // This emits no instruction, but no load may move across it. Without it NVRTC 13 runs out of
      // registers on sm_100 and sm_120, and spills or repeats products.
      if (c == C / 2) asm volatile("" ::: "memory");
      v[c] = v[c] + scaled(entry, factor);
    }
  }

  GB_INLINE void add_term_of_minors() {
    product = forward_products(C - 1, v + 1, v[0], before + 1);
    Complex<T> after;  // the product of the later slots and of the other lanes
    if (G == 1) {
      sums[kSums - 1] = before[C - 1] - sums[kSums - 1];
      after = v[C - 1];
    } else {
      after = multiply_other_lanes(product);
    }
    if (kFloat32) squares.add(G == 1 ? product : product * after);
#pragma unroll
    for (int c = kSums - 1 - (G == 1); c > 0; --c) {
      if (c == usually_unchecked(true) - 1) check = after - check, check_squares.add(after);
      sums[c] = product_minus(before[c], after, sums[c]);
      if (c > 1) after = after * v[c];
    }
    sums[0] = product_minus(v[1], after, sums[0]);
  }

  // The first lane keeps its two columns outside the check for the last product. In the other
  // lanes that multiply-add would be wasted, so they add up the check sum with it.
  GB_INLINE void add_term_of_permanent() {
    const bool is_first = lane_index() % G == 0;
    Complex<T> term = forward_products(C - 3, v + 3, v[2], before), rest = v[0] * v[1];
    if (G == 1) {
      check = term - check;
    } else {
      const Complex<T> all = term * rest;
      term = multiply_lanes(is_first ? term : all);
      rest = is_first ? rest : Complex<T>{1, 0};
    }
    check_squares.add(term);
    sums[0] = product_minus(term, rest, sums[0]);
  }

  // The hot loop. Step s flips the sign of row 1 + (the number of zeros that s ends in). Step 0
  // adds nothing: with an exit between the term and the flip, the widest layouts would spill.
  GB_INLINE void walk(int low) {
#pragma unroll 1
    for (int step = 0; step < 1 << low; ++step) {
      const int row = __ffs(step);
      add_row(row, step == 0 ? T(0) : step >> row & 1 ? T(2) : T(-2));
      if (kMinors)
        add_term_of_minors();
      else
        add_term_of_permanent();
    }
    if (!kMinors && G > 1) check = exchange(sums[0], 1);
  }

  // If the fixed row repeats, so do all the others, and a range is one term. This sums it, with a
  // check of the columns whose ranks are below `check_columns`.
  GB_INLINE void finish_single_term(int check_columns) {
    const int checked = check_columns - lane_index() % G * C;
    Complex<T> part{1, 0};
    if (!kMinors) product = forward_products(C - 1, v + 1, v[0], before + 1);
#pragma unroll
    for (int c = 1; c <= C; ++c)
      if (c <= checked) part = c < C ? before[c] : product;
    check = multiply_lanes(part);
    check_squares = {};
    check_squares.add(check);
    if (!kMinors) sums[0] = multiply_lanes(product);
  }

  GB_INLINE void add_to(Scratch& totals, int terms) const {
    const int lane = lane_index();
    const Complex<T> weight = totals.weights[lane];
#pragma unroll
    for (int c = 0; c < kSums; ++c)
      totals.sums[c][lane] = add_product(totals.sums[c][lane], sums[c], weight);
    totals.check[lane] = add_product(totals.check[lane], check, weight);
    totals.check_squares[lane] += check_squares.estimate(terms);
    if (!kFloat32) return;
    T sum = squares.estimate(terms) * T(C * kTermSquaresShare);
#pragma unroll
    for (int c = 0; c < kSums; ++c) sum += squared_modulus(sums[c]);
    totals.squares[lane] += sum;
  }
};

// Sums the task first_task + blockIdx.x. Each problem has `chunks` tasks, enough for the longest,
// and a task past its problem's end gives 0. row_signs.cuh describes the arrays.
//
//   roots        the d-th root of order n is at n (n - 1) / 2 + d
//   start, stop  the terms wanted of each problem; `stop` may lie past its last
//   out          (tasks, width). With one chunk to a problem, it is the totals, and is added to.
//
// `rows` is not __restrict__, or the compiler would keep a row in registers, and need a third more
// of them. The launch bounds give a minimum number of blocks, since the compiler would otherwise
// aim at fewer registers than it needs, and spill or repeat work.
GB_KERNEL __launch_bounds__(kWarp, kLeastBlocks)
    GB_NAME(const Complex<T>* rows, const int* __restrict__ orders, const i64* __restrict__ shapes,
            int stride, int k, const Complex<T>* __restrict__ roots, i64 chunks, i64 first_task,
            u64 start, u64 stop, u64 chunk_terms, Number* __restrict__ out) {
  const int results = kMinors ? k : 1, width = results + kFloat32 + 2, lane = lane_index();
  const i64 task = first_task + blockIdx.x, problem = task / chunks;
  const Shape& shape = reinterpret_cast<const Shape*>(shapes)[problem];
  const u64 first = start + (task - problem * chunks) * chunk_terms;
  const u64 last = min(min(u64(shape.terms), stop), first + chunk_terms);
  out += i64(blockIdx.x) * width;
  if (first >= last) {
#pragma unroll 1
    for (int l = lane; l < width && chunks > 1; l += kWarp) out[l] = {0, 0};
    return;
  }

  Scratch& scratch = *reinterpret_cast<Scratch*>(shared);
  const int check_columns = shape.check_columns;
  const Placement placement(k, check_columns, kMinors);
  Chunk chunk{rows + problem * stride * kWidth, orders + problem * stride, roots};
  chunk.choose_ranges(first, last, placement.is_reversed ? shape.signs : 0);
  const u64 first_range = first >> chunk.low;
  const int ranges = int(last - first) >> chunk.low;
  chunk.add_common_rows(first_range, first_range + ranges - 1, shape.height, scratch);
#pragma unroll
  for (int c = 0; c < kSums; ++c) scratch.sums[c][lane] = {0, 0};
  scratch.check[lane] = {0, 0}, scratch.squares[lane] = scratch.check_squares[lane] = 0;
  __syncwarp();

  // Every lane loops equally often, since shuffles need them all.
#pragma unroll 1
  for (int range = lane / G; range - lane / G < ranges; range += kGroups) {
    Walker walker;
    scratch.weights[lane] = walker.seed(chunk, scratch, first_range + range);
    if (kMinors || placement.is_reversed) walker.walk(chunk.low);
    if (!placement.is_reversed) walker.finish_single_term(check_columns);
    if (range < ranges) walker.add_to(scratch, 1 << chunk.low);
  }
  __syncwarp();

  // A lane adds up one result over the groups. A sum of one term has no check sum.
  const T squares = kFloat32 ? add_lanes<1, kWarp>(scratch.squares[lane]) / kWidth : 0;
  const T check_squares = add_lanes<G, kWarp>(scratch.check_squares[lane - lane % G]);
#pragma unroll 1
  for (int l = lane; l < width; l += kWarp) {
    const int rank = kMinors ? placement.swap(l) : 0;
    const Complex<T>* parts = l < results ? scratch.sums[rank % C] + rank / C : scratch.check;
    Complex<T> total = parts[0];
#pragma unroll 4
    for (int group = 1; group < kGroups; ++group) total = total + parts[group * G];
    if (kFloat32 && l == results) total = {squares, 0};
    if (l == width - 1) total = {check_squares, 0};
    if (l >= width - 2 && shape.terms == 1) total = {0, 0};
    out[l] = chunks > 1 ? Number{total.re, total.im} : out[l] + total;
  }
}
