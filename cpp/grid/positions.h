#pragma once

#include <algorithm>
#include <cmath>
#include <span>

#include "grid/polynomials.h"
#include "runtime/vectorized.h"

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
inline void positions(UniformPoints points, std::span<const Index> indices, double* x) {
  const double low = std::nextafter(points.a, points.b);
  const double high = std::nextafter(points.b, points.a);
  const Index* index = indices.data();
  vectorized([=, count = indices.size()] {
    const UniformPoints grid = points;
    PAULITRAIN_SIMD_LOOP
    for (std::size_t i = 0; i < count; ++i) {
      const Index rest = grid.size - 1 - index[i];
      const bool near_a = index[i] <= rest;
      const Index from_end = near_a ? index[i] : rest;
      const double spacings = static_cast<double>(from_end) + (near_a ? grid.left : grid.right);
      const double place = (near_a ? grid.a : grid.b) + spacings * (near_a ? grid.h : -grid.h);
      const double not_below = place < low ? low : place;
      x[i] = not_below > high ? high : not_below;
    }
  });
}

// How a function of the nodes goes on past the outermost ones: round to the other end, or to a
// ghost node one spacing out, whose value is a multiple of its neighbour's.
struct Continuation {
  bool periodic;
  double left_ghost;
  double right_ghost;
};

// Linear interpolation. `nodes` and `weights` get a pair for each x, which lies in [a, b].
inline void interpolation_weights(UniformPoints points, Continuation beyond,
                                  std::span<const double> x, Index* nodes, double* weights) {
  const Index last = points.size - 1;
  for (std::size_t i = 0; i < x.size(); ++i, nodes += 2, weights += 2) {
    const double place = (x[i] - points.a) / points.h - points.left;
    const Index before = std::clamp<Index>(static_cast<Index>(std::floor(place)), -1, last);
    const double share = std::clamp(place - static_cast<double>(before), 0.0, 1.0);
    nodes[0] = before;
    nodes[1] = before + 1;
    weights[0] = 1.0 - share;
    weights[1] = share;
    if (before < 0) {
      nodes[0] = beyond.periodic ? last : 0;
      weights[0] *= beyond.periodic ? 1.0 : beyond.left_ghost;
    }
    if (before == last) {
      nodes[1] = beyond.periodic ? 0 : last;
      weights[1] *= beyond.periodic ? 1.0 : beyond.right_ghost;
    }
  }
}

}  // namespace paulitrain
