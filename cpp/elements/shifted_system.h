#pragma once

#include <vector>

#include "elements/condensation.h"
#include "elements/flux_system.h"

namespace paulitrain {

// The factors of stiffness - shift * mass, for a real problem.
class ShiftedSystem {
 public:
  explicit ShiftedSystem(const Pencil& pencil)
      : pencil_(pencil), multipliers_(pencil.modes.size()), condensed_(pencil) {}

  // Returns false if the shift is exactly an eigenvalue.
  [[nodiscard]] bool factor(double shift);

  // Replaces a load by the solution.
  void solve(double* vector);

 private:
  const Pencil& pencil_;
  std::vector<Multipliers> multipliers_;
  FluxSystem<double> condensed_;
};

}  // namespace paulitrain
