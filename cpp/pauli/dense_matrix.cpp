#include "pauli/dense_matrix.h"

#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <utility>

#include "pauli/kernels.h"

namespace paulitrain {
namespace {

constexpr std::size_t kRowsAhead = 64;  // how far reads are prefetched

template <typename T, int Parts = 1>
void convert_entries(const char* from, std::ptrdiff_t stride, std::size_t count, double* to) {
  for (std::size_t i = 0; i < count; ++i) {
    T entry[Parts];
    std::memcpy(entry, from + static_cast<std::ptrdiff_t>(i) * stride, sizeof entry);
    for (int part = 0; part < Parts; ++part) *to++ = static_cast<double>(entry[part]);
  }
}

const char* entry(const DenseMatrix& matrix, std::size_t row, std::size_t column) {
  return matrix.data + static_cast<std::ptrdiff_t>(row) * matrix.row_stride +
         static_cast<std::ptrdiff_t>(column) * matrix.column_stride;
}

// Skews the tile that starts in `column` into the start of `out`, and prefetches the one that
// starts in `later`.
void gather_tile(const DenseMatrix& matrix, std::size_t column, std::size_t later,
                 const Diagonals& out) {
  const Kernels& table = kernels();
  const bool direct = matrix.is_double && matrix.column_stride == (matrix.is_complex ? 16 : 8);
  double converted[kStripRows][2 * kMaxTile];
  for (std::size_t step = 0; step < out.count; step += kStripRows) {
    const std::size_t row = (column ^ out.first_x) + step;
    Strip strip{entry(matrix, row, column), matrix.row_stride, step, out.count, nullptr};
    if (!direct) {
      for (int i = 0; i < kStripRows; ++i) {
        matrix.read(entry(matrix, row + i, column), matrix.column_stride, out.count, converted[i]);
      }
      strip.data = reinterpret_cast<const char*>(converted);
      strip.row_stride = sizeof converted[0];
    } else if (later >> matrix.num_qubits == 0) {
      strip.next = entry(matrix, (later ^ out.first_x) + step, later);
    }
    table.skew(strip, out.real, out.imag, out.stride);
  }
}

Diagonals from_column(Diagonals out, std::size_t column) {
  out.real += column;
  if (out.imag != nullptr) out.imag += column;
  return out;
}

}  // namespace

EntryReader reader_for(char kind, std::size_t bytes) {
  const auto by_size = [&](EntryReader one, EntryReader two, EntryReader four, EntryReader eight) {
    const std::size_t size = bytes / (kind == 'c' ? 2 : 1);
    if (size <= 2) return size == 1 ? one : two;
    if (size == 4) return four;
    return size == 8 ? eight : nullptr;
  };
  switch (kind) {
    case 'i':
      return by_size(convert_entries<std::int8_t>, convert_entries<std::int16_t>,
                     convert_entries<std::int32_t>, convert_entries<std::int64_t>);
    case 'b':
    case 'u':
      return by_size(convert_entries<std::uint8_t>, convert_entries<std::uint16_t>,
                     convert_entries<std::uint32_t>, convert_entries<std::uint64_t>);
    case 'f':
      return by_size(nullptr, nullptr, convert_entries<float>, convert_entries<double>);
    case 'c':
      return by_size(nullptr, nullptr, convert_entries<float, 2>, convert_entries<double, 2>);
    default:
      return nullptr;
  }
}

bool read_along_memory(DenseMatrix& matrix) {
  const bool transposed = std::abs(matrix.row_stride) < std::abs(matrix.column_stride);
  if (transposed) std::swap(matrix.row_stride, matrix.column_stride);
  return transposed;
}

void gather(const DenseMatrix& matrix, const Diagonals& out) {
  const std::size_t size = std::size_t{1} << matrix.num_qubits;
  if (size >= kStripRows) {
    for (std::size_t column = 0; column < size; column += out.count) {
      gather_tile(matrix, column, column + kRowsAhead, from_column(out, column));
    }
    return;
  }
  for (std::size_t row = 0; row < size; ++row) {
    for (std::size_t column = 0; column < size; ++column) {
      double parts[2] = {};
      matrix.read(entry(matrix, row, column), 0, 1, parts);
      out.real[(row ^ column) * out.stride + column] = parts[0];
      if (out.imag != nullptr) out.imag[(row ^ column) * out.stride + column] = parts[1];
    }
  }
}

bool gather_half(const DenseMatrix& matrix, const Diagonals& out) {
  const std::size_t half = std::size_t{1} << (matrix.num_qubits - 1);
  const u64 below = top_bit(out.first_x) - 1;
  const auto column_of = [&](std::size_t i) { return i + (i & ~below); };
  alignas(64) double tile[2][kMaxTile * kMaxTile];
  const Diagonals mirror{out.first_x, out.count, out.count, tile[0],
                         out.imag != nullptr ? tile[1] : nullptr};
  for (std::size_t i = 0; i < half; i += out.count) {
    const std::size_t later = column_of(i + kRowsAhead / 2);
    const Diagonals own = from_column(out, i);
    gather_tile(matrix, column_of(i), later, own);
    gather_tile(matrix, column_of(i) ^ out.first_x, later ^ out.first_x, mirror);
    if (!kernels().mirrors(own.real, own.stride, tile[0], out.count, 1.0)) return false;
    if (own.imag != nullptr && !kernels().mirrors(own.imag, own.stride, tile[1], out.count, -1.0)) {
      return false;
    }
  }
  return true;
}

}  // namespace paulitrain
