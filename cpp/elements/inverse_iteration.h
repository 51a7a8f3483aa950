#pragma once

#include <cstdint>
#include <span>

#include "elements/pencil.h"

namespace paulitrain {

// Writes an eigenvector of unit mass for each of the ascending `values`, from a random start.
// Those of close values are made orthogonal. The result is the same for any number of threads.
void inverse_iteration(const Pencil& pencil, std::span<const double> values, std::uint64_t seed,
                       double* vectors, int threads);

}  // namespace paulitrain
