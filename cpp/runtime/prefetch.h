#pragma once

namespace paulitrain {

// Into the L2 cache. The address need not be valid.
static inline void prefetch([[maybe_unused]] const void* address) {
#ifdef __GNUC__
  __builtin_prefetch(address, 0, 2);
#endif
}

}  // namespace paulitrain
