// The reference element: a Gauss rule for sums over its nodes, and its shape functions.
//
// The derivative of u, which on a grid is its forward difference over h, is expanded in the
// polynomials phi[j] that are orthonormal over the element's nodes. The shape functions are 1 and
// the running means of the phi[j]. So the unknowns are u at the first node, the nodal difference
// from there to the next element, and the amplitudes of bubbles that vanish at both of those nodes.
#pragma once

#include <array>

#include "grid/polynomials.h"

namespace paulitrain {

constexpr std::size_t kMaxDegree = kTerms - 1;
// Exact up to degree 47, and so for the product of two shape functions and a coefficient.
constexpr std::size_t kPoints = 24;
using PerPoint = std::array<double, kPoints>;

struct Basis {
  PerPoint points{};
  PerPoint weights{};  // They add up to 1. Those that a short element has no use for are zero.
  std::array<Series, kPoints> derivatives_by_point{};
  std::array<Series, kPoints> shapes_by_point{};
  std::array<PerPoint, kTerms> shapes{};
  small::Matrix derivative_series{};  // Legendre coefficients
  small::Matrix shape_series{};
};

// For 1 <= degree <= min(size, kMaxDegree). The reference lasts until the thread's next call.
const Basis& basis_of(Index size, std::size_t degree);

}  // namespace paulitrain
