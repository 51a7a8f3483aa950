#include "train/pauli_expectation.h"

#include <algorithm>
#include <bit>
#include <cmath>
#include <map>
#include <numeric>
#include <utility>
#include <vector>

#include "pauli/block_entries.h"
#include "runtime/parallel.h"

namespace paulitrain {
namespace {

// The environments that one block keeps for the ends of its strings take at most this much.
constexpr double kSuffixBytes = 1 << 27;

// A square matrix over (ket bond, bra bond).
template <typename T>
using Environment = std::vector<T>;

template <typename T>
Environment<T> identity(std::size_t size) {
  Environment<T> result(size * size);
  for (std::size_t i = 0; i < size; ++i) result[i * size + i] = 1.0;
  return result;
}

// The state with its own conjugate, over the sites left of each site.
template <typename T>
std::vector<Environment<T>> left_environments(const Train<T>& state) {
  std::vector<Environment<T>> result{identity<T>(1)};
  for (const Core<T>& core : state.cores) {
    Core<T> bra(core.left, 2, 1, core.right);
    gemm('T', 'N', core.left, core.width(), core.left, result.back().data(), core.data.data(),
         bra.data.data());
    Environment<T> adjoint(core.right * core.right);
    gemm('C', 'N', core.right, core.right, core.height(), core.data.data(), bra.data.data(),
         adjoint.data());
    result.push_back(swap_axes(adjoint.data(), 1, core.right, 1, core.right, 1));
  }
  return result;
}

// The sum of weight * conj(state) X^x Z^z P state over one part of a block's weights, where P
// projects on its columns. Strings that begin alike share the contraction of their beginning, by
// Horner's rule. Their last few bits of z are looked up, so that many strings cost few
// contractions.
template <typename T>
class BlockContraction {
 public:
  BlockContraction(const BlockEntries& block, int part, const Train<T>& state)
      : block_(block), state_(state), fixed_(block.fixed | top_bit(block.x)) {
    block.for_each_weight([&](u64 z, Complex weight) {
      if (part_of(weight, part) != 0.0) weights_.push_back({z, part_of(weight, part)});
    });
    std::size_t bond = 1;
    for (const Core<T>& core : state.cores) bond = std::max(bond, core.right);
    const double fitting = kSuffixBytes / static_cast<double>(2 * bond * bond * sizeof(T));
    const double suffixes = std::min(std::sqrt(static_cast<double>(weights_.size())), fitting);
    looked_up_bits_ =
        std::bit_width(deposit(low_mask(std::max(0, std::ilogb(suffixes))), block.active));
  }

  T value(const std::vector<Environment<T>>& lefts) {
    const u64 support = block_.x | block_.active | fixed_;
    const int bits = std::bit_width(support);
    const Environment<T> right = sum_over(weights_, bits);
    return std::inner_product(right.begin(), right.end(), lefts[site_of(bits)].begin(), T{});
  }

 private:
  struct Weight {
    u64 z;
    double value;
  };

  // The first of the sites of the lowest `bits` bits.
  [[nodiscard]] std::size_t site_of(int bits) const { return state_.cores.size() - bits; }

  // Over the lowest `bits` bits, above which these weights have the same z.
  Environment<T> sum_over(std::span<const Weight> weights, int bits) {
    const u64 low = low_mask(bits);
    if (bits <= looked_up_bits_ || (weights.back().z & low) == 0) {
      Environment<T> total(suffix(weights[0].z & low, bits).size());
      for (const Weight& weight : weights) {
        const Environment<T>& own = suffix(weight.z & low, bits);
        for (std::size_t i = 0; i < total.size(); ++i) total[i] += weight.value * own[i];
      }
      return total;
    }
    const u64 bit = u64{1} << (bits - 1);
    const auto plain = static_cast<std::size_t>(
        std::partition_point(weights.begin(), weights.end(),
                             [&](const Weight& weight) { return (weight.z & bit) == 0; }) -
        weights.begin());
    Core<T> half;
    if (plain > 0) add_ket(sum_over(weights.first(plain), bits - 1), bits, false, half);
    if (plain < weights.size())
      add_ket(sum_over(weights.subspan(plain), bits - 1), bits, true, half);
    return with_bra(half, bits);
  }

  // Of one string, over the lowest `bits` bits.
  const Environment<T>& suffix(u64 z, int bits) {
    const auto found = suffixes_.find({bits, z});
    if (found != suffixes_.end()) return found->second;
    if (((z | block_.x | fixed_) & low_mask(bits)) == 0 && site_of(bits) > 0) {
      return suffixes_[{bits, z}] = identity<T>(state_.cores[site_of(bits) - 1].right);
    }
    Core<T> half;
    add_ket(suffix(z & low_mask(bits - 1), bits - 1), bits, (z >> (bits - 1)) != 0, half);
    return suffixes_[{bits, z}] = with_bra(half, bits);
  }

  // Adds the site's ket, its operator and the environment to the right of it.
  void add_ket(const Environment<T>& right, int bits, bool has_z, Core<T>& half) const {
    check_interrupt();
    const Core<T> ket = times_right(state_.cores[site_of(bits)], right);
    if (half.data.empty()) half = Core<T>(ket.left, 2, 1, ket.right);
    const auto bit_of = [&](u64 mask) { return (mask >> (bits - 1)) & 1; };
    for (std::size_t row = 0; row < ket.height(); ++row) {
      if (bit_of(fixed_) != 0 && row % 2 != bit_of(block_.anchor)) continue;
      const double sign = has_z && row % 2 != 0 ? -1.0 : 1.0;
      const T* from = ket.data.data() + row * ket.right;
      T* to = half.data.data() + (row ^ bit_of(block_.x)) * ket.right;
      for (std::size_t i = 0; i < ket.right; ++i) to[i] += sign * from[i];
    }
  }

  [[nodiscard]] Environment<T> with_bra(const Core<T>& half, int bits) const {
    Environment<T> result(half.left * half.left);
    gemm('N', 'C', half.left, half.left, half.width(), half.data.data(),
         state_.cores[site_of(bits)].data.data(), result.data());
    return result;
  }

  const BlockEntries& block_;
  const Train<T>& state_;
  u64 fixed_;
  int looked_up_bits_;  // as many as hold the lowest few active ones
  std::vector<Weight> weights_;
  std::map<std::pair<int, u64>, Environment<T>> suffixes_;
};

}  // namespace

template <typename T>
Complex pauli_expectation(std::span<const SegmentView> segments, const Train<T>& state,
                          int threads) {
  const std::vector<BlockEntries> blocks = blocks_of(segments);
  const std::vector<Environment<T>> lefts = left_environments(state);
  std::vector<Complex> values(blocks.size());
  parallel_for(blocks.size(), threads, [&](std::size_t b, int /*worker*/) {
    const BlockEntries& block = blocks[b];
    for (int part = 0; part < 2; ++part) {
      if (!block.has_part(part)) continue;
      Complex own = BlockContraction<T>(block, part, state).value(lefts);
      // The transpose of a real operator has the conjugate expectation.
      if (block.x != 0) own += block.odd ? -std::conj(own) : std::conj(own);
      values[b] += part == 0 ? own : Complex(-own.imag(), own.real());
    }
  });
  return std::accumulate(values.begin(), values.end(), Complex{});
}

template Complex pauli_expectation(std::span<const SegmentView>, const Train<double>&, int);
template Complex pauli_expectation(std::span<const SegmentView>, const Train<Complex>&, int);

}  // namespace paulitrain
