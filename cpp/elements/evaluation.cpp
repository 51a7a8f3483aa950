// From a vector of unknowns to its polynomials and its integrals.

#include <algorithm>
#include <cmath>

#include "elements/space.h"
#include "runtime/parallel.h"
#include "runtime/vectorized.h"

namespace paulitrain {
namespace {

constexpr std::size_t kElementsPerTask = 16;
// Two, since a function that is even or odd about the element's middle lacks every other term.
constexpr std::size_t kIndicatorTerms = 2;

// The unknowns of the derivative are those of shape functions 1 and up.
Series derivative_part(const Series& amplitudes) {
  Series part{};
  std::copy(amplitudes.begin() + 1, amplitudes.end(), part.begin());
  return part;
}

// The energy of a unit of each of the highest terms. It is zero where the element is exact.
Series indicator_weights(const SampledElement& element, const small::Matrix& kinetic,
                         bool smooth_flux) {
  Series weights{};
  if (static_cast<Index>(element.degree) == element.size) return weights;
  const PerPoint potential = product(element.weights, element.q);
  for (std::size_t j = element.degree - std::min(kIndicatorTerms, element.degree);
       j < element.degree; ++j) {
    const PerPoint& shape = element.basis.shapes[j + 1];
    weights[j] = smooth_flux
                     ? small::dot(element.weights, element.inverse_p)
                     : std::abs(kinetic[j][j] + small::dot(potential, product(shape, shape)));
  }
  return weights;
}

class Integrator {
 public:
  Integrator(const SampledElement& element, const small::Matrix& kinetic, double h,
             bool smooth_flux)
      : element_(element),
        kinetic_(kinetic),
        h_(h),
        smooth_flux_(smooth_flux),
        indicator_(indicator_weights(element, kinetic, smooth_flux)) {
    for (std::size_t i = 0; i < kPoints; ++i) q_size_[i] = std::abs(element.q[i]);
  }

  std::array<double, kIntegralCount> operator()(const Series& amplitudes, double value) const {
    const SampledElement& element = element_;
    const PerPoint u =
        small::combine(amplitudes.data(), element.basis.shapes.data(), element.degree + 1);
    const PerPoint squares = product(product(element.weights, u), u);
    const Series derivative = derivative_part(amplitudes);
    const Series flux = small::combine(derivative.data(), kinetic_.data(), element.degree);
    const double kinetic = small::dot(derivative, flux);
    Series terms = smooth_flux_ ? flux : derivative;
    for (double& term : terms) term *= term;
    PerPoint fast_w;
    PerPoint curvature;
    PAULITRAIN_SIMD_LOOP
    for (std::size_t i = 0; i < kPoints; ++i) {
      const double excess = value * element.w[i] - element.q[i];
      const double symbol = excess * element.inverse_p[i] * h_ * h_;
      curvature[i] = excess * symbol;
      fast_w[i] = symbol > kSymbolAtFourNodes ? element.w[i] : 0.0;
    }

    std::array<double, kIntegralCount> integrals{};
    integrals[kMass] = small::dot(squares, element.w);
    integrals[kEnergy] = kinetic + small::dot(squares, element.q);
    integrals[kEnergySize] = kinetic + small::dot(squares, q_size_);
    integrals[kSquares] = small::dot(element.weights, product(u, u));
    integrals[kFluxSquares] = element.width * small::dot(flux, flux);
    integrals[kIndicator] = small::dot(indicator_, terms);
    integrals[kUnderResolved] = small::dot(squares, fast_w);
    integrals[kCurvature] = small::dot(squares, curvature);
    return integrals;
  }

 private:
  const SampledElement& element_;
  const small::Matrix& kinetic_;
  double h_;
  bool smooth_flux_;
  Series indicator_;
  PerPoint q_size_{};
};

}  // namespace

Series Space::amplitudes(std::size_t e, const double* vector) const {
  const double* interior = vector + 2 * size() + pencil_.first_mode[e];
  Series result = small::combine(interior, mode_shapes(e), mesh_.degrees[e] - 1);
  std::copy_n(vector + 2 * e, 2, result.begin());
  return result;
}

void Space::integrate(const double* vectors, std::span<const double> values, bool smooth_flux,
                      double* out, int threads) const {
  const auto on_element = [&](std::size_t e) {
    const SampledElement element = sampled(e);
    const small::Matrix matrix = kinetic(e, element);
    const Integrator integrator(element, matrix, coefficients_.h, smooth_flux);
    for (std::size_t v = 0; v < values.size(); ++v) {
      const auto integrals =
          integrator(amplitudes(e, vectors + v * pencil_.dimension()), values[v]);
      for (std::size_t i = 0; i < kIntegralCount; ++i) {
        out[(i * values.size() + v) * size() + e] = integrals[i];
      }
    }
  };
  parallel_ranges(size(), kElementsPerTask, threads, [&](std::size_t first, std::size_t stop) {
    for (std::size_t e = first; e < stop; ++e) vectorized([&] { on_element(e); });
  });
}

void Space::expand(Quantity quantity, const double* vectors, std::size_t count, double* out,
                   int threads) const {
  // Row j has the Legendre coefficients that shape function j contributes.
  const auto series_of = [&](std::size_t e) {
    const Index nodes = mesh_.starts[e + 1] - mesh_.starts[e];
    if (quantity == Quantity::value) return basis_of(nodes, mesh_.degrees[e]).shape_series;
    const SampledElement element = sampled(e);
    const small::Matrix components = quantity == Quantity::flux
                                         ? kinetic(e, element)
                                         : small::identity(element.degree, 1.0 / element.width);
    small::Matrix series{};
    for (std::size_t j = 0; j < element.degree; ++j) {
      series[j + 1] = small::combine(components[j].data(), element.basis.derivative_series.data(),
                                     element.degree);
    }
    return series;
  };
  const auto on_element = [&](std::size_t e) {
    const small::Matrix series = series_of(e);
    for (std::size_t v = 0; v < count; ++v) {
      const Series own = amplitudes(e, vectors + v * pencil_.dimension());
      const Series result = small::combine(own.data(), series.data(), mesh_.degrees[e] + 1);
      std::copy(result.begin(), result.end(), out + (v * size() + e) * kTerms);
    }
  };
  parallel_ranges(size(), kElementsPerTask, threads, [&](std::size_t first, std::size_t stop) {
    for (std::size_t e = first; e < stop; ++e) vectorized([&] { on_element(e); });
  });
}

}  // namespace paulitrain
