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

// Writes eight bits of every row at a time, the highest first. What passes the end of a row is
// overwritten later, so only the last few rows need care.
void spread(std::span<const u64> masks, int num_qubits, std::uint8_t* out) {
  const std::size_t early = masks.size() - std::min<std::size_t>(masks.size(), 8);
  for (int bit = (num_qubits - 1) / 8 * 8; bit >= 0; bit -= 8) {
    for (std::size_t i = 0; i < early; ++i) {
      std::memcpy(out + i * num_qubits + bit, kSpread[(masks[i] >> bit) & 255].data(), 8);
    }
  }
  for (std::size_t i = early; i < masks.size(); ++i) {
    for (int bit = 0; bit < num_qubits; ++bit) out[i * num_qubits + bit] = (masks[i] >> bit) & 1;
  }
}

void count_ys(const u64* x, const u64* z, std::size_t count, std::uint8_t* out) {
  for (std::size_t i = 0; i < count; ++i) out[i] = count_ones(x[i] & z[i]) & 3;
}

}  // namespace

void write_symplectic(std::span<const u64> x, std::span<const u64> z, int num_qubits,
                      Symplectic out, int threads) {
  constexpr std::size_t kTaskTerms = std::size_t{1} << 17;
  parallel_ranges(x.size(), kTaskTerms, threads, [&](std::size_t first, std::size_t stop) {
    spread(x.subspan(first, stop - first), num_qubits, out.x + first * num_qubits);
    spread(z.subspan(first, stop - first), num_qubits, out.z + first * num_qubits);
    vectorized([&] { count_ys(&x[first], &z[first], stop - first, out.phases + first); });
  });
}

}  // namespace paulitrain
