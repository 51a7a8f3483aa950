#pragma once

namespace paulitrain {

// Transforms of up to 2^kCacheBits numbers fit a core's L2 cache.
constexpr int kCacheBits = 16;

// The unnormalised Walsh-Hadamard transform of 2^bits numbers, in place.
// Returns the absolute sum of the input, which bounds the round-off.
double walsh_transform(double* data, int bits, int threads);

// The round-off of a transform over `bits` index bits whose input has this absolute sum: one
// rounding per level, and four that the entries may carry from being computed.
inline double round_off_floor(int bits, double abs_sum) { return (bits + 4) * 0x1p-53 * abs_sum; }

}  // namespace paulitrain
