// One element's coefficients at its Gauss points, and its Gram matrices.
#pragma once

#include <algorithm>

#include "elements/basis.h"
#include "elements/quadrature.h"
#include "grid/pieces.h"

namespace paulitrain {

// A problem in units where the interval has length 1. No element reaches across a piece's end.
struct Coefficients {
  Pieces inverse_p;
  Pieces q;
  Pieces w;
  double h;
};

inline PerPoint product(PerPoint a, const PerPoint& b) {
  PAULITRAIN_SIMD_LOOP
  for (std::size_t i = 0; i < kPoints; ++i) a[i] *= b[i];
  return a;
}

struct SampledElement {
  SampledElement(const Coefficients& coefficients, Index first_node, Index nodes, std::size_t order)
      : start(first_node),
        size(nodes),
        degree(order),
        basis(basis_of(size, degree)),
        width(coefficients.h * static_cast<double>(size)),
        weights(basis.weights),
        inverse_p(sample(coefficients.inverse_p)),
        q(sample(coefficients.q)),
        w(sample(coefficients.w)) {
    for (double& weight : weights) weight *= width;
    // Beside a zero of w, its polynomial may be negative by round-off.
    for (double& value : w) value = std::max(value, 0.0);
  }

  [[nodiscard]] PerPoint sample(const Pieces& function) const {
    return sample_run(function, start, size, basis.points);
  }

  // The first `rows` rows of the integrals of f times each pair of shape functions.
  [[nodiscard]] small::Matrix gram(const PerPoint& f, std::size_t rows) const {
    return small::gram(basis.shapes_by_point.data(), product(weights, f).data(), kPoints, rows);
  }

  // Takes the unknowns of the derivative to the components of the flux p u'. It is the inverse of
  // the Gram matrix of 1 / p, which keeps the flux right where p varies faster than the mesh.
  [[nodiscard]] small::Matrix kinetic() const {
    const auto [least, most] = std::minmax_element(inverse_p.begin(), inverse_p.end());
    if (*least == *most) return small::identity(degree, 1.0 / (*least * width));
    const PerPoint compliance = product(weights, inverse_p);
    const auto matrix =
        small::gram(basis.derivatives_by_point.data(), compliance.data(), kPoints, degree);
    return small::Cholesky(matrix, degree).inverse();
  }

  Index start;
  Index size;
  std::size_t degree;
  const Basis& basis;
  double width;
  PerPoint weights;  // They add up to the width.
  PerPoint inverse_p;
  PerPoint q;
  PerPoint w;
};

}  // namespace paulitrain
