// Reading the XOR diagonals of a dense matrix of any dtype and strides.
#pragma once

#include <cstddef>
#include <cstring>

#include "pauli/bits.h"

namespace paulitrain {

// Converts `count` entries, `stride` bytes apart, to doubles (two each if they are complex).
using EntryReader = void (*)(const char* from, std::ptrdiff_t stride, std::size_t count,
                             double* to);

template <typename T, int Parts = 1>
void read_entries(const char* from, std::ptrdiff_t stride, std::size_t count, double* to) {
  for (std::size_t i = 0; i < count; ++i) {
    T entry[Parts];
    std::memcpy(entry, from + static_cast<std::ptrdiff_t>(i) * stride, sizeof entry);
    for (int part = 0; part < Parts; ++part) *to++ = static_cast<double>(entry[part]);
  }
}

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

constexpr std::size_t kMaxTile = 32;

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
