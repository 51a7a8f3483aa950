#pragma once

#include <cstddef>
#include <functional>
#include <span>
#include <vector>

#include "pauli/kernels.h"
#include "pauli/layout.h"

namespace paulitrain {

// Transforms of up to 2^kCacheBits numbers fit a core's L2 cache.
constexpr int kCacheBits = 16;

// The unnormalised Walsh-Hadamard transform of 2^bits numbers, in place.
// Returns the sizes of the input, which bound the round-off.
Sizes walsh_transform(double* data, int bits, int threads);

struct Transformed {
  Sizes input;
  Extremes output;  // `least` is zero for a short transform
};

// A transform of 2^bits numbers, which goes to `out`.
struct WalshJob {
  // Writes `size` numbers of the input, from number `first` on. Without it, they are in `out`.
  std::function<void(std::size_t first, std::size_t size, double* to)> fill;
  double* out;
  int bits = 0;
  // If so, `out` is only scratch, which saves writing the result.
  bool needs_only_extremes = false;
};

// The jobs of one call may differ in length by so many bits.
constexpr int kMaxBitsApart = 7;

// The same of some inputs, which are formed in the cache. All jobs go through their inputs in step,
// so those that read one array with different strides fetch it once. Jobs of different lengths must
// each have kCacheBits or more.
std::vector<Transformed> walsh_transforms(std::span<const WalshJob> jobs, int threads);

// The smallest number, or NaN if any is NaN or infinite.
double least_if_finite(const double* data, std::size_t size);

// Whether no number is NaN or infinite.
bool all_finite(const double* data, std::size_t size, int threads);

// Whether none is NaN, or over `limit` in size.
bool all_within(const double* data, std::size_t size, double limit, int threads);

}  // namespace paulitrain
