// Piecewise polynomials at the Gauss points of runs of nodes.
#pragma once

#include <span>

#include "elements/basis.h"
#include "grid/pieces.h"

namespace paulitrain {

// The values at these points of a run, which lies in one piece.
inline PerPoint sample_run(const Pieces& function, Index start, Index size,
                           const PerPoint& points) {
  const std::size_t piece = function.owner(start);
  const Index length = function.length(piece);
  const Index offset = start - function.starts[piece];
  const double centre = static_cast<double>(2 * offset + size - length) / length;
  const double ratio = static_cast<double>(size) / length;
  PerPoint t;
  PAULITRAIN_SIMD_LOOP
  for (std::size_t i = 0; i < kPoints; ++i) t[i] = centre + ratio * points[i];
  return series_at(function.series(piece), function.terms, t);
}

// For sums over the nodes between `edges`. `weights` is (run, point), and adds up to the number of
// nodes. `values` is (function, run, point).
void sample_at_gauss_points(std::span<const Pieces> functions, std::span<const Index> edges,
                            double* weights, double* values, int threads);

}  // namespace paulitrain
