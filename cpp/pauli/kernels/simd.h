// One vector of doubles at the width this file is compiled for.
#pragma once

#include <cmath>
#include <cstring>

#include "pauli/bits.h"

#if defined(__AVX2__)
#include <immintrin.h>
#endif

namespace paulitrain::PAULITRAIN_LEVEL {

// Every width provides:
//   blend<Bit>(a, b)      b in lanes whose index has that bit, a elsewhere
//   swap_lanes<Bit>(v)    lane i takes lane i ^ (1 << Bit)
//   permute_xor(v, k)     lane i takes lane i ^ k
//   negate(v, bits)       flips the sign of lane i where bit i is set
//   above(v, floor)       bit i is set where |v[i]| > floor
//   zero_small(v, floor)  clears the other lanes
//   split, join           between interleaved complex numbers and their parts

#if defined(__AVX512F__)

using Vec = __m512d;
constexpr int kLaneBits = 3;

inline Vec load(const void* from) { return _mm512_loadu_pd(from); }
inline void store(double* to, Vec v) { _mm512_storeu_pd(to, v); }
inline Vec broadcast(double value) { return _mm512_set1_pd(value); }
inline Vec magnitude(Vec v) { return _mm512_abs_pd(v); }
inline Vec larger(Vec a, Vec b) { return _mm512_mask_max_pd(a, 0xFF, a, b); }
inline Vec smaller(Vec a, Vec b) { return _mm512_mask_min_pd(a, 0xFF, a, b); }
template <int Bit>
inline Vec blend(Vec a, Vec b) {
  constexpr __mmask8 kMasks[] = {0xAA, 0xCC, 0xF0};
  return _mm512_mask_blend_pd(kMasks[Bit], a, b);
}
inline Vec permute_xor(Vec v, int k) {
  const __m512i lanes = _mm512_setr_epi64(0, 1, 2, 3, 4, 5, 6, 7) ^ _mm512_set1_epi64(k);
  return _mm512_mask_permutexvar_pd(v, 0xFF, lanes, v);
}
template <int Bit>
inline Vec swap_lanes(Vec v) {
  return permute_xor(v, 1 << Bit);
}
inline Vec negate(Vec v, u64 bits) {
  return _mm512_mask_xor_pd(v, static_cast<__mmask8>(bits), v, broadcast(-0.0));
}
inline u64 above(Vec v, Vec floor) { return _mm512_cmp_pd_mask(magnitude(v), floor, _CMP_GT_OQ); }
inline Vec zero_small(Vec v, Vec floor) {
  return _mm512_maskz_mov_pd(static_cast<__mmask8>(above(v, floor)), v);
}
inline void split(Vec a, Vec b, Vec& real, Vec& imag) {
  real = _mm512_permutex2var_pd(a, _mm512_setr_epi64(0, 2, 4, 6, 8, 10, 12, 14), b);
  imag = _mm512_permutex2var_pd(a, _mm512_setr_epi64(1, 3, 5, 7, 9, 11, 13, 15), b);
}
inline void join(Vec real, Vec imag, Vec& a, Vec& b) {
  a = _mm512_permutex2var_pd(real, _mm512_setr_epi64(0, 8, 1, 9, 2, 10, 3, 11), imag);
  b = _mm512_permutex2var_pd(real, _mm512_setr_epi64(4, 12, 5, 13, 6, 14, 7, 15), imag);
}

#elif defined(__AVX2__)

using Vec = __m256d;
constexpr int kLaneBits = 2;

inline Vec load(const void* from) { return _mm256_loadu_pd(static_cast<const double*>(from)); }
inline void store(double* to, Vec v) { _mm256_storeu_pd(to, v); }
inline Vec broadcast(double value) { return _mm256_set1_pd(value); }
inline Vec magnitude(Vec v) { return _mm256_andnot_pd(broadcast(-0.0), v); }
inline Vec larger(Vec a, Vec b) { return _mm256_max_pd(a, b); }
inline Vec smaller(Vec a, Vec b) { return _mm256_min_pd(a, b); }
template <int Bit>
inline Vec blend(Vec a, Vec b) {
  return _mm256_blend_pd(a, b, Bit == 0 ? 0xA : 0xC);
}
inline Vec permute_xor(Vec v, int k) {
  const __m256i lanes = _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7) ^ _mm256_set1_epi32(2 * k);
  return _mm256_castps_pd(_mm256_permutevar8x32_ps(_mm256_castpd_ps(v), lanes));
}
template <int Bit>
inline Vec swap_lanes(Vec v) {
  return Bit == 0 ? _mm256_permute_pd(v, 0x5) : _mm256_permute2f128_pd(v, v, 1);
}
inline Vec negate(Vec v, u64 bits) {
  const __m256i moved = _mm256_sllv_epi64(_mm256_set1_epi64x(static_cast<long long>(bits)),
                                          _mm256_setr_epi64x(63, 62, 61, 60));
  return _mm256_xor_pd(v, _mm256_and_pd(_mm256_castsi256_pd(moved), broadcast(-0.0)));
}
inline u64 above(Vec v, Vec floor) {
  return _mm256_movemask_pd(_mm256_cmp_pd(magnitude(v), floor, _CMP_GT_OQ));
}
inline Vec zero_small(Vec v, Vec floor) {
  return _mm256_and_pd(v, _mm256_cmp_pd(magnitude(v), floor, _CMP_GT_OQ));
}
inline void split(Vec a, Vec b, Vec& real, Vec& imag) {
  real = _mm256_permute4x64_pd(_mm256_unpacklo_pd(a, b), 0xD8);
  imag = _mm256_permute4x64_pd(_mm256_unpackhi_pd(a, b), 0xD8);
}
inline void join(Vec real, Vec imag, Vec& a, Vec& b) {
  real = _mm256_permute4x64_pd(real, 0xD8);
  imag = _mm256_permute4x64_pd(imag, 0xD8);
  a = _mm256_unpacklo_pd(real, imag);
  b = _mm256_unpackhi_pd(real, imag);
}

#else

// Plain C++ that compilers turn into SSE2 or NEON.
struct Vec {
  double low;
  double high;
};
constexpr int kLaneBits = 1;

inline Vec operator+(Vec a, Vec b) { return {a.low + b.low, a.high + b.high}; }
inline Vec operator-(Vec a, Vec b) { return {a.low - b.low, a.high - b.high}; }
inline Vec operator*(Vec a, Vec b) { return {a.low * b.low, a.high * b.high}; }
inline Vec load(const void* from) {
  Vec v{};
  std::memcpy(&v, from, sizeof v);
  return v;
}
inline void store(double* to, Vec v) {
  to[0] = v.low;
  to[1] = v.high;
}
inline Vec broadcast(double value) { return {value, value}; }
inline Vec magnitude(Vec v) { return {std::fabs(v.low), std::fabs(v.high)}; }
inline Vec larger(Vec a, Vec b) {
  return {a.low > b.low ? a.low : b.low, a.high > b.high ? a.high : b.high};
}
inline Vec smaller(Vec a, Vec b) {
  return {a.low < b.low ? a.low : b.low, a.high < b.high ? a.high : b.high};
}
template <int Bit>
inline Vec blend(Vec a, Vec b) {
  return {a.low, b.high};
}
template <int Bit>
inline Vec swap_lanes(Vec v) {
  return {v.high, v.low};
}
inline Vec permute_xor(Vec v, int k) { return k != 0 ? swap_lanes<0>(v) : v; }
inline Vec negate(Vec v, u64 bits) {
  constexpr double kSigns[] = {1.0, -1.0};
  return v * Vec{kSigns[bits & 1], kSigns[(bits >> 1) & 1]};
}
inline u64 above(Vec v, Vec floor) {
  return u64{std::fabs(v.low) > floor.low} | (u64{std::fabs(v.high) > floor.high} << 1);
}
inline Vec zero_small(Vec v, Vec floor) {
  return {std::fabs(v.low) > floor.low ? v.low : 0.0,
          std::fabs(v.high) > floor.high ? v.high : 0.0};
}
inline void split(Vec a, Vec b, Vec& real, Vec& imag) {
  real = {a.low, b.low};
  imag = {a.high, b.high};
}
inline void join(Vec real, Vec imag, Vec& a, Vec& b) { split(real, imag, a, b); }

#endif

constexpr int kLanes = 1 << kLaneBits;

inline double sum_lanes(Vec v) {
  double lanes[kLanes];
  store(lanes, v);
  double total = 0.0;
  for (const double lane : lanes) total += lane;
  return total;
}

}  // namespace paulitrain::PAULITRAIN_LEVEL
