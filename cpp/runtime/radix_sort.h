#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <numeric>
#include <vector>

#include "runtime/parallel.h"

namespace paulitrain {

// A stable sort by a 64-bit key, a byte at a time. Bits in which no keys differ cost nothing.
template <typename T, typename Key>
void sort_by_key(std::vector<T>& items, const Key& key) {
  constexpr std::size_t kFewItems = 48;  // about where insertion stops being faster
  const auto before = [&](const T& a, const T& b) { return key(a) < key(b); };
  if (items.size() <= kFewItems) {
    for (std::size_t i = 1; i < items.size(); ++i) {
      const T item = items[i];
      std::size_t j = i;
      for (; j > 0 && before(item, items[j - 1]); --j) items[j] = items[j - 1];
      items[j] = item;
    }
    return;
  }
  if (std::is_sorted(items.begin(), items.end(), before)) return;
  std::uint64_t differing = 0;
  for (const T& item : items) differing |= key(item) ^ key(items[0]);
  std::vector<T> moved(items.size());
  while (differing != 0) {
    check_interrupt();
    const int shift = std::countr_zero(differing);
    differing &= ~(std::uint64_t{255} << shift);
    std::array<std::size_t, 256> next{};
    for (const T& item : items) ++next[(key(item) >> shift) & 255];
    std::exclusive_scan(next.begin(), next.end(), next.begin(), std::size_t{0});
    for (const T& item : items) moved[next[(key(item) >> shift) & 255]++] = item;
    items.swap(moved);
  }
}

}  // namespace paulitrain
