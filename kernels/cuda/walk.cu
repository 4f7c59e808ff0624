// Glynn's formula with signs on the rows, for a permanent or, by the paper's Lemma 2, for all the
// minors, together with the check sum. A term is the product of the entries of the v-vector,
// v_j = sum_i z_i a_ij, where z_i is a root of unity whose order is one more than the multiplicity
// of row i. Each block is one warp, which sums one chunk of terms.
//
// One thread cannot hold v, the forward products and the sums of many columns in its registers. So
// a group of G neighbouring lanes walks one range, each lane with C of its columns, and the lanes
// exchange their products by shuffles.
//
// ranges.cuh describes the ranges and their walks. The product of the z that are fixed in a walk is
// its weight, which multiplies its sums once they are complete.
//
// It is compiled for each layout, with GB_NAME, GB_REAL, GB_LANES, GB_COLUMNS and GB_MINORS.
#include "ranges.cuh"
#include "row_signs.cuh"

using T = GB_REAL;
constexpr int G = GB_LANES, C = GB_COLUMNS;
constexpr bool kMinors = GB_MINORS, kFloat32 = sizeof(T) == 4;
constexpr int kWidth = G * C, kGroups = kWarp / G, kSums = kMinors ? C : 1;
static_assert(C > usually_unchecked(kMinors));

// A multiprocessor has registers for 12 warps of 168 each, or for 8 of 255.
constexpr int kLeastBlocks = kMinors && !kFloat32 && C <= 10 ? 12 : 8;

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
// large as the largest, which integer instructions find. That is up to 512 times too high.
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

// The roots of unity of every order, in ascending order.
struct Roots {
  const Complex<T>* table;

  GB_INLINE Complex<T> operator()(int order, int digit) const {
    return table[order * (order - 1) / 2 + digit];
  }
};

// A warp's shared memory. It has all that the hot loop does not need, to spare the registers.
struct Chunk {
  // Each lane's totals over its walks. The extra place puts a lane's slots in different banks.
  Complex<T> sums[kSums][kWarp + 1], check[kWarp];
  T squares[kWarp], check_squares[kWarp];
  // The parts of a range's first v-vector and of its weight that are the same in the whole chunk.
  Complex<T> v[kWidth], weight;
  Complex<T> weights[kWarp];  // of the first walk of each lane's range

  Ranges ranges;
  int orders[kMaxRows];
  int check_columns;
  bool has_usual_check;

  // Sets `v` and `weight`, with a lane for each column, and clears the totals.
  GB_INLINE void start(const Complex<T>* rows, const Roots& root, int height) {
    const int lane = lane_index();
#pragma unroll 1
    for (int place = lane; place < kWidth; place += kWarp) {
      // The last term of a walk is added with a plus sign, although one of its z is -1.
      Complex<T> sum = rows[place], product{ranges.low ? T(-1) : T(1), 0};
#pragma unroll 1
      for (int i = 1; i < ranges.bottom; ++i) sum = sum + rows[i * kWidth + place];
      u64 digits = ranges.common;
#pragma unroll 1
      for (int i = ranges.top; i < height; ++i) {
        const Complex<T> z = root(orders[i], take_digit(digits, orders[i]));
        sum = add_product(sum, z, rows[i * kWidth + place]);
        product = product * z;
      }
      v[place] = sum;
      if (place == 0) weight = product;
    }
#pragma unroll
    for (int c = 0; c < kSums; ++c) sums[c][lane] = {0, 0};
    check[lane] = {0, 0}, squares[lane] = check_squares[lane] = 0;
  }
};
static_assert(sizeof(Chunk) <= (kSums * (kWarp + 1) + kWidth + 5 * kWarp) * sizeof(Complex<T>));

// One lane's part in the sum of one range. Only a group's first lane gets the check sum.
struct Walker {
  const Complex<T>* rows;  // from this lane's first column on
  Roots root;
  Complex<T> v[C];
  Complex<T> sums[kSums], check;
  Squares<T> squares, check_squares;

  // Sets v for the first term of a range, where the walked rows have z = 1. Returns its weight.
  GB_INLINE Complex<T> seed(const Chunk& chunk, u64 range) {
    Complex<T> weight = chunk.weight;
#pragma unroll
    for (int c = 0; c < C; ++c) v[c] = chunk.v[c * G + lane_index() % G];
#pragma unroll 1
    for (int i = chunk.ranges.bottom; i < chunk.ranges.top; ++i) {
      const Complex<T> z = root(chunk.orders[i], take_digit(range, chunk.orders[i]));
      weight = weight * z;
      if (chunk.orders[i] == 2)
        add_row(i, z.re);
      else
        add_row(i, z);
    }
    return weight;
  }

  GB_INLINE void add_row(int i, Complex<T> factor) {
#pragma unroll
    for (int c = 0; c < C; ++c) v[c] = add_product(v[c], factor, rows[i * kWidth + c * G]);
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

  // Adds a term of the minors, given this lane's forward products and their last, `product`.
  GB_INLINE void add_backward(const Complex<T>* before, const Complex<T>& product) {
    Complex<T> after;  // the product of the later slots and of the other lanes
    if (G == 1) {
      sums[kSums - 1] = before[C - 1] - sums[kSums - 1];
      after = v[C - 1];
    } else {
      after = multiply_other_lanes(product);
    }
    if (kFloat32) squares.add(G == 1 ? product : after * product);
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
    Complex<T> before[C];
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

  // The hot loop. Step s flips the sign of row 1 + (the number of zeros that s ends in). A walk
  // leaves row `low` with the sign -1, which step 0 of a later walk of the same range puts back.
  GB_INLINE void walk(int low, bool is_later) {
    const T first_factor = is_later && low ? 2 : 0;
#pragma unroll 1
    for (int step = 0; step < 1 << low; ++step) {
      const int row = __ffs(step | 1 << low >> 1);
      add_row(row, step == 0 ? first_factor : step >> row & 1 ? T(2) : T(-2));
      Complex<T> before[C];
      if (kMinors)
        add_backward(before, forward_products(C - 1, v + 1, v[0], before + 1));
      else
        add_term_of_permanent();
    }
    if (!kMinors && G > 1) check = exchange(sums[0], 1);
  }

  // If the fixed row repeats, so do all the others, and a walk is one term. This sums it, with a
  // check of the columns whose ranks are below `check_columns`.
  GB_INLINE void add_single_term(int check_columns) {
    const int checked = check_columns - lane_index() % G * C;
    Complex<T> before[C], part{1, 0};
    const Complex<T> product = forward_products(C - 1, v + 1, v[0], before + 1);
#pragma unroll
    for (int c = 1; c <= C; ++c)
      if (c <= checked) part = c < C ? before[c] : product;
    if (kMinors)
      add_backward(before, product);
    else
      sums[0] = multiply_lanes(product);
    check = multiply_lanes(part), check_squares = {};
    check_squares.add(check);
  }

  // Adds the sums of a walk of this many terms to the lane's totals.
  GB_INLINE void add_to(Chunk& totals, Complex<T> weight, int terms) const {
    const int lane = lane_index();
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

  GB_INLINE void sum_range(Chunk& chunk, int range) {
    const Ranges& ranges = chunk.ranges;
    chunk.weights[lane_index()] = seed(chunk, ranges.first + range);
#pragma unroll 1
    for (int digit = 0; digit < ranges.walks; ++digit) {
      if (digit) add_row(ranges.low + 1, root(ranges.walks, digit) - root(ranges.walks, digit - 1));
#pragma unroll
      for (int c = 0; c < kSums; ++c) sums[c] = {0, 0};
      check = {0, 0}, squares = check_squares = {};
      if (chunk.has_usual_check)
        walk(ranges.low, digit > 0);
      else
        add_single_term(chunk.check_columns);
      Complex<T> weight = chunk.weights[lane_index()];
      if (digit) weight = weight * root(ranges.walks, digit);
      if (ranges.has_walk(range, digit)) add_to(chunk, weight, 1 << ranges.low);
    }
  }
};

// Sums the task first_task + blockIdx.x. Each problem has `chunks` tasks, enough for the longest,
// and a task past its problem's end gives 0. row_signs.cuh describes the arrays.
//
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

  Chunk& chunk = *reinterpret_cast<Chunk*>(shared);
  rows += problem * stride * kWidth, orders += problem * stride;
#pragma unroll 1
  for (int i = lane; i < shape.height; i += kWarp) chunk.orders[i] = orders[i];
  __syncwarp();
  if (lane == 0) {
    chunk.check_columns = shape.check_columns;
    chunk.has_usual_check = Placement(k, shape.check_columns, kMinors).is_reversed;
    const int signs = chunk.has_usual_check ? shape.signs : 0;
    chunk.ranges = Ranges(first, last, chunk.orders, shape.height, signs, kGroups);
  }
  __syncwarp();
  chunk.start(rows, Roots{roots}, shape.height);
  __syncwarp();
  // Every lane loops equally often, since shuffles need them all.
#pragma unroll 1
  for (int round = 0; round < chunk.ranges.count; round += kGroups) {
    Walker walker;
    walker.rows = rows + lane % G, walker.root = {roots};
    walker.sum_range(chunk, round + lane / G);
  }
  __syncwarp();

  // A lane adds up one result over the groups. A sum of one term has no check sum.
  const T squares = kFloat32 ? add_lanes<1, kWarp>(chunk.squares[lane]) / kWidth : 0;
  const T check_squares = add_lanes<G, kWarp>(chunk.check_squares[lane - lane % G]);
#pragma unroll 1
  for (int l = lane; l < width; l += kWarp) {
    const int rank = kMinors ? Placement(k, chunk.check_columns, kMinors).swap(l) : 0;
    const Complex<T>* parts = l < results ? chunk.sums[rank % C] + rank / C : chunk.check;
    Complex<T> total = parts[0];
#pragma unroll 4
    for (int group = 1; group < kGroups; ++group) total = total + parts[group * G];
    if (kFloat32 && l == results) total = {squares, 0};
    if (l == width - 1) total = {check_squares, 0};
    if (l >= width - 2 && shape.terms == 1) total = {0, 0};
    out[l] = chunks > 1 ? Number{total.re, total.im} : out[l] + total;
  }
}
