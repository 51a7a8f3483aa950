#pragma once

#include <span>

#include "pauli/layout.h"
#include "train/core.h"

namespace paulitrain {

// conj(state) * sum * state, with no truncation. All cores but the first must have orthonormal
// rows. The train's exponent is left out.
template <typename T>
Complex pauli_expectation(std::span<const SegmentView> segments, const Train<T>& state,
                          int threads);

}  // namespace paulitrain
