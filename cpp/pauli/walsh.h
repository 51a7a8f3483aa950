#pragma once

#include "pauli/layout.h"

namespace paulitrain {

// Transforms of up to 2^kCacheBits numbers fit a core's L2 cache.
constexpr int kCacheBits = 16;

// The unnormalised Walsh-Hadamard transform of 2^bits numbers, in place.
// Returns the sizes of the input, which bound the round-off.
Sizes walsh_transform(double* data, int bits, int threads);

}  // namespace paulitrain
