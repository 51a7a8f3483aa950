// Static condensation: eliminating an element's interior modes from stiffness - shift * mass.
#pragma once

#include <array>
#include <cstddef>

#include "elements/pencil.h"

namespace paulitrain {

// What is left of an element at N shifts. Its energy is
// off_diagonal * difference^2 + first * u^2 + next * (u + difference)^2.
template <std::size_t N>
struct Condensed {
  std::array<double, N> off_diagonal;
  std::array<double, N> first;
  std::array<double, N> next;
};

// What eliminating one mode at one shift takes: 1 / pivot, and the mode's two couplings over it.
struct Multipliers {
  double inverse_pivot;
  double u;
  double difference;
};

// Calls eliminated(mode, lane, multipliers) for each interior mode and shift.
template <std::size_t N, typename Eliminated>
Condensed<N> condense(const Pencil& pencil, std::size_t e, const std::array<double, N>& shifts,
                      const Eliminated& eliminated) {
  // A pivot is 1 less something, so it is zero or at least 1e-16. This changes only the zero.
  constexpr double kNudge = 1e-33;
  const Element element = pencil.elements[e];
  std::array<double, N> uu;
  std::array<double, N> ud;
  std::array<double, N> dd;
  for (std::size_t i = 0; i < N; ++i) {
    uu[i] = element.stiffness.uu - shifts[i] * element.mass.uu;
    ud[i] = element.stiffness.ud - shifts[i] * element.mass.ud;
    dd[i] = element.stiffness.dd - shifts[i] * element.mass.dd;
  }
  for (std::size_t m = pencil.first_mode[e]; m < pencil.first_mode[e + 1]; ++m) {
    const InteriorMode mode = pencil.modes[m];
    for (std::size_t i = 0; i < N; ++i) {
      const double inverse = 1.0 / ((1.0 - (shifts[i] - element.bottom) * mode.mass) + kNudge);
      const double to_u = mode.stiffness_u - shifts[i] * mode.mass_u;
      const double to_difference = mode.stiffness_d - shifts[i] * mode.mass_d;
      const Multipliers multipliers{inverse, to_u * inverse, to_difference * inverse};
      eliminated(m, i, multipliers);
      uu[i] -= to_u * multipliers.u;
      ud[i] -= to_u * multipliers.difference;
      dd[i] -= to_difference * multipliers.difference;
    }
  }
  Condensed<N> condensed;
  for (std::size_t i = 0; i < N; ++i) {
    condensed.off_diagonal[i] = dd[i] - ud[i];
    condensed.first[i] = uu[i] - ud[i];
    condensed.next[i] = ud[i];
  }
  return condensed;
}

}  // namespace paulitrain
