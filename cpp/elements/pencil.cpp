#include "elements/pencil.h"

#include <algorithm>
#include <cmath>
#include <complex>
#include <limits>

namespace paulitrain {

void Pencil::close(const Ends& ends) {
  periodic = ends.periodic;
  phase = ends.phase;
  elements.front().mass.uu += ends.left_mass;
  elements.back().mass.uu += ends.right_mass;
  elements.front().stiffness.uu += ends.left;
  elements.back().stiffness.uu += ends.right;
  elements.back().stiffness.dd = ends.coupling;
}

template <typename T>
void Pencil::apply(double stiffness_factor, double mass_factor, const T* vector, T* out) const {
  const auto blend = [=](double stiffness, double mass) {
    return stiffness_factor * stiffness + mass_factor * mass;
  };
  const T* amplitudes = vector + 2 * elements.size();
  T* interior_out = out + 2 * elements.size();
  for (std::size_t e = 0; e < elements.size(); ++e) {
    const Element& element = elements[e];
    const T u = vector[2 * e];
    const T difference = vector[2 * e + 1];
    const double ud = blend(element.stiffness.ud, element.mass.ud);
    T on_u = blend(element.stiffness.uu, element.mass.uu) * u + ud * difference;
    T on_difference = ud * u + blend(element.stiffness.dd, element.mass.dd) * difference;
    const double per_mass = blend(element.bottom, 1.0);
    for (std::size_t m = first_mode[e]; m < first_mode[e + 1]; ++m) {
      const double to_u = blend(modes[m].stiffness_u, modes[m].mass_u);
      const double to_difference = blend(modes[m].stiffness_d, modes[m].mass_d);
      const double own = stiffness_factor + per_mass * modes[m].mass;
      on_u += to_u * amplitudes[m];
      on_difference += to_difference * amplitudes[m];
      interior_out[m] = own * amplitudes[m] + to_u * u + to_difference * difference;
    }
    out[2 * e] = on_u;
    out[2 * e + 1] = on_difference;
  }
}

template void Pencil::apply(double, double, const double*, double*) const;
template void Pencil::apply(double, double, const std::complex<double>*,
                            std::complex<double>*) const;

Pencil nodal_pencil(const double* inverse_p, const double* q, const double* w, std::size_t size,
                    double h, const Ends& ends) {
  Pencil pencil;
  pencil.elements.reserve(size);
  pencil.first_mode.assign(size + 1, 0);
  pencil.least_diffusivity = std::numeric_limits<double>::infinity();
  double compliance = 0.0;
  double mass = 0.0;
  for (std::size_t i = 0; i < size; ++i) {
    pencil.elements.push_back({.stiffness = {h * q[i], 0.0, 1.0 / (h * inverse_p[i])},
                               .mass = {h * w[i], 0.0, 0.0},
                               .bottom = w[i] > 0.0 ? q[i] / w[i] : 0.0});
    pencil.elements.back().set_flux_scales(inverse_p[i], w[i]);
    pencil.least_diffusivity = std::min(pencil.least_diffusivity, 1.0 / inverse_p[i] / w[i]);
    compliance += h * inverse_p[i];
    mass += h * w[i];
  }
  pencil.unit = 1.0 / (compliance * mass);
  pencil.close(ends);
  return pencil;
}

}  // namespace paulitrain
