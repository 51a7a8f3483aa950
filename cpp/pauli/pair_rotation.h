// The exponential of a commuting group, which is a 2x2 rotation of each pair j and j ^ x.
#pragma once

#include <complex>
#include <cstdint>
#include <span>

namespace paulitrain {

// The group has the entry size[j] * phases[j] at (j, j ^ x). The cosines and sines are those of
// time * size[j], or one of each if all sizes are alike.
struct PairRotation {
  std::uint64_t x;
  std::span<const double> cosines;
  std::span<const double> sines;
  std::span<const std::complex<double>> phases;
};

// Applies exp(-i time group) in place, to vectors that lie one after another.
void rotate_pairs(const PairRotation& rotation, std::span<std::complex<double>> vectors);

}  // namespace paulitrain
