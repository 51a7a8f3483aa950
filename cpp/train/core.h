#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <vector>

#include "runtime/lapack.h"

namespace paulitrain {

// A row-major (left, rows, columns, right) tensor. A state has one column.
template <typename T>
struct Core {
  std::size_t left = 0;
  std::size_t rows = 1;
  std::size_t columns = 1;
  std::size_t right = 0;
  std::vector<T> data;

  Core() = default;
  Core(std::size_t l, std::size_t m, std::size_t n, std::size_t r)
      : left(l), rows(m), columns(n), right(r), data(l * m * n * r) {}

  // Keeps its memory, since fresh pages cost as much as a small product. The entries are stale.
  void reshape(std::size_t l, std::size_t m, std::size_t n, std::size_t r) {
    left = l;
    rows = m;
    columns = n;
    right = r;
    data.resize(l * m * n * r);
  }

  [[nodiscard]] std::size_t middle() const { return rows * columns; }
  // The sides of the core as a matrix, cut after its left or before its right index.
  [[nodiscard]] std::size_t width() const { return middle() * right; }
  [[nodiscard]] std::size_t height() const { return left * middle(); }
};

// The product of the cores, times 2^exponent.
template <typename T>
struct Train {
  std::vector<Core<T>> cores;
  std::int64_t exponent = 0;
};

// (a, b, c, d, e) -> (a, d, c, b, e) for a row-major array of those sides.
template <typename T>
std::vector<T> swap_axes(const T* from, std::size_t a, std::size_t b, std::size_t c, std::size_t d,
                         std::size_t e) {
  std::vector<T> to(a * b * c * d * e);
  for (std::size_t i = 0; i < a; ++i) {
    for (std::size_t j = 0; j < b; ++j) {
      for (std::size_t k = 0; k < c; ++k) {
        T* target = to.data() + ((i * d * c + k) * b + j) * e;
        for (std::size_t l = 0; l < d; ++l, target += c * b * e) {
          for (std::size_t m = 0; m < e; ++m) target[m] = *from++;
        }
      }
    }
  }
  return to;
}

// Reads the train from its other end.
template <typename T>
void reverse(Train<T>& train) {
  std::reverse(train.cores.begin(), train.cores.end());
  for (Core<T>& core : train.cores) {
    core.data = swap_axes(core.data.data(), 1, core.left, core.middle(), core.right, 1);
    std::swap(core.left, core.right);
  }
}

// A k x left matrix times the core.
template <typename T>
Core<T> times_left(const std::vector<T>& matrix, const Core<T>& core) {
  Core<T> result(matrix.size() / core.left, core.rows, core.columns, core.right);
  gemm('N', 'N', result.left, core.width(), core.left, matrix.data(), core.data.data(),
       result.data.data());
  return result;
}

// The core times a right x k matrix.
template <typename T>
Core<T> times_right(const Core<T>& core, const std::vector<T>& matrix) {
  Core<T> result(core.left, core.rows, core.columns, matrix.size() / core.right);
  gemm('N', 'N', core.height(), result.right, core.right, core.data.data(), matrix.data(),
       result.data.data());
  return result;
}

}  // namespace paulitrain
