#include "elements/fronts.h"

#include <algorithm>
#include <utility>
#include <vector>

#include "runtime/lapack.h"

namespace paulitrain {
namespace {

// Calls visit(entry of a compact block, entry of the loads), for some unknowns of each row.
template <typename T, typename Visit>
void pair_up(std::span<const std::int64_t> unknowns, std::size_t rows, std::size_t size, T* block,
             T* loads, const Visit& visit) {
  for (std::size_t row = 0; row < rows; ++row, loads += size) {
    for (const std::int64_t unknown : unknowns) visit(*block++, loads[unknown]);
  }
}

}  // namespace

template <typename T>
void solve_fronts(std::span<const Front<T>> fronts, std::size_t rows, std::size_t size, T* loads) {
  std::size_t widest = 0;
  for (const Front<T>& front : fronts) widest = std::max(widest, front.unknowns.size());
  std::vector<T> inner(rows * widest);
  std::vector<T> whole(rows * widest);
  for (const Front<T>& front : fronts) {
    const auto take = [](T& own, T& load) { own = std::exchange(load, T{}); };
    pair_up(front.unknowns.first(front.count), rows, size, inner.data(), loads, take);
    gemm('N', 'N', rows, front.unknowns.size(), front.count, inner.data(), front.down,
         whole.data());
    pair_up(front.unknowns, rows, size, whole.data(), loads, [](T& own, T& load) { load += own; });
  }
  for (std::size_t i = fronts.size(); i-- > 0;) {
    const Front<T>& front = fronts[i];
    pair_up(front.unknowns, rows, size, whole.data(), loads, [](T& own, T& load) { own = load; });
    const bool is_cholesky = front.up == nullptr;
    gemm('N', is_cholesky ? 'C' : 'T', rows, front.count, front.unknowns.size(), whole.data(),
         is_cholesky ? front.down : front.up, inner.data());
    const auto put = [](T& own, T& load) { load = own; };
    pair_up(front.unknowns.first(front.count), rows, size, inner.data(), loads, put);
  }
}

template void solve_fronts(std::span<const Front<double>>, std::size_t, std::size_t, double*);
template void solve_fronts(std::span<const Front<Complex>>, std::size_t, std::size_t, Complex*);

}  // namespace paulitrain
