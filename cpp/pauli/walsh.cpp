#include "pauli/walsh.h"

#include <algorithm>
#include <atomic>
#include <cmath>
#include <limits>
#include <numeric>
#include <vector>

#include "pauli/kernels.h"
#include "runtime/buffer.h"
#include "runtime/parallel.h"
#include "runtime/prefetch.h"
#include "runtime/vectorized.h"

namespace paulitrain {
namespace {

constexpr int kTileBits = 15;
constexpr int kMaxRowBits = 8;

// Butterflies on `row_bits` index bits from `first_bit` up, three at a time. Rows that far apart
// collide in the cache, so between the first and the last step a few columns are held in a tile.
// Returns the smallest size in the result.
double transform_rows(double* data, int bits, int first_bit, int row_bits, int threads) {
  constexpr std::size_t kPadding = 8;
  const int column_bits = kTileBits - row_bits;
  const u64 outer = low_mask(bits) & ~low_mask(column_bits) & ~(low_mask(row_bits) << first_bit);
  const std::size_t width = std::size_t{1} << column_bits;
  std::vector<Buffer<double>> tiles(threads);
  std::vector<double> smallest(std::size_t{1} << (bits - kTileBits), HUGE_VAL);
  parallel_for(smallest.size(), threads, [&](std::size_t task, int worker) {
    if (tiles[worker].size() == 0) tiles[worker] = Buffer<double>((width + kPadding) << row_bits);
    const Rows home{data + deposit(task, outer), std::size_t{1} << first_bit};
    const Rows tile{tiles[worker].data(), width + kPadding};
    for (int bit = 0; bit < row_bits; bit += 3) {
      const int step = std::min(3, row_bits - bit);
      const bool is_last = bit + step == row_bits;
      const u64 others = low_mask(row_bits) & ~(low_mask(step) << bit);
      u64 row = 0;
      do {
        const auto own = [&](Rows all) {
          return Rows{all.data + row * all.stride, all.stride << bit};
        };
        const double least = kernels().walsh_rows(own(bit == 0 ? home : tile),
                                                  own(is_last ? home : tile), step, width);
        if (is_last) smallest[task] = std::min(smallest[task], least);
        row = next_in_mask(row, others);
      } while (row != 0);
    }
  });
  return *std::min_element(smallest.begin(), smallest.end());
}

// fill(piece, first, size) writes the input, unless it is there already.
template <typename Fill>
Transformed transform(double* data, int bits, int threads, const Fill& fill) {
  const int low_bits = std::min(bits, kCacheBits);
  const std::size_t length = std::size_t{1} << low_bits;
  std::vector<Sizes> sizes(std::size_t{1} << (bits - low_bits));
  // Long tasks keep two threads from faulting in the same huge page.
  const std::size_t per_task = std::clamp<std::size_t>(sizes.size() / 8, 1, 4);
  parallel_ranges(sizes.size(), per_task, threads, [&](std::size_t first, std::size_t stop) {
    for (std::size_t i = first; i < stop; ++i) {
      double* piece = data + i * length;
      fill(piece, i * length, length);
      sizes[i] = kernels().sizes(piece, length);
      if (sizes[i].sum != 0.0) kernels().walsh(piece, 0, low_bits);
    }
  });
  const Sizes total = std::accumulate(sizes.begin(), sizes.end(), Sizes{}, joined);
  double smallest = 0.0;
  for (int bit = low_bits; bit < bits && total.sum != 0.0;) {
    const int passes = (bits - bit + kMaxRowBits - 1) / kMaxRowBits;
    const int row_bits = (bits - bit + passes - 1) / passes;
    smallest = transform_rows(data, bits, bit, row_bits, threads);
    bit += row_bits;
  }
  return {total, smallest};
}

void add_scaled(Scaled input, bool is_first, std::ptrdiff_t size, double* out) {
  constexpr std::ptrdiff_t kLine = 8;
  constexpr std::ptrdiff_t kLinesAhead = 128;
  const auto add = [&](std::ptrdiff_t stride, std::ptrdiff_t start, std::ptrdiff_t count) {
    for (std::ptrdiff_t i = start; i < start + count; ++i) {
      const double value = input.factor * input.data[i * stride];
      out[i] = is_first ? value : out[i] + value;
    }
  };
  if (size < kLine) return add(input.stride, 0, size);
  const std::ptrdiff_t per_line = kLine / std::clamp<std::ptrdiff_t>(input.stride, 1, kLine);
  for (std::ptrdiff_t start = 0; start < size; start += kLine) {
    for (std::ptrdiff_t i = start; i < start + kLine; i += per_line) {
      prefetch(input.data + std::min(size - 1, i + kLinesAhead * per_line) * input.stride);
    }
    // A constant stride lets the compiler use whole vectors.
    input.stride == 1 ? add(1, start, kLine) : add(input.stride, start, kLine);
  }
}

}  // namespace

Sizes walsh_transform(double* data, int bits, int threads) {
  return transform(data, bits, threads, [](double*, std::size_t, std::size_t) {}).input;
}

Transformed walsh_transform(std::span<const Scaled> inputs, double* out, int bits, int threads) {
  return transform(out, bits, threads, [&](double* piece, std::size_t first, std::size_t size) {
    for (const Scaled& input : inputs) {
      const Scaled own{input.data + static_cast<std::ptrdiff_t>(first) * input.stride, input.stride,
                       input.factor};
      const bool is_first = &input == inputs.data();
      vectorized([&] { add_scaled(own, is_first, static_cast<std::ptrdiff_t>(size), piece); });
    }
  });
}

bool all_within(const double* data, std::size_t size, double limit, int threads) {
  std::atomic<bool> is_within{true};
  parallel_ranges(size, std::size_t{4} << kCacheBits, threads,
                  [&](std::size_t first, std::size_t stop) {
                    const Sizes sizes = kernels().sizes(data + first, stop - first);
                    if (std::isnan(sizes.sum) || sizes.largest > limit) is_within = false;
                  });
  return is_within;
}

bool all_finite(const double* data, std::size_t size, int threads) {
  return all_within(data, size, std::numeric_limits<double>::max(), threads);
}

}  // namespace paulitrain
