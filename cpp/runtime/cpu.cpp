#include "runtime/cpu.h"

#include <algorithm>
#include <cstdlib>
#include <stdexcept>
#include <string>

namespace paulitrain {
namespace {

Simd supported_level() {
#ifdef PAULITRAIN_X86
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) return Simd::avx512;
  if (__builtin_cpu_supports("avx2")) return Simd::avx2;
#endif
  return Simd::baseline;
}

Simd allowed_level() {
  const char* value = std::getenv("PAULITRAIN_SIMD");
  const std::string cap = value != nullptr ? value : "";
  if (cap.empty()) return Simd::avx512;
  for (const Simd level : {Simd::baseline, Simd::avx2, Simd::avx512}) {
    if (cap == simd_name(level)) return level;
  }
  throw std::invalid_argument("PAULITRAIN_SIMD is '" + cap + "'; choose baseline, avx2 or avx512");
}

}  // namespace

Simd simd_level() {
  static const Simd level = std::min(supported_level(), allowed_level());
  return level;
}

const char* simd_name(Simd level) {
  if (level == Simd::avx512) return "avx512";
  return level == Simd::avx2 ? "avx2" : "baseline";
}

}  // namespace paulitrain
