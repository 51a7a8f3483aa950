#pragma once

#include <cstdint>
#include <vector>

#include "train/core.h"
#include "train/rounding.h"

namespace paulitrain {

// The exact matrix product. Bonds multiply.
template <typename T>
Train<T> multiply(Train<T> a, Train<T> b);

// The carry, which is (k, a.left, b.left), times the product's core, without forming that.
template <typename T>
void absorb_product(const std::vector<T>& carry, const Core<T>& a, const Core<T>& b,
                    Core<T>& result);

// The product, truncated while it is formed, so the full bond never appears. The cuts are made in
// a basis that is only nearly orthonormal: `limits.tol` is a guide here, not a bound.
template <typename T>
Train<T> multiply_truncated(Train<T> a, Train<T> b, Limits limits);

// The inner products conj(a) . b, as one core (a's left bond, 1, 1, b's left bond).
template <typename T>
Train<T> overlaps(Train<T> a, Train<T> b);

// out[i] is the entry whose index at each site is digits[i * sites + site].
template <typename T>
void evaluate(Train<T> train, const std::uint8_t* digits, std::size_t count, T* out, int threads);

}  // namespace paulitrain
