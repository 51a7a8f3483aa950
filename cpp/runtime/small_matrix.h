// Matrices of side at most 16, of which a mesh has thousands. At this size a call to LAPACK costs
// several times its arithmetic. Rows are padded with zeros, so that every inner loop is whole.
#pragma once

#include <array>
#include <cmath>
#include <cstddef>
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

}  // namespace paulitrain::small
