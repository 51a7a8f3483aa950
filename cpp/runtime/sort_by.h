#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <utility>
#include <vector>

namespace paulitrain {

// Ascending by an integer key. Ties keep their order, so the result is the same with any library.
template <typename T, typename Key>
void sort_by(std::vector<T>& items, const Key& key) {
  std::vector<std::pair<std::uint64_t, std::size_t>> order(items.size());
  for (std::size_t i = 0; i < items.size(); ++i) order[i] = {key(items[i]), i};
  std::sort(order.begin(), order.end());
  std::vector<T> sorted;
  sorted.reserve(items.size());
  for (const auto& place : order) sorted.push_back(std::move(items[place.second]));
  items = std::move(sorted);
}

}  // namespace paulitrain
