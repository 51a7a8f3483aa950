#include "elements/complex_system.h"

#include <algorithm>

namespace paulitrain {

ComplexSystem::ComplexSystem(const Pencil& pencil, Blocks imaginary)
    : pencil_(pencil), imaginary_(imaginary), first_entry_{0}, condensed_(pencil) {
  for (std::size_t e = 0; e < pencil.elements.size(); ++e) {
    first_entry_.push_back(first_entry_.back() + unknowns(e) * (unknowns(e) + 1) / 2);
  }
  triangles_.resize(first_entry_.back());
}

void ComplexSystem::fill(std::size_t e, Complex shift) {
  const Element& element = pencil_.elements[e];
  std::fill(row(e, 0), row(e, unknowns(e)), 0.0);
  row(e, 0)[0] = element.stiffness.uu - shift * element.mass.uu;
  row(e, 1)[0] = element.stiffness.ud - shift * element.mass.ud;
  row(e, 1)[1] = element.stiffness.dd - shift * element.mass.dd;
  for (std::size_t i = 2; i < unknowns(e); ++i) {
    const InteriorMode& mode = pencil_.modes[pencil_.first_mode[e] + i - 2];
    row(e, i)[0] = mode.stiffness_u - shift * mode.mass_u;
    row(e, i)[1] = mode.stiffness_d - shift * mode.mass_d;
    row(e, i)[i] = 1.0 - (shift - element.bottom) * mode.mass;
  }
  const std::size_t side = imaginary_.side;
  for (std::size_t i = 0; i < std::min(side, unknowns(e)); ++i) {
    const double* entries = imaginary_.entries + (e * side + i) * side;
    for (std::size_t j = 0; j <= i; ++j) row(e, i)[j] += Complex(0.0, entries[j]);
  }
}

bool ComplexSystem::factor(Complex shift, bool transposed) {
  condensed_.begin(std::abs(shift), std::polar(1.0, transposed ? -pencil_.phase : pencil_.phase));
  for (std::size_t e = 0; e < pencil_.elements.size(); ++e) {
    fill(e, shift);
    for (std::size_t mode = unknowns(e) - 1; mode >= 2; --mode) {
      Complex* own = row(e, mode);
      if (own[mode] == 0.0) return false;
      own[mode] = 1.0 / own[mode];
      // Downwards, so that the entries still to be used are not yet multipliers.
      for (std::size_t i = mode; i-- > 0;) {
        if (own[i] == 0.0) continue;
        const Complex multiplier = own[i] * own[mode];
        Complex* other = row(e, i);
        for (std::size_t j = 0; j <= i; ++j) other[j] -= multiplier * own[j];
        own[i] = multiplier;
      }
    }
    const Complex ud = row(e, 1)[0];
    condensed_.set_element(e, row(e, 1)[1] - ud, row(e, 0)[0] - ud, ud);
  }
  return condensed_.finish();
}

void ComplexSystem::solve(Complex* vector) {
  // Without an imaginary part, a mode couples only to u and the difference.
  const auto coupled = [&](std::size_t mode) { return imaginary_.side > 2 ? mode : 2; };
  for (std::size_t e = 0; e < pencil_.elements.size(); ++e) {
    for (std::size_t mode = unknowns(e) - 1; mode >= 2; --mode) {
      const Complex* own = row(e, mode);
      const Complex load = vector[place(e, mode)];
      for (std::size_t i = 0; i < coupled(mode); ++i) vector[place(e, i)] -= own[i] * load;
    }
  }
  condensed_.solve(vector);
  for (std::size_t e = 0; e < pencil_.elements.size(); ++e) {
    for (std::size_t mode = 2; mode < unknowns(e); ++mode) {
      const Complex* own = row(e, mode);
      Complex value = own[mode] * vector[place(e, mode)];
      for (std::size_t i = 0; i < coupled(mode); ++i) value -= own[i] * vector[place(e, i)];
      vector[place(e, mode)] = value;
    }
  }
}

void ComplexSystem::apply_stiffness(const Complex* vector, Complex* out) const {
  pencil_.apply(1.0, 0.0, vector, out);
  const std::size_t side = imaginary_.side;
  for (std::size_t e = 0; e < pencil_.elements.size(); ++e) {
    const std::size_t count = std::min(side, unknowns(e));
    for (std::size_t i = 0; i < count; ++i) {
      const double* entries = imaginary_.entries + (e * side + i) * side;
      Complex sum = 0.0;
      for (std::size_t j = 0; j < count; ++j) sum += entries[j] * vector[place(e, j)];
      out[place(e, i)] += Complex(-sum.imag(), sum.real());
    }
  }
}

}  // namespace paulitrain
