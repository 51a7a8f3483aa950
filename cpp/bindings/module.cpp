#include "bindings/bindings.h"

PYBIND11_MODULE(_core, module) {
  module.doc() = "The compiled core of paulitrain. Private.";
  paulitrain::bind_runtime(module);
  paulitrain::bind_decomposition(module);
  paulitrain::bind_pauli_sums(module);
  paulitrain::bind_train(module);
  paulitrain::bind_sweeps(module);
  paulitrain::bind_grid(module);
  paulitrain::bind_elements(module);
  paulitrain::bind_fronts(module);
}
