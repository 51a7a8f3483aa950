// Powers of two carried along a sweep, so that no chain overflows or underflows.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <vector>

#include "train/core.h"

namespace paulitrain {

inline double largest_part(double value) { return std::abs(value); }
inline double largest_part(Complex value) {
  return std::max(std::abs(value.real()), std::abs(value.imag()));
}

inline double shifted(double value, std::int64_t exponent) {
  return std::ldexp(value, static_cast<int>(std::clamp<std::int64_t>(exponent, -4000, 4000)));
}
inline Complex shifted(Complex value, std::int64_t exponent) {
  return {shifted(value.real(), exponent), shifted(value.imag(), exponent)};
}

// Channel i of the current bond carries a factor 2^(common + offsets[i]). Each channel has its own
// because the summands of a sum can drift apart by more than the range of a double, and meet again.
// In ordinary trains all of them stay zero, and nothing is rescaled.
class BondScales {
 public:
  explicit BondScales(std::size_t size) : offsets_(size, 0) {}

  [[nodiscard]] std::int64_t common() const { return common_; }
  [[nodiscard]] std::int64_t of(std::size_t channel) const { return common_ + offsets_[channel]; }

  // Moves the scales from the core's right bond to its left one.
  template <typename T>
  void cross(Core<T>& core) {
    const std::vector<std::int64_t> right = std::move(offsets_);
    offsets_.assign(core.left, 0);
    if (std::all_of(right.begin(), right.end(), [](std::int64_t e) { return e == 0; })) {
      tame_rows(core.data);
      return;
    }
    for (std::size_t row = 0; row < core.left; ++row) {
      T* entries = core.data.data() + row * core.width();
      std::int64_t top = kEmpty;
      for (std::size_t i = 0; i < core.width(); ++i) {
        const std::int64_t scale = right[i % core.right];
        if (scale == kEmpty) entries[i] = T{};
        if (entries[i] != T{}) top = std::max(top, scale + std::ilogb(largest_part(entries[i])));
      }
      for (std::size_t i = 0; i < core.width(); ++i) {
        entries[i] = shifted(entries[i], right[i % core.right] - top);
      }
      offsets_[row] = top;
    }
    tame_rows(core.data);
  }

  // Rescales a matrix with one row per channel if any row is far from unit size.
  template <typename T>
  void tame_rows(std::vector<T>& matrix) {
    const std::size_t width = matrix.size() / offsets_.size();
    std::vector<std::int64_t> sizes(offsets_.size(), kEmpty);
    std::int64_t top = kEmpty;
    for (std::size_t row = 0; row < sizes.size(); ++row) {
      double largest = 0.0;
      for (std::size_t i = 0; i < width; ++i) {
        largest = std::max(largest, largest_part(matrix[row * width + i]));
      }
      if (largest != 0.0) sizes[row] = offsets_[row] + std::ilogb(largest);
      top = std::max(top, sizes[row]);
    }
    if (top == kEmpty || std::abs(top) <= kSlack) top = 0;
    common_ += top;
    for (std::size_t row = 0; row < sizes.size(); ++row) {
      if (sizes[row] == kEmpty) {
        offsets_[row] = kEmpty;
        continue;
      }
      const std::int64_t offset = sizes[row] - top < -kSlack ? sizes[row] - top : 0;
      const std::int64_t shift = offsets_[row] - top - offset;
      offsets_[row] = offset;
      for (std::size_t i = 0; shift != 0 && i < width; ++i) {
        matrix[row * width + i] = shifted(matrix[row * width + i], shift);
      }
    }
  }

 private:
  static constexpr std::int64_t kSlack = 100;
  // Marks a channel that carries nothing, so that what feeds it cannot set a scale.
  static constexpr std::int64_t kEmpty = std::numeric_limits<std::int64_t>::min() / 4;

  std::vector<std::int64_t> offsets_;
  std::int64_t common_ = 0;
};

}  // namespace paulitrain
