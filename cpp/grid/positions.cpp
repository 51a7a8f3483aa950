#include "grid/positions.h"

#include <algorithm>
#include <cmath>

#include "runtime/vectorized.h"

namespace paulitrain {

void positions(UniformPoints points, std::span<const Index> indices, double* x) {
  vectorized([&] {
    const UniformPoints own = points;  // The stores to x cannot change a copy.
    const double first = std::nextafter(own.a, own.b);
    const double last = std::nextafter(own.b, own.a);
    for (std::size_t i = 0; i < indices.size(); ++i) {
      const Index rest = own.size - 1 - indices[i];
      const double from_a = own.a + (static_cast<double>(indices[i]) + own.left) * own.h;
      const double from_b = own.b - (static_cast<double>(rest) + own.right) * own.h;
      const double place = indices[i] <= rest ? from_a : from_b;
      const double not_below = place < first ? first : place;
      x[i] = not_below > last ? last : not_below;
    }
  });
}

void interpolation_weights(UniformPoints points, std::span<const double> x, Index* nodes,
                           double* weights) {
  const Index last = points.size - 1;
  for (std::size_t i = 0; i < x.size(); ++i, nodes += 2, weights += 2) {
    // Measured from the nearer end, as the nodes are.
    const bool is_left = x[i] - points.a <= points.b - x[i];
    const double place = is_left ? (x[i] - points.a) / points.h - points.left
                                 : (x[i] - points.b) / points.h + points.right;
    const Index origin = is_left ? 0 : last;
    const Index before =
        std::clamp<Index>(origin + static_cast<Index>(std::floor(place)), -1, last);
    const double share = std::clamp(place - static_cast<double>(before - origin), 0.0, 1.0);
    nodes[0] = before;
    nodes[1] = before + 1;
    weights[0] = 1.0 - share;
    weights[1] = share;
  }
}

}  // namespace paulitrain
