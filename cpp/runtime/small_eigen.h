// Eigenpairs of a small symmetric matrix, by the QR algorithm.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <stdexcept>

#include "runtime/small_matrix.h"

namespace paulitrain::small {

// a = vectors' diag(values) vectors. The values are in no order.
struct Eigenpairs {
  Row values{};
  Matrix vectors{};
};

// Householder reflections. Returns the off-diagonal, and leaves the rest in `pairs`.
inline Row tridiagonalize(Matrix a, std::size_t n, Eigenpairs& pairs) {
  Row off{};
  pairs.vectors = identity(n);
  for (std::size_t k = 0; k < n; ++k) {
    pairs.values[k] = a[k][k];
    if (k + 1 == n) break;
    Row v{};
    for (std::size_t j = k + 1; j < n; ++j) v[j] = a[k][j];
    const double length = std::sqrt(dot(v, v));
    if (length < std::sqrt(std::numeric_limits<double>::min())) continue;
    off[k] = -std::copysign(length, v[k + 1]);
    v[k + 1] -= off[k];
    const double beta = 1.0 / (length * std::abs(v[k + 1]));
    Row w = combine(&v[k + 1], &a[k + 1], n - k - 1);
    add_multiple(w, -0.5 * beta * dot(v, w), v);
    const Row reflected = combine(&v[k + 1], &pairs.vectors[k + 1], n - k - 1);
    for (std::size_t i = k + 1; i < n; ++i) {
      add_multiple(a[i], -beta * v[i], w);
      add_multiple(a[i], -beta * w[i], v);
      add_multiple(pairs.vectors[i], -beta * v[i], reflected);
    }
  }
  return off;
}

// One implicit QR step with Wilkinson's shift, on rows first to last of a tridiagonal matrix.
inline void chase_bulge(Eigenpairs& pairs, Row& off, std::size_t first, std::size_t last) {
  Row& diagonal = pairs.values;
  const double half = 0.5 * (diagonal[last - 1] - diagonal[last]);
  const double square = off[last - 1] * off[last - 1];
  const double shift =
      diagonal[last] - square / (half + std::copysign(std::sqrt(half * half + square), half));
  double head = diagonal[first] - shift;
  double bulge = off[first];
  for (std::size_t k = first; k < last; ++k) {
    const double length = std::sqrt(head * head + bulge * bulge);
    const double c = length > 0.0 ? head / length : 1.0;
    const double s = length > 0.0 ? bulge / length : 0.0;
    if (k > first) off[k - 1] = length;
    const double mixed = s * (diagonal[k + 1] - diagonal[k]) + 2.0 * c * off[k];
    diagonal[k] += s * mixed;
    diagonal[k + 1] -= s * mixed;
    head = off[k] = c * mixed - off[k];
    if (k + 1 < last) {
      bulge = s * off[k + 1];
      off[k + 1] *= c;
    }
    Row& upper = pairs.vectors[k];
    Row& lower = pairs.vectors[k + 1];
    PAULITRAIN_SIMD_LOOP
    for (std::size_t j = 0; j < kSide; ++j) {
      const double rotated = c * upper[j] + s * lower[j];
      lower[j] = c * lower[j] - s * upper[j];
      upper[j] = rotated;
    }
  }
}

// Of a symmetric positive semidefinite matrix.
inline Eigenpairs eigenpairs(Matrix a, std::size_t n) {
  constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
  // LAPACK's limit. Two steps per eigenvalue are usual.
  constexpr std::size_t kMaxSteps = 30 * kSide;
  double scale = std::numeric_limits<double>::min();
  for (std::size_t i = 0; i < n; ++i) scale = std::max(scale, a[i][i]);
  const double inverse_scale = 1.0 / scale;
  for (std::size_t i = 0; i < n; ++i) {
    for (double& entry : a[i]) entry *= inverse_scale;
  }
  Eigenpairs pairs;
  Row off = tridiagonalize(a, n, pairs);
  const auto negligible = [&](std::size_t k) {
    const double neighbours = std::abs(pairs.values[k]) + std::abs(pairs.values[k + 1]);
    return std::abs(off[k]) <= 0.5 * kEpsilon * (neighbours + kEpsilon);
  };
  std::size_t steps = 0;
  for (std::size_t last = n; last-- > 1;) {
    while (!negligible(last - 1)) {
      if (++steps > kMaxSteps) throw std::domain_error("the QR iteration did not converge");
      std::size_t first = last - 1;
      while (first > 0 && !negligible(first - 1)) --first;
      chase_bulge(pairs, off, first, last);
    }
  }
  for (double& value : pairs.values) value = std::max(0.0, value * scale);
  return pairs;
}

}  // namespace paulitrain::small
