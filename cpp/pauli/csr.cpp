#include "pauli/csr.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>
#include <type_traits>
#include <vector>

#include "pauli/block_entries.h"
#include "pauli/kernels.h"
#include "pauli/round_off.h"
#include "pauli/walsh.h"
#include "runtime/parallel.h"
#include "runtime/sort_by.h"
#include "runtime/vectorized.h"

namespace paulitrain {
namespace {

// Rows are written 2^kLeafBits at a time. The order of their columns is found once for all.
constexpr int kLeafBits = 5;
constexpr u64 kLeafRows = u64{1} << kLeafBits;
constexpr int kMostTaskBits = 7;  // log2 of the number of tasks

// The entries (row, row ^ x) in a subcube of rows, as a table over the active bits of row ^ flip.
// Off the main diagonal, one x has two sides: the rows with its pivot, and those without.
template <typename T>
struct Side {
  u64 x;
  Subcube rows;
  u64 active;
  u64 flip;
  T* table;

  // Of the rows that agree with `start` above the lowest `bits`.
  [[nodiscard]] bool touches(u64 start, int bits) const {
    return ((start ^ rows.anchor) & rows.fixed & ~low_mask(bits)) == 0;
  }
  [[nodiscard]] std::span<const T> entries(u64 start, int bits) const {
    return {table + extract((start ^ flip) & ~low_mask(bits), active),
            std::size_t{1} << count_ones(active & low_mask(bits))};
  }
  [[nodiscard]] u64 idle(int bits) const { return low_mask(bits) & ~(active | rows.fixed); }
};

// Adds a block to the tables of its two sides, whose shape may be larger than its own.
template <typename T>
void add_block(const BlockEntries& block, int num_qubits, const Side<T>& shape, int threads) {
  constexpr int kParts = std::is_same_v<T, double> ? 1 : 2;
  const std::size_t size = block.table_size();
  const Buffer<double> planes(kParts * size);
  double sum = 0.0;
  double largest = 0.0;
  for (int part = 0; part < kParts; ++part) {
    sum += block.tabulate(part, planes.data() + part * size, threads);
    largest = std::max(largest, kernels().sizes(planes.data() + part * size, size).largest);
  }
  // A block may take a quarter of what a decomposition may change.
  const double floor = std::min(round_off_floor(num_qubits, sum), allowed_change(largest) / 4);
  const u64 active = extract(block.active, shape.active);
  const u64 anchor = extract(block.anchor, shape.active);
  const u64 idle = extract(~(block.active | block.fixed), shape.active);
  T* const transposed = shape.table + (std::size_t{1} << count_ones(shape.active));
  u64 setting = 0;
  for (std::size_t i = 0; i < size; ++i, setting = next_in_mask(setting, active)) {
    T entry = planes[i];
    if constexpr (kParts == 2) entry.imag(planes[size + i]);
    if (std::abs(std::real(entry)) + std::abs(std::imag(entry)) <= floor) continue;
    u64 rest = 0;
    do {
      shape.table[setting | rest | anchor] += entry;
      if (block.x != 0) transposed[setting | rest | anchor] += block.odd ? -entry : entry;
      rest = next_in_mask(rest, idle);
    } while (rest != 0);
  }
}

template <typename T>
class CsrWriter {
 public:
  CsrWriter(std::vector<BlockEntries> blocks, int num_qubits, int threads)
      : num_qubits_(num_qubits),
        leaf_bits_(std::min(num_qubits, kLeafBits)),
        task_bits_(std::max(leaf_bits_, num_qubits - kMostTaskBits)),
        threads_(threads_for(blocks.size() << (num_qubits + 2), threads)),
        starts_((std::size_t{1} << (num_qubits - task_bits_)) + 1) {
    tabulate(std::move(blocks));
    parallel_for(starts_.size() - 1, threads_, [&](std::size_t task, int /*worker*/) {
      vectorized([&] { starts_[task + 1] = count_entries(task << task_bits_); });
    });
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
  }

  [[nodiscard]] std::size_t num_entries() const { return starts_.back(); }

  template <typename Index>
  [[nodiscard]] Csr<Index> write() const {
    constexpr std::size_t kParts = std::is_same_v<T, double> ? 1 : 2;
    Csr<Index> csr{Buffer<Index>((std::size_t{1} << num_qubits_) + 1), Buffer<Index>(num_entries()),
                   Buffer<double>(kParts * num_entries()), kParts == 2};
    csr.offsets[0] = 0;
    Live all(sides_.size());
    std::transform(sides_.begin(), sides_.end(), all.begin(), [](auto& side) { return &side; });
    std::vector<Scratch> scratch(threads_);
    parallel_for(starts_.size() - 1, threads_, [&](std::size_t task, int worker) {
      scratch[worker].next = starts_[task];
      scratch[worker].live.resize(task_bits_ + 1);
      write_rows(all, task << task_bits_, task_bits_, scratch[worker], csr);
    });
    return csr;
  }

 private:
  using Live = std::vector<const Side<T>*>;

  // The diagonals whose x agree above a leaf's bits, which share a stretch of columns.
  struct Run {
    u64 first_column;
    std::size_t first_slot;
    std::uint32_t present;  // bit k is set if some x has the low bits k
  };

  struct Scratch {
    std::vector<Live> live;  // by the number of free bits
    std::vector<Run> runs;
    std::vector<T> entries;  // by row of the leaf, and then by x
    std::size_t next;
  };

  void tabulate(std::vector<BlockEntries> blocks) {
    sort_by(blocks, [](const BlockEntries& block) { return block.x; });
    struct Group {
      std::span<const BlockEntries> blocks;
      std::size_t side;
      std::size_t offset;
      std::size_t size;  // of one side's table
    };
    std::vector<Group> groups;
    std::size_t total = 0;
    for (std::size_t i = 0; i < blocks.size();) {
      const std::size_t first = i;
      const u64 x = blocks[i].x;
      Subcube columns{blocks[i].fixed, blocks[i].anchor};
      u64 used = 0;
      for (; i < blocks.size() && blocks[i].x == x; ++i) {
        columns = enclosing(columns, {blocks[i].fixed, blocks[i].anchor});
        used |= blocks[i].active | blocks[i].fixed;
      }
      const u64 active = used & ~columns.fixed;
      const u64 fixed = columns.fixed | top_bit(x);
      const std::size_t size = std::size_t{1} << count_ones(active);
      groups.push_back({{blocks.data() + first, i - first}, sides_.size(), total, size});
      sides_.push_back({x, {fixed, (columns.anchor ^ x) & fixed}, active, x, nullptr});
      if (x != 0) sides_.push_back({x, {fixed, columns.anchor}, active, 0, nullptr});
      total += x != 0 ? 2 * size : size;
    }
    tables_ = Buffer<T>(total);
    // A long table is shared between the threads; short ones go to a thread each.
    const auto fill = [&](const Group& group, bool shared) {
      if ((group.size > std::size_t{1} << kCacheBits) != shared) return;
      Side<T>& side = sides_[group.side];
      side.table = tables_.data() + group.offset;
      if (side.x != 0) sides_[group.side + 1].table = side.table + group.size;
      std::fill_n(side.table, side.x != 0 ? 2 * group.size : group.size, T{});
      for (const BlockEntries& block : group.blocks) {
        add_block(block, num_qubits_, side, shared ? threads_ : 1);
      }
    };
    for (const Group& group : groups) fill(group, true);
    parallel_for(groups.size(), threads_,
                 [&](std::size_t i, int /*id*/) { fill(groups[i], false); });
  }

  [[nodiscard]] std::size_t count_entries(u64 start) const {
    std::size_t total = 0;
    for (const Side<T>& side : sides_) {
      if (!side.touches(start, task_bits_)) continue;
      std::size_t count = 0;
      for (const T& entry : side.entries(start, task_bits_)) count += entry != T{} ? 1 : 0;
      total += count << count_ones(side.idle(task_bits_));
    }
    return total;
  }

  // The rows that agree with `start` above the lowest `bits`. Halving them thins out the sides.
  template <typename Index>
  void write_rows(const Live& candidates, u64 start, int bits, Scratch& scratch,
                  Csr<Index>& csr) const {
    Live& live = scratch.live[bits];
    live.clear();
    for (const Side<T>* side : candidates) {
      if (side->touches(start, bits)) live.push_back(side);
    }
    if (bits == leaf_bits_) {
      vectorized([&] { write_leaf(start, collect(live, start, scratch), scratch, csr); });
      return;
    }
    if (bits > 2 * kLeafBits) check_interrupt();
    write_rows(live, start, bits - 1, scratch, csr);
    write_rows(live, start | (u64{1} << (bits - 1)), bits - 1, scratch, csr);
  }

  // Fills the scratch with a leaf's entries and runs. Returns the length of a row of entries.
  std::size_t collect(const Live& live, u64 start, Scratch& scratch) const {
    const u64 low = low_mask(leaf_bits_);
    const std::size_t width = live.size() | 1;  // odd, to spread the rows over the cache sets
    scratch.entries.assign(width << leaf_bits_, T{});
    scratch.runs.clear();
    std::size_t slots = 0;
    for (std::size_t i = 0; i < live.size(); ++i) {
      const Side<T> side = *live[i];
      const u64 first_column = (start ^ side.x) & ~low;
      if (i == 0 || scratch.runs.back().first_column != first_column) {
        scratch.runs.push_back({first_column, slots, 0});
      }
      if (i == 0 || live[i - 1]->x != side.x) ++slots;
      scratch.runs.back().present |= std::uint32_t{1} << (side.x & low);
      T* const column = scratch.entries.data() + slots - 1;
      const u64 active = side.active & low;
      const u64 idle = side.idle(leaf_bits_);
      u64 setting = 0;
      for (const T entry : side.entries(start, leaf_bits_)) {
        const u64 base = (setting ^ (side.flip & active)) | (side.rows.anchor & low);
        u64 rest = 0;
        do {
          column[(base | rest) * width] = entry;
          rest = next_in_mask(rest, idle);
        } while (rest != 0);
        setting = next_in_mask(setting, active);
      }
    }
    std::sort(scratch.runs.begin(), scratch.runs.end(),
              [](const Run& a, const Run& b) { return a.first_column < b.first_column; });
    return width;
  }

  // Moves bit k to k ^ row.
  static std::uint32_t xor_positions(std::uint32_t bits, u64 row) {
    constexpr std::uint32_t kLower[] = {0x55555555, 0x33333333, 0x0F0F0F0F, 0x00FF00FF, 0x0000FFFF};
    static_assert(kLeafRows == 32);
    for (int level = 0; level < kLeafBits; ++level) {
      const auto shift = static_cast<int>(row & (1 << level));
      bits = ((bits & kLower[level]) << shift) | ((bits & ~kLower[level]) >> shift);
    }
    return bits;
  }

  template <typename Index>
  void write_leaf(u64 start, std::size_t width, Scratch& scratch, Csr<Index>& csr) const {
    T* const values = reinterpret_cast<T*>(csr.values.data());
    Index* const columns = csr.columns.data();
    std::size_t next = scratch.next;
    const auto put = [&](u64 column, T entry) {
      if (entry == T{}) return;
      columns[next] = static_cast<Index>(column);
      values[next++] = entry;
    };
    for (u64 row = 0; row >> leaf_bits_ == 0; ++row) {
      const T* entries = scratch.entries.data() + row * width;
      for (const Run& run : scratch.runs) {
        if ((run.present & (run.present - 1)) == 0) {
          put(run.first_column | (row ^ lowest_position(run.present)), entries[run.first_slot]);
          continue;
        }
        for (std::uint32_t rest = xor_positions(run.present, row); rest != 0; rest &= rest - 1) {
          const u64 column = lowest_position(rest);
          const int slot = count_ones(run.present & ((u64{1} << (column ^ row)) - 1));
          put(run.first_column | column, entries[run.first_slot + slot]);
        }
      }
      csr.offsets[start + row + 1] = static_cast<Index>(next);
    }
    scratch.next = next;
  }

  int num_qubits_;
  int leaf_bits_;
  int task_bits_;
  int threads_;
  std::vector<std::size_t> starts_;  // the first entry of each task
  std::vector<Side<T>> sides_;       // by ascending x
  Buffer<T> tables_;
};

}  // namespace

std::variant<Csr<std::int32_t>, Csr<std::int64_t>> to_csr(std::span<const SegmentView> segments,
                                                          int num_qubits, int threads) {
  const auto write = [&](const auto& writer) -> std::variant<Csr<std::int32_t>, Csr<std::int64_t>> {
    const std::size_t largest = std::max(writer.num_entries(), std::size_t{1} << num_qubits);
    if (largest > std::numeric_limits<std::int32_t>::max()) {
      return writer.template write<std::int64_t>();
    }
    return writer.template write<std::int32_t>();
  };
  if (has_complex_entries(segments)) {
    return write(CsrWriter<Complex>(blocks_of(segments), num_qubits, threads));
  }
  return write(CsrWriter<double>(blocks_of(segments), num_qubits, threads));
}

}  // namespace paulitrain
