#include "elements/basis.h"

#include <map>
#include <utility>

#include "runtime/lapack.h"
#include "runtime/vectorized.h"

namespace paulitrain {
namespace {

// From this size on, the Gauss points are within 2e-5 of each other's for every size. Three Newton
// steps take that to round-off.
constexpr Index kNearlyContinuous = 4096;
constexpr int kNewtonSteps = 3;
// A graded mesh has two sizes for each qubit. A basis takes 14 kB.
constexpr std::size_t kCachedBases = 256;

PerPoint jacobi_eigenvalues(Index size) {
  PerPoint diagonal{};
  PerPoint off{};
  for (std::size_t k = 0; k < kPoints; ++k) off[k] = jacobi_entry(size, k + 1);
  tridiagonal_eigenvalues(kPoints, diagonal.data(), off.data());
  return diagonal;
}

// Newton's method on phi[kPoints]. Christoffel's sum gives weights that are exact to round-off.
void polish_gauss_rule(Index size, Basis& basis) {
  std::array<double, kPoints + 1> entries{};
  for (std::size_t k = 0; k <= kPoints; ++k) entries[k] = jacobi_entry(size, k);
  PerPoint& t = basis.points;
  PerPoint squares{};
  for (int step = 0; step < kNewtonSteps; ++step) {
    PerPoint value;
    PerPoint slope{};
    PerPoint value_before{};
    PerPoint slope_before{};
    value.fill(1.0);
    squares.fill(0.0);
    for (std::size_t k = 0; k < kPoints; ++k) {
      const double scale = 1.0 / entries[k + 1];
      PAULITRAIN_SIMD_LOOP
      for (std::size_t i = 0; i < kPoints; ++i) {
        squares[i] += value[i] * value[i];
        const double next_slope = value[i] + t[i] * slope[i] - entries[k] * slope_before[i];
        const double next_value = t[i] * value[i] - entries[k] * value_before[i];
        slope_before[i] = std::exchange(slope[i], scale * next_slope);
        value_before[i] = std::exchange(value[i], scale * next_value);
      }
    }
    for (std::size_t i = 0; i < kPoints; ++i) t[i] -= value[i] / slope[i];
  }
  double total = 0.0;
  for (const double sum : squares) total += 1.0 / sum;
  for (std::size_t i = 0; i < kPoints; ++i) basis.weights[i] = 1.0 / (squares[i] * total);
}

void set_gauss_rule(Index size, Basis& basis) {
  if (size <= static_cast<Index>(kPoints)) {
    basis.points.fill(abscissa(0, size));
    for (Index node = 0; node < size; ++node) {
      basis.points[node] = abscissa(node, size);
      basis.weights[node] = 1.0 / static_cast<double>(size);
    }
    return;
  }
  static const PerPoint continuous = jacobi_eigenvalues(Index{1} << 40);
  basis.points = size < kNearlyContinuous ? jacobi_eigenvalues(size) : continuous;
  polish_gauss_rule(size, basis);
}

// The recurrences, on values at points or on Legendre coefficients, as `one` and `times_t` decide.
//
// With s the share of the nodes before a node, and D[j] the backward difference quotient of phi[j]
// in t, the running mean of phi[j] is -2 s (1 - s) D[j] / (j (j + 1)). That is the difference
// equation of Hahn's polynomials.
template <typename Vector, typename Multiply>
void build_functions(Index size, std::size_t degree, const Vector& one, const Multiply& times_t,
                     std::array<Vector, kTerms>& derivatives, std::array<Vector, kTerms>& shapes) {
  const double spacing = 2.0 / static_cast<double>(size);
  const auto blend = [](double a, Vector x, double b, const Vector& y) {
    for (std::size_t i = 0; i < x.size(); ++i) x[i] = a * x[i] + b * y[i];
    return x;
  };
  const auto times_s = [&](const Vector& x) {
    return blend(0.5, times_t(x), 0.5 - spacing / 4, x);
  };
  derivatives[0] = shapes[0] = one;
  shapes[1] = times_s(one);
  Vector before{};
  Vector quotient{};
  Vector quotient_before{};
  for (std::size_t j = 1; j < degree; ++j) {
    const double scale = 1.0 / jacobi_entry(size, j);
    const double back = -jacobi_entry(size, j - 1) * scale;
    const Vector& phi = derivatives[j - 1];
    const Vector raised = blend(1.0, blend(1.0, times_t(quotient), -spacing, quotient), 1.0, phi);
    quotient_before = std::exchange(quotient, blend(scale, raised, back, quotient_before));
    derivatives[j] = blend(scale, times_t(phi), back, before);
    before = phi;
    const double factor = -2.0 / static_cast<double>(j * (j + 1));
    shapes[j + 1] = times_s(blend(factor, quotient, -factor, times_s(quotient)));
  }
}

void build(Index size, std::size_t degree, Basis& basis) {
  set_gauss_rule(size, basis);
  build_functions(size, degree, Series{1.0}, TimesT::legendre(), basis.derivative_series,
                  basis.shape_series);
  PerPoint ones;
  ones.fill(1.0);
  const auto times_t = [&](PerPoint values) {
    for (std::size_t i = 0; i < kPoints; ++i) values[i] *= basis.points[i];
    return values;
  };
  std::array<PerPoint, kTerms> derivatives{};
  build_functions(size, degree, ones, times_t, derivatives, basis.shapes);
  for (std::size_t point = 0; point < kPoints; ++point) {
    for (std::size_t j = 0; j <= degree; ++j) {
      basis.derivatives_by_point[point][j] = derivatives[j][point];
      basis.shapes_by_point[point][j] = basis.shapes[j][point];
    }
  }
}

}  // namespace

const Basis& basis_of(Index size, std::size_t degree) {
  thread_local std::map<std::pair<Index, std::size_t>, Basis> cache;
  if (cache.size() > kCachedBases) cache.clear();
  const auto [entry, is_new] = cache.try_emplace({size, degree});
  Basis& basis = entry->second;
  if (is_new) vectorized([&] { build(size, degree, basis); });
  return basis;
}

}  // namespace paulitrain
