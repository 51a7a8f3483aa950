#include "pauli/symplectic.h"

#include <algorithm>
#include <array>
#include <cstring>

#include "runtime/parallel.h"
#include "runtime/vectorized.h"

namespace paulitrain {
namespace {

constexpr auto kSpread = [] {
  std::array<std::array<std::uint8_t, 8>, 256> table{};
  for (int byte = 0; byte < 256; ++byte) {
    for (int bit = 0; bit < 8; ++bit) table[byte][bit] = (byte >> bit) & 1;
  }
  return table;
}();

// Writes eight bits at a time. What passes the end of a row is overwritten by the next.
void spread(std::span<const u64> masks, int num_qubits, std::uint8_t* out) {
  const std::uint8_t* const end = out + masks.size() * num_qubits;
  for (const u64 mask : masks) {
    for (int bit = 0; bit < num_qubits; bit += 8) {
      const auto& bits = kSpread[(mask >> bit) & 255];
      if (end - out >= bit + 8) {
        std::memcpy(out + bit, bits.data(), 8);
      } else {
        std::copy_n(bits.begin(), end - out - bit, out + bit);
      }
    }
    out += num_qubits;
  }
}

}  // namespace

void write_symplectic(std::span<const u64> x, std::span<const u64> z, int num_qubits,
                      Symplectic out, int threads) {
  constexpr std::size_t kTaskTerms = std::size_t{1} << 17;
  parallel_ranges(x.size(), kTaskTerms, threads, [&](std::size_t first, std::size_t stop) {
    spread(x.subspan(first, stop - first), num_qubits, out.x + first * num_qubits);
    spread(z.subspan(first, stop - first), num_qubits, out.z + first * num_qubits);
    vectorized([&] {
      for (std::size_t i = first; i < stop; ++i) out.phases[i] = count_ones(x[i] & z[i]) & 3;
    });
  });
}

}  // namespace paulitrain
