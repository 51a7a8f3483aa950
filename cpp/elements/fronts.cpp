#include "elements/fronts.h"

#include <utility>

#include "runtime/lapack.h"
#include "runtime/parallel.h"

namespace paulitrain {
namespace {

// Rows of loads, and room for one front's part of them.
template <typename T>
class Sweep {
 public:
  Sweep(std::size_t rows, std::size_t size, T* loads) : rows_(rows), size_(size), loads_(loads) {}

  void down(const std::vector<Front<T>>& fronts) {
    for (const Front<T>& front : fronts) {
      const auto eliminated = front.unknowns.first(front.count);
      pair_up(eliminated, inner_, [](T& own, T& load) { own = std::exchange(load, T{}); });
      whole_.resize(rows_ * front.unknowns.size());
      gemm('N', 'N', rows_, front.unknowns.size(), front.count, inner_.data(), front.down,
           whole_.data());
      pair_up(front.unknowns, whole_, [](T& own, T& load) { load += own; });
    }
  }

  void up(const std::vector<Front<T>>& fronts) {
    for (std::size_t i = fronts.size(); i-- > 0;) {
      const Front<T>& front = fronts[i];
      const bool is_cholesky = front.up == nullptr;
      pair_up(front.unknowns, whole_, [](T& own, T& load) { own = load; });
      inner_.resize(rows_ * front.count);
      gemm('N', is_cholesky ? 'C' : 'T', rows_, front.count, front.unknowns.size(), whole_.data(),
           is_cholesky ? front.down : front.up, inner_.data());
      pair_up(front.unknowns.first(front.count), inner_, [](T& own, T& load) { load = own; });
    }
  }

  // Adds the loads that these fronts eliminate to another's, and leaves zeros here.
  void hand_over(const std::vector<Front<T>>& fronts, Sweep& other) {
    for (const Front<T>& front : fronts) {
      const auto eliminated = front.unknowns.first(front.count);
      pair_up(eliminated, inner_, [](T& own, T& load) { own = std::exchange(load, T{}); });
      other.pair_up(eliminated, inner_, [](T& own, T& load) { load += own; });
    }
  }

 private:
  // Calls visit(entry of the block, entry of the loads), for those unknowns of each row.
  template <typename Visit>
  void pair_up(std::span<const std::int64_t> unknowns, std::vector<T>& block, const Visit& visit) {
    block.resize(rows_ * unknowns.size());
    T* own = block.data();
    for (std::size_t row = 0; row < rows_; ++row) {
      for (const std::int64_t unknown : unknowns) visit(*own++, loads_[row * size_ + unknown]);
    }
  }

  std::size_t rows_;
  std::size_t size_;
  T* loads_;
  std::vector<T> inner_;
  std::vector<T> whole_;
};

}  // namespace

template <typename T>
void solve_fronts(const Factors<T>& factors, std::size_t rows, std::size_t size, T* loads,
                  int threads) {
  // On the way down, both halves add to the loads of the top. So the second works on a copy.
  std::vector<T> copy(rows * size);
  std::array<Sweep<T>, 2> sweeps{Sweep<T>(rows, size, loads), Sweep<T>(rows, size, copy.data())};
  sweeps[0].hand_over(factors.halves[1], sweeps[1]);
  parallel_ranges(2, 1, threads, [&](std::size_t first, std::size_t stop) {
    for (std::size_t i = first; i < stop; ++i) sweeps[i].down(factors.halves[i]);
  });
  sweeps[1].hand_over(factors.halves[1], sweeps[0]);
  sweeps[1].hand_over(factors.top, sweeps[0]);
  sweeps[0].down(factors.top);
  sweeps[0].up(factors.top);
  parallel_ranges(2, 1, threads, [&](std::size_t first, std::size_t stop) {
    for (std::size_t i = first; i < stop; ++i) Sweep<T>(rows, size, loads).up(factors.halves[i]);
  });
}

template void solve_fronts(const Factors<double>&, std::size_t, std::size_t, double*, int);
template void solve_fronts(const Factors<Complex>&, std::size_t, std::size_t, Complex*, int);

}  // namespace paulitrain
