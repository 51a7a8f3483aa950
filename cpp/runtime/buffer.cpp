#include "runtime/buffer.h"

#include <cstdlib>
#include <new>

#ifdef _WIN32
#include <malloc.h>
#else
#include <sys/mman.h>
#endif

namespace paulitrain {

void* allocate_aligned(std::size_t bytes) {
  constexpr std::size_t kLine = 64;
  void* memory = nullptr;
#ifdef _WIN32
  memory = _aligned_malloc(bytes + 1, kLine);
#else
  constexpr std::size_t kHugePage = std::size_t{1} << 21;
  const bool huge = bytes >= kHugePage;
  if (posix_memalign(&memory, huge ? kHugePage : kLine, bytes + 1) != 0) memory = nullptr;
#ifdef MADV_HUGEPAGE
  if (huge && memory != nullptr) madvise(memory, bytes, MADV_HUGEPAGE);
#endif
#endif
  if (memory == nullptr) throw std::bad_alloc();
  return memory;
}

void free_aligned(void* memory) {
#ifdef _WIN32
  _aligned_free(memory);
#else
  std::free(memory);
#endif
}

}  // namespace paulitrain
