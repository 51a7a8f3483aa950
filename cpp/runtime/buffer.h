#pragma once

#include <algorithm>
#include <cstddef>
#include <cstring>
#include <memory>
#include <span>

namespace paulitrain {

// Uninitialised memory on a cache-line boundary. Large requests ask for huge pages, and cost
// nothing until they are touched, so callers may reserve an upper bound.
void* allocate_aligned(std::size_t bytes);
void free_aligned(void* memory);

template <typename T>
class Buffer {
 public:
  Buffer() = default;
  explicit Buffer(std::size_t size)
      : data_(static_cast<T*>(allocate_aligned(size * sizeof(T)))), size_(size) {}
  explicit Buffer(std::span<const T> items) : Buffer(items.size()) {
    std::copy(items.begin(), items.end(), data());
  }

  [[nodiscard]] T* data() const { return data_.get(); }
  [[nodiscard]] std::size_t size() const { return size_; }
  T& operator[](std::size_t index) const { return data_.get()[index]; }
  T* release() { return data_.release(); }

  // Keeps the first `size` items, and moves them if that frees nearly all of the reservation.
  void shrink(std::size_t size) {
    if (size < size_ / 16) {
      Buffer smaller(size);
      std::memcpy(smaller.data(), data(), size * sizeof(T));
      data_ = std::move(smaller.data_);
    }
    size_ = size;
  }

 private:
  struct Free {
    void operator()(T* memory) const { free_aligned(memory); }
  };
  std::unique_ptr<T, Free> data_;
  std::size_t size_ = 0;
};

}  // namespace paulitrain
