#include "grid/positions.h"

#include <algorithm>
#include <cmath>

#include "runtime/vectorized.h"

namespace paulitrain {

namespace {

template <typename IndexAt>
void write_positions(UniformPoints given, std::size_t count, IndexAt index_at, double* x) {
  vectorized([&] {
    // The stores to x cannot change a copy.
    const UniformPoints points = given;
    const IndexAt at = index_at;
    const double first = std::nextafter(points.a, points.b);
    const double last = std::nextafter(points.b, points.a);
    for (std::size_t i = 0; i < count; ++i) {
      const Index index = at(i);
      const Index rest = points.size - 1 - index;
      const double from_a = points.a + (static_cast<double>(index) + points.left) * points.h;
      const double from_b = points.b - (static_cast<double>(rest) + points.right) * points.h;
      const double place = index <= rest ? from_a : from_b;
      const double not_below = place < first ? first : place;
      x[i] = not_below > last ? last : not_below;
    }
  });
}

}  // namespace

void positions(UniformPoints points, std::span<const Index> indices, double* x) {
  write_positions(points, indices.size(), [=](std::size_t i) { return indices[i]; }, x);
}

void positions(UniformPoints points, Index start, Index step, std::span<double> x) {
  const auto index_at = [=](std::size_t i) { return start + step * static_cast<Index>(i); };
  write_positions(points, x.size(), index_at, x.data());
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
