#include "elements/quadrature.h"

#include <algorithm>

#include "runtime/parallel.h"
#include "runtime/vectorized.h"

namespace paulitrain {

void sample_at_gauss_points(std::span<const Pieces> functions, std::span<const Index> edges,
                            double* weights, double* values, int threads) {
  constexpr std::size_t kRunsPerTask = 64;
  const std::size_t runs = edges.size() - 1;
  const auto on_run = [&](std::size_t run) {
    const Index size = edges[run + 1] - edges[run];
    const Basis& basis = basis_of(size, 1);
    for (std::size_t i = 0; i < kPoints; ++i) {
      weights[run * kPoints + i] = basis.weights[i] * static_cast<double>(size);
    }
    for (std::size_t f = 0; f < functions.size(); ++f) {
      const PerPoint own = sample_run(functions[f], edges[run], size, basis.points);
      std::copy(own.begin(), own.end(), values + (f * runs + run) * kPoints);
    }
  };
  parallel_ranges(runs, kRunsPerTask, threads, [&](std::size_t first, std::size_t stop) {
    for (std::size_t run = first; run < stop; ++run) vectorized([&] { on_run(run); });
  });
}

}  // namespace paulitrain
