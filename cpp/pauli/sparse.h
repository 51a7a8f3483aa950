#pragma once

#include <cstddef>
#include <vector>

#include "pauli/segment.h"

namespace paulitrain {

// Entries without duplicates. `rows` has one index per entry, or, if `compressed`, the offset at
// which each row starts and one past the last.
template <typename Index>
struct SparseMatrix {
  const Index* rows;
  bool compressed;
  const Index* columns;
  const double* values;
  bool is_complex;
  std::size_t size;
  int num_qubits;
  bool transposed;
};

// One occupied XOR diagonal: its x, and which bits of j vary over its entries (see Block).
struct Diagonal {
  u64 x;
  u64 varying;
  u64 anchor;
};

// Whether the entries are in strict order by rows or by columns, and so have no duplicates.
template <typename Index>
bool is_ordered(const SparseMatrix<Index>& matrix, int threads);

// The diagonals that hold a nonzero entry, by ascending x. Checks that the indices are in range.
template <typename Index>
std::vector<Diagonal> find_diagonals(const SparseMatrix<Index>& matrix, int threads);

// Decomposes the part of the matrix that lies on these diagonals.
template <typename Index>
Decomposition decompose_sparse(const SparseMatrix<Index>& matrix,
                               const std::vector<Diagonal>& diagonals, bool denoise, int threads);

}  // namespace paulitrain
