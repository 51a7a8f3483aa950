// The contractions of a sweep. An environment is (bra bond, operator bond, ket bond): the sites on
// one side, with the operator between two states. The same layout serves both sides.
#pragma once

#include <cstddef>
#include <vector>

#include "train/core.h"

namespace paulitrain {

// A row-major array of three axes, which is not owned.
template <typename T>
struct Tensor {
  const T* data;
  std::size_t left;
  std::size_t middle;
  std::size_t right;
};

// Moves a left environment past one site. `out` is (bra.right, op.right, ket.right).
template <typename T>
void extend(Tensor<T> environment, Tensor<T> bra, const Core<T>& op, Tensor<T> ket, T* out);

// The operator on one site between two environments, times `count` kets that follow each other in
// memory. `out` is (count, left.left, op.rows, right.left).
template <typename T>
void apply_on_site(Tensor<T> left, const Core<T>& op, Tensor<T> right, Tensor<T> kets,
                   std::size_t count, T* out);

// The operator on two adjacent sites, as a (1, size, size, 1) matrix over (left, bit, bit, right).
Core<double> pair_matrix(Tensor<double> left, const Core<double>& first, const Core<double>& second,
                         Tensor<double> right);

}  // namespace paulitrain
