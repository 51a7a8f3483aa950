#pragma once

#include <cstdint>
#include <span>

#include "pauli/bits.h"

namespace paulitrain {

// Qiskit's form of strings: a byte for each bit of x and of z, lowest first, and the Y count mod 4.
struct Symplectic {
  std::uint8_t* x;
  std::uint8_t* z;
  std::uint8_t* phases;
};

void write_symplectic(std::span<const u64> x, std::span<const u64> z, int num_qubits,
                      Symplectic out, int threads);

}  // namespace paulitrain
