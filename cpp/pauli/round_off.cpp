#include "pauli/round_off.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <vector>

#include "pauli/kernels.h"
#include "pauli/walsh.h"
#include "runtime/buffer.h"
#include "runtime/parallel.h"
#include "runtime/vectorized.h"

namespace paulitrain {
namespace {

constexpr std::size_t kTaskLength = std::size_t{1} << kCacheBits;
// A plane of 2^24 numbers or more is transformed back a quarter at a time, to save memory.
constexpr int kFoldFromBits = 24;
constexpr int kFoldedBits = 2;
// The change falls more slowly than the floor, so the floor falls by this many times the excess.
constexpr double kOvershoot = 4.0;

// The sum of `sizes(first, count)` over a plane, and the largest.
template <typename Measure>
Sizes measure(std::size_t size, int threads, const Measure& sizes) {
  if (size <= kTaskLength) return sizes(0, size);
  std::vector<Sizes> parts(size / kTaskLength);
  parallel_for(parts.size(), threads, [&](std::size_t task, int /*worker*/) {
    parts[task] = sizes(task * kTaskLength, kTaskLength);
  });
  return std::accumulate(parts.begin(), parts.end(), Sizes{}, joined);
}

// What is not above the floor in 2^Bits rows, `stride` apart, added up with the signs of one row
// of the Walsh matrix.
template <int Bits>
void fold_small(const double* rows, std::size_t stride, u64 part, double floor, std::size_t size,
                double* out) {
  double signs[1 << Bits];
  for (u64 row = 0; row >> Bits == 0; ++row) signs[row] = parity(row & part) != 0 ? -1.0 : 1.0;
  vectorized([=] {
    PAULITRAIN_SIMD_LOOP
    for (std::size_t i = 0; i < size; ++i) {
      double sum = 0.0;
      for (std::size_t row = 0; row >> Bits == 0; ++row) {
        const double value = rows[row * stride + i];
        sum += signs[row] * (std::abs(value) > floor ? 0.0 : value);
      }
      out[i] = sum;
    }
  });
}

// The largest entry of the transform of what is under the floor. It stops early past `limit`.
double largest_dropped(const double* plane, int bits, double floor, double limit,
                       Buffer<double>& scratch, int threads) {
  const int folded_bits = bits >= kFoldFromBits ? kFoldedBits : 0;
  const auto fold = folded_bits == 0 ? fold_small<0> : fold_small<kFoldedBits>;
  if (scratch.size() == 0) scratch = Buffer<double>(std::size_t{1} << (bits - folded_bits));
  double largest = 0.0;
  for (u64 step = 0; step >> folded_bits == 0 && largest <= limit; ++step) {
    // The small coefficients of a smooth function add up at an end, so the last part comes first
    // and the first part next.
    const u64 part = (step - 1) & low_mask(folded_bits);
    const auto fill = [&](std::size_t first, std::size_t size, double* to) {
      fold(plane + first, scratch.size(), part, floor, size, to);
    };
    const WalshJob job{fill, scratch.data(), bits - folded_bits, true};
    largest = std::max(largest, walsh_transforms({&job, 1}, threads)[0].output.greatest);
  }
  return largest;
}

}  // namespace

double harmless_floor(std::span<const double* const> planes, int bits, double floor, double allowed,
                      int threads) {
  // The inverse transform is the transform over 2^bits.
  const double limit = std::ldexp(allowed, bits);
  std::vector<Sizes> dropped(planes.size());
  Buffer<double> scratch;
  while (floor > 0.0) {
    for (std::size_t i = 0; i < planes.size(); ++i) {
      dropped[i] =
          measure(std::size_t{1} << bits, threads, [&](std::size_t first, std::size_t count) {
            return kernels().small_sizes(planes[i] + first, count, floor);
          });
    }
    // An absolute sum bounds its transform, and usually settles the matter without one.
    const Sizes all = std::accumulate(dropped.begin(), dropped.end(), Sizes{}, joined);
    double change = all.sum;
    for (std::size_t i = 0; i < planes.size() && change > limit; ++i) {
      if (dropped[i].sum == 0.0) continue;
      change += largest_dropped(planes[i], bits, floor, limit, scratch, threads) - dropped[i].sum;
    }
    if (change <= limit) break;
    floor = all.largest * (limit / change) / kOvershoot;
  }
  return floor;
}

void add_above(double* plane, double floor, const double* addend, double addend_floor,
               std::size_t size, int threads) {
  const auto above = [](double value, double least) { return std::abs(value) > least ? value : 0; };
  parallel_ranges(size, 4 * kTaskLength, threads, [&](std::size_t first, std::size_t stop) {
    vectorized([=] {
      if (addend == nullptr) {
        for (std::size_t i = first; i < stop; ++i) plane[i] = above(plane[i], floor);
        return;
      }
      for (std::size_t i = first; i < stop; ++i) {
        plane[i] = above(plane[i], floor) + above(addend[i], addend_floor);
      }
    });
  });
}

void Symmetry::include(u64 x, bool imaginary, bool odd, Sizes sizes) {
  double& own = imaginary == odd ? hermitian : anti_hermitian;
  // Off the main diagonal, an input is the sum or difference of two entries.
  own = std::max(own, x == 0 ? sizes.largest : 0.5 * sizes.largest);
}

void Symmetry::include(const Symmetry& other) {
  hermitian = std::max(hermitian, other.hermitian);
  anti_hermitian = std::max(anti_hermitian, other.anti_hermitian);
}

}  // namespace paulitrain
