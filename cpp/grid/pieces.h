// Piecewise polynomials of the node index.
#pragma once

#include <algorithm>
#include <span>

#include "grid/polynomials.h"

namespace paulitrain {

// A view. Piece i has the nodes from starts[i] to the next start, or to `size`.
struct Pieces {
  Index size;
  std::span<const Index> starts;  // ascending from 0
  const double* coefficients;     // (piece, term)
  std::size_t terms;

  [[nodiscard]] std::size_t owner(Index node) const {
    return std::upper_bound(starts.begin(), starts.end(), node) - starts.begin() - 1;
  }
  [[nodiscard]] Index length(std::size_t piece) const {
    return (piece + 1 < starts.size() ? starts[piece + 1] : size) - starts[piece];
  }
  [[nodiscard]] const double* series(std::size_t piece) const {
    return coefficients + piece * terms;
  }

  // The polynomial on `count` nodes from `start`, which lie in one piece. It needs all kTerms.
  [[nodiscard]] Series on(Index start, Index count, const TimesT& basis) const {
    const std::size_t piece = owner(start);
    return restricted(series(piece), length(piece), start - starts[piece], count, basis);
  }
};

void evaluate_pieces(const Pieces& pieces, std::span<const Index> nodes, double* values,
                     int threads);

// The same function on more pieces, whose starts include the old ones.
void subdivide(const Pieces& pieces, std::span<const Index> starts, double* coefficients);

}  // namespace paulitrain
