// Reading the XOR diagonals of a dense matrix of any dtype and strides.
#pragma once

#include <cstddef>

#include "pauli/bits.h"

namespace paulitrain {

// Converts `count` entries, `stride` bytes apart, to doubles (two each if they are complex).
using EntryReader = void (*)(const char* from, std::ptrdiff_t stride, std::size_t count,
                             double* to);

// The reader for NumPy's kind letter and item size, or null if there is none.
EntryReader reader_for(char kind, std::size_t bytes);

// Strides are in bytes, and may be zero or negative.
struct DenseMatrix {
  const char* data;
  std::ptrdiff_t row_stride;
  std::ptrdiff_t column_stride;
  int num_qubits;
  EntryReader read;
  bool is_complex;
  bool is_double;
};

// Transposing only negates the odd blocks, so this makes the rows those of whichever axis is denser
// in memory. Returns whether it transposed.
bool read_along_memory(DenseMatrix& matrix);

constexpr std::size_t kMaxTile = 32;

// Rows of 256 bytes read memory best.
inline std::size_t widest_tile(const DenseMatrix& matrix) {
  return matrix.is_complex ? kMaxTile / 2 : kMaxTile;
}

// Scratch for the diagonals first_x ... first_x + count - 1, a row each. `count` is the side of the
// tiles that are read. `imag` is null for a real matrix.
struct Diagonals {
  u64 first_x;
  std::size_t count;
  std::size_t stride;
  double* real;
  double* imag;
};

// Each row receives the entries (j ^ x, j).
void gather(const DenseMatrix& matrix, const Diagonals& out);

// The same for only the j that lack the top bit of first_x, which must not be zero.
// Returns false, part way, unless the other entries are exactly their conjugates.
bool gather_half(const DenseMatrix& matrix, const Diagonals& out);

}  // namespace paulitrain
