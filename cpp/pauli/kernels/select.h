// From transformed planes to stored values: drop round-off, apply phases, close the gaps.
#pragma once

#include "pauli/kernels.h"
#include "pauli/kernels/simd.h"

namespace paulitrain::PAULITRAIN_LEVEL {

// Bit i of flips[x][k] is phase_flip(count_ones(x & i) + k, even).
struct FlipTable {
  u64 flips[64][4] = {};
  constexpr FlipTable() {
    for (int x = 0; x < 64; ++x) {
      for (int i = 0; i < 64; ++i) {
        int ys = 0;
        for (int rest = x & i; rest != 0; rest &= rest - 1) ++ys;
        for (int k = 0; k < 4; ++k) flips[x][k] |= static_cast<u64>(phase_flip(ys + k, false)) << i;
      }
    }
  }
};
constexpr FlipTable kFlipTable;

// The phase of an odd block is -i, which exchanges the parts and negates the new imaginary one.
inline Planes coefficient_parts(Planes planes, bool odd) {
  return odd ? Planes{planes.imag, planes.real} : planes;
}

inline u64 mark_word(const double* part, std::size_t start, std::size_t size, double floor) {
  u64 mask = 0;
  if (part == nullptr) return mask;
  if (start + 64 <= size) {
    for (int i = 0; i < 64; i += kLanes)
      mask |= above(load(part + start + i), broadcast(floor)) << i;
    return mask;
  }
  std::size_t i = 0;
  for (; start + i + kLanes <= size; i += kLanes) {
    mask |= above(load(part + start + i), broadcast(floor)) << i;
  }
  for (; start + i < size; ++i) mask |= u64{std::fabs(part[start + i]) > floor} << i;
  return mask;
}

inline unsigned mark(Planes planes, bool odd, std::size_t size, double floor, u64* masks) {
  const Planes parts = coefficient_parts(planes, odd);
  u64 any_real = 0;
  u64 any_imag = 0;
  bool any_small = false;
  for (std::size_t start = 0; start < size; start += 64) {
    const u64 real = mark_word(parts.real, start, size, floor);
    const u64 imag = mark_word(parts.imag, start, size, floor);
    masks[start / 64] = real | imag;
    any_real |= real;
    any_imag |= imag;
    any_small = any_small || (~real != 0 && real != mark_word(parts.real, start, size, 0.0)) ||
                (~imag != 0 && imag != mark_word(parts.imag, start, size, 0.0));
  }
  return (any_real != 0 ? kHasReal : 0) | (any_imag != 0 ? kHasImag : 0) |
         (any_small ? kHasSmall : 0);
}

inline Vec signed_vector(const double* part, std::size_t index, u64 flips, double floor) {
  if (part == nullptr) return broadcast(0.0);
  return zero_small(negate(load(part + index), flips), broadcast(floor));
}

inline double signed_scalar(const double* part, std::size_t index, u64 flips, double floor) {
  if (part == nullptr || !(std::fabs(part[index]) > floor)) return 0.0;
  return part[index] * (1.0 - 2.0 * static_cast<double>(flips & 1));
}

inline void emit(Planes planes, const Block& block, u64 first_key, const u64* masks,
                 std::size_t num_masks, double floor, bool is_complex, double* out) {
  const bool odd = block.odd != 0;
  const Planes parts = coefficient_parts(planes, odd);
  const u64 x = extract(block.x, block.varying);
  for (std::size_t word = 0; word < num_masks; ++word) {
    if (masks[word] == 0) continue;
    const int ys = count_ones((first_key + word) & (x >> 6));
    const u64 real_flips = kFlipTable.flips[x & 63][(ys + (odd ? 3 : 0)) & 3];
    const u64 imag_flips = odd ? ~real_flips : real_flips;
    const std::size_t start = 64 * word;
    const int count = count_ones(masks[word]);
    if (masks[word] != low_mask(count) || count % kLanes != 0) {
      for (u64 rest = masks[word]; rest != 0; rest &= rest - 1) {
        const int i = lowest_position(rest);
        *out++ = signed_scalar(parts.real, start + i, real_flips >> i, floor);
        if (is_complex) *out++ = signed_scalar(parts.imag, start + i, imag_flips >> i, floor);
      }
      continue;
    }
    for (int i = 0; i < count; i += kLanes) {
      Vec first = signed_vector(parts.real, start + i, real_flips >> i, floor);
      if (is_complex) {
        Vec second = signed_vector(parts.imag, start + i, imag_flips >> i, floor);
        join(first, second, first, second);
        store(out + kLanes, second);
      }
      store(out, first);
      out += is_complex ? 2 * kLanes : kLanes;
    }
  }
}

}  // namespace paulitrain::PAULITRAIN_LEVEL
