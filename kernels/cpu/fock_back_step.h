// Transposes fock_step.h: takes the cotangent of a product back to its polynomial and its form.
//
// Each state of the polynomial gathers from its children, which have one more photon. So no two
// threads write the same number. The arrays have the layouts of fock_step.h.
#pragma once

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

// Calls visit(run) for the runs of the polynomial's layer that start in [first, last), and
// keeps `raised` as `FockRuns` describes it.
template <class Visit>
GB_INLINE void visit_parents(const FockLayer& layer, size_t first, size_t last, size_t* raised,
                             const Visit& visit) {
  raised[0] = 0;
  if (layer.photons) return FockRuns<Visit>(layer, first, last, visit, raised).walk();
  for (int mode = 0; mode < layer.modes; ++mode) raised[mode] = mode;
  visit(FockRun{0, layer.modes - 1});  // the vacuum
}

// With a matrix in each lane.
void back_across_matrices(const FockBackStep& step, size_t first, size_t last, Arena arena,
                          double* of_form_out) {
  const int m = step.layer.modes;
  const Lanes* form = reinterpret_cast<const Lanes*>(step.form);
  const Lanes* polynomial = reinterpret_cast<const Lanes*>(step.polynomial);
  const Lanes* of_product = reinterpret_cast<const Lanes*>(step.of_product);
  Lanes* of_polynomial = reinterpret_cast<Lanes*>(step.of_polynomial);
  Lanes* of_form = reinterpret_cast<Lanes*>(of_form_out);
  size_t* raised = arena.take<size_t>(m);
  for (int i = 0; i < m; ++i) of_form[i] = Lanes{};
  visit_parents(step.layer, first, last, raised, [=](const FockRun& run) GB_INLINE_LAMBDA {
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
  });
}

// With the states q + e_j of a run in the lanes. Their children q + e_j + e_i are consecutive in j
// only while j >= i. But a child with j > i, where i is in the run too, is also that of the state
// q + e_i through mode j. So it is read once, and serves both.
template <class Number, bool kOfPolynomial, bool kOfForm>
void back_along_runs(const FockBackStep& step, size_t first, size_t last, Arena arena,
                     double* of_form) {
  // The lanes hold a group of modes j. The first group ends at the last mode, where all runs end.
  const int m = step.layer.modes, groups = (m + kLanes - 1) / kLanes;
  const Planes<Number> form{step.form, size_t(m)}, polynomial{step.polynomial, step.plane};
  const Planes<Number> of_product{step.of_product, step.of_product_plane};
  size_t* raised = arena.take<size_t>(m);
  Number* of_entry = arena.take<Number>(m);        // of form[i], spread over the lanes
  Number* of_group = arena.take<Number>(groups);   // of form[j], in its own lane
  Number* of_coefficient = arena.take<Number>(m);  // of the state q + e_i, spread over the lanes
  for (int i = 0; i < m; ++i) of_entry[i] = Number{};
  for (int group = 0; group < groups; ++group) of_group[group] = Number{};
  Vector lane_numbers;
  for (int lane = 0; lane < kLanes; ++lane) lane_numbers[lane] = lane;

  visit_parents(step.layer, first, last, raised, [=](const FockRun& run) GB_INLINE_LAMBDA {
    const int mode = run.mode;
    const ptrdiff_t origin = ptrdiff_t(run.first) - mode;  // state j has the index origin + j
    for (int group = 0, j = m - kLanes; j + kLanes > mode; ++group, j -= kLanes) {
      Vector above = lane_numbers + double(j - mode);  // how far each lane's mode is above i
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
          write_total(step.of_polynomial + (origin + i), step.of_polynomial_plane,
                      of_coefficient[i], sum, i - j);
    }
  });
  if (kOfForm)
    for (int i = 0; i < m; ++i) {
      const int from_end = m - 1 - i;
      write_total(of_form + i, m, of_entry[i], of_group[from_end / kLanes],
                  kLanes - 1 - from_end % kLanes);
    }
}

size_t fock_back_scratch(int modes) { return (3 * sizeof(Lanes) + sizeof(size_t)) * modes + 256; }

void fock_back_step(const FockBackStep& step, size_t first, size_t last, void* scratch,
                    double* of_form) {
  const auto take = step.kind == FockStep::kAcrossMatrices ? back_across_matrices
                    : step.kind == FockStep::kAlongRuns    ? back_along_runs<Lanes, true, true>
                    : step.of_polynomial                   ? back_along_runs<Vector, true, false>
                                                           : back_along_runs<Vector, false, true>;
  take(step, first, last, Arena{static_cast<char*>(scratch)}, of_form);
}
