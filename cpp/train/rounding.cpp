#include "train/rounding.h"

#include <algorithm>
#include <cmath>
#include <functional>
#include <numeric>

#include "runtime/parallel.h"
#include "train/scaling.h"

namespace paulitrain {
namespace {

// An m x min(m, n) matrix with the left singular vectors and values of m x n columns of `a`.
// Halving long rows keeps the work in cache and the round-off logarithmic.
template <typename T>
std::vector<T> condense(const T* a, std::size_t m, std::size_t n, std::size_t stride) {
  std::vector<T> work;
  if (n > std::max<std::size_t>(512, 16 * m)) {
    check_interrupt();
    work = condense(a, m, n / 2, stride);
    const std::vector<T> second = condense(a + n / 2, m, n - n / 2, stride);
    work.insert(work.end(), second.begin(), second.end());
    work = swap_axes(work.data(), 1, 2, 1, m, m);
    n = 2 * m;
  } else {
    work.reserve(m * n);
    for (std::size_t i = 0; i < m; ++i) work.insert(work.end(), a + i * stride, a + i * stride + n);
  }
  if (n <= m) return work;
  std::vector<T> lower(m * m);
  factor_lq(m, n, work.data(), lower.data(), false);
  return lower;
}

}  // namespace

template <typename T>
std::vector<T> Truncator::split(Core<T>& core) {
  check_interrupt();
  const std::size_t m = core.height();
  const std::size_t n = core.right;
  const std::size_t rank = std::min(m, n);
  std::vector<double> values(rank);
  std::vector<T> vectors(m * rank);
  left_singular(m, rank, condense(core.data.data(), m, n, n).data(), values.data(), vectors.data());

  std::size_t kept = 1;
  if (values[0] > 0.0) {
    const double top = values[0];
    for (double& value : values) value = (value / top) * (value / top);
    // Shares of the original weight, of which earlier splits have taken lost_.
    const double unit = (1.0 - lost_) / std::accumulate(values.rbegin(), values.rend(), 0.0);
    const double budget = std::max(0.0, limits_.tol * limits_.tol - lost_) /
                          static_cast<double>(std::max<std::size_t>(1, bonds_left_));
    double dropped = 0.0;
    for (kept = rank; kept > 1; --kept) {
      const double next = dropped + unit * values[kept - 1];
      if (next > budget && kept <= limits_.max_bond) break;
      dropped = next;
    }
    lost_ += dropped;
  }
  if (bonds_left_ > 0) --bonds_left_;

  Core<T> basis(core.left, core.rows, core.columns, kept);
  for (std::size_t i = 0; i < m; ++i) {
    std::copy_n(vectors.data() + i * rank, kept, basis.data.data() + i * kept);
  }
  std::vector<T> rest(kept * n);
  gemm('C', 'N', kept, n, m, basis.data.data(), core.data.data(), rest.data());
  core = std::move(basis);
  return rest;
}

double Truncator::error() const { return std::sqrt(lost_); }

template <typename T>
void balance(Train<T>& train) {
  BondScales scales(1);
  for (auto core = train.cores.rbegin(); core != train.cores.rend(); ++core) scales.cross(*core);
  train.exponent += scales.common();
}

template <typename T>
void orthogonalize(Train<T>& train, bool keeps_only_first) {
  BondScales scales(1);
  std::vector<T> carry{T{1.0}};
  for (std::size_t site = train.cores.size(); site-- > 0;) {
    check_interrupt();
    Core<T>& core = train.cores[site];
    scales.cross(core);
    core = times_right(core, carry);
    if (site == 0) break;
    const std::size_t rank = std::min(core.left, core.width());
    carry.resize(core.left * rank);
    factor_lq(core.left, core.width(), core.data.data(), carry.data(), !keeps_only_first);
    core.left = rank;
    core.data.resize(rank * core.width());
    scales.tame_rows(carry);
  }
  if (keeps_only_first) train.cores.resize(1);
  scales.tame_rows(train.cores[0].data);
  train.exponent += scales.common();
}

template <typename T>
double compress(Train<T>& train, Limits limits) {
  reverse(train);
  orthogonalize(train);
  Truncator truncator(limits, train.cores.size() - 1);
  for (std::size_t site = 0; site + 1 < train.cores.size(); ++site) {
    train.cores[site + 1] = times_left(truncator.split(train.cores[site]), train.cores[site + 1]);
  }
  reverse(train);
  return truncator.error();
}

template <typename T>
double factor_dense(const T* tensor, const std::vector<std::size_t>& sides, Limits limits,
                    Train<T>& train) {
  const std::size_t size =
      std::accumulate(sides.begin(), sides.end(), std::size_t{1}, std::multiplies<>());
  Core<T> rest;
  rest.left = 1;
  rest.data.assign(tensor, tensor + size);
  BondScales scales(1);
  scales.tame_rows(rest.data);
  train.exponent = scales.common();
  Truncator truncator(limits, sides.size() - 1);
  for (std::size_t site = 0; site < sides.size(); ++site) {
    rest.rows = sides[site];
    rest.right = rest.data.size() / rest.height();
    Core<T> next;
    if (site + 1 < sides.size()) next.data = truncator.split(rest);
    next.left = rest.right;
    train.cores.push_back(std::move(rest));
    rest = std::move(next);
  }
  return truncator.error();
}

template std::vector<double> Truncator::split(Core<double>&);
template std::vector<Complex> Truncator::split(Core<Complex>&);
template void balance(Train<double>&);
template void balance(Train<Complex>&);
template void orthogonalize(Train<double>&, bool);
template void orthogonalize(Train<Complex>&, bool);
template double compress(Train<double>&, Limits);
template double compress(Train<Complex>&, Limits);
template double factor_dense(const double*, const std::vector<std::size_t>&, Limits,
                             Train<double>&);
template double factor_dense(const Complex*, const std::vector<std::size_t>&, Limits,
                             Train<Complex>&);

}  // namespace paulitrain
