// The stiffness and mass matrices of a chain of elements.
//
// A vector holds u at each element's first node and the nodal difference across it, in pairs, and
// then the amplitudes of all interior modes. The difference is kept beside u, so that no term of
// size 1 / h is ever subtracted from another. The last element is the last node alone, and its
// difference leads to the first node, times exp(i phase).
#pragma once

#include <cmath>
#include <cstddef>
#include <vector>

namespace paulitrain {

// A symmetric matrix in an element's (u, difference).
struct OuterBlock {
  double uu = 0.0;
  double ud = 0.0;
  double dd = 0.0;
};

struct Element {
  OuterBlock stiffness;
  OuterBlock mass;
  double bottom = 0.0;       // the least q / w in it; zero if it has no mass
  double impedance = 0.0;    // sqrt(p w), which relates the flux to u in a wave
  double conductance = 0.0;  // p where there is no mass, and so no wave; zero elsewhere

  // From the means of 1 / p and w.
  void set_flux_scales(double inverse_p, double w) {
    impedance = std::sqrt(w) / std::sqrt(inverse_p);
    conductance = w > 0.0 ? 0.0 : 1.0 / inverse_p;
  }

  // The flux that goes with u = 1.
  [[nodiscard]] double natural_flux(double frequency) const {
    return frequency * impedance + conductance;
  }
};

// An eigenvector of an element with both ends held, scaled so that its stiffness is
// 1 + bottom * mass. The other fields couple it to the element's u and difference.
struct InteriorMode {
  double mass;
  double stiffness_u;
  double stiffness_d;
  double mass_u;
  double mass_d;
};

// The stiffness that the ends add: at the first node, at the last, and between the two.
struct Ends {
  double left;
  double right;
  double coupling;
  bool periodic;
  double phase;  // that u gains once round a ring
  // Of the stretch between a singular end and the outermost node.
  double left_mass;
  double right_mass;
};

struct Pencil {
  std::vector<Element> elements;
  std::vector<InteriorMode> modes;
  // Where each element's modes begin, and then their number.
  std::vector<std::size_t> first_mode;
  bool periodic = false;
  double phase = 0.0;
  // 1 / (integral of 1 / p times integral of w). No eigenvalue but zero is much smaller.
  double unit = 0.0;
  double least_diffusivity = 0.0;  // of p / w

  [[nodiscard]] std::size_t dimension() const { return 2 * elements.size() + modes.size(); }

  // Adds the ends, once all elements are assembled.
  void close(const Ends& ends);

  // out = (stiffness_factor * stiffness + mass_factor * mass) vector.
  template <typename T>
  void apply(double stiffness_factor, double mass_factor, const T* vector, T* out) const;
};

// The three-point stencil itself: an element for each node. inverse_p lies between nodes.
Pencil nodal_pencil(const double* inverse_p, const double* q, const double* w, std::size_t size,
                    double h, const Ends& ends);

}  // namespace paulitrain
