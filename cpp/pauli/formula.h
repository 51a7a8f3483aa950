// Entry by entry arithmetic on strided arrays, which gives the input of a transform.
#pragma once

#include <cstddef>
#include <vector>

#include "pauli/layout.h"

namespace paulitrain {

// An axis of 2^bits numbers. The stride may be zero or negative.
struct StridedAxis {
  int bits;
  std::ptrdiff_t stride;
};

// An array to the power 1, -1 or -1/2. Its fastest axis comes first, and there is at least one.
struct Operand {
  const double* data;
  std::vector<StridedAxis> axes;
  double power;
};

// A factor times one or more arrays of the same shape. The first has the power 1.
struct Product {
  double factor;
  std::vector<Operand> operands;
};

// A sum of one or more products.
using Formula = std::vector<Product>;

// Writes entries first ... first + size - 1 to the start of `out`. `size` is a power of two, which
// divides `first`.
void evaluate_formula(const Formula& formula, std::size_t first, std::size_t size, double* out);

// Writes all `size` entries over zeros, and returns their sizes. Long runs of zeros are not
// written, so that pages which the system has yet to supply cost nothing.
Sizes evaluate_over_zeros(const Formula& formula, std::size_t size, double* out);

}  // namespace paulitrain
