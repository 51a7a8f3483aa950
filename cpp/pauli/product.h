// Products of packed sums, stored value by stored value. docs/architecture.md has the method.
#pragma once

#include <span>
#include <vector>

#include "pauli/segment.h"

namespace paulitrain {

// The left sum is moved up by `shift` qubits. If that clears the right one, the product is their
// Kronecker product.
struct Operands {
  std::span<const SegmentView> left;
  std::span<const SegmentView> right;
  int shift;
  int num_qubits;  // of the result
};

// How many values `multiply` lists before it merges them.
double count_products(const Operands& operands, int threads);

// Segments by ascending x. What cancels to round-off is dropped.
// Throws std::bad_alloc as soon as it foresees a need of over `max_bytes`.
std::vector<Segment> multiply(const Operands& operands, double max_bytes, int threads);

}  // namespace paulitrain
