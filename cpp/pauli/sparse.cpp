#include "pauli/sparse.h"

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <stdexcept>

#include "pauli/kernels.h"
#include "pauli/walsh.h"
#include "runtime/parallel.h"

namespace paulitrain {
namespace {

constexpr std::size_t kTaskLength = std::size_t{1} << 18;

// An open-addressed table from x. It is looked up once per entry, and std::unordered_map would
// spend most of the decomposition dividing.
template <typename Value>
class XorTable {
 public:
  struct Slot {
    u64 x = kFree;
    Value value{};
  };
  static constexpr u64 kFree = ~u64{0};

  // The slot that holds x, or the free one where it would go.
  Slot& find(u64 x) {
    std::size_t at = (x * 0x9E3779B97F4A7C15ULL) >> shift_;
    while (slots_[at].x != x && slots_[at].x != kFree) at = (at + 1) & (slots_.size() - 1);
    return slots_[at];
  }

  void insert(u64 x, const Value& value) {
    find(x) = {x, value};
    if (4 * ++used_ <= slots_.size()) return;
    std::vector<Slot> old(2 * slots_.size());
    old.swap(slots_);
    --shift_;
    for (const Slot& slot : old) {
      if (slot.x != kFree) find(slot.x) = slot;
    }
  }

  [[nodiscard]] const std::vector<Slot>& slots() const { return slots_; }

 private:
  std::vector<Slot> slots_ = std::vector<Slot>(1024);
  int shift_ = 64 - 10;
  std::size_t used_ = 0;
};

// Calls visit(worker, x, column, entry) for each nonzero entry.
template <typename Index, typename Visit>
void for_each_entry(const SparseMatrix<Index>& matrix, int threads, const Visit& visit) {
  const u64 num_rows = u64{1} << matrix.num_qubits;
  const std::size_t tasks = (matrix.size + kTaskLength - 1) / kTaskLength;
  parallel_for(tasks, threads, [&](std::size_t task, int worker) {
    const SparseMatrix<Index> m = matrix;
    const std::size_t start = task * kTaskLength;
    const std::size_t stop = std::min(m.size, start + kTaskLength);
    u64 row = 0;
    if (m.compressed) {
      row = std::upper_bound(m.rows + 1, m.rows + num_rows, static_cast<Index>(start)) - m.rows - 1;
    }
    for (std::size_t k = start; k < stop; ++k) {
      if (m.compressed) {
        while (row < num_rows && static_cast<std::size_t>(m.rows[row + 1]) <= k) ++row;
      } else {
        row = static_cast<u64>(m.rows[k]);
      }
      const auto column = static_cast<u64>(m.columns[k]);
      if ((row | column) >= num_rows) {
        throw std::invalid_argument("operator has a sparse index outside its shape");
      }
      const double* entry = m.values + (m.is_complex ? 2 * k : k);
      if (entry[0] == 0.0 && (!m.is_complex || entry[1] == 0.0)) continue;
      visit(worker, row ^ column, m.transposed ? row : column, entry);
    }
  });
}

// The bits that some j has, and that every j has.
struct BitRange {
  u64 some;
  u64 every;
};

void widen(XorTable<BitRange>& table, u64 x, BitRange range) {
  auto& slot = table.find(x);
  if (slot.x != x) {
    table.insert(x, range);
    return;
  }
  slot.value.some |= range.some;
  slot.value.every &= range.every;
}

// Where a diagonal's planes are: real parts of j and of j ^ x, then the imaginary parts.
struct Place {
  double* planes;
  std::size_t length;
  u64 varying;
  u64 pivot;
  // Banded matrices vary in at most two runs of bits, which two shifts extract.
  bool two_runs;
  u64 low_run;
  int low_shift;
  int high_shift;

  Place() = default;
  Place(const Diagonal& diagonal, double* start)
      : planes(start),
        length(std::size_t{1} << count_ones(diagonal.varying)),
        varying(diagonal.varying),
        pivot(top_bit(diagonal.x)),
        low_run(lowest_run(varying)) {
    const u64 rest = varying ^ low_run;
    two_runs = rest == lowest_run(rest);
    low_shift = low_run != 0 ? lowest_position(low_run) : 0;
    high_shift = rest != 0 ? lowest_position(rest) - count_ones(low_run) : 0;
  }

  [[nodiscard]] std::size_t sides() const { return pivot != 0 ? 2 : 1; }
  [[nodiscard]] double* plane(std::size_t part, std::size_t side) const {
    return planes + (part * sides() + side) * length;
  }
  [[nodiscard]] std::size_t index(u64 j) const {
    if (!two_runs) return extract(j, varying);
    return ((j & low_run) >> low_shift) | ((j & (varying ^ low_run)) >> high_shift);
  }
};

// Turns the two sides into their sum and difference. Returns whether each has a nonzero entry.
std::pair<bool, bool> fold_sides(double* first, double* second, std::size_t length, int threads) {
  std::vector<double> sums(2 * ((length + 4095) / 4096));
  const std::size_t tasks = (length + kTaskLength - 1) / kTaskLength;
  parallel_for(tasks, threads, [&](std::size_t task, int /*worker*/) {
    const std::size_t stop = std::min(length, (task + 1) * kTaskLength);
    for (std::size_t start = task * kTaskLength; start < stop; start += 4096) {
      const std::size_t count = std::min<std::size_t>(4096, length);
      for (std::size_t i = start; i < start + count; ++i) {
        const double a = first[i];
        first[i] = a + second[i];
        second[i] = a - second[i];
      }
      sums[start / 4096] = kernels().sizes(first + start, count).sum;
      sums[sums.size() / 2 + start / 4096] = kernels().sizes(second + start, count).sum;
    }
  });
  const auto middle = sums.begin() + static_cast<std::ptrdiff_t>(sums.size() / 2);
  const auto nonzero = [](double sum) { return sum != 0.0; };
  return {std::any_of(sums.begin(), middle, nonzero), std::any_of(middle, sums.end(), nonzero)};
}

// Fills in the diagonal's even and odd block.
Symmetry transform_diagonal(const Diagonal& diagonal, const Place& place, bool is_complex,
                            bool denoise, int threads, TransformedBlock* blocks) {
  const int bits = count_ones(diagonal.varying);
  const double* planes[2][2] = {};  // [part][odd]
  std::vector<const double*> transformed;
  Symmetry symmetry;
  double floor = 0.0;
  double largest = 0.0;
  for (std::size_t part = 0; part < (is_complex ? 2U : 1U); ++part) {
    std::pair<bool, bool> occupied{true, false};
    if (diagonal.x != 0) {
      occupied = fold_sides(place.plane(part, 0), place.plane(part, 1), place.length, threads);
    }
    for (std::size_t odd = 0; odd < 2; ++odd) {
      if (!(odd != 0 ? occupied.second : occupied.first)) continue;
      const Sizes sizes = walsh_transform(place.plane(part, odd), bits, threads);
      if (!std::isfinite(sizes.sum))
        throw std::invalid_argument("operator contains NaN or infinity");
      if (denoise) floor += round_off_floor(bits, sizes.sum);
      largest = std::max(largest, sizes.largest);
      symmetry.include(diagonal.x, part != 0, odd != 0, sizes);
      planes[part][odd] = transformed.emplace_back(place.plane(part, odd));
    }
  }
  floor = harmless_floor(transformed, bits, floor, allowed_change(largest), threads);
  for (u64 odd = 0; odd < 2; ++odd) {
    const bool empty = planes[0][odd] == nullptr && planes[1][odd] == nullptr;
    blocks[odd] = {{diagonal.x, odd, diagonal.varying, diagonal.anchor, 0, 0},
                   {planes[0][odd], planes[1][odd]},
                   0,
                   empty ? 0 : place.length,
                   floor};
  }
  return symmetry;
}

}  // namespace

template <typename Index>
bool is_ordered(const SparseMatrix<Index>& matrix, int threads) {
  // Entry k is in order if it follows entry k - 1 by rows or by columns, as the case may be.
  std::atomic<bool> by_rows{true};
  std::atomic<bool> by_columns{!matrix.compressed};
  const Index* rows = matrix.rows;
  const Index* columns = matrix.columns;
  const std::size_t count = matrix.compressed ? std::size_t{1} << matrix.num_qubits : matrix.size;
  parallel_ranges(count, kTaskLength, threads, [&](std::size_t first, std::size_t stop) {
    bool row_major = true;
    bool column_major = true;
    for (std::size_t i = first; i < stop && matrix.compressed; ++i) {
      const std::size_t end = std::min(static_cast<std::size_t>(rows[i + 1]), matrix.size);
      for (auto k = static_cast<std::size_t>(rows[i]); k < end && k + 1 < end; ++k) {
        row_major &= columns[k] < columns[k + 1];
      }
    }
    for (std::size_t k = std::max<std::size_t>(first, 1); k < stop && !matrix.compressed; ++k) {
      row_major &= std::pair(rows[k - 1], columns[k - 1]) < std::pair(rows[k], columns[k]);
      column_major &= std::pair(columns[k - 1], rows[k - 1]) < std::pair(columns[k], rows[k]);
    }
    if (!row_major) by_rows = false;
    if (!column_major) by_columns = false;
  });
  return by_rows || by_columns;
}

template <typename Index>
std::vector<Diagonal> find_diagonals(const SparseMatrix<Index>& matrix, int threads) {
  std::vector<XorTable<BitRange>> tables(threads);
  for_each_entry(matrix, threads, [&](int worker, u64 x, u64 column, const double* /*entry*/) {
    // Of j and j ^ x, the smaller lacks the pivot.
    const u64 j = std::min(column, column ^ x);
    widen(tables[worker], x, {j, j});
  });
  XorTable<BitRange>& all = tables[0];
  for (int worker = 1; worker < threads; ++worker) {
    for (const auto& slot : tables[worker].slots()) {
      if (slot.x != all.kFree) widen(all, slot.x, slot.value);
    }
  }
  std::vector<Diagonal> diagonals;
  for (const auto& [x, range] : all.slots()) {
    if (x != all.kFree) diagonals.push_back({x, range.some ^ range.every, range.every});
  }
  std::sort(diagonals.begin(), diagonals.end(),
            [](const Diagonal& a, const Diagonal& b) { return a.x < b.x; });
  return diagonals;
}

template <typename Index>
Decomposition decompose_sparse(const SparseMatrix<Index>& matrix,
                               const std::vector<Diagonal>& diagonals, bool denoise, int threads) {
  const std::size_t parts = matrix.is_complex ? 2 : 1;
  std::vector<std::size_t> offsets{0};
  for (const Diagonal& diagonal : diagonals) {
    const Place place(diagonal, nullptr);
    // Rounding up keeps every long plane on a cache-line boundary.
    offsets.push_back(offsets.back() + (parts * place.sides() * place.length + 7) / 8 * 8);
  }
  const Buffer<double> planes(offsets.back());
  parallel_for((planes.size() + kTaskLength - 1) / kTaskLength, threads,
               [&](std::size_t task, int /*worker*/) {
                 const std::size_t start = task * kTaskLength;
                 std::fill_n(planes.data() + start, std::min(kTaskLength, planes.size() - start),
                             0);
               });
  XorTable<Place> places;
  for (std::size_t i = 0; i < diagonals.size(); ++i) {
    places.insert(diagonals[i].x, Place(diagonals[i], planes.data() + offsets[i]));
  }

  const double scale = std::ldexp(1.0, -matrix.num_qubits);
  for_each_entry(matrix, threads, [&](int /*worker*/, u64 x, u64 column, const double* entry) {
    const auto& [found, place] = places.find(x);
    if (found != x) return;
    const std::size_t side = (column & place.pivot) != 0 ? 1 : 0;
    const std::size_t index = place.index(std::min(column, column ^ x));
    place.plane(0, side)[index] = scale * entry[0];
    if (parts == 2) place.plane(1, side)[index] = scale * entry[1];
  });

  // A long diagonal is shared between the threads; short ones go to a thread each.
  std::vector<TransformedBlock> blocks(2 * diagonals.size());
  std::vector<Symmetry> symmetries(diagonals.size());
  const auto transform = [&](std::size_t i, bool shared) {
    if ((count_ones(diagonals[i].varying) > kCacheBits) != shared) return;
    symmetries[i] =
        transform_diagonal(diagonals[i], places.find(diagonals[i].x).value, matrix.is_complex,
                           denoise, shared ? threads : 1, &blocks[2 * i]);
  };
  for (std::size_t i = 0; i < diagonals.size(); ++i) transform(i, true);
  // A transform takes a few nanoseconds for each number.
  const int team = threads_for(4 * planes.size(), threads);
  parallel_for(diagonals.size(), team, [&](std::size_t i, int /*id*/) { transform(i, false); });
  Symmetry symmetry;
  for (const Symmetry& part : symmetries) symmetry.include(part);
  return {pack(blocks, matrix.num_qubits, threads), symmetry};
}

template bool is_ordered(const SparseMatrix<std::int32_t>&, int);
template bool is_ordered(const SparseMatrix<std::int64_t>&, int);
template std::vector<Diagonal> find_diagonals(const SparseMatrix<std::int32_t>&, int);
template std::vector<Diagonal> find_diagonals(const SparseMatrix<std::int64_t>&, int);
template Decomposition decompose_sparse(const SparseMatrix<std::int32_t>&,
                                        const std::vector<Diagonal>&, bool, int);
template Decomposition decompose_sparse(const SparseMatrix<std::int64_t>&,
                                        const std::vector<Diagonal>&, bool, int);

}  // namespace paulitrain
