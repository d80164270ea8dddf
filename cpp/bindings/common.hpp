// What every binding needs: typed arrays, shape checks, Ctrl-C and SciPy's BLAS.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <chrono>
#include <initializer_list>
#include <span>
#include <stdexcept>
#include <string>
#include <vector>

#include "netfield/core/blas.hpp"
#include "netfield/core/math.hpp"
#include "netfield/core/poll.hpp"

namespace py = pybind11;

namespace netfield::bindings {

template <class T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;

// Raises ValueError unless the condition holds.
inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

inline constexpr Index any_length = -1;

inline void require_shape(const py::array& array, std::initializer_list<Index> shape,
                          const char* name) {
  bool matches = array.ndim() == static_cast<Index>(shape.size());
  for (Index axis = 0; matches && axis < array.ndim(); ++axis) {
    matches = shape.begin()[axis] == any_length || shape.begin()[axis] == array.shape(axis);
  }
  if (!matches) throw std::invalid_argument(std::string(name) + " has the wrong shape");
}

template <class T>
std::span<const T> view(const Array<T>& array) {
  return {array.data(), static_cast<std::size_t>(array.size())};
}

template <class T>
std::span<T> mutable_view(Array<T>& array) {
  return {array.mutable_data(), static_cast<std::size_t>(array.size())};
}

template <class T>
Array<T> to_array(const std::vector<T>& values) {
  return Array<T>(static_cast<Index>(values.size()), values.data());
}

template <class T>
std::vector<T> to_vector(const Array<T>& array) {
  return {array.data(), array.data() + array.size()};
}

// For a kernel that runs without the GIL: answers Ctrl-C, and the cancelling of a worker thread.
inline Poll python_poll() {
  using Clock = std::chrono::steady_clock;
  return [last = Clock::now()]() mutable {
    if (Clock::now() - last < std::chrono::milliseconds(100)) return;
    py::gil_scoped_acquire gil;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
    py::module_::import("netfield.runtime.run").attr("raise_if_cancelled")();
    last = Clock::now();
  };
}

// Call these two with the GIL held.
template <class Routine>
Routine scipy_routine(const char* name) {
  const py::capsule routine = py::module_::import("netfield.kernels._blas").attr(name);
  return reinterpret_cast<Routine>(routine.get_pointer());
}

inline const Blas& scipy_blas() {
  const py::capsule table = py::module_::import("netfield.kernels._blas").attr("table");
  return *table.get_pointer<Blas>();
}

}  // namespace netfield::bindings
