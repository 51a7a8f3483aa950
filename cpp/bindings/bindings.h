// Each binding checks its arrays, takes views, releases the GIL and calls one routine.
// Messages for users come from the Python layer; the checks here only keep memory safe.
#pragma once

#include <pybind11/complex.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <span>
#include <stdexcept>
#include <vector>

namespace paulitrain {

namespace py = pybind11;

template <typename T>
using Array = py::array_t<T, py::array::c_style>;

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

template <typename T>
std::span<const T> span_of(const Array<T>& array) {
  return {array.data(), static_cast<std::size_t>(array.size())};
}

inline std::vector<py::ssize_t> shape_of(const py::array& array) {
  return {array.shape(), array.shape() + array.ndim()};
}

template <typename Function>
auto without_gil(const Function& function) {
  const py::gil_scoped_release release;
  return function();
}

void bind_runtime(py::module_& module);
void bind_pauli(py::module_& module);
void bind_train(py::module_& module);
void bind_grid(py::module_& module);
void bind_elements(py::module_& module);

}  // namespace paulitrain
