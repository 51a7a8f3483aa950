#pragma once

#include <cstddef>
#include <vector>

#include "elements/condensation.h"

namespace paulitrain {

// The LU factors of stiffness - shift * mass.
//
// After condensation, the flux across each element is an unknown beside u. Eliminating it would add
// a large stiffness to a small mass, and lose the mass. Row 2 e balances the fluxes at element e's
// first node, and row 2 e + 1 defines the flux across it.
class ShiftedSystem {
 public:
  explicit ShiftedSystem(const Pencil& pencil);

  // Returns false if the shift is exactly an eigenvalue.
  [[nodiscard]] bool factor(double shift);

  // Replaces a load by the solution.
  void solve(double* vector);

 private:
  void set_row(std::size_t row, double before, double own, double after);
  [[nodiscard]] std::size_t place(std::size_t row) const;

  const Pencil& pencil_;
  std::size_t rows_;
  std::vector<Multipliers> multipliers_;
  std::vector<double> off_diagonals_;
  double frequency_ = 0.0;  // Times an element's impedance, it is the flux that goes with u = 1.
  std::vector<double> band_;
  std::vector<int> pivots_;
  std::vector<double> unknowns_;
};

}  // namespace paulitrain
