// From a dense matrix to the vectors that are transformed.
#pragma once

#include "pauli/kernels.h"
#include "pauli/kernels/simd.h"
#include "pauli/kernels/sizes.h"
#include "runtime/prefetch.h"

namespace paulitrain::PAULITRAIN_LEVEL {

// Lane j of vector i takes lane j of vector i ^ j. No lane moves sideways, so blends suffice.
template <int Bit = 0>
inline void skew_square(Vec* rows) {
  if constexpr (Bit < kLaneBits) {
    for (int i = 0; i < kLanes; ++i) {
      if (((i >> Bit) & 1) != 0) continue;
      const Vec a = rows[i];
      const Vec b = rows[i | (1 << Bit)];
      rows[i] = blend<Bit>(a, b);
      rows[i | (1 << Bit)] = blend<Bit>(b, a);
    }
    skew_square<Bit + 1>(rows);
  }
}

template <bool Complex>
inline void skew_parts(const Strip& strip, double* real, double* imag, std::size_t stride) {
  constexpr std::size_t kEntry = Complex ? 16 : 8;
  for (int row = 0; row < kStripRows; row += kLanes) {
    for (std::size_t column = 0; column < strip.width; column += kLanes) {
      Vec re[kLanes];
      [[maybe_unused]] Vec im[kLanes];
      for (int i = 0; i < kLanes; ++i) {
        const char* from = strip.data + (row + i) * strip.row_stride + column * kEntry;
        if (strip.next != nullptr) {
          const char* later = strip.next + (from - strip.data);
          if (column == 0) prefetch(later);
          prefetch(later + 63);
          if constexpr (Complex && kLanes == 8) prefetch(later + 127);
        }
        if (stride > strip.width) {
          // The next tile goes just past this one, in more streams than the hardware follows.
          const std::size_t soon = (strip.first_row + row + i) * stride + strip.width + column;
          prefetch(real + soon);
          if constexpr (Complex) prefetch(imag + soon);
        }
        if constexpr (Complex) {
          split(load(from), load(from + sizeof(Vec)), re[i], im[i]);
        } else {
          re[i] = load(from);
        }
      }
      const std::size_t offset = ((strip.first_row + row) ^ column) * stride + column;
      skew_square(re);
      for (int i = 0; i < kLanes; ++i) store(real + offset + i * stride, re[i]);
      if constexpr (Complex) {
        skew_square(im);
        for (int i = 0; i < kLanes; ++i) store(imag + offset + i * stride, im[i]);
      }
    }
  }
}

inline void skew(const Strip& strip, double* real, double* imag, std::size_t stride) {
  if (imag != nullptr) {
    skew_parts<true>(strip, real, imag, stride);
  } else {
    skew_parts<false>(strip, real, imag, stride);
  }
}

inline bool mirrors(const double* a, std::size_t stride, const double* b, std::size_t width,
                    double sign) {
  Vec total = broadcast(0.0);
  for (std::size_t i = 0; i < width; ++i) {
    const std::size_t across_lanes = i % kLanes;
    for (std::size_t j = 0; j < width; j += kLanes) {
      const Vec other = load(b + i * width + (j ^ (i - across_lanes)));
      total =
          total + magnitude(load(a + i * stride + j) -
                            broadcast(sign) * permute_xor(other, static_cast<int>(across_lanes)));
    }
  }
  return sum_lanes(total) == 0.0;
}

inline Sizes scale_into(const double* from, std::size_t size, double scale, double* to) {
  const std::size_t whole = size - size % kLanes;
  RunningSizes running;
  for (std::size_t i = 0; i < whole; i += kLanes) {
    const Vec scaled = broadcast(scale) * load(from + i);
    store(to + i, scaled);
    running.add(scaled);
  }
  Sizes total = running.total();
  for (std::size_t i = whole; i < size; ++i) total = with(total, to[i] = scale * from[i]);
  return total;
}

inline void fold(const double* row, std::size_t size, u64 x, double scale, double* even,
                 double* odd, Sizes* sizes) {
  const u64 below = top_bit(x) - 1;
  if (x < kLanes) {
    sizes[0] = sizes[1] = {};
    for (std::size_t i = 0; i < size / 2; ++i) {
      const std::size_t j = i + (i & ~below);
      even[i] = scale * row[j] + scale * row[j ^ x];
      odd[i] = scale * row[j] - scale * row[j ^ x];
      sizes[0] = with(sizes[0], even[i]);
      sizes[1] = with(sizes[1], odd[i]);
    }
    return;
  }
  const int across_lanes = static_cast<int>(x % kLanes);
  const u64 across_vectors = x - across_lanes;
  const Vec factor = broadcast(scale);
  RunningSizes running[2];
  for (std::size_t i = 0; i < size / 2; i += kLanes) {
    const std::size_t j = i + (i & ~below);
    const Vec a = factor * load(row + j);
    const Vec b = factor * permute_xor(load(row + (j ^ across_vectors)), across_lanes);
    store(even + i, a + b);
    store(odd + i, a - b);
    running[0].add(a + b);
    running[1].add(a - b);
  }
  sizes[0] = running[0].total();
  sizes[1] = running[1].total();
}

}  // namespace paulitrain::PAULITRAIN_LEVEL
