#pragma once

#include "grid/pieces.h"
#include "train/core.h"

namespace paulitrain {

// The state of a piecewise polynomial with all kTerms, on a power of two of nodes. Its pieces may
// end anywhere, and its squares must not overflow. Returns a bound on the relative error, at most
// `tol`.
double factor_piecewise(const Pieces& pieces, double tol, Train<double>& train);

}  // namespace paulitrain
