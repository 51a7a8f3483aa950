// In-cache Walsh-Hadamard butterflies. Bits go in ascending order at every width, so all
// instruction sets round alike.
#pragma once

#include <cstddef>

#include "pauli/kernels/simd.h"

namespace paulitrain::PAULITRAIN_LEVEL {

template <int Bit = 0>
inline Vec butterflies_in_lanes(Vec v) {
  if constexpr (Bit == kLaneBits) {
    return v;
  } else {
    const Vec partner = swap_lanes<Bit>(v);
    return butterflies_in_lanes<Bit + 1>(partner + blend<Bit>(v, broadcast(0.0) - v));
  }
}

// One trip through the data that does `Bits` levels in registers.
template <int Bits, bool InLanes>
inline void radix_pass(double* data, std::size_t size, std::size_t stride) {
  constexpr int kRadix = 1 << Bits;
  for (double* group = data; group != data + size; group += stride * kRadix) {
    for (double* column = group; column != group + stride; column += kLanes) {
      Vec v[kRadix];
      for (int i = 0; i < kRadix; ++i) {
        v[i] = load(column + i * stride);
        if constexpr (InLanes) v[i] = butterflies_in_lanes(v[i]);
      }
      for (int level = 0; level < Bits; ++level) {
        for (int i = 0; i < kRadix; ++i) {
          if (((i >> level) & 1) != 0) continue;
          const Vec a = v[i];
          const Vec b = v[i | (1 << level)];
          v[i] = a + b;
          v[i | (1 << level)] = a - b;
        }
      }
      for (int i = 0; i < kRadix; ++i) store(column + i * stride, v[i]);
    }
  }
}

inline void walsh_scalar(double* data, int bits) {
  const std::size_t size = std::size_t{1} << bits;
  for (std::size_t half = 1; half < size; half *= 2) {
    for (std::size_t start = 0; start < size; start += 2 * half) {
      for (std::size_t i = start; i < start + half; ++i) {
        const double a = data[i];
        data[i] = a + data[i + half];
        data[i + half] = a - data[i + half];
      }
    }
  }
}

inline void walsh(double* data, int first_bit, int bits) {
  constexpr int kL1Bits = 12;
  const std::size_t size = std::size_t{1} << bits;
  if (bits < kLaneBits) {
    walsh_scalar(data, bits);
    return;
  }
  int bit = first_bit;
  if (bits > kL1Bits && bits - first_bit > 3) {
    bit = bits - 3;
    for (std::size_t i = 0; i < 8; ++i) walsh(data + (i << bit), first_bit, bit);
  } else if (bit == 0 && bits < kLaneBits + 3) {
    radix_pass<0, true>(data, size, kLanes);
    bit = kLaneBits;
  } else if (bit == 0) {
    radix_pass<3, true>(data, size, kLanes);
    bit = kLaneBits + 3;
  }
  for (; bit + 3 <= bits; bit += 3) radix_pass<3, false>(data, size, std::size_t{1} << bit);
  if (bits - bit == 2) radix_pass<2, false>(data, size, size / 4);
  if (bits - bit == 1) radix_pass<1, false>(data, size, size / 2);
}

}  // namespace paulitrain::PAULITRAIN_LEVEL
