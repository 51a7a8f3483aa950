// Solving with the factors of a nested dissection.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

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

// Each list is in order of elimination. The halves share no unknowns but those of `top`.
template <typename T>
struct Factors {
  std::array<std::vector<Front<T>>, 2> halves;
  std::vector<Front<T>> top;
};

// Replaces each of so many rows of loads by its solution.
template <typename T>
void solve_fronts(const Factors<T>& factors, std::size_t rows, std::size_t size, T* loads,
                  int threads);

}  // namespace paulitrain
