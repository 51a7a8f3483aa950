#include "train/environment.h"

namespace paulitrain {
namespace {

// (a, w, c) and (w, i, j, v) -> (a, i, c, j, v)
std::vector<double> attach(const Core<double>& environment, const Core<double>& op) {
  const std::size_t bond = environment.left;
  const auto by_channel = swap_axes(environment.data.data(), bond, op.left, 1, bond, 1);
  const Core<double> joined = times_left(by_channel, op);
  return swap_axes(joined.data.data(), bond, bond, 1, op.rows, op.columns * op.right);
}

}  // namespace

Core<double> extend(const Core<double>& environment, const Core<double>& state,
                    const Core<double>& op) {
  const std::size_t side = state.height();
  const std::vector<double> open = attach(environment, op);
  // (b, c j, v), then (b, v, c j)
  std::vector<double> half(state.right * side * op.right);
  gemm('T', 'N', state.right, side * op.right, side, state.data.data(), open.data(), half.data());
  half = swap_axes(half.data(), state.right, side, 1, op.right, 1);
  Core<double> result(state.right, 1, op.right, state.right);
  gemm('N', 'N', result.height(), state.right, side, half.data(), state.data.data(),
       result.data.data());
  return result;
}

Core<double> pair_matrix(const Core<double>& left, const Core<double>& first,
                         const Core<double>& second, const Core<double>& right) {
  const std::size_t near = left.left * first.rows;
  const std::size_t far = second.rows * right.left;
  // (m, k, l, v) and (b, v, d) -> (m, k, l, b, d) -> (m, k, b, l, d)
  const Core<double> joined = times_right(
      second, swap_axes(right.data.data(), 1, right.left, 1, right.columns, right.right));
  const auto tail = swap_axes(joined.data.data(), second.left * second.rows, second.columns, 1,
                              right.left, right.right);
  Core<double> result(1, near * far, near * far, 1);
  gemm('N', 'N', near * near, far * far, first.right, attach(left, first).data(), tail.data(),
       result.data.data());
  result.data = swap_axes(result.data.data(), near, near, 1, far, far);
  return result;
}

}  // namespace paulitrain
