// Rows of the table of all coefficients.
#pragma once

#include "pauli/kernels.h"
#include "pauli/kernels/simd.h"

namespace paulitrain::PAULITRAIN_LEVEL {

// cosines[x][k][lane] is cos(pi / 2 (k + count_ones(x & lane))).
struct PhaseTable {
  double cosines[kLanes][4][kLanes] = {};
  constexpr PhaseTable() {
    constexpr double kCosines[] = {1.0, 0.0, -1.0, 0.0};
    for (int x = 0; x < kLanes; ++x) {
      for (int lane = 0; lane < kLanes; ++lane) {
        int ys = 0;
        for (int rest = x & lane; rest != 0; rest &= rest - 1) ++ys;
        for (int k = 0; k < 4; ++k) cosines[x][k][lane] = kCosines[(ys + k) & 3];
      }
    }
  }
};
constexpr PhaseTable kPhaseTable;

inline void split_row(const double* from, std::size_t size, double* real, double* imag) {
  for (std::size_t i = 0; i < size; i += kLanes) {
    Vec re;
    Vec im;
    split(load(from + 2 * i), load(from + 2 * i + kLanes), re, im);
    store(real + i, re);
    store(imag + i, im);
  }
}

inline bool write_row(Planes planes, u64 x, std::size_t size, bool transposed, double* out) {
  const auto& cosines = kPhaseTable.cosines[x % kLanes];
  // A sine is the cosine of a quarter turn less. Transposing negates it.
  const int to_sine = transposed ? 1 : 3;
  const Vec scale = broadcast(1.0 / static_cast<double>(size));
  const Vec zero = broadcast(0.0);
  Vec total = zero;
  for (std::size_t z = 0; z < size; z += kLanes) {
    const int ys = count_ones(x & z);
    const Vec cosine = scale * load(cosines[ys & 3]);
    const Vec sine = scale * load(cosines[(ys + to_sine) & 3]);
    const Vec re = load(planes.real + z);
    const Vec im = planes.imag != nullptr ? load(planes.imag + z) : zero;
    // Adding zero turns -0.0 into 0.0.
    Vec first = cosine * re + sine * im + zero;
    Vec second = cosine * im - sine * re + zero;
    total = total + zero * first;
    join(first, second, first, second);
    if (z + kLanes <= size) {
      store(out + 2 * z, first);
      store(out + 2 * z + kLanes, second);
    } else {
      double both[2 * kLanes];
      store(both, first);
      store(both + kLanes, second);
      for (std::size_t i = 0; i < 2 * size; ++i) out[i] = both[i];
    }
  }
  return sum_lanes(total) == 0.0;
}

}  // namespace paulitrain::PAULITRAIN_LEVEL
