#pragma once

#include "pauli/dense_matrix.h"
#include "pauli/segment.h"

namespace paulitrain {

// With `denoise`, drops what is below each transform's round-off; otherwise only exact zeros.
Decomposition decompose_dense(DenseMatrix matrix, bool denoise, int threads);

}  // namespace paulitrain
