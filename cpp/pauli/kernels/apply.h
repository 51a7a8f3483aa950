// One block's entries times a piece of a vector.
#pragma once

#include "pauli/kernels.h"
#include "pauli/kernels/simd.h"

namespace paulitrain::PAULITRAIN_LEVEL {

inline void couple(const Coupling& c, const double* table, const double* in, double* out) {
  const u64 across = (c.size - 1) & ~u64{kCouplingLanes - 1};
  const u64 active = c.active & across;
  const u64 idle = across & ~(c.active | c.fixed);
  const u64 anchor = c.anchor & across;
  const u64 x_vectors = c.x & (c.size - 1) & ~u64{kLanes - 1};
  const int x_lanes = static_cast<int>(c.x % kLanes);
  u64 setting = 0;
  do {
    double entries[kCouplingLanes];
    bool any = false;
    for (int lane = 0; lane < kCouplingLanes; ++lane) {
      entries[lane] = c.lane_factors[lane] * table[c.lane_offsets[lane]];
      any |= entries[lane] != 0.0;
    }
    const u64 base = (setting ^ (c.flip & active)) | anchor;
    for (u64 rest = 0; any; any = (rest = next_in_mask(rest, idle)) != 0) {
      for (int lane = 0; lane < kCouplingLanes; lane += kLanes) {
        const u64 row = base | rest | lane;
        const Vec partner = permute_xor(load(in + (row ^ x_vectors)), x_lanes);
        store(out + row, load(out + row) + load(entries + lane) * partner);
      }
    }
    table += c.table_step;
    setting = next_in_mask(setting, active);
  } while (setting != 0);
}

}  // namespace paulitrain::PAULITRAIN_LEVEL
