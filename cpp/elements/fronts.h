// Solving with the factors of a nested dissection.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>

namespace paulitrain {

// It eliminates the first `count` of its unknowns, and passes the others on.
template <typename T>
struct Front {
  std::span<const std::int64_t> unknowns;
  std::size_t count;
  // count x unknowns: from the loads on the eliminated ones, to their new values and to what the
  // others' loads gain.
  const T* down;
  // The same shape: from all its unknowns to the solution at the eliminated ones. It is null for
  // Cholesky's factors, where it is the conjugate of `down`.
  const T* up;
};

// Replaces each of so many rows of loads by its solution. The fronts are in order of elimination.
template <typename T>
void solve_fronts(std::span<const Front<T>> fronts, std::size_t rows, std::size_t size, T* loads);

}  // namespace paulitrain
