#include "pauli/block_entries.h"

#include <algorithm>
#include <cmath>

#include "pauli/walsh.h"
#include "runtime/buffer.h"
#include "runtime/parallel.h"
#include "runtime/vectorized.h"

namespace paulitrain {

BlockEntries::BlockEntries(const SegmentView& segment, std::size_t index) {
  const Block& block = segment.blocks[index];
  x = block.x;
  odd = block.odd != 0;
  fixed = fixed_bits(block, segment.num_qubits);
  anchor = block.anchor;
  varying_ = block.varying;
  copies_ = std::ldexp(1.0, count_ones(fixed));
  words_ = {segment.words + block.first_word, segment.words + (&block)[1].first_word};
  is_complex_ = segment.is_complex;
  values_ = segment.values + words_.front().first_value * (is_complex_ ? 2 : 1);
  num_values = ((&block)[1].first_term - block.first_term) >> count_ones(fixed);

  u64 keys = 0;
  u64 masks = 0;
  for (const Word& word : words_) {
    keys |= word.key;
    masks |= word.mask;
  }
  u64 indices = keys << 6;
  for (; masks != 0; masks &= masks - 1) indices |= lowest_position(masks);
  active = deposit(indices, varying_);
}

bool BlockEntries::has_part(int part) const {
  const int stored_part = odd ? 1 - part : part;
  if (!is_complex_) return stored_part == 0;
  for (std::size_t i = 0; i < num_values; ++i) {
    if (values_[2 * i + stored_part] != 0.0) return true;
  }
  return false;
}

double BlockEntries::tabulate(int part, double* table, int threads) const {
  std::fill_n(table, table_size(), 0.0);
  const u64 active_in_index = extract(active, varying_);
  const bool is_index = active_in_index == table_size() - 1;
  vectorized([&] {
    for_each_indexed([&](u64 index, Complex weight) {
      table[is_index ? index : extract(index, active_in_index)] = part_of(weight, part);
    });
  });
  return walsh_transform(table, count_ones(active), threads).sum;
}

std::vector<BlockEntries> blocks_of(std::span<const SegmentView> segments) {
  std::vector<BlockEntries> blocks;
  for (const SegmentView& segment : segments) {
    for (std::size_t b = 0; b < segment.num_blocks; ++b) blocks.emplace_back(segment, b);
  }
  return blocks;
}

bool has_complex_entries(std::span<const SegmentView> segments) {
  for (const SegmentView& segment : segments) {
    for (std::size_t b = 0; b < segment.num_blocks; ++b) {
      if (BlockEntries(segment, b).has_part(1)) return true;
    }
  }
  return false;
}

void read_entries(const BlockEntries& block, int part, std::span<const u64> columns, double* out,
                  int threads) {
  std::fill_n(out, columns.size(), 0.0);
  std::vector<std::size_t> inside;
  for (std::size_t i = 0; i < columns.size(); ++i) {
    if ((columns[i] & block.fixed) == block.anchor) inside.push_back(i);
  }
  // A table costs about as much for each of its entries as this many terms of a direct sum.
  constexpr double kTermsPerEntry = 4;
  // A table may be this many times longer than the values, which are in memory already.
  constexpr double kEntriesPerValue = 16;
  const double table_size = std::ldexp(1.0, count_ones(block.active));
  const auto values = static_cast<double>(block.num_values);
  const double direct = static_cast<double>(inside.size()) / kTermsPerEntry;
  if (table_size <= values * std::min(direct, kEntriesPerValue)) {
    const Buffer<double> table(block.table_size());
    block.tabulate(part, table.data(), threads);
    for (const std::size_t i : inside) out[i] = table[extract(columns[i], block.active)];
    return;
  }
  const int team = threads_for(inside.size() * block.num_values, threads);
  parallel_ranges(inside.size(), 256, team, [&](std::size_t first, std::size_t stop) {
    vectorized([&] {
      block.for_each_weight([&](u64 z, Complex weight) {
        for (std::size_t k = first; k < stop; ++k) {
          out[inside[k]] += part_of(weight, part) * parity_sign(z & columns[inside[k]]);
        }
      });
    });
  });
}

}  // namespace paulitrain
