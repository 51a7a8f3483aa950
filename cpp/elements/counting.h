// Eigenvalues by counting. By Sylvester's law of inertia, stiffness - shift * mass has as many
// negative pivots as there are eigenvalues below the shift.
#pragma once

#include <cstddef>
#include <cstdint>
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

// The number of eigenvalues below each shift.
std::vector<double> count_below(const Pencil& pencil, std::span<const double> shifts, int threads);

// The same for the part of a chain before an element, with u held at zero where that begins. At an
// eigenvalue, Sturm's theorem makes it the number of sign changes of the eigenvector up to there.
std::vector<double> count_before(const Pencil& pencil, std::span<const double> shifts,
                                 std::span<const std::int64_t> elements, int threads);

// Brackets the eigenvalues of index first to first + count - 1, by multisection. Counting starts at
// `guesses`, which need not be right.
std::vector<Bracket> bracket_eigenvalues(const Pencil& pencil, std::size_t first, std::size_t count,
                                         Precision precision, std::span<const double> guesses,
                                         int threads);

}  // namespace paulitrain
