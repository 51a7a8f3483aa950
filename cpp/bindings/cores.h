// Cores between Python and C++.
#pragma once

#include <algorithm>
#include <vector>

#include "bindings/bindings.h"
#include "train/core.h"

namespace paulitrain {

// Python passes a train as a list of (left, rows, columns, right) arrays, and gets back the cores
// and the exponent.
using Cores = std::vector<py::array>;

inline bool any_complex(const Cores& cores) {
  return std::any_of(cores.begin(), cores.end(),
                     [](const py::array& core) { return core.dtype().kind() == 'c'; });
}

template <typename T>
Core<T> to_core(const Array<T>& array) {
  require(array.ndim() == 4 && array.size() > 0, "a core has four axes, none empty");
  Core<T> core(array.shape(0), array.shape(1), array.shape(2), array.shape(3));
  std::copy_n(array.data(), array.size(), core.data.data());
  return core;
}

template <typename T>
py::array to_array(const Core<T>& core) {
  return py::array_t<T>({core.left, core.rows, core.columns, core.right}, core.data.data());
}

}  // namespace paulitrain
