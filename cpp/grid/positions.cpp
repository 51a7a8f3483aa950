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

void interpolation_weights(UniformPoints points, Continuation beyond, std::span<const double> x,
                           Index* nodes, double* weights) {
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
