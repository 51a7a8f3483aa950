#include "pauli/entries.h"

#include <algorithm>
#include <vector>

#include "pauli/block_entries.h"
#include "runtime/parallel.h"

namespace paulitrain {
namespace {

constexpr std::size_t kMaxTile = 32;

// Pairwise, so that the error grows with the logarithm of the length.
Complex signed_sum(u64 z, const u64* rows, const Complex* entries, std::size_t size) {
  if (size > 16) {
    const std::size_t half = size / 2;
    return signed_sum(z, rows, entries, half) +
           signed_sum(z, rows + half, entries + half, size - half);
  }
  Complex total = 0.0;
  for (std::size_t i = 0; i < size; ++i) total += parity_sign(z & rows[i]) * entries[i];
  return total;
}

// Adds one part of a block's entries to its diagonal.
void add_part(const BlockEntries& block, int num_qubits, int part, std::vector<double>& table,
              double* diagonal, std::size_t step) {
  table.resize(block.table_size());
  block.tabulate(part, table.data(), 1);
  const u64 idle = low_mask(num_qubits) & ~(block.active | block.fixed | top_bit(block.x));
  u64 rest = 0;
  do {
    u64 setting = 0;
    for (const double entry : table) {
      const u64 j = setting | rest | block.anchor;
      diagonal[j * step + part] += entry;
      if (block.x != 0) diagonal[(j ^ block.x) * step + part] += block.odd ? -entry : entry;
      setting = next_in_mask(setting, block.active);
    }
    rest = next_in_mask(rest, idle);
  } while (rest != 0);
}

// Tiles (row, column) and (row ^ column, column) exchange their items, through padded copies.
template <typename T>
void swap_tiles(T* data, std::size_t size, int threads) {
  const std::size_t tile = std::min(size, kMaxTile);
  parallel_for(size / tile, threads, [&](std::size_t task, int /*worker*/) {
    T copies[2][kMaxTile][kMaxTile + 1];
    for (std::size_t column = 0; column < size; column += tile) {
      const std::size_t rows[2] = {task * tile, (task * tile) ^ column};
      if (rows[1] < rows[0]) continue;
      for (int side = 0; side < 2; ++side) {
        for (std::size_t i = 0; i < tile; ++i) {
          std::copy_n(data + (rows[side] + i) * size + column, tile, copies[side][i]);
        }
      }
      for (int side = 0; side < 2; ++side) {
        for (std::size_t i = 0; i < tile; ++i) {
          T* to = data + (rows[side] + i) * size + column;
          for (std::size_t j = 0; j < tile; ++j) to[j] = copies[1 - side][i ^ j][j];
        }
      }
    }
  });
}

}  // namespace

Complex matrix_element(u64 x, u64 z, u64 j) {
  constexpr Complex kPowers[] = {{1, 0}, {0, -1}, {-1, 0}, {0, 1}};
  return kPowers[(count_ones(x & z) + 2 * parity(z & j)) & 3];
}

Complex partial_trace(u64 x, u64 z, const u64* rows, const Complex* entries, std::size_t size) {
  return matrix_element(x, z, 0) * signed_sum(z, rows, entries, size);
}

void add_diagonals(const SegmentView& segment, double* diagonals, bool is_complex, int threads) {
  // Blocks that share x are adjacent, and go to one task because they share a row.
  std::vector<std::size_t> starts;
  for (std::size_t b = 0; b < segment.num_blocks; ++b) {
    if (b == 0 || segment.blocks[b].x != segment.blocks[b - 1].x) starts.push_back(b);
  }
  starts.push_back(segment.num_blocks);
  std::vector<std::vector<double>> tables(threads);
  parallel_for(starts.size() - 1, threads, [&](std::size_t task, int worker) {
    for (std::size_t b = starts[task]; b < starts[task + 1]; ++b) {
      const BlockEntries block(segment, b);
      const int parts = is_complex ? 2 : 1;
      double* diagonal = diagonals + (block.x << segment.num_qubits) * parts;
      for (int part = 0; part < parts; ++part) {
        if (!block.has_part(part)) continue;
        add_part(block, segment.num_qubits, part, tables[worker], diagonal, parts);
      }
    }
  });
}

void diagonals_to_matrix(double* data, int num_qubits, bool is_complex, int threads) {
  const std::size_t size = std::size_t{1} << num_qubits;
  if (is_complex) {
    swap_tiles(reinterpret_cast<Complex*>(data), size, threads);
  } else {
    swap_tiles(data, size, threads);
  }
}

}  // namespace paulitrain
