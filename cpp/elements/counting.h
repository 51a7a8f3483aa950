// Eigenvalues by counting. By Sylvester's law of inertia, stiffness - shift * mass has as many
// negative pivots as there are eigenvalues below the shift.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "elements/pencil.h"

namespace paulitrain {

struct Bracket {
  double low;
  double high;
};

// A bracket is narrow enough once it meets either of these.
struct Precision {
  double of_value;  // its width over the eigenvalue's size
  double of_gap;    // its width over the distance to the neighbouring eigenvalues
};

// Brackets the eigenvalues of index first to first + count - 1, by multisection. Counting starts at
// `guesses`, which need not be right.
std::vector<Bracket> bracket_eigenvalues(const Pencil& pencil, std::size_t first, std::size_t count,
                                         Precision precision, std::span<const double> guesses,
                                         int threads);

}  // namespace paulitrain
