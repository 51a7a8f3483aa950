#include "pauli/packing.h"

#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "runtime/radix_sort.h"

namespace paulitrain {

void SegmentBuilder::add(const BlockShape& shape, u64 key, Complex value) {
  if (value == 0.0) return;
  if (!std::isfinite(value.real()) || !std::isfinite(value.imag())) {
    throw std::overflow_error("a coefficient of the result is past the range of float64");
  }
  const u64 odd = shape.x != 0 ? key >> 63 : 0;
  const u64 index = key ^ (odd << 63);
  const bool new_block =
      blocks_.empty() || blocks_.back().x != shape.x || blocks_.back().odd != odd;
  if (new_block) {
    blocks_.push_back({shape.x, odd, shape.varying, shape.anchor, words_.size(), num_terms_});
    copies_ = u64{1} << std::min(63, count_ones(fixed_bits(blocks_.back(), num_qubits_)));
  }
  if (copies_ > low_mask(63) - num_terms_) throw_too_many_terms();
  if (new_block || words_.back().key != index >> 6)
    words_.push_back({index >> 6, 0, values_.size()});
  words_.back().mask |= u64{1} << (index & 63);
  // Adding zero turns -0.0 into 0.0.
  values_.emplace_back(value.real() + 0.0, value.imag() + 0.0);
  num_terms_ += copies_;
  is_complex_ = is_complex_ || value.imag() != 0.0;
}

Segment SegmentBuilder::finish() {
  blocks_.push_back({0, 0, 0, 0, words_.size(), num_terms_});
  const std::size_t width = is_complex_ ? 2 : 1;
  Buffer<double> values(width * values_.size());
  for (std::size_t i = 0; i < values_.size(); ++i) {
    values[width * i] = values_[i].real();
    if (is_complex_) values[2 * i + 1] = values_[i].imag();
  }
  return {Buffer<Block>(blocks_), Buffer<Word>(words_), std::move(values), is_complex_};
}

Segment pack_terms(const u64* x, const u64* z, const double* coeffs, bool is_complex,
                   std::size_t count, int num_qubits) {
  struct Item {
    u64 x;
    u64 key;
    std::size_t position;
  };
  const auto varying_of = [&](u64 own_x) { return low_mask(num_qubits) ^ top_bit(own_x); };
  std::vector<Item> items(count);
  for (std::size_t i = 0; i < count; ++i) {
    items[i] = {x[i], key_of(parity(x[i] & z[i]) != 0, extract(z[i], varying_of(x[i]))), i};
  }
  sort_by_key(items, [](const Item& item) { return item.key; });
  sort_by_key(items, [](const Item& item) { return item.x; });
  SegmentBuilder builder(num_qubits);
  for (std::size_t i = 0; i < count;) {
    const Item& first = items[i];
    Complex sum = 0.0;
    for (; i < count && items[i].x == first.x && items[i].key == first.key; ++i) {
      const std::size_t at = items[i].position;
      sum += is_complex ? Complex(coeffs[2 * at], coeffs[2 * at + 1]) : coeffs[at];
    }
    builder.add({first.x, varying_of(first.x), 0}, first.key, sum);
  }
  return builder.finish();
}

}  // namespace paulitrain
