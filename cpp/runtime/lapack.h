// BLAS and LAPACK, borrowed from SciPy at load so that the build needs no system library.
#pragma once

#include <complex>
#include <cstddef>
#include <functional>

namespace paulitrain {

using Complex = std::complex<double>;

// `find(library, routine)` returns the address of a routine in "blas" or "lapack".
void load_lapack(const std::function<void*(const char*, const char*)>& find);

// Fewer real multiplications than this take under 0.1 ms, and are not worth sharing out.
constexpr std::size_t kLeastSharedProduct = 2'000'000;

// The length that cuts a side in an even number of strips, none much over `longest`.
std::size_t strip_length(std::size_t side, std::size_t longest);

// Row-major c = op(a) op(b), where c is m x n and the inner size is k, on team_size() threads.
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

double dot(std::size_t n, const double* x, const double* y);
void scale(std::size_t n, double factor, double* x);
double largest_magnitude(std::size_t n, const double* x);

// Replaces the diagonal of a symmetric tridiagonal matrix by its eigenvalues, and destroys `off`.
void tridiagonal_eigenvalues(std::size_t n, double* diagonal, double* off);

// LU with partial pivoting. Factoring returns false if a pivot is exactly zero.
// `diagonals` is 4 x n: the lower, main and upper diagonal, and room for a second upper one.
template <typename T>
bool factor_tridiagonal(std::size_t n, T* diagonals, int* pivots);
template <typename T>
void solve_tridiagonal(std::size_t n, T* diagonals, int* pivots, T* x);
// `band` has `width` diagonals on each side, in the layout of LAPACK's dgbtrf.
template <typename T>
bool factor_band(std::size_t n, std::size_t width, T* band, int* pivots);
template <typename T>
void solve_band(std::size_t n, std::size_t width, T* band, int* pivots, T* x);

}  // namespace paulitrain
