// Compiled once per instruction set. These files use no standard templates: the linker could
// otherwise keep an AVX-512 copy of one and hand it to the baseline.
#include "pauli/kernels.h"

#include "pauli/kernels/apply.h"
#include "pauli/kernels/gather.h"
#include "pauli/kernels/select.h"
#include "pauli/kernels/sizes.h"
#include "pauli/kernels/table.h"
#include "pauli/kernels/terms.h"
#include "pauli/kernels/walsh.h"

namespace paulitrain::PAULITRAIN_LEVEL {

const Kernels kKernels = {
    walsh, sizes,       small_sizes, skew,      mirrors,   scale_into,         fold,      mark,
    emit,  write_terms, couple,      split_row, write_row, walsh_and_prefetch, walsh_rows};

}  // namespace paulitrain::PAULITRAIN_LEVEL
