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
#include "runtime/vectorized.h"

namespace paulitrain {
namespace {

constexpr int kTileBits = 15;
constexpr int kMaxRowBits = 8;
// So many numbers fit in L2 beside their inputs, in a core's share of L3, and in a huge page.
constexpr int kPieceBits = 15;
constexpr int kChunkBits = 20;
constexpr int kPageBits = 18;

Extremes widened(Extremes a, Extremes b) {
  return {std::min(a.least, b.least), std::max(a.greatest, b.greatest)};
}

// Butterflies on `row_bits` index bits from `first_bit` up, three at a time. Rows that far apart
// collide in the cache, so between the first and the last step a few columns are kept in a tile.
Extremes transform_rows(const WalshJob& job, int first_bit, int row_bits, int threads) {
  constexpr std::size_t kPadding = 8;
  constexpr Extremes kOfNothing{HUGE_VAL, 0.0};
  const int column_bits = kTileBits - row_bits;
  const u64 outer =
      low_mask(job.bits) & ~low_mask(column_bits) & ~(low_mask(row_bits) << first_bit);
  const std::size_t width = std::size_t{1} << column_bits;
  const bool writes_back = !job.needs_only_extremes || first_bit + row_bits < job.bits;
  std::vector<Buffer<double>> tiles(threads);
  std::vector<Extremes> extremes(std::size_t{1} << (job.bits - kTileBits), kOfNothing);
  parallel_for(extremes.size(), threads, [&](std::size_t task, int worker) {
    if (tiles[worker].size() == 0) tiles[worker] = Buffer<double>((width + kPadding) << row_bits);
    const Rows home{job.out + deposit(task, outer), std::size_t{1} << first_bit};
    const Rows tile{tiles[worker].data(), width + kPadding};
    for (int bit = 0; bit < row_bits; bit += 3) {
      const int step = std::min(3, row_bits - bit);
      const bool is_last = bit + step == row_bits;
      const u64 others = low_mask(row_bits) & ~(low_mask(step) << bit);
      u64 row = 0;
      do {
        const auto group = [&](Rows all) {
          return Rows{all.data + row * all.stride, all.stride << bit};
        };
        const Rows from = group(bit == 0 ? home : tile);
        const Rows to = group(is_last && writes_back ? home : tile);
        const Extremes found = kernels().walsh_rows(from, to, step, width);
        if (is_last) extremes[task] = widened(extremes[task], found);
        row = next_in_mask(row, others);
      } while (row != 0);
    }
  });
  return std::accumulate(extremes.begin(), extremes.end(), kOfNothing, widened);
}

// The first pass over memory, for chunk number `chunk` of 2^high_bits. It does all the other bits:
// those within a piece while that is in L2, and then the rest while the chunk is in L3.
void transform_chunk(std::span<const WalshJob> jobs, std::size_t chunk, int high_bits,
                     int middle_bits, Sizes* sizes) {
  for (std::size_t piece = chunk << middle_bits; piece >> middle_bits == chunk; ++piece) {
    for (std::size_t i = 0; i < jobs.size(); ++i) {
      const int low_bits = jobs[i].bits - high_bits - middle_bits;
      double* data = jobs[i].out + (piece << low_bits);
      if (jobs[i].fill) jobs[i].fill(piece << low_bits, std::size_t{1} << low_bits, data);
      const Sizes found = kernels().sizes(data, std::size_t{1} << low_bits);
      if (found.sum != 0.0) kernels().walsh(data, 0, low_bits);
      sizes[i] = joined(sizes[i], found);
    }
  }
  for (std::size_t i = 0; i < jobs.size() && middle_bits != 0; ++i) {
    const int bits = jobs[i].bits - high_bits;
    if (sizes[i].sum != 0.0)
      kernels().walsh(jobs[i].out + (chunk << bits), bits - middle_bits, bits);
  }
}

}  // namespace

std::vector<Transformed> walsh_transforms(std::span<const WalshJob> jobs, int threads) {
  const int most = std::ranges::max(jobs, {}, &WalshJob::bits).bits;
  const int high_bits = std::max(std::clamp(most - kCacheBits, 0, kMaxRowBits), most - kChunkBits);
  const int middle_bits = high_bits == 0 ? 0 : std::max(0, most - high_bits - kPieceBits);
  const std::size_t chunks = std::size_t{1} << high_bits;
  std::vector<Sizes> sizes(chunks * jobs.size());
  // Long tasks keep two threads from faulting in the same huge page.
  const std::size_t per_page = std::size_t{1} << std::max(0, kPageBits - (most - high_bits));
  const std::size_t per_task = std::clamp<std::size_t>(chunks / 4 / threads, 1, per_page);
  parallel_ranges(chunks, per_task, threads, [&](std::size_t first, std::size_t stop) {
    for (std::size_t chunk = first; chunk < stop; ++chunk) {
      transform_chunk(jobs, chunk, high_bits, middle_bits, &sizes[chunk * jobs.size()]);
    }
  });
  std::vector<Transformed> results(jobs.size());
  for (std::size_t i = 0; i < sizes.size(); ++i) {
    Sizes& total = results[i % jobs.size()].input;
    total = joined(total, sizes[i]);
  }
  for (std::size_t i = 0; i < jobs.size(); ++i) {
    const int bits = jobs[i].bits;
    if (high_bits == 0) {
      results[i].output = {0.0, kernels().sizes(jobs[i].out, std::size_t{1} << bits).largest};
    }
    for (int bit = bits - high_bits; bit < bits && results[i].input.sum != 0.0;) {
      const int passes = (bits - bit + kMaxRowBits - 1) / kMaxRowBits;
      const int row_bits = (bits - bit + passes - 1) / passes;
      results[i].output = transform_rows(jobs[i], bit, row_bits, threads);
      bit += row_bits;
    }
  }
  return results;
}

Sizes walsh_transform(double* data, int bits, int threads) {
  const WalshJob job{{}, data, bits};
  return walsh_transforms({&job, 1}, threads)[0].input;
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

double least_if_finite(const double* data, std::size_t size) {
  double result = 0.0;
  vectorized([&] {
    double least = HUGE_VAL;
    double zero = 0.0;  // NaN after any number that is not finite
#pragma omp simd reduction(min : least) reduction(+ : zero)
    for (std::size_t i = 0; i < size; ++i) {
      least = data[i] < least ? data[i] : least;
      zero += 0.0 * data[i];
    }
    result = least + zero;
  });
  return result;
}

bool all_finite(const double* data, std::size_t size, int threads) {
  return all_within(data, size, std::numeric_limits<double>::max(), threads);
}

}  // namespace paulitrain
