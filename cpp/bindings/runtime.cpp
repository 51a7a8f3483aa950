#include <atomic>
#include <string>

#ifndef _WIN32
#include <pthread.h>
#endif

#include "bindings/bindings.h"
#include "runtime/cpu.h"
#include "runtime/lapack.h"
#include "runtime/parallel.h"

namespace paulitrain {
namespace {

// Only the main thread handles signals, so no other need wait for the GIL.
std::atomic<unsigned long> main_thread;

void poll_signals() {
  if (PyThread_get_thread_ident() != main_thread) return;
  const py::gil_scoped_acquire acquire;
  if (PyErr_CheckSignals() != 0) throw py::error_already_set();
}

void* find_in_scipy(const char* library, const char* routine) {
  const std::string name = std::string("scipy.linalg.cython_") + library;
  const py::capsule capsule = py::module_::import(name.c_str()).attr("__pyx_capi__")[routine];
  // A capsule's name is its C signature.
  const std::string signature = capsule.name();
  if (signature.find(" int *") == std::string::npos &&
      signature.find("(int *") == std::string::npos) {
    throw py::import_error("paulitrain needs a SciPy whose BLAS and LAPACK take 32-bit integers; " +
                           std::string(routine) + " is " + signature);
  }
  return capsule.get_pointer();
}

}  // namespace

void bind_runtime(py::module_& module) {
  const py::object thread = py::module_::import("threading").attr("main_thread")();
  main_thread = thread.attr("ident").cast<unsigned long>();
#ifndef _WIN32
  pthread_atfork(nullptr, nullptr, [] { main_thread = PyThread_get_thread_ident(); });
#endif
  start_runtime(poll_signals);
  load_lapack(find_in_scipy);
  module.attr("simd_level") = simd_name(simd_level());
  module.attr("has_openmp") = has_openmp();
  module.def("set_team_size", set_team_size);
  module.def("default_threads", default_threads);
}

}  // namespace paulitrain
