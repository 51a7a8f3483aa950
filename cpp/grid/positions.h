#pragma once

#include <span>

#include "grid/polynomials.h"

namespace paulitrain {

// Points h apart. The first lies `left` spacings after a, and the last `right` spacings before b.
struct UniformPoints {
  double a;
  double b;
  double h;
  double left;
  double right;
  Index size;
};

// Each is measured from the nearer end, which keeps its digits, and lies strictly inside.
void positions(UniformPoints points, std::span<const Index> indices, double* x);

// The same for the indices start, start + step, and so on.
void positions(UniformPoints points, Index start, Index step, std::span<double> x);

// Linear interpolation. `nodes` and `weights` get a pair for each x, which lies in [a, b]. Past the
// outermost nodes, the pair has a ghost node: -1, or `size`.
void interpolation_weights(UniformPoints points, std::span<const double> x, Index* nodes,
                           double* weights);

}  // namespace paulitrain
