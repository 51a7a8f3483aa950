// In-cache Walsh-Hadamard butterflies. Bits go in ascending order at every width, so all
// instruction sets round alike.
#pragma once

#include <cstddef>

#include "pauli/kernels.h"
#include "pauli/kernels/simd.h"
#include "runtime/prefetch.h"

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

template <int Bits>
inline void butterflies_across(Vec* v) {
  for (int level = 0; level < Bits; ++level) {
    for (int i = 0; i < 1 << Bits; ++i) {
      if (((i >> level) & 1) != 0) continue;
      const Vec a = v[i];
      const Vec b = v[i | (1 << level)];
      v[i] = a + b;
      v[i | (1 << level)] = a - b;
    }
  }
}

// One trip through the data that does `Bits` levels in registers. A long transform makes three
// trips or more, so each prefetches up to 3 / 8 of its own length.
template <int Bits, bool InLanes>
inline void radix_pass(double* data, std::size_t size, std::size_t stride, Upcoming& upcoming) {
  constexpr int kRadix = 1 << Bits;
  constexpr std::size_t kLine = 8;
  constexpr std::size_t kLines = (3 * kRadix * kLanes + 4 * kLine) / (8 * kLine);
  Upcoming ahead = upcoming;
  for (double* group = data; group != data + size; group += stride * kRadix) {
    for (double* column = group; column != group + stride; column += kLanes) {
      if (ahead.next < ahead.end) {
        for (std::size_t i = 0; i < kLines; ++i, ahead.next += kLine) prefetch(ahead.next);
      }
      Vec v[kRadix];
      for (int i = 0; i < kRadix; ++i) {
        v[i] = load(column + i * stride);
        if constexpr (InLanes) v[i] = butterflies_in_lanes(v[i]);
      }
      butterflies_across<Bits>(v);
      for (int i = 0; i < kRadix; ++i) store(column + i * stride, v[i]);
    }
  }
  upcoming = ahead;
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

inline void walsh_and_prefetch(double* data, int first_bit, int bits, Upcoming& upcoming) {
  constexpr int kL1Bits = 12;
  const std::size_t size = std::size_t{1} << bits;
  if (bits < kLaneBits) {
    walsh_scalar(data, bits);
    return;
  }
  int bit = first_bit;
  if (bits > kL1Bits && bits - first_bit > 3) {
    bit = bits - 3;
    for (std::size_t i = 0; i < 8; ++i)
      walsh_and_prefetch(data + (i << bit), first_bit, bit, upcoming);
  } else if (bit == 0 && bits < kLaneBits + 3) {
    radix_pass<0, true>(data, size, kLanes, upcoming);
    bit = kLaneBits;
  } else if (bit == 0) {
    radix_pass<3, true>(data, size, kLanes, upcoming);
    bit = kLaneBits + 3;
  }
  for (; bit + 3 <= bits; bit += 3)
    radix_pass<3, false>(data, size, std::size_t{1} << bit, upcoming);
  if (bits - bit == 2) radix_pass<2, false>(data, size, size / 4, upcoming);
  if (bits - bit == 1) radix_pass<1, false>(data, size, size / 2, upcoming);
}

inline void walsh(double* data, int first_bit, int bits) {
  Upcoming nothing{};
  walsh_and_prefetch(data, first_bit, bits, nothing);
}

template <int Bits>
inline Extremes transform_few_rows(Rows from, Rows to, std::size_t width) {
  Vec least = broadcast(HUGE_VAL);
  Vec greatest = broadcast(0.0);
  for (std::size_t column = 0; column < width; column += kLanes) {
    Vec v[1 << Bits];
    for (int i = 0; i < 1 << Bits; ++i) {
      v[i] = load(from.data + i * from.stride + column);
    }
    butterflies_across<Bits>(v);
    for (int i = 0; i < 1 << Bits; ++i) {
      store(to.data + i * to.stride + column, v[i]);
      least = smaller(least, magnitude(v[i]));
      greatest = larger(greatest, magnitude(v[i]));
    }
  }
  double lows[kLanes];
  double highs[kLanes];
  store(lows, least);
  store(highs, greatest);
  Extremes extremes{HUGE_VAL, 0.0};
  for (const double low : lows) extremes.least = low < extremes.least ? low : extremes.least;
  for (const double high : highs) {
    extremes.greatest = high > extremes.greatest ? high : extremes.greatest;
  }
  return extremes;
}

inline Extremes walsh_rows(Rows from, Rows to, int bits, std::size_t width) {
  if (bits == 1) return transform_few_rows<1>(from, to, width);
  return bits == 2 ? transform_few_rows<2>(from, to, width)
                   : transform_few_rows<3>(from, to, width);
}

}  // namespace paulitrain::PAULITRAIN_LEVEL
