// Transposes fock_step.h: takes the cotangent of a product back to its polynomial and its form.
//
// Each state of the polynomial gathers from its children, which have one more photon. So no two
// threads write the same number. The arrays have the layouts of fock_step.h.
#pragma once

constexpr double kLaneNumbers[] = {0, 1, 2, 3, 4, 5, 6, 7};

// The few operations that differ between real probabilities and complex amplitudes.
GB_INLINE Vector add_product(const Vector& sum, const Vector& a, const Vector& b) {
  return sum + a * b;
}

template <class Mask>
GB_INLINE Vector only(const Mask& lanes, const Vector& x) {
  return lanes ? x : Vector{};
}

template <class Mask>
GB_INLINE Lanes only(const Mask& lanes, const Lanes& x) {
  return {only(lanes, x.re), only(lanes, x.im)};
}

// Writes `plus` and the sum of the lanes of x, which are added in pairs.
GB_INLINE void write_total(double* to, size_t, const Vector& x, const Vector& plus, int lane) {
  double parts[kLanes];
  GB_UNROLL for (int i = 0; i < kLanes; ++i) parts[i] = x[i];
  GB_UNROLL for (int half = kLanes / 2; half; half /= 2) {
    GB_UNROLL for (int i = 0; i < half; ++i) parts[i] += parts[i + half];
  }
  *to = parts[0] + plus[lane];
}

GB_INLINE void write_total(double* to, size_t plane, const Lanes& x, const Lanes& plus, int lane) {
  write_total(to, 0, x.re, plus.re, lane);
  write_total(to + plane, 0, x.im, plus.im, lane);
}

// An array of one matrix. Its imaginary parts, if `Number` has any, are a `plane` further on.
template <class Number>
struct Planes {
  const double* real;
  size_t plane;

  GB_INLINE Number from(ptrdiff_t index) const {
    if constexpr (sizeof(Number) == sizeof(Vector))
      return load(real + index);
    else
      return {load(real + index), load(real + plane + index)};
  }
  GB_INLINE Number in_all_lanes(ptrdiff_t index) const {
    if constexpr (sizeof(Number) == sizeof(Vector))
      return splat(real[index]);
    else
      return {splat(real[index]), splat(real[plane + index])};
  }
};

// Calls back.visit(run) for the runs of the polynomial's layer that start in [first, last), and
// keeps back.raised as `FockRuns` describes it.
template <class Back>
GB_INLINE void visit_parents(const FockLayer& layer, size_t first, size_t last, const Back& back) {
  // The members of a copy can stay in registers, since no store can reach them.
  const auto visit = [back](const FockRun& run) GB_INLINE_LAMBDA { Back(back).visit(run); };
  back.raised[0] = 0;
  if (layer.photons) return FockRuns(layer, first, last, visit, back.raised).walk();
  for (int mode = 0; mode < layer.modes; ++mode) back.raised[mode] = mode;
  visit(FockRun{0, layer.modes - 1});  // the vacuum
}

// With a matrix in each lane.
struct BackAcrossMatrices {
  int m;
  const Lanes *form, *polynomial, *of_product;
  Lanes *of_polynomial, *of_form;
  size_t* raised;

  static void take(const FockBackStep& step, size_t first, size_t last, Arena arena, double* out) {
    const BackAcrossMatrices back{step.layer.modes,
                                  reinterpret_cast<const Lanes*>(step.form),
                                  reinterpret_cast<const Lanes*>(step.polynomial),
                                  reinterpret_cast<const Lanes*>(step.of_product),
                                  reinterpret_cast<Lanes*>(step.of_polynomial),
                                  reinterpret_cast<Lanes*>(out),
                                  arena.take<size_t>(step.layer.modes)};
    for (int i = 0; i < back.m; ++i) back.of_form[i] = Lanes{};
    visit_parents(step.layer, first, last, back);
  }

  GB_INLINE void visit(const FockRun& run) const {
    size_t state = run.first;
    for (int j = run.mode; j < m; ++j, ++state) {
      if (j > run.mode) raised[j] = raised[j - 1] + (m - j);
      const Lanes coefficient = polynomial[state];
      Lanes sum{};
      for (int i = 0; i < m; ++i) {
        const Lanes child = of_product[state + (i <= j ? raised[i] : raised[j] + (i - j))];
        sum = sum + form[i] * child;
        of_form[i] = add_product(of_form[i], coefficient, child);
      }
      of_polynomial[state] = sum;
    }
  }
};

// With the states q + e_j of a run in the lanes. Their children q + e_j + e_i are consecutive in j
// only while j >= i. But a child with j > i, where i is in the run too, is also that of the state
// q + e_i through mode j. So it is read once, and serves both.
//
// The lanes hold a group of modes j. The first group ends at the last mode, where all runs end.
template <class Number, bool kOfPolynomial, bool kOfForm>
struct BackAlongRuns {
  int m;
  Planes<Number> form, polynomial, of_product;
  double* of_polynomial;
  size_t of_polynomial_plane;
  size_t* raised;
  Number* of_entry;        // of form[i], spread over the lanes
  Number* of_group;        // of form[j], in its own lane
  Number* of_coefficient;  // of the state q + e_i, spread over the lanes

  static void take(const FockBackStep& step, size_t first, size_t last, Arena arena, double* out) {
    const int m = step.layer.modes;
    const BackAlongRuns back{m,
                             {step.form, size_t(m)},
                             {step.polynomial, step.plane},
                             {step.of_product, step.of_product_plane},
                             step.of_polynomial,
                             step.of_polynomial_plane,
                             arena.take<size_t>(m),
                             arena.take<Number>(m),
                             arena.take<Number>(m),
                             arena.take<Number>(m)};
    for (int i = 0; i < m; ++i) back.of_entry[i] = Number{}, back.of_group[i] = Number{};
    visit_parents(step.layer, first, last, back);
    if (kOfForm)
      for (int i = 0, from_end = m - 1; i < m; ++i, --from_end)
        write_total(out + i, m, back.of_entry[i], back.of_group[from_end / kLanes],
                    kLanes - 1 - from_end % kLanes);
  }

  GB_INLINE void visit(const FockRun& run) const {
    const int mode = run.mode;
    const ptrdiff_t origin = ptrdiff_t(run.first) - mode;  // state j has the index origin + j
    for (int group = 0, j = m - kLanes; j + kLanes > mode; ++group, j -= kLanes) {
      Vector above = load(kLaneNumbers) + double(j - mode);  // how far each lane's mode is above i
      Number coefficients{}, sum{}, of_entries{};
      if (kOfForm) coefficients = only(above >= 0, polynomial.from(origin + j));
      const auto gather = [&](int i, const Number& children) GB_INLINE_LAMBDA {
        if (kOfPolynomial) sum = sum + form.in_all_lanes(i) * children;
        if (kOfForm) of_entry[i] = add_product(of_entry[i], coefficients, children);
      };
      for (int i = 0; i < mode; ++i) gather(i, of_product.from(origin + j + raised[i]));
      ptrdiff_t start = origin + j + raised[mode];
      for (int i = mode; i < j + kLanes; ++i, start += m - i, above -= 1) {
        const Number children = of_product.from(start), shared = only(above > 0, children);
        gather(i, only(above >= 0, children));
        if (kOfPolynomial)
          of_coefficient[i] =
              add_product(group ? of_coefficient[i] : Number{}, form.from(j), shared);
        if (kOfForm) of_entries = of_entries + polynomial.in_all_lanes(origin + i) * shared;
      }
      if (kOfForm) of_group[group] = of_group[group] + of_entries;
      if (kOfPolynomial)
        for (int i = j > mode ? j : mode; i < j + kLanes; ++i)
          write_total(of_polynomial + (origin + i), of_polynomial_plane, of_coefficient[i], sum,
                      i - j);
    }
  }
};

size_t fock_back_scratch(int modes) { return (3 * sizeof(Lanes) + sizeof(size_t)) * modes + 256; }

void fock_back_step(const FockBackStep& step, size_t first, size_t last, void* scratch,
                    double* of_form) {
  const auto take = step.kind == FockStep::kAcrossMatrices ? BackAcrossMatrices::take
                    : step.kind == FockStep::kAlongRuns    ? BackAlongRuns<Lanes, true, true>::take
                    : step.of_polynomial ? BackAlongRuns<Vector, true, false>::take
                                         : BackAlongRuns<Vector, false, true>::take;
  take(step, first, last, Arena{static_cast<char*>(scratch)}, of_form);
}
