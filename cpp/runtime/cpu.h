#pragma once

#include <cstdint>

namespace paulitrain {

enum class Simd : std::uint8_t { baseline, avx2, avx512 };

// The widest level this CPU runs, capped by the environment variable PAULITRAIN_SIMD.
Simd simd_level();

const char* simd_name(Simd level);

}  // namespace paulitrain
