#pragma once

#include <cstddef>
#include <cstring>

#include "pauli/segment.h"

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

// With `denoise`, drops what is below each transform's round-off; otherwise only exact zeros.
Segment decompose_dense(DenseMatrix matrix, bool denoise, int threads);

}  // namespace paulitrain
