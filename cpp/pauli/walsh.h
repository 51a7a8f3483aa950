#pragma once

#include <cstddef>
#include <span>

#include "pauli/layout.h"

namespace paulitrain {

// Transforms of up to 2^kCacheBits numbers fit a core's L2 cache.
constexpr int kCacheBits = 16;

// The unnormalised Walsh-Hadamard transform of 2^bits numbers, in place.
// Returns the sizes of the input, which bound the round-off.
Sizes walsh_transform(double* data, int bits, int threads);

// factor * data[i * stride]. The stride may be zero or negative.
struct Scaled {
  const double* data;
  std::ptrdiff_t stride;
  double factor;
};

struct Transformed {
  Sizes input;
  double least_output;  // no size in the result is smaller; zero for a short transform
};

// The same of the sum of one or more inputs, which is formed in the cache on the way to `out`.
Transformed walsh_transform(std::span<const Scaled> inputs, double* out, int bits, int threads);

// Whether no number is NaN or infinite.
bool all_finite(const double* data, std::size_t size, int threads);

// Whether none is NaN, or over `limit` in size.
bool all_within(const double* data, std::size_t size, double limit, int threads);

}  // namespace paulitrain
