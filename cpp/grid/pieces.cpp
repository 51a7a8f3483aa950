#include "grid/pieces.h"

#include "runtime/parallel.h"
#include "runtime/vectorized.h"

namespace paulitrain {
namespace {

constexpr std::size_t kLanes = 16;
// About a millisecond of work.
constexpr std::size_t kNodesPerTask = 1 << 14;

// Up to kLanes nodes that share a piece go together. Returns how many there were.
std::size_t evaluate_run(const Pieces& pieces, std::span<const Index> nodes, double* values) {
  const std::size_t piece = pieces.owner(nodes[0]);
  const Index start = pieces.starts[piece];
  const Index length = pieces.length(piece);
  std::array<double, kLanes> t{};
  std::size_t count = 0;
  for (const Index node : nodes.first(std::min(kLanes, nodes.size()))) {
    if (node < start || node >= start + length) break;
    t[count++] = abscissa(node - start, length);
  }
  std::copy_n(series_at(pieces.series(piece), pieces.terms, t).begin(), count, values);
  return count;
}

}  // namespace

void evaluate_pieces(const Pieces& pieces, std::span<const Index> nodes, double* values,
                     int threads) {
  parallel_ranges(nodes.size(), kNodesPerTask, threads, [&](std::size_t first, std::size_t stop) {
    vectorized([&] {
      for (std::size_t i = first; i < stop;) {
        i += evaluate_run(pieces, nodes.subspan(i, stop - i), values + i);
      }
    });
  });
}

void subdivide(const Pieces& pieces, std::span<const Index> starts, double* coefficients) {
  const Pieces finer{pieces.size, starts, coefficients, kTerms};
  for (std::size_t piece = 0; piece < starts.size(); ++piece) {
    const Series series = pieces.on(starts[piece], finer.length(piece), TimesT::legendre());
    std::copy(series.begin(), series.end(), coefficients + piece * kTerms);
  }
}

}  // namespace paulitrain
