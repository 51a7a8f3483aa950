#include "pauli/entries.h"

#include <algorithm>
#include <vector>

#include "pauli/kernels.h"
#include "runtime/parallel.h"

namespace paulitrain {
namespace {

using Complex = std::complex<double>;

constexpr std::size_t kMaxTile = 32;

// Pairwise, so that the error grows with the logarithm of the length.
Complex signed_sum(u64 z, const u64* rows, const Complex* entries, std::size_t size) {
  if (size > 16) {
    const std::size_t half = size / 2;
    return signed_sum(z, rows, entries, half) +
           signed_sum(z, rows + half, entries + half, size - half);
  }
  Complex total = 0.0;
  for (std::size_t i = 0; i < size; ++i) total += (1.0 - 2.0 * parity(z & rows[i])) * entries[i];
  return total;
}

// Adds one part (0 real, 1 imaginary) of a block's values to its diagonal.
void add_part(const SegmentView& segment, const Block& block, int part, std::vector<double>& plane,
              double* diagonal, bool is_complex) {
  // Undoing the phase -i of an odd block exchanges the parts.
  const bool odd = block.odd != 0;
  const int target = odd ? 1 - part : part;
  if (target == 1 && !is_complex) return;
  const int bits = count_ones(block.varying);
  const u64 x = extract(block.x, block.varying);
  const std::size_t width = segment.is_complex ? 2 : 1;
  const double copies =
      static_cast<double>(u64{1} << count_ones(fixed_bits(block, segment.num_qubits)));
  const double scale = odd && part == 1 ? -copies : copies;
  plane.assign(std::size_t{1} << bits, 0.0);
  for (u64 w = block.first_word; w < (&block)[1].first_word; ++w) {
    const Word& word = segment.words[w];
    const double* value = segment.values + word.first_value * width + part;
    for (u64 rest = word.mask; rest != 0; rest &= rest - 1, value += width) {
      const u64 index = (word.key << 6) | lowest_position(rest);
      plane[index] = (scale - 2.0 * scale * phase_flip(count_ones(index & x), odd)) * *value;
    }
  }
  kernels().walsh(plane.data(), 0, bits);
  const std::size_t step = is_complex ? 2 : 1;
  u64 spread = 0;
  for (const double entry : plane) {
    const u64 j = spread | block.anchor;
    diagonal[j * step + target] += entry;
    if (block.x != 0) diagonal[(j ^ block.x) * step + target] += odd ? -entry : entry;
    spread = next_in_mask(spread, block.varying);
  }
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
  std::vector<std::vector<double>> planes(threads);
  parallel_for(starts.size() - 1, threads, [&](std::size_t task, int worker) {
    for (std::size_t b = starts[task]; b < starts[task + 1]; ++b) {
      const Block& block = segment.blocks[b];
      double* diagonal = diagonals + (block.x << segment.num_qubits) * (is_complex ? 2 : 1);
      for (int part = 0; part < (segment.is_complex ? 2 : 1); ++part) {
        add_part(segment, block, part, planes[worker], diagonal, is_complex);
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
