// From values in any order to the packed form.
#pragma once

#include <cstddef>
#include <vector>

#include "pauli/block_entries.h"
#include "pauli/segment.h"

namespace paulitrain {

// What the even and the odd block of one x share. See Block.
struct BlockShape {
  u64 x;
  u64 varying;
  u64 anchor;
};

// Orders the values of one x. An odd block has a pivot, which leaves the top bit of its index free.
static inline u64 key_of(bool odd, u64 index) { return (u64{odd} << 63) | index; }

// Builds a segment one value at a time, by ascending x and key.
class SegmentBuilder {
 public:
  explicit SegmentBuilder(int num_qubits) : num_qubits_(num_qubits) {}

  // A zero is skipped.
  void add(const BlockShape& shape, u64 key, Complex value);

  // The values are real unless one has an imaginary part.
  Segment finish();

 private:
  int num_qubits_;
  std::vector<Block> blocks_;
  std::vector<Word> words_;
  std::vector<Complex> values_;
  u64 num_terms_ = 0;
  u64 copies_ = 1;
  bool is_complex_ = false;
};

// Packs terms, each as a value of its own. Repeats are summed from left to right.
Segment pack_terms(const u64* x, const u64* z, const double* coeffs, bool is_complex,
                   std::size_t count, int num_qubits);

}  // namespace paulitrain
