#pragma once

#include <cstddef>
#include <vector>

#include "elements/flux_system.h"
#include "runtime/lapack.h"

namespace paulitrain {

// A view of a square matrix for each element, on the first `side` of its unknowns: u, the
// difference, and then its modes.
struct Blocks {
  const double* entries = nullptr;
  std::size_t side = 0;
};

// The factors of stiffness + i imaginary - shift * mass, with the pencil's phase.
//
// The imaginary part couples an element's modes, so they are condensed by Gaussian elimination.
// That needs no pivoting, since the mesh keeps the real part of their block positive definite.
class ComplexSystem {
 public:
  explicit ComplexSystem(const Pencil& pencil, Blocks imaginary = {});

  // Returns false if the shift is exactly an eigenvalue. Transposing only reverses the phase.
  [[nodiscard]] bool factor(Complex shift, bool transposed = false);

  // Replaces a load by the solution.
  void solve(Complex* vector);

  // out = (stiffness + i imaginary) vector.
  void apply_stiffness(const Complex* vector, Complex* out) const;

 private:
  [[nodiscard]] std::size_t unknowns(std::size_t e) const {
    return 2 + pencil_.first_mode[e + 1] - pencil_.first_mode[e];
  }
  // Where a vector has unknown i of element e.
  [[nodiscard]] std::size_t place(std::size_t e, std::size_t i) const {
    return i < 2 ? 2 * e + i : 2 * pencil_.elements.size() + pencil_.first_mode[e] + i - 2;
  }
  // Row i of an element's lower triangle.
  Complex* row(std::size_t e, std::size_t i) {
    return triangles_.data() + first_entry_[e] + i * (i + 1) / 2;
  }
  void fill(std::size_t e, Complex shift);

  const Pencil& pencil_;
  Blocks imaginary_;
  std::vector<std::size_t> first_entry_;
  // Once factored, a mode's row has its multipliers, and then 1 / pivot.
  std::vector<Complex> triangles_;
  FluxSystem<Complex> condensed_;
};

}  // namespace paulitrain
