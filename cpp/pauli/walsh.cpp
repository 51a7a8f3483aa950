#include "pauli/walsh.h"

#include <algorithm>
#include <cstring>
#include <numeric>
#include <vector>

#include "pauli/kernels.h"
#include "runtime/buffer.h"
#include "runtime/parallel.h"

namespace paulitrain {
namespace {

constexpr int kTileBits = 15;
constexpr int kMaxRowBits = 8;

// Butterflies on `row_bits` index bits from `first_bit` up. Rows that far apart collide in the
// cache, so each task works on a contiguous copy of a few columns.
void transform_rows(double* data, int bits, int first_bit, int row_bits, int threads) {
  const int column_bits = kTileBits - row_bits;
  const u64 outer = low_mask(bits) & ~low_mask(column_bits) & ~(low_mask(row_bits) << first_bit);
  const std::size_t bytes = sizeof(double) << column_bits;
  const std::size_t rows = std::size_t{1} << row_bits;
  std::vector<Buffer<double>> tiles(threads);
  parallel_for(std::size_t{1} << (bits - kTileBits), threads, [&](std::size_t task, int worker) {
    if (tiles[worker].size() == 0) tiles[worker] = Buffer<double>(std::size_t{1} << kTileBits);
    double* tile = tiles[worker].data();
    double* corner = data + deposit(task, outer);
    for (std::size_t row = 0; row < rows; ++row) {
      std::memcpy(tile + (row << column_bits), corner + (row << first_bit), bytes);
    }
    kernels().walsh(tile, column_bits, kTileBits);
    for (std::size_t row = 0; row < rows; ++row) {
      std::memcpy(corner + (row << first_bit), tile + (row << column_bits), bytes);
    }
  });
}

}  // namespace

Sizes walsh_transform(double* data, int bits, int threads) {
  const int low_bits = std::min(bits, kCacheBits);
  std::vector<Sizes> sizes(std::size_t{1} << (bits - low_bits));
  parallel_for(sizes.size(), threads, [&](std::size_t task, int /*worker*/) {
    double* piece = data + (task << low_bits);
    sizes[task] = kernels().sizes(piece, std::size_t{1} << low_bits);
    kernels().walsh(piece, 0, low_bits);
  });
  for (int bit = low_bits; bit < bits;) {
    const int passes = (bits - bit + kMaxRowBits - 1) / kMaxRowBits;
    const int row_bits = (bits - bit + passes - 1) / passes;
    transform_rows(data, bits, bit, row_bits, threads);
    bit += row_bits;
  }
  return std::accumulate(sizes.begin(), sizes.end(), Sizes{}, joined);
}

}  // namespace paulitrain
