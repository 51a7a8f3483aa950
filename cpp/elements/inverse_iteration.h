#pragma once

#include <cstdint>
#include <span>

#include "elements/pencil.h"

namespace paulitrain {

// Writes an eigenvector of unit mass for each of the ascending `values`, from a random start.
// Those of close values are made orthogonal. The result is the same for any number of threads.
// T is complex on a ring with a phase.
template <typename T>
void inverse_iteration(const Pencil& pencil, std::span<const double> values, std::uint64_t seed,
                       T* vectors, int threads);

}  // namespace paulitrain
