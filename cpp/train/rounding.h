// Canonical forms and truncation. Trains here have outer bonds of 1.
#pragma once

#include <cstddef>
#include <vector>

#include "train/core.h"

namespace paulitrain {

// `tol` bounds the relative Frobenius error of a whole sweep, unless `max_bond` cuts deeper.
struct Limits {
  double tol;
  std::size_t max_bond;
};

// Spends a sweep's error budget bond by bond.
class Truncator {
 public:
  Truncator(Limits limits, std::size_t bonds) : limits_(limits), bonds_left_(bonds) {}

  // Replaces the core by orthonormal columns, and returns what they multiply (new x old bond).
  template <typename T>
  std::vector<T> split(Core<T>& core);

  // The relative error so far. It is exact if all to the right of each split was orthonormal.
  [[nodiscard]] double error() const;

 private:
  Limits limits_;
  std::size_t bonds_left_;
  double lost_ = 0.0;  // squared
};

// Brings the entries of every core near 1, without rounding any.
template <typename T>
void balance(Train<T>& train);

// Gives every core but the first orthonormal rows. The first then has the train's norm, and alone
// costs half as much.
template <typename T>
void orthogonalize(Train<T>& train, bool keeps_only_first = false);

// Truncates, leaves the train as orthogonalize does, and returns the relative error.
template <typename T>
double compress(Train<T>& train, Limits limits);

// The train of a row-major tensor whose axes have these sides. Returns the relative error.
template <typename T>
double factor_dense(const T* tensor, const std::vector<std::size_t>& sides, Limits limits,
                    Train<T>& train);

}  // namespace paulitrain
