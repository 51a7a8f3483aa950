#include "pauli/pair_rotation.h"

#include <bit>

namespace paulitrain {

void rotate_pairs(const PairRotation& rotation, std::span<std::complex<double>> vectors) {
  using Number = std::complex<double>;
  const std::uint64_t size = rotation.phases.size();
  const std::uint64_t stride = rotation.cosines.size() == size ? 1 : 0;
  // Written out, since the product of std::complex checks for NaN.
  const auto mixed = [&](std::uint64_t j, Number same, Number other) {
    const Number phase = rotation.phases[j];
    const Number turned{phase.real() * other.imag() + phase.imag() * other.real(),
                        phase.imag() * other.imag() - phase.real() * other.real()};
    return rotation.cosines[j * stride] * same + rotation.sines[j * stride] * turned;
  };
  // The first of a pair lacks the highest bit of x. On the diagonal, both are the same entry.
  const std::uint64_t run = rotation.x == 0 ? size : std::bit_floor(rotation.x);
  for (std::uint64_t first = 0; first < vectors.size(); first += size) {
    Number* vector = &vectors[first];
    for (std::uint64_t start = 0; start < size; start += 2 * run) {
      for (std::uint64_t j = start; j < start + run; ++j) {
        const Number low = vector[j];
        const Number high = vector[j ^ rotation.x];
        vector[j] = mixed(j, low, high);
        vector[j ^ rotation.x] = mixed(j ^ rotation.x, high, low);
      }
    }
  }
}

}  // namespace paulitrain
