// A packed sum times a vector, with no matrix.
#pragma once

#include <span>

#include "pauli/block_entries.h"

namespace paulitrain {

// 2^num_qubits entries. If they are real, only the real part of the sum's entries is applied.
struct VectorView {
  const double* data;
  bool is_complex;
  int num_qubits;
};

// out = sum * vector. Returns whether it is finite.
bool apply(std::span<const SegmentView> segments, VectorView vector, double* out, int threads);

// conj(vector) * sum * vector.
Complex expectation(std::span<const SegmentView> segments, VectorView vector, int threads);

}  // namespace paulitrain
