#include "pauli/formula.h"

#include <algorithm>
#include <cmath>

#include "pauli/kernels.h"
#include "runtime/prefetch.h"
#include "runtime/vectorized.h"

namespace paulitrain {
namespace {

// So many numbers fit in L1.
constexpr std::size_t kShortRun = std::size_t{1} << 12;

// out[i] = combine(out[i], operand[first + i]), within one row of the operand.
template <typename Combine>
void combine_run(const Operand& operand, std::size_t first, std::ptrdiff_t size, double* out,
                 Combine combine) {
  constexpr std::ptrdiff_t kLine = 8;
  constexpr std::ptrdiff_t kLinesAhead = 128;
  const double* data = operand.data;
  for (const StridedAxis& axis : operand.axes) {
    data += static_cast<std::ptrdiff_t>(first & low_mask(axis.bits)) * axis.stride;
    first >>= axis.bits;
  }
  const auto loop = [&](std::ptrdiff_t step, std::ptrdiff_t start, std::ptrdiff_t count) {
    for (std::ptrdiff_t i = start; i < start + count; ++i) out[i] = combine(out[i], data[i * step]);
  };
  const std::ptrdiff_t stride = operand.axes[0].stride;
  if (size < kLine) return loop(stride, 0, size);
  const std::ptrdiff_t per_line = kLine / std::clamp<std::ptrdiff_t>(stride, 1, kLine);
  for (std::ptrdiff_t start = 0; start < size; start += kLine) {
    for (std::ptrdiff_t i = start; i < start + kLine; i += per_line) {
      prefetch(data + std::min(size - 1, i + kLinesAhead * per_line) * stride);
    }
    // A constant stride lets the compiler use whole vectors.
    stride == 1 ? loop(1, start, kLine) : loop(stride, start, kLine);
  }
}

void set_run(const Product& product, std::size_t first, std::ptrdiff_t size, double* out) {
  const auto apply = [&](const Operand& operand, auto combine) {
    combine_run(operand, first, size, out, combine);
  };
  apply(product.operands[0], [factor = product.factor](double, double b) { return factor * b; });
  for (std::size_t i = 1; i < product.operands.size(); ++i) {
    const Operand& operand = product.operands[i];
    if (operand.power == 1.0) {
      apply(operand, [](double a, double b) { return a * b; });
    } else if (operand.power == -1.0) {
      apply(operand, [](double a, double b) { return a / b; });
    } else {
      apply(operand, [](double a, double b) { return a / std::sqrt(b); });
    }
  }
}

void add_run(const Product& product, std::size_t first, std::ptrdiff_t size, double* out) {
  if (product.operands.size() == 1) {
    return combine_run(product.operands[0], first, size, out,
                       [factor = product.factor](double a, double b) { return a + factor * b; });
  }
  double addend[kShortRun];
  set_run(product, first, size, addend);
  for (std::ptrdiff_t i = 0; i < size; ++i) out[i] += addend[i];
}

}  // namespace

void evaluate_formula(const Formula& formula, std::size_t first, std::size_t size, double* out) {
  for (const Product& product : formula) {
    const bool is_first = &product == formula.data();
    std::size_t length = std::min(size, std::size_t{1} << product.operands[0].axes[0].bits);
    if (product.operands.size() > 1) length = std::min(length, kShortRun);
    vectorized([&] {
      for (std::size_t at = 0; at < size; at += length) {
        const auto count = static_cast<std::ptrdiff_t>(length);
        is_first ? set_run(product, first + at, count, out + at)
                 : add_run(product, first + at, count, out + at);
      }
    });
  }
}

Sizes evaluate_over_zeros(const Formula& formula, std::size_t size, double* out) {
  const std::size_t length = std::min(size, kShortRun);
  double run[kShortRun] = {};
  Sizes sizes{};
  for (std::size_t first = 0; first < size; first += length) {
    evaluate_formula(formula, first, length, run);
    const Sizes found = kernels().sizes(run, length);
    if (found.sum != 0.0) std::copy_n(run, length, out + first);
    sizes = joined(sizes, found);
  }
  return sizes;
}

}  // namespace paulitrain
