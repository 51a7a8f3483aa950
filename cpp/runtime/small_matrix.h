// Matrices of side at most 16, of which a mesh has thousands. At this size a call to LAPACK costs
// several times its arithmetic. Rows are padded with zeros, so that every inner loop is whole.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstddef>
#include <limits>
#include <stdexcept>

#include "runtime/vectorized.h"

namespace paulitrain::small {

constexpr std::size_t kSide = 16;
using Row = std::array<double, kSide>;
using Matrix = std::array<Row, kSide>;

template <typename T, std::size_t N>
void add_multiple(std::array<T, N>& target, T factor, const std::array<double, N>& source) {
  PAULITRAIN_SIMD_LOOP
  for (std::size_t i = 0; i < N; ++i) target[i] += factor * source[i];
}

// The sum of weights[i] * rows[i] over i < count.
template <typename T, std::size_t N>
std::array<T, N> combine(const T* weights, const std::array<double, N>* rows, std::size_t count) {
  std::array<T, N> sum{};
  for (std::size_t i = 0; i < count; ++i) add_multiple(sum, weights[i], rows[i]);
  return sum;
}

// Eight running sums, so that the additions do not wait for each other.
template <std::size_t N>
double dot(const std::array<double, N>& a, const std::array<double, N>& b) {
  static_assert(N % 8 == 0);
  std::array<double, 8> sums{};
  for (std::size_t i = 0; i < N; i += 8) {
    PAULITRAIN_SIMD_LOOP
    for (std::size_t j = 0; j < 8; ++j) sums[j] += a[i + j] * b[i + j];
  }
  return ((sums[0] + sums[4]) + (sums[2] + sums[6])) + ((sums[1] + sums[5]) + (sums[3] + sums[7]));
}

inline Matrix identity(std::size_t n, double diagonal = 1.0) {
  Matrix result{};
  for (std::size_t i = 0; i < n; ++i) result[i][i] = diagonal;
  return result;
}

inline Matrix transposed(const Matrix& a, std::size_t n) {
  Matrix result{};
  for (std::size_t i = 0; i < n; ++i) {
    for (std::size_t j = 0; j < n; ++j) result[j][i] = a[i][j];
  }
  return result;
}

// The first n rows of the sum over points of weights[point] * basis[point] basis[point]'.
inline Matrix gram(const Row* basis, const double* weights, std::size_t points, std::size_t n) {
  Matrix result{};
  for (std::size_t i = 0; i < n; ++i) {
    Row sum{};
    for (std::size_t point = 0; point < points; ++point) {
      add_multiple(sum, weights[point] * basis[point][i], basis[point]);
    }
    result[i] = sum;
  }
  return result;
}

// a = U' U, for positive definite a.
class Cholesky {
 public:
  Cholesky(const Matrix& a, std::size_t n) : upper_(a), n_(n) {
    for (std::size_t i = 0; i < n; ++i) {
      if (!(upper_[i][i] > 0.0)) throw std::domain_error("a Gram matrix is not positive definite");
      inverse_diagonal_[i] = 1.0 / std::sqrt(upper_[i][i]);
      const Row row = scaled(upper_[i], inverse_diagonal_[i]);
      upper_[i] = row;
      for (std::size_t j = i + 1; j < n; ++j) add_multiple(upper_[j], -row[j], row);
    }
  }

  // inverse(U') b.
  [[nodiscard]] Matrix forward(Matrix b) const {
    for (std::size_t i = 0; i < n_; ++i) {
      const Row row = scaled(b[i], inverse_diagonal_[i]);
      b[i] = row;
      for (std::size_t j = i + 1; j < n_; ++j) add_multiple(b[j], -upper_[i][j], row);
    }
    return b;
  }

  // inverse(U) b.
  [[nodiscard]] Matrix backward(Matrix b) const {
    for (std::size_t i = n_; i-- > 0;) {
      const Row row = scaled(b[i], inverse_diagonal_[i]);
      b[i] = row;
      for (std::size_t j = 0; j < i; ++j) add_multiple(b[j], -upper_[j][i], row);
    }
    return b;
  }

  [[nodiscard]] Matrix inverse() const { return backward(forward(identity(n_))); }

 private:
  static Row scaled(Row row, double factor) {
    PAULITRAIN_SIMD_LOOP
    for (std::size_t i = 0; i < kSide; ++i) row[i] *= factor;
    return row;
  }

  Matrix upper_;
  Row inverse_diagonal_{};
  std::size_t n_;
};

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
