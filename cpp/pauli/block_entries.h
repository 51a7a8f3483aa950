// One block of a packed sum, read as a matrix.
#pragma once

#include <complex>
#include <cstddef>
#include <span>
#include <vector>

#include "pauli/layout.h"

namespace paulitrain {

using Complex = std::complex<double>;

// 1 or -1, as `bits` has an even or odd number of ones.
static inline double parity_sign(u64 bits) { return 1.0 - 2.0 * parity(bits); }

// A part is 0 for the real one and 1 for the imaginary one.
static inline double part_of(Complex value, int part) {
  return part == 0 ? value.real() : value.imag();
}

// A stored value times this, and times i if the block is odd, is its weight.
static inline double weight_factor(u64 x, u64 z, bool odd, double copies) {
  return copies - 2.0 * copies * phase_flip(count_ones(x & z), odd);
}

// The indices that equal `anchor` on the bits of `fixed`.
struct Subcube {
  u64 fixed;
  u64 anchor;
};

// The smallest subcube that holds both.
static inline Subcube enclosing(Subcube a, Subcube b) {
  const u64 fixed = a.fixed & b.fixed & ~(a.anchor ^ b.anchor);
  return {fixed, a.anchor & fixed};
}

// For each j that has no pivot and equals `anchor` on the fixed bits, entry (j ^ x, j) is the sum
// of weight * parity_sign(z & j) over the stored values. Entry (j, j ^ x) is the same, negated if
// the block is odd. All others are zero.
class BlockEntries {
 public:
  BlockEntries(const SegmentView& segment, std::size_t index);

  u64 x;
  bool odd;
  u64 fixed;
  u64 anchor;
  u64 active = 0;  // the bits of j on which the entries depend
  std::size_t num_values;

  // Calls visit(z, weight) by ascending z.
  template <typename Visit>
  void for_each_weight(const Visit& visit) const {
    for_each_indexed([&](u64 index, Complex weight) { visit(deposit(index, varying_), weight); });
  }

  // Whether any weight has this part.
  [[nodiscard]] bool has_part(int part) const;

  [[nodiscard]] std::size_t table_size() const { return std::size_t{1} << count_ones(active); }

  // Writes one part of the entries, for each setting of the active bits. Returns the absolute sum
  // of that part of the weights.
  double tabulate(int part, double* table, int threads) const;

 private:
  template <typename Visit>
  void for_each_indexed(const Visit& visit) const {
    const u64 x_in_index = extract(x, varying_);
    const double* value = values_;
    for (const Word& word : words_) {
      for (u64 rest = word.mask; rest != 0; rest &= rest - 1, value += is_complex_ ? 2 : 1) {
        const u64 index = (word.key << 6) | lowest_position(rest);
        const double factor = weight_factor(x_in_index, index, odd, copies_);
        const double real = factor * value[0];
        const double imag = is_complex_ ? factor * value[1] : 0.0;
        visit(index, odd ? Complex(-imag, real) : Complex(real, imag));
      }
    }
  }

  u64 varying_;
  double copies_;
  std::span<const Word> words_;
  const double* values_;
  bool is_complex_;
};

std::vector<BlockEntries> blocks_of(std::span<const SegmentView> segments);

// Whether any entry has an imaginary part.
bool has_complex_entries(std::span<const SegmentView> segments);

// out[i] is one part of the block's entry (j ^ x, j), for j = columns[i], which has no pivot.
void read_entries(const BlockEntries& block, int part, std::span<const u64> columns, double* out,
                  int threads);

}  // namespace paulitrain
