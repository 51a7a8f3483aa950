#pragma once

#include <algorithm>
#include <functional>
#include <tuple>

#include "bindings/bindings.h"
#include "grid/pieces.h"

namespace paulitrain {

// Python's PiecewisePolynomial: the number of qubits, the starts and the coefficients.
using PiecesArgument = std::tuple<int, Array<Index>, Array<double>>;

inline void check_starts(std::span<const Index> starts, Index size) {
  require(
      !starts.empty() && starts.front() == 0 && starts.back() < size &&
          std::adjacent_find(starts.begin(), starts.end(), std::greater_equal<>()) == starts.end(),
      "starts must ascend from 0");
}

inline Pieces view_of(const PiecesArgument& function) {
  const auto& [num_qubits, starts, coefficients] = function;
  require(num_qubits >= 1 && num_qubits <= 61, "too many qubits");
  require(coefficients.ndim() == 2 && coefficients.shape(0) == starts.size() &&
              static_cast<std::size_t>(coefficients.shape(1)) <= kTerms,
          "need a series for each piece");
  const Index size = Index{1} << num_qubits;
  check_starts(span_of(starts), size);
  return {size, span_of(starts), coefficients.data(),
          static_cast<std::size_t>(coefficients.shape(1))};
}

}  // namespace paulitrain
