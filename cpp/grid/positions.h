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

// How a function of the nodes goes on past the outermost ones: round to the other end, or to a
// ghost node one spacing out, whose value is a multiple of its neighbour's.
struct Continuation {
  bool periodic;
  double left_ghost;
  double right_ghost;
};

// Linear interpolation. `nodes` and `weights` get a pair for each x, which lies in [a, b].
void interpolation_weights(UniformPoints points, Continuation beyond, std::span<const double> x,
                           Index* nodes, double* weights);

}  // namespace paulitrain
