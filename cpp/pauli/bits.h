// Bit algebra of Pauli strings. A string is two masks: x marks X and Y, z marks Z and Y.
// Everything here has internal linkage, so that each SIMD build keeps its own copy.
#pragma once

#include <bit>
#include <cstdint>

namespace paulitrain {

using u64 = std::uint64_t;

static inline int count_ones(u64 bits) {
#ifdef __GNUC__
  return __builtin_popcountll(bits);
#else
  return std::popcount(bits);
#endif
}

static inline int parity(u64 bits) { return count_ones(bits) & 1; }

// Position of the lowest set bit, which must exist.
static inline int lowest_position(u64 bits) {
#ifdef __GNUC__
  return __builtin_ctzll(bits);
#else
  return std::countr_zero(bits);
#endif
}

static inline u64 low_mask(int count) { return count >= 64 ? ~u64{0} : (u64{1} << count) - 1; }

// The highest set bit alone, or zero.
static inline u64 top_bit(u64 bits) {
#ifdef __GNUC__
  return bits == 0 ? 0 : u64{1} << (63 - __builtin_clzll(bits));
#else
  return std::bit_floor(bits);
#endif
}

// The lowest run of adjacent set bits.
static inline u64 lowest_run(u64 mask) { return mask & ~(mask + (mask & (~mask + 1))); }

// Spreads the low bits of `value` over the set bits of `mask`.
static inline u64 deposit(u64 value, u64 mask) {
  u64 result = 0;
  for (int used = 0; mask != 0;) {
    const u64 run = lowest_run(mask);
    result |= ((value >> used) << lowest_position(run)) & run;
    used += count_ones(run);
    mask ^= run;
  }
  return result;
}

// The inverse of deposit.
static inline u64 extract(u64 value, u64 mask) {
  u64 result = 0;
  for (int used = 0; mask != 0;) {
    const u64 run = lowest_run(mask);
    result |= ((value & run) >> lowest_position(run)) << used;
    used += count_ones(run);
    mask ^= run;
  }
  return result;
}

// deposit(extract(bits, mask) + 1, mask), wrapping to zero.
static inline u64 next_in_mask(u64 bits, u64 mask) { return (bits - mask) & mask; }

// Row j of a string holds (-i)^count_ones(x & z) (-1)^parity(z & j), in column j ^ x.
// Let `ys` count the Y letters below the top bit of x; that bit then makes the total even or odd.
// The phase is 1 or -i respectively, negated when this returns 1.
static constexpr int phase_flip(int ys, bool odd) { return ((ys + (odd ? 0 : 1)) >> 1) & 1; }

}  // namespace paulitrain
