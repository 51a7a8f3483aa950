// Between coefficients and matrix entries, one string or one whole sum at a time.
#pragma once

#include <complex>
#include <cstddef>

#include "pauli/layout.h"

namespace paulitrain {

// The nonzero element in row j of the string (x, z). Its column is j ^ x.
std::complex<double> matrix_element(u64 x, u64 z, u64 j);

// The sum of matrix_element(x, z, rows[i]) * entries[i], where entries[i] is the operator at
// (rows[i] ^ x, rows[i]). Over all rows this is 2^n times the string's coefficient.
std::complex<double> partial_trace(u64 x, u64 z, const u64* rows,
                                   const std::complex<double>* entries, std::size_t size);

// Adds each block's entries (j ^ x, j) to diagonals[x * 2^n + j].
void add_diagonals(const SegmentView& segment, double* diagonals, bool is_complex, int threads);

// Moves item (x, j) of a square array to (j ^ x, j), in place.
void diagonals_to_matrix(double* data, int num_qubits, bool is_complex, int threads);

}  // namespace paulitrain
