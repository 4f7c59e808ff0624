// Multiplies out a sequence of two-mode gates, and pulls a gradient back to each gate.
// gpuboson/_circuits/gates.py describes the arguments, and has the NumPy versions.
#include <nanobind/stl/complex.h>

#include <complex>

#include "bindings.h"

using namespace nb::literals;

namespace gpuboson {
namespace {

using Number = std::complex<double>;
using Pairs = Array<const int32_t, 2>;
using Gates = Array<const Number, 4>;
typedef double Lanes __attribute__((vector_size(16)));

// A task sends the light of up to kInputs inputs through one circuit, with a lane for each.
constexpr size_t kLanes = 2, kVectors = 4, kInputs = kLanes * kVectors;

struct Amplitudes {
  Lanes re, im;
  Amplitudes operator+(Amplitudes b) const { return {re + b.re, im + b.im}; }
  Amplitudes operator*(Amplitudes b) const {
    return {re * b.re - im * b.im, re * b.im + im * b.re};
  }
  Amplitudes conj() const { return {re, -im}; }
  Number at(size_t lane) const { return {re[lane], im[lane]}; }
};

struct Gate {
  Amplitudes entries[2][2];

  // Reads gate `index` of circuit `circuit`, or its adjoint.
  Gate(const Gates& gates, size_t circuit, size_t index, bool adjoint) {
    const size_t plane = gates.shape(2) * gates.shape(3);
    const Number* first = gates.data() + circuit * gates.shape(3) + index;
    for (int i = 0; i < 2; ++i)
      for (int j = 0; j < 2; ++j) {
        const Number x = adjoint ? conj(first[(2 * j + i) * plane]) : first[(2 * i + j) * plane];
        entries[i][j] = {Lanes{x.real(), x.real()}, Lanes{x.imag(), x.imag()}};
      }
  }

  void apply(Amplitudes& upper, Amplitudes& lower) const {
    const Amplitudes a = upper, b = lower;
    upper = entries[0][0] * a + entries[0][1] * b;
    lower = entries[1][0] * a + entries[1][1] * b;
  }
};

// Applies a circuit to `light`, (modes, vectors). If `entered` is not null, it gets the amplitudes
// that enter each gate, (gates, vectors, 2).
void send(const Pairs& pairs, const Gates& gates, size_t circuit, size_t vectors, Amplitudes* light,
          Amplitudes* entered) {
  const int32_t* modes = pairs.data();
  for (size_t index = 0, count = pairs.shape(0); index < count; ++index) {
    const Gate gate(gates, circuit, index, false);
    Amplitudes* upper = light + modes[2 * index] * vectors;
    Amplitudes* lower = light + modes[2 * index + 1] * vectors;
    for (size_t v = 0; v < vectors; ++v) {
      if (entered) *entered++ = upper[v], *entered++ = lower[v];
      gate.apply(upper[v], lower[v]);
    }
  }
}

// Checks the shapes, and calls task(circuit, first input, inputs, vectors, scratch) on one thread.
template <class Matrices, class Task>
void for_each_task(const Pairs& pairs, const Gates& gates, const Matrices& matrices, size_t inputs,
                   Task task) {
  require(pairs.shape(1) == 2 && gates.shape(0) == 2 && gates.shape(1) == 2 &&
              gates.shape(2) == matrices.shape(0) && gates.shape(3) == pairs.shape(0) &&
              matrices.shape(1) == matrices.shape(2),
          "the gates have a wrong shape");
  require(all_below(pairs, matrices.shape(1)), "no such mode");
  const size_t each = (inputs + kInputs - 1) / kInputs;
  run(1, nb::none(), [&](const Team& team) {
    parallel_for(gates.shape(2) * each, 0, team, [&](size_t index, Aligned& scratch) {
      const size_t first = index % each * kInputs, count = std::min(kInputs, inputs - first);
      task(index / each, first, count, (count + kLanes - 1) / kLanes, scratch);
    });
  });
}

void multiply_gates(Pairs pairs, Gates gates, Array<Number, 3> products) {
  const size_t m = products.shape(1);
  auto task = [&](size_t circuit, size_t first, size_t count, size_t vectors, Aligned& scratch) {
    auto* light = static_cast<Amplitudes*>(scratch.reserve(m * vectors * sizeof(Amplitudes)));
    std::fill_n(light, m * vectors, Amplitudes{});
    for (size_t j = 0; j < count; ++j) light[(first + j) * vectors + j / kLanes].re[j % kLanes] = 1;
    send(pairs, gates, circuit, vectors, light, nullptr);
    Number* out = products.data() + circuit * m * m + first;
    for (size_t i = 0; i < m; ++i)
      for (size_t j = 0; j < count; ++j)
        out[i * m + j] = light[i * vectors + j / kLanes].at(j % kLanes);
  };
  for_each_task(pairs, gates, products, m, task);
}

// Adds to `gradients` what these `inputs`, which are columns of the cotangents, contribute.
void pull_back_to_gates(Pairs pairs, Gates gates, Array<const Number, 3> cotangents,
                        Array<const int32_t, 1> inputs, Array<Number, 4> gradients) {
  const size_t m = cotangents.shape(1), length = pairs.shape(0), plane = gates.size() / 4;
  require(gradients.size() == gates.size(), "the gradients have a wrong shape");
  require(all_below(inputs, m), "no such input");
  auto task = [&](size_t circuit, size_t first, size_t count, size_t vectors, Aligned& scratch) {
    const size_t bytes = 2 * (m + length) * vectors * sizeof(Amplitudes);
    auto* light = static_cast<Amplitudes*>(scratch.reserve(bytes));
    Amplitudes *back = light + m * vectors, *entered = back + m * vectors;
    std::fill(light, entered, Amplitudes{});
    for (size_t j = 0; j < count; ++j) {
      const size_t input = inputs(first + j), v = j / kLanes, lane = j % kLanes;
      light[input * vectors + v].re[lane] = 1;
      for (size_t i = 0; i < m; ++i) {
        const Number x = cotangents.data()[(circuit * m + i) * m + input];
        back[i * vectors + v].re[lane] = x.real();
        back[i * vectors + v].im[lane] = x.imag();
      }
    }
    send(pairs, gates, circuit, vectors, light, entered);
    for (size_t index = length; index-- > 0;) {
      const Gate adjoint(gates, circuit, index, true);
      const int32_t* modes = pairs.data() + 2 * index;
      Amplitudes* rows[2] = {back + modes[0] * vectors, back + modes[1] * vectors};
      Amplitudes sums[4] = {};
      for (size_t v = 0; v < vectors; ++v) {
        const Amplitudes* in = entered + 2 * (index * vectors + v);
        for (int k = 0; k < 4; ++k) sums[k] = sums[k] + rows[k / 2][v] * in[k % 2].conj();
        adjoint.apply(rows[0][v], rows[1][v]);
      }
      Number* out = gradients.data() + circuit * length + index;
      for (int k = 0; k < 4; ++k) out[k * plane] += sums[k].at(0) + sums[k].at(1);
    }
  };
  for_each_task(pairs, gates, cotangents, inputs.size(), task);
}

}  // namespace

void bind_gates(nb::module_& module) {
  module.def("multiply_gates", multiply_gates, "pairs"_a, "gates"_a, "products"_a.noconvert());
  module.def("pull_back_to_gates", pull_back_to_gates, "pairs"_a, "gates"_a, "cotangents"_a,
             "inputs"_a, "gradients"_a.noconvert());
}

}  // namespace gpuboson
