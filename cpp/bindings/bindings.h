// Each binding checks its arrays, takes views, releases the GIL and calls one routine.
// Messages for users come from the Python layer; the checks here only keep memory safe.
#pragma once

#include <pybind11/complex.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <atomic>
#include <chrono>
#include <span>
#include <stdexcept>
#include <thread>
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

// While the interpreter shuts down, it ends any other thread that asks for the GIL. On Linux that
// unwinds the thread's stack, which aborts the process at the first destructor or OpenMP region.
// Such a thread waits here for the process to end instead, as it does from Python 3.14 on.
template <typename Acquire>
auto acquire_or_wait(const Acquire& acquire) {
  try {
    return acquire();
  } catch (...) {
    while (true) std::this_thread::sleep_for(std::chrono::hours(1));
  }
}

// Kernels that are running without the GIL, which the process's exit waits for.
inline std::atomic<int> running_kernels{0};

class ReleasedGil {
 public:
  ReleasedGil() : state_(PyEval_SaveThread()) { ++running_kernels; }
  ReleasedGil(const ReleasedGil&) = delete;
  ReleasedGil& operator=(const ReleasedGil&) = delete;
  ~ReleasedGil() {
    --running_kernels;
    acquire_or_wait([this] { PyEval_RestoreThread(state_); });
  }

 private:
  PyThreadState* state_;
};

template <typename Function>
auto without_gil(const Function& function) {
  const ReleasedGil released;
  return function();
}

void bind_runtime(py::module_& module);
void bind_decomposition(py::module_& module);
void bind_pauli_sums(py::module_& module);
void bind_train(py::module_& module);
void bind_sweeps(py::module_& module);
void bind_grid(py::module_& module);
void bind_elements(py::module_& module);
void bind_fronts(py::module_& module);

}  // namespace paulitrain
