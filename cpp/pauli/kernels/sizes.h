// Absolute sums and maxima.
#pragma once

#include "pauli/kernels.h"
#include "pauli/kernels/simd.h"

namespace paulitrain::PAULITRAIN_LEVEL {

struct RunningSizes {
  Vec sum = broadcast(0.0);
  Vec largest = broadcast(0.0);

  void add(Vec v) {
    sum = sum + magnitude(v);
    largest = larger(largest, magnitude(v));
  }

  [[nodiscard]] Sizes total() const {
    double lanes[kLanes];
    store(lanes, largest);
    Sizes sizes{sum_lanes(sum), 0.0};
    for (const double lane : lanes) sizes = joined(sizes, {0.0, lane});
    return sizes;
  }
};

inline Sizes with(Sizes sizes, double value) {
  return joined(sizes, {std::fabs(value), std::fabs(value)});
}

inline Vec only_small(Vec v, double floor) { return v - zero_small(v, broadcast(floor)); }
inline double only_small(double value, double floor) {
  return std::fabs(value) > floor ? 0.0 : value;
}

template <typename Filter>
inline Sizes filtered_sizes(const double* data, std::size_t size, const Filter& filter) {
  constexpr std::size_t kStep = std::size_t{4} * kLanes;
  RunningSizes parts[4];
  std::size_t i = 0;
  for (; i + kStep <= size; i += kStep) {
    for (std::size_t k = 0; k < 4; ++k) parts[k].add(filter(load(data + i + k * kLanes)));
  }
  Sizes total{};
  for (std::size_t k = 0; k < 4 && i > 0; ++k) total = joined(total, parts[k].total());
  for (; i < size; ++i) total = with(total, filter(data[i]));
  return total;
}

inline Sizes sizes(const double* data, std::size_t size) {
  return filtered_sizes(data, size, [](auto v) { return v; });
}

inline Sizes small_sizes(const double* data, std::size_t size, double floor) {
  return filtered_sizes(data, size, [=](auto v) { return only_small(v, floor); });
}

}  // namespace paulitrain::PAULITRAIN_LEVEL
