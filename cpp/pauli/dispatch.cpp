#include "pauli/kernels.h"
#include "runtime/cpu.h"

namespace paulitrain {

const Kernels& kernels() {
#ifdef PAULITRAIN_X86
  if (simd_level() == Simd::avx512) return avx512::kKernels;
  if (simd_level() == Simd::avx2) return avx2::kKernels;
#endif
  return baseline::kKernels;
}

}  // namespace paulitrain
