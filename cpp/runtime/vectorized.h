// Plain loops, compiled for each instruction set and chosen at run time.
#pragma once

#include "runtime/cpu.h"

// Marks a short loop as the one to vectorise. Left alone, the compiler unrolls it, and then
// shuffles its way through the loop around it at a quarter of the speed.
#ifdef _MSC_VER
#define PAULITRAIN_SIMD_LOOP
#else
#define PAULITRAIN_SIMD_LOOP _Pragma("omp simd simdlen(8)")
#endif

namespace paulitrain {

#ifdef PAULITRAIN_X86
// `flatten` inlines all that the body calls, so no shared function gets the wider instructions.
template <typename Body>
[[gnu::target("avx2"), gnu::flatten]] void run_with_avx2(const Body& body) {
  body();
}

template <typename Body>
[[gnu::target("avx512f,avx512dq"), gnu::flatten]] void run_with_avx512(const Body& body) {
  body();
}
#endif

// Runs body(). Its result is the same at every level, since no sum is reordered or fused.
template <typename Body>
void vectorized(const Body& body) {
#ifdef PAULITRAIN_X86
  if (simd_level() == Simd::avx512) return run_with_avx512(body);
  if (simd_level() == Simd::avx2) return run_with_avx2(body);
#endif
  body();
}

}  // namespace paulitrain
