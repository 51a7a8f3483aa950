#include "train/environment.h"

#include <algorithm>
#include <type_traits>

#include "runtime/buffer.h"
#include "runtime/parallel.h"

namespace paulitrain {
namespace {

// A slab of this many rows of the bra's bond keeps its intermediates near the L2 cache.
constexpr std::size_t kLongestSlab = 64;

// The environment, the ket and the operator, contracted a slab of the bra's bond at a time.
template <typename T>
class OpenSite {
 public:
  OpenSite(Tensor<T> environment, const Core<T>& op, Tensor<T> ket, std::size_t count)
      : environment_(environment),
        op_(op),
        ket_(ket),
        // (op.left, columns, rows, op.right)
        weights_(swap_axes(op.data.data(), op.left, op.rows, 1, op.columns, op.right)) {
    const std::size_t work = count * environment.left * op.left * op.columns * ket.right *
                             (ket.left + op.rows * op.right) * (std::is_same_v<T, double> ? 1 : 2);
    const bool is_shared = work >= kLeastSharedProduct / 2;
    const bool is_cut = is_shared && (count < 4 || environment.left > kLongestSlab);
    slab_ = is_cut ? strip_length(environment.left, kLongestSlab) : environment.left;
    threads_ = is_shared ? team_size() : 1;
    tasks_ = count * slabs();
    if (std::ranges::all_of(weights_, [](T weight) { return std::imag(weight) == 0.0; })) {
      for (const T weight : weights_) real_weights_.push_back(std::real(weight));
    }
  }

  // The size of the result for one row of the bra's bond: (op.rows, op.right, ket.right).
  [[nodiscard]] std::size_t row_size() const { return op_.rows * op_.right * ket_.right; }

  // Calls use(state, first, rows, result) for each slab. The result is in `whole` if that is given.
  template <typename Use>
  void for_each_slab(T* whole, const Use& use) const {
    const std::size_t inner = op_.left * op_.columns;
    const std::size_t half_size = slab_ * inner * ket_.right;
    std::vector<Buffer<T>> scratch(threads_);
    parallel_for(tasks_, threads_, [&](std::size_t task, int worker) {
      if (scratch[worker].size() == 0) {
        scratch[worker] = Buffer<T>(half_size + (whole != nullptr ? 0 : slab_ * row_size()));
      }
      const std::size_t state = task / slabs();
      const std::size_t first = task % slabs() * slab_;
      const std::size_t rows = std::min(slab_, environment_.left - first);
      T* const half = scratch[worker].data();
      T* const result = whole != nullptr ? whole + first * row_size() : half + half_size;
      const std::size_t width = ket_.middle * ket_.right;
      gemm('N', 'N', rows * op_.left, width, ket_.left,
           environment_.data + first * op_.left * ket_.left, ket_.data + state * ket_.left * width,
           half);
      for (std::size_t i = 0; i < rows; ++i) {
        weigh(half + i * inner * ket_.right, result + i * row_size());
      }
      use(state, first, rows, result);
    });
  }

 private:
  // A real operator takes a complex state for pairs of real numbers, at half the work.
  void weigh(const T* from, T* to) const {
    const std::size_t rows = op_.rows * op_.right;
    const std::size_t inner = op_.left * op_.columns;
    if (real_weights_.empty()) {
      return gemm('T', 'N', rows, ket_.right, inner, weights_.data(), from, to);
    }
    gemm('T', 'N', rows, ket_.right * (std::is_same_v<T, double> ? 1 : 2), inner,
         real_weights_.data(), reinterpret_cast<const double*>(from),
         reinterpret_cast<double*>(to));
  }

  [[nodiscard]] std::size_t slabs() const { return (environment_.left + slab_ - 1) / slab_; }

  Tensor<T> environment_;
  const Core<T>& op_;
  Tensor<T> ket_;
  std::vector<T> weights_;
  std::vector<double> real_weights_;  // empty unless all are real
  std::size_t slab_;
  std::size_t tasks_;
  int threads_;
};

}  // namespace

template <typename T>
void extend(Tensor<T> environment, Tensor<T> bra, const Core<T>& op, Tensor<T> ket, T* out) {
  const OpenSite<T> site(environment, op, ket, 1);
  const Buffer<T> open(environment.left * site.row_size());
  site.for_each_slab(open.data(), [](std::size_t, std::size_t, std::size_t, const T*) {});
  gemm('C', 'N', bra.right, op.right * ket.right, bra.left * bra.middle, bra.data, open.data(),
       out);
}

template <typename T>
void apply_on_site(Tensor<T> left, const Core<T>& op, Tensor<T> right, Tensor<T> kets,
                   std::size_t count, T* out) {
  const auto close = [&](std::size_t state, std::size_t first, std::size_t rows, const T* open) {
    gemm('N', 'T', rows * op.rows, right.left, op.right * kets.right, open, right.data,
         out + (state * left.left + first) * op.rows * right.left);
  };
  OpenSite<T>(left, op, kets, count).for_each_slab(nullptr, close);
}

Core<double> pair_matrix(Tensor<double> left, const Core<double>& first, const Core<double>& second,
                         Tensor<double> right) {
  const std::size_t near = left.left * first.rows;
  const std::size_t far = second.rows * right.left;
  // (a, w, c) and (w, i, j, m) -> (a, c, i, j, m) -> (a, i, c, j, m)
  const Core<double> opened =
      times_left(swap_axes(left.data, left.left, left.middle, 1, left.right, 1), first);
  const auto head = swap_axes(opened.data.data(), left.left, left.right, 1, first.rows,
                              first.columns * first.right);
  // (m, k, l, v) and (b, v, d) -> (m, k, l, b, d) -> (m, k, b, l, d)
  const Core<double> joined =
      times_right(second, swap_axes(right.data, 1, right.left, 1, right.middle, right.right));
  const auto tail = swap_axes(joined.data.data(), second.left * second.rows, second.columns, 1,
                              right.left, right.right);
  Core<double> result(1, near * far, near * far, 1);
  gemm('N', 'N', near * near, far * far, first.right, head.data(), tail.data(), result.data.data());
  result.data = swap_axes(result.data.data(), near, near, 1, far, far);
  return result;
}

template void extend(Tensor<double>, Tensor<double>, const Core<double>&, Tensor<double>, double*);
template void extend(Tensor<Complex>, Tensor<Complex>, const Core<Complex>&, Tensor<Complex>,
                     Complex*);
template void apply_on_site(Tensor<double>, const Core<double>&, Tensor<double>, Tensor<double>,
                            std::size_t, double*);
template void apply_on_site(Tensor<Complex>, const Core<Complex>&, Tensor<Complex>, Tensor<Complex>,
                            std::size_t, Complex*);

}  // namespace paulitrain
