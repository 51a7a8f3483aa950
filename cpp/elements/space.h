// The continuous piecewise polynomials on a mesh, and a problem restricted to them.
#pragma once

#include <cstdint>
#include <vector>

#include "elements/element_matrices.h"
#include "elements/pencil.h"

namespace paulitrain {

// An element may begin at any node. The last one is the last node alone.
struct Mesh {
  std::vector<Index> starts;  // of each element, and then the number of nodes
  std::vector<Index> degrees;
};

// What the error estimates and the refinement need to know of an element.
struct ElementSummary {
  double mass;        // the integral of w
  double compliance;  // the integral of 1 / p
  double largest_inverse_p;
  double largest_q;  // in size
  double largest_w;
  double least_diffusivity;  // p / w
  // With both ends held, its lowest eigenvalue is at least bottom + 1 / largest_mode_mass.
  double bottom;
  double largest_mode_mass;
};

// The stencil's symbol, 2 - 2 cos(k h), is 2 at four nodes per wavelength. The margin keeps a state
// that has exactly four from being marked by round-off.
constexpr double kSymbolAtFourNodes = 2.0 * (1.0 + 1e-6);

// The integrals over one element that `integrate` finds for each vector.
enum Integral : std::uint8_t {
  kMass,           // w u^2
  kEnergy,         // p u'^2 + q u^2
  kEnergySize,     // p u'^2 + abs(q) u^2
  kSquares,        // u^2
  kFluxSquares,    // (p u')^2
  kIndicator,      // the energy in the two highest terms
  kUnderResolved,  // w u^2 where the grid has under four nodes per wavelength
  kCurvature,      // h^2 (p u')'^2 / p, which sets the stencil's error
  kIntegralCount,
};

enum class Quantity : std::uint8_t { value, derivative, flux };

// The coefficients' arrays must outlive it.
class Space {
 public:
  // Assembles the pencil. Elements that `coarser` has too are copied from it.
  Space(const Coefficients& coefficients, const Ends& ends, Mesh mesh, const Space* coarser,
        int threads);

  [[nodiscard]] const Pencil& pencil() const { return pencil_; }
  [[nodiscard]] const std::vector<ElementSummary>& summaries() const { return summaries_; }
  [[nodiscard]] std::size_t size() const { return mesh_.degrees.size(); }

  // The integrals of `density` times each basis function, and times w if it `is_weighted`.
  void load(const Pieces& density, bool is_weighted, double* vector, int threads) const;

  // For each element, the integrals of `potential` times each pair of its basis functions.
  void potential_blocks(const Pieces& potential, small::Matrix* blocks, int threads) const;

  // out is (integral, vector, element). The ends' energy is not included. `values` are the
  // vectors' eigenvalues. With `smooth_flux`, the indicator is that of the flux, which stays smooth
  // where p is not.
  void integrate(const double* vectors, std::span<const double> values, bool smooth_flux,
                 double* out, int threads) const;

  // out is (vector, element, Legendre coefficient).
  void expand(Quantity quantity, const double* vectors, std::size_t count, double* out,
              int threads) const;

 private:
  [[nodiscard]] SampledElement sampled(std::size_t e) const {
    const Index size = mesh_.starts[e + 1] - mesh_.starts[e];
    return {coefficients_, mesh_.starts[e], size, static_cast<std::size_t>(mesh_.degrees[e])};
  }
  // The last element's difference leads to the first node, and has only the periodic coupling.
  [[nodiscard]] small::Matrix kinetic(std::size_t e, const SampledElement& element) const {
    return e + 1 < size() ? element.kinetic() : small::identity(1, ends_.coupling);
  }
  // Row m has interior mode m in the element's shape functions.
  [[nodiscard]] const Series* mode_shapes(std::size_t e) const {
    return mode_shapes_.data() + pencil_.first_mode[e];
  }
  // The amplitudes of the shape functions of one element.
  [[nodiscard]] Series amplitudes(std::size_t e, const double* vector) const;

  void assemble(std::size_t e);
  bool copy_from(const Space& coarser, std::size_t e);

  Coefficients coefficients_;
  Ends ends_;
  Mesh mesh_;
  Pencil pencil_;
  std::vector<Series> mode_shapes_;
  std::vector<ElementSummary> summaries_;
};

}  // namespace paulitrain
