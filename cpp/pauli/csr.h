// From a packed sum to a compressed sparse row matrix.
#pragma once

#include <cstdint>
#include <span>
#include <variant>

#include "pauli/layout.h"
#include "runtime/buffer.h"

namespace paulitrain {

// Each row has ascending columns, and no zeros.
template <typename Index>
struct Csr {
  Buffer<Index> offsets;
  Buffer<Index> columns;
  Buffer<double> values;
  bool is_complex;
};

// Entries that should cancel come back as round-off, and are left out.
std::variant<Csr<std::int32_t>, Csr<std::int64_t>> to_csr(std::span<const SegmentView> segments,
                                                          int num_qubits, int threads);

}  // namespace paulitrain
