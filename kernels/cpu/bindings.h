// What the files of Python bindings share. They check shapes, and run the work without the GIL. A
// `tick` is a Python function, or None, that is told the fraction of the work that is done.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <stdexcept>

#include "parallel.h"

namespace nb = nanobind;

namespace gpuboson {

template <class T, int kDimensions>
using Array = nb::ndarray<T, nb::ndim<kDimensions>, nb::c_contig, nb::device::cpu>;

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

// Whether every entry of an array of indices is from 0 to `count` - 1.
template <class Indices>
bool all_below(const Indices& indices, size_t count) {
  const int32_t* entries = indices.data();
  const uint32_t limit = uint32_t(std::min<size_t>(count, INT32_MAX));
  uint32_t outside = 0;
  for (size_t i = 0, size = indices.size(); i < size; ++i) outside |= uint32_t(entries[i]) >= limit;
  return !outside;
}

// Runs work(team) without the GIL, taking it back only for Ctrl-C and for `tick`.
template <class Work>
void run(int threads, nb::handle tick, Work work) {
  const Team team{threads, [tick](double done) {
                    nb::gil_scoped_acquire gil;
                    if (PyErr_CheckSignals() != 0) throw nb::python_error();
                    if (!tick.is_none()) tick(done);
                  }};
  nb::gil_scoped_release no_gil;
  work(team);
}

// Each of these adds the functions of one file to the module.
void bind_device(nb::module_& module);
void bind_fock(nb::module_& module);
void bind_gates(nb::module_& module);
void bind_matrices(nb::module_& module);
void bind_progressive(nb::module_& module);
void bind_shots(nb::module_& module);

}  // namespace gpuboson
