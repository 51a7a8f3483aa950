// Polynomials on a run of consecutive nodes. Node i of m lies at t = (2 i + 1) / m - 1, and a
// polynomial is kTerms Legendre coefficients in t.
#pragma once

#include <array>
#include <cmath>
#include <cstddef>
#include <cstdint>

#include "runtime/small_matrix.h"

namespace paulitrain {

using Index = std::int64_t;
constexpr std::size_t kTerms = small::kSide;
using Series = small::Row;

inline double abscissa(Index offset, Index size) {
  return (2.0 * static_cast<double>(offset) + 1.0) / static_cast<double>(size) - 1.0;
}

// P[k + 1] = kGrow[k] t P[k] - kShrink[k] P[k - 1].
template <int kSlope, int kConstant>
constexpr std::array<double, kTerms + 1> over_next_degree() {
  std::array<double, kTerms + 1> ratios{};
  for (std::size_t k = 0; k <= kTerms; ++k) ratios[k] = (kSlope * 1.0 * k + kConstant) / (k + 1.0);
  return ratios;
}
constexpr auto kGrow = over_next_degree<2, 1>();
constexpr auto kShrink = over_next_degree<1, 0>();

inline Series legendre_at(double t) {
  Series values{1.0, t};
  for (std::size_t k = 1; k + 1 < kTerms; ++k) {
    values[k + 1] = kGrow[k] * t * values[k] - kShrink[k] * values[k - 1];
  }
  return values;
}

// The values at N points, by Clenshaw's recurrence.
template <typename T, std::size_t N>
std::array<T, N> series_at(const T* series, std::size_t terms, const std::array<double, N>& t) {
  std::array<T, N> current{};
  std::array<T, N> previous{};
  for (std::size_t k = terms; k-- > 0;) {
    const T coefficient = series[k];
    PAULITRAIN_SIMD_LOOP
    for (std::size_t i = 0; i < N; ++i) {
      const T next = kGrow[k] * t[i] * current[i] + (coefficient - kShrink[k + 1] * previous[i]);
      previous[i] = current[i];
      current[i] = next;
    }
  }
  return current;
}

// Multiplication by t, on coordinates in a basis of orthogonal polynomials.
struct TimesT {
  Series from_below{};  // coordinate k takes this much of coordinate k - 1
  Series from_above{};

  static constexpr TimesT legendre() {
    TimesT times;
    for (std::size_t k = 0; k < kTerms; ++k) {
      times.from_below[k] = k / (2.0 * k - 1.0);
      times.from_above[k] = (k + 1.0) / (2.0 * k + 3.0);
    }
    return times;
  }

  // For the polynomials that are orthonormal in the mean over `size` nodes.
  static TimesT orthonormal(Index size);

  Series operator()(const Series& c) const {
    Series result{};
    for (std::size_t k = 1; k < kTerms; ++k) result[k] = from_below[k] * c[k - 1];
    for (std::size_t k = 0; k + 1 < kTerms; ++k) result[k] += from_above[k] * c[k + 1];
    return result;
  }
};

// The polynomials that are orthonormal in the mean over `size` nodes (Gram's) obey
// t phi[k] = a(k + 1) phi[k + 1] + a(k) phi[k - 1]. This is a(k), which is zero from k = size on.
inline double jacobi_entry(Index size, std::size_t degree) {
  if (degree == 0 || static_cast<Index>(degree) >= size) return 0.0;
  const auto k = static_cast<double>(degree);
  const double share = k / static_cast<double>(size);
  return k * std::sqrt((1.0 - share) * (1.0 + share) / (4.0 * k * k - 1.0));
}

inline TimesT TimesT::orthonormal(Index size) {
  TimesT times;
  for (std::size_t k = 0; k < kTerms; ++k) {
    times.from_below[k] = jacobi_entry(size, k);
    times.from_above[k] = jacobi_entry(size, k + 1);
  }
  return times;
}

// A Legendre series on `size` nodes, written in the basis of `times_t` on `length` of them from
// `offset` on. It is Clenshaw's recurrence on coordinates, so zeros stay exact.
inline Series restricted(const double* series, Index size, Index offset, Index length,
                         const TimesT& times_t) {
  const auto whole = static_cast<double>(size);
  const double centre = static_cast<double>(2 * offset + length - size) / whole;
  const double ratio = static_cast<double>(length) / whole;
  Series current{};
  Series previous{};
  for (std::size_t k = kTerms; k-- > 0;) {
    Series next = times_t(current);
    PAULITRAIN_SIMD_LOOP
    for (std::size_t i = 0; i < kTerms; ++i) {
      next[i] = kGrow[k] * (ratio * next[i] + centre * current[i]) - kShrink[k + 1] * previous[i];
    }
    next[0] += series[k];
    previous = current;
    current = next;
  }
  return current;
}

}  // namespace paulitrain
