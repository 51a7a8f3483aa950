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
  vectorized([=] {
    for (std::size_t i = 0; i < indices.size(); ++i) {
      const Index rest = points.size - 1 - indices[i];
      const bool near_a = indices[i] <= rest;
      const double spacings =
          static_cast<double>(std::min(indices[i], rest)) + (near_a ? points.left : points.right);
      const double place =
          (near_a ? points.a : points.b) + spacings * (near_a ? points.h : -points.h);
      x[i] = std::min(std::max(place, low), high);
    }
  });
}

}  // namespace paulitrain
