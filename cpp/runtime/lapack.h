// BLAS and LAPACK, borrowed from SciPy at load so that the build needs no system library.
#pragma once

#include <complex>
#include <cstddef>
#include <functional>

namespace paulitrain {

using Complex = std::complex<double>;

// `find(library, routine)` returns the address of a routine in "blas" or "lapack".
void load_lapack(const std::function<void*(const char*, const char*)>& find);

// Row-major c = op(a) op(b), where c is m x n and the inner size is k.
// An op is 'N', 'T' or 'C'.
template <typename T>
void gemm(char op_a, char op_b, std::size_t m, std::size_t n, std::size_t k, const T* a, const T* b,
          T* c);

// Row-major a = lower * q, with rank = min(m, n). `lower` is m x rank. With `want_q`, the first
// `rank` rows of a become the orthonormal q; otherwise a is destroyed.
template <typename T>
void factor_lq(std::size_t m, std::size_t n, T* a, T* lower, bool want_q);

// The singular values of row-major a (m x n), and its left vectors as m x min(m, n).
template <typename T>
void left_singular(std::size_t m, std::size_t n, const T* a, double* values, T* vectors);

}  // namespace paulitrain
