// The table of sub-permanents, for small permanents and for the first stages of a shot.
//
// f(S) is the permanent of the first |S| rows and the set S of columns. By the Laplace expansion,
// f(S) = sum over l in S of a[row |S|, l] f(S - l). The table is indexed by the bits of S. It has
// 2^k entries, so it pays only while that fits in cache.
//
// `Number` is a Scalar, or Lanes with one matrix in each lane.
#pragma once

template <class Number>
using RowsBySize = Number (*)[kMaxTableColumns];  // [size of S][l]: a[row |S|, l]

// The two methods of adding a product to a sum. Fused is the faster, with 4 instructions against 6.
// Rounded lets equal products cancel exactly, so that the permanent of a balanced beam splitter is
// 0 and not 1e-17.
struct Fused {
  template <class Number>
  static GB_INLINE Number add(const Number& sum, const Number& a, const Number& b) {
    return add_product(sum, a, b);
  }
};

struct Rounded {
  template <class Number>
  static GB_INLINE Number add(const Number& sum, const Number& a, const Number& b) {
    return sum + a * b;
  }
};

// Returns f(set), from the smaller sets in the table.
template <class Method, class Number>
GB_INLINE Number expand(const Number* table, unsigned set, const Number* row) {
  Number total{};
  for (unsigned rest = set; rest; rest &= rest - 1)
    total = Method::add(total, row[__builtin_ctz(rest)], table[set ^ (rest & -rest)]);
  return total;
}

// Fills four sets that differ only in columns 0 and 1, whose sums the CPU can overlap.
template <class Method, class Number>
GB_INLINE void expand_four(Number* table, unsigned set, RowsBySize<Number> rows) {
  const int size = __builtin_popcount(set);
  const Number *row0 = rows[size], *row1 = rows[size + 1], *row2 = rows[size + 2];
  Number f0{}, f1{}, f2{}, f3{};
  for (unsigned rest = set; rest; rest &= rest - 1) {
    const int l = __builtin_ctz(rest);
    const Number* smaller = table + (set ^ (rest & -rest));
    f0 = Method::add(f0, row0[l], smaller[0]);
    f1 = Method::add(f1, row1[l], smaller[1]);
    f2 = Method::add(f2, row1[l], smaller[2]);
    f3 = Method::add(f3, row2[l], smaller[3]);
  }
  table[set] = f0;
  table[set + 1] = f1 = Method::add(f1, row1[0], f0);
  table[set + 2] = f2 = Method::add(f2, row1[1], f0);
  table[set + 3] = Method::add(Method::add(f3, row2[0], f2), row2[1], f1);
}

// Undoes `expand_four`, for the derivatives of the permanent. It replaces f(S) in the table by the
// derivative by f(S), which is the permanent of the other rows and columns, and adds to the
// derivatives by the entries. The larger sets must have been done.
template <class Method, class Number>
GB_INLINE void reverse_four(Number* table, unsigned set, unsigned all_columns,
                            RowsBySize<Number> rows, RowsBySize<Number> derivatives) {
  const int size = __builtin_popcount(set) + 1;
  const Number *row0 = rows[size], *row1 = rows[size + 1], *row2 = rows[size + 2];
  Number *by0 = derivatives[size], *by1 = derivatives[size + 1], *by2 = derivatives[size + 2];
  const Number f0 = table[set], f1 = table[set + 1], f2 = table[set + 2], f3 = table[set + 3];
  Number g0{}, g1{}, g2{}, g3{};
  if (set + 3 == all_columns) g3.re += 1;
  for (unsigned rest = all_columns ^ (set + 3); rest; rest &= rest - 1) {
    const int l = __builtin_ctz(rest);
    const Number* larger = table + (set | (rest & -rest));
    g0 = Method::add(g0, row0[l], larger[0]);
    by0[l] = Method::add(by0[l], f0, larger[0]);
    g1 = Method::add(g1, row1[l], larger[1]);
    g2 = Method::add(g2, row1[l], larger[2]);
    by1[l] = Method::add(Method::add(by1[l], f1, larger[1]), f2, larger[2]);
    g3 = Method::add(g3, row2[l], larger[3]);
    by2[l] = Method::add(by2[l], f3, larger[3]);
  }
  table[set + 3] = g3;
  table[set + 2] = g2 = Method::add(g2, row1[0], g3);
  table[set + 1] = g1 = Method::add(g1, row1[1], g3);
  table[set] = Method::add(Method::add(g0, row0[0], g1), row0[1], g2);
  by1[0] = Method::add(by1[0], f2, g3), by1[1] = Method::add(by1[1], f1, g3);
  by0[0] = Method::add(by0[0], f0, g1), by0[1] = Method::add(by0[1], f0, g2);
}
