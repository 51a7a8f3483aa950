// All 4^n coefficients of dense matrices, as arrays c[x][z].
#pragma once

#include <cstddef>

#include "pauli/dense_matrix.h"

namespace paulitrain {

// `count` matrices, `stride` bytes apart.
struct Batch {
  DenseMatrix first;
  std::ptrdiff_t stride;
  std::size_t count;
};

// `out` holds contiguous complex numbers. It is either apart from the batch or exactly the same
// array. Returns whether all is finite. In place, it also returns false for an entry so large that
// a sum might overflow, and in both cases leaves the batch as it was.
bool coefficient_table(Batch batch, double* out, int threads);

}  // namespace paulitrain
