#include "pauli/table.h"

#include <algorithm>
#include <atomic>
#include <limits>
#include <vector>

#include "pauli/entries.h"
#include "pauli/kernels.h"
#include "pauli/walsh.h"
#include "runtime/buffer.h"
#include "runtime/parallel.h"

namespace paulitrain {
namespace {

constexpr std::size_t kPadding = 8;  // keeps scratch rows out of each other's cache sets
constexpr std::size_t kTaskEntries = std::size_t{1} << 14;

// Turns the XOR diagonals into rows of the table, `tile` of them at a time. fetch(matrix, scratch)
// brings them into the scratch.
template <typename Fetch>
bool transform_diagonals(const Batch& batch, std::size_t tile, bool transposed, double* out,
                         int threads, const Fetch& fetch) {
  const Kernels& table = kernels();
  const int bits = batch.first.num_qubits;
  const std::size_t size = std::size_t{1} << bits;
  const std::size_t stride = size + kPadding;
  const std::size_t parts = batch.first.is_complex ? 2 : 1;
  const std::size_t tiles = batch.count * (size / tile);
  const std::size_t per_task = std::max<std::size_t>(1, kTaskEntries / (tile * size));
  std::vector<Buffer<double>> scratch(threads);
  std::atomic<bool> is_finite{true};
  parallel_for((tiles + per_task - 1) / per_task, threads, [&](std::size_t task, int worker) {
    Buffer<double>& own = scratch[worker];
    if (own.size() == 0) {
      own = Buffer<double>(parts * tile * stride + tile);
      std::fill_n(own.data(), own.size(), 0.0);
    }
    double* const imag = parts == 2 ? own.data() + tile * stride : nullptr;
    for (std::size_t t = task * per_task; t < std::min(tiles, (task + 1) * per_task); ++t) {
      const std::size_t first_row = t * tile;
      const Diagonals diagonals{first_row & (size - 1), tile, stride, own.data(), imag};
      fetch(first_row >> bits, diagonals);
      for (std::size_t i = 0; i < tile; ++i) {
        const Planes row{own.data() + i * stride, imag != nullptr ? imag + i * stride : nullptr};
        double* to = out + 2 * (first_row + i) * size;
        for (std::size_t part = 0; part < parts; ++part) {
          double* plane = own.data() + (part * tile + i) * stride;
          Upcoming upcoming{to + part * size, to + (part + 1) * size};
          table.walsh_and_prefetch(plane, 0, bits, upcoming);
        }
        if (!table.write_row(row, diagonals.first_x + i, size, transposed, to)) is_finite = false;
      }
    }
  });
  return is_finite;
}

// First each entry moves to the row of its XOR diagonal. Then each row is transformed where it is.
bool transform_in_place(const Batch& batch, double* data, int threads) {
  const int bits = batch.first.num_qubits;
  const std::size_t size = std::size_t{1} << bits;
  const auto matrix = [&](std::size_t i) { return data + 2 * i * size * size; };
  const bool is_many = batch.count >= size;
  parallel_for(batch.count, is_many ? threads : 1, [&](std::size_t i, int /*worker*/) {
    diagonals_to_matrix(matrix(i), bits, true, is_many ? 1 : threads);
  });
  return transform_diagonals(batch, 1, false, data, threads, [&](std::size_t i, Diagonals row) {
    kernels().split_row(matrix(i) + 2 * row.first_x * size, size, row.real, row.imag);
  });
}

}  // namespace

bool coefficient_table(Batch batch, double* out, int threads) {
  DenseMatrix& first = batch.first;
  const std::size_t size = std::size_t{1} << first.num_qubits;
  threads = threads_for(4 * batch.count * size * size, threads);
  if (first.data == reinterpret_cast<const char*>(out)) {
    // Under this limit no sum of `size` entries overflows, so a failure leaves the input as it was.
    const double limit = std::numeric_limits<double>::max() / static_cast<double>(2 * size);
    if (!all_within(out, 2 * batch.count * size * size, limit, threads)) return false;
    // A smaller matrix is read whole before any of it is written.
    if (size > kMaxTile) return transform_in_place(batch, out, threads);
  }
  const bool transposed = read_along_memory(first);
  const std::size_t tile = size <= kMaxTile ? size : widest_tile(first);
  return transform_diagonals(batch, tile, transposed, out, threads,
                             [&](std::size_t i, const Diagonals& diagonals) {
                               DenseMatrix matrix = first;
                               matrix.data += static_cast<std::ptrdiff_t>(i) * batch.stride;
                               gather(matrix, diagonals);
                             });
}

}  // namespace paulitrain
