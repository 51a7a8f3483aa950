// Counting the eigenvalues below a shift, for a chain of cells. python/paulitrain/solvers/cells.py
// builds the table.
#pragma once

#include <cstddef>
#include <cstdint>

namespace paulitrain {

// One row per cell. In the unknowns (u at its left node, rise of u across it), a row holds the
// stiffness 00, 01, 11, the mass 00, 01, 11, and an offset s. Then, for each interior mode: its
// theta, its two stiffness couplings and its two mass couplings. At the shift lambda, that mode's
// pivot is 1 - (lambda + s) theta.
struct CellTable {
  static constexpr std::size_t kHead = 7;
  static constexpr std::size_t kPerMode = 5;

  const double* data;
  std::size_t cells;
  std::size_t modes;
  bool periodic;
};

// counts[i] is the number of negative pivots at shifts[i], and so of eigenvalues below it.
void count_below(const CellTable& table, const double* shifts, std::size_t size,
                 std::int64_t* counts, int threads);

}  // namespace paulitrain
