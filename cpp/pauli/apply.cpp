#include "pauli/apply.h"

#include <algorithm>
#include <atomic>
#include <cmath>
#include <numeric>
#include <vector>

#include "pauli/kernels.h"
#include "pauli/walsh.h"
#include "runtime/buffer.h"
#include "runtime/parallel.h"
#include "runtime/vectorized.h"

// A complex vector is a real one with one more bit, the lowest, on which i acts as a flip with a
// sign. So all that follows is real. The result is made a chunk at a time, and each chunk takes
// its share of many blocks while it is in the L1 cache.

namespace paulitrain {
namespace {

constexpr int kLeastChunkBits = 8;
constexpr int kMostChunkBits = 11;
// A task spans a huge page at most, so that two threads do not fault in the same one.
constexpr int kTaskBits = 18;
// Summing more weights than this for every chunk costs more than reading a table of them.
constexpr std::size_t kMostListed = 4096;
// Blocks are prepared in batches of about this many bytes, and each batch is one pass.
constexpr std::size_t kBatchBytes = std::size_t{1} << 23;

// A weight whose z is cut where a chunk's bits end.
struct Weight {
  u64 high_z;
  std::size_t position;  // the low bits of z, among the active ones
  double value;
};

// One part of one block, in the bits of the real vector.
struct Job {
  const BlockEntries* block;
  int part;
  // The block's entries and, unless x is zero, their transposes.
  std::vector<Coupling> sides;
  // Either all entries, or the weights from which each chunk makes its own.
  Buffer<double> table;
  std::vector<Weight> weights;

  [[nodiscard]] bool wants_table() const {
    constexpr double kEntriesPerValue = 8;  // a table this small costs no more than the list
    const double size = std::ldexp(1.0, count_ones(block->active));
    return block->num_values > kMostListed ||
           size <= kEntriesPerValue * static_cast<double>(block->num_values);
  }

  [[nodiscard]] std::size_t bytes() const {
    return sizeof(Job) + 2 * sizeof(Coupling) +
           (wants_table() ? block->table_size() * sizeof(double)
                          : block->num_values * sizeof(Weight));
  }
};

class Applier {
 public:
  Applier(std::span<const SegmentView> segments, VectorView vector, int threads)
      : blocks_(blocks_of(segments)),
        extra_bit_(vector.is_complex ? 1 : 0),
        size_(std::size_t{1} << (vector.num_qubits + extra_bit_)),
        in_(vector.data),
        threads_(threads_for(size_ * blocks_.size(), threads)) {
    int bits = vector.num_qubits + extra_bit_;
    if (size_ < kCouplingLanes) {
      std::copy_n(in_, size_, padded_);
      in_ = padded_;
      bits = lowest_position(kCouplingLanes);
    }
    // At least eight tasks, where the vector is long enough.
    chunk_bits_ = std::min(bits, std::clamp(bits - 3, kLeastChunkBits, kMostChunkBits));
    task_bits_ = std::clamp(bits - 3, chunk_bits_, kTaskBits);
    tasks_ = std::size_t{1} << (bits - task_bits_);
  }

  [[nodiscard]] std::size_t tasks() const { return tasks_; }

  // Calls finish(task, is_first_batch, start, share) with each batch's share of each chunk.
  template <typename Finish>
  void run(const Finish& finish) {
    const std::size_t chunk = std::size_t{1} << chunk_bits_;
    std::size_t next = 0;
    do {
      const bool is_first = next == 0;
      const std::vector<Job> jobs = next_batch(next);
      parallel_for(tasks_, threads_, [&](std::size_t task, int /*worker*/) {
        alignas(64) double share[1 << kMostChunkBits];
        alignas(64) double scratch[1 << kMostChunkBits];
        for (u64 start = task << task_bits_; start < (task + 1) << task_bits_; start += chunk) {
          check_interrupt();
          std::fill_n(share, chunk, 0.0);
          vectorized([&] {
            for (const Job& job : jobs) add_job(job, start, scratch, share);
          });
          finish(task, is_first, start, std::span<const double>(share, std::min(chunk, size_)));
        }
      });
    } while (next < blocks_.size());
  }

 private:
  std::vector<Job> next_batch(std::size_t& next) const {
    std::vector<Job> jobs;
    for (std::size_t bytes = 0; next < blocks_.size() && bytes < kBatchBytes; ++next) {
      for (int part = 0; part <= extra_bit_; ++part) {
        if (!blocks_[next].has_part(part)) continue;
        bytes += jobs.emplace_back(Job{&blocks_[next], part, {}, {}, {}}).bytes();
      }
    }
    // A long table is shared between the threads; short ones go to a thread each.
    const auto is_long = [](const Job& job) { return job.bytes() > sizeof(double) << kCacheBits; };
    for (Job& job : jobs) {
      if (is_long(job)) prepare(job, threads_);
    }
    parallel_ranges(jobs.size(), 16, threads_, [&](std::size_t first, std::size_t stop) {
      for (std::size_t i = first; i < stop; ++i) {
        if (!is_long(jobs[i])) prepare(jobs[i], 1);
      }
    });
    return jobs;
  }

  void prepare(Job& job, int threads) const {
    const BlockEntries& block = *job.block;
    job.sides.push_back(coupling(block, job.part, false));
    if (block.x != 0) job.sides.push_back(coupling(block, job.part, true));
    if (job.wants_table()) {
      job.table = Buffer<double>(block.table_size());
      block.tabulate(job.part, job.table.data(), threads);
      return;
    }
    const u64 low = low_mask(chunk_bits_);
    block.for_each_weight([&](u64 z, Complex weight) {
      z <<= extra_bit_;
      const std::size_t position = extract(z, job.sides[0].active & low);
      job.weights.push_back({z & ~low, position, part_of(weight, job.part)});
    });
  }

  // The block's own entries are in the rows j ^ x, and their transposes in the rows j.
  [[nodiscard]] Coupling coupling(const BlockEntries& block, int part, bool transposed) const {
    Coupling c{};
    c.size = std::size_t{1} << chunk_bits_;
    c.x = (block.x << extra_bit_) | part;
    c.flip = transposed ? 0 : block.x << extra_bit_;
    c.fixed = (block.fixed | top_bit(block.x)) << extra_bit_;
    c.anchor = ((block.anchor << extra_bit_) ^ c.flip) & c.fixed;
    c.active = block.active << extra_bit_;
    const u64 lanes = kCouplingLanes - 1;
    c.table_step = std::size_t{1} << count_ones(c.active & lanes);
    for (u64 lane = 0; lane <= lanes; ++lane) {
      const bool is_inside = ((lane ^ c.anchor) & c.fixed & lanes) == 0;
      const bool is_negated = (transposed && block.odd) != (part == 1 && lane % 2 == 0);
      c.lane_factors[lane] = is_inside ? (is_negated ? -1.0 : 1.0) : 0.0;
      c.lane_offsets[lane] = static_cast<unsigned char>(extract(lane ^ c.flip, c.active & lanes));
    }
    return c;
  }

  void add_job(const Job& job, u64 start, double* scratch, double* share) const {
    const u64 low = low_mask(chunk_bits_);
    for (const Coupling& side : job.sides) {
      if (((start ^ side.anchor) & side.fixed & ~low) != 0) continue;
      const u64 j = (start ^ side.flip) & ~low;
      const double* entries = scratch;
      if (job.weights.empty()) {
        entries = job.table.data() + extract(j, side.active);
      } else {
        const int bits = count_ones(side.active & low);
        std::fill_n(scratch, std::size_t{1} << bits, 0.0);
        for (const Weight& weight : job.weights) {
          scratch[weight.position] += weight.value * parity_sign(weight.high_z & j);
        }
        kernels_.walsh(scratch, 0, bits);
      }
      kernels_.couple(side, entries, in_ + ((start ^ side.x) & ~low), share);
    }
  }

  const Kernels& kernels_ = kernels();
  std::vector<BlockEntries> blocks_;
  int extra_bit_;
  std::size_t size_;
  const double* in_;
  int threads_;
  double padded_[kCouplingLanes] = {};
  int chunk_bits_;
  int task_bits_;
  std::size_t tasks_;
};

// conj(a) * b, of two pieces of a vector.
Complex inner(const double* a, std::span<const double> b, bool is_complex) {
  constexpr std::size_t kSums = 8;
  double same[kSums] = {};
  double crossed[kSums] = {};
  for (std::size_t start = 0; start < b.size(); start += kSums) {
    for (std::size_t i = 0; i < kSums && i < b.size(); ++i) {
      same[i] += a[start + i] * b[start + i];
      crossed[i] += a[start + i] * b[start + (i ^ 1)];
    }
  }
  Complex total = 0.0;
  for (std::size_t i = 0; i < kSums; ++i) {
    total += Complex(same[i], is_complex ? parity_sign(i & 1) * crossed[i] : 0.0);
  }
  return total;
}

}  // namespace

bool apply(std::span<const SegmentView> segments, VectorView vector, double* out, int threads) {
  std::atomic<bool> is_finite{true};
  Applier(segments, vector, threads)
      .run([&](std::size_t /*task*/, bool is_first, u64 start, std::span<const double> share) {
        double* own = out + start;
        if (is_first) {
          std::copy(share.begin(), share.end(), own);
        } else {
          std::transform(share.begin(), share.end(), own, own, std::plus<>());
        }
        if (!all_finite(own, share.size(), 1)) is_finite = false;
      });
  return is_finite;
}

Complex expectation(std::span<const SegmentView> segments, VectorView vector, int threads) {
  Applier applier(segments, vector, threads);
  std::vector<Complex> sums(applier.tasks());
  applier.run([&](std::size_t task, bool /*is_first*/, u64 start, std::span<const double> share) {
    sums[task] += inner(vector.data + start, share, vector.is_complex);
  });
  return std::accumulate(sums.begin(), sums.end(), Complex{});
}

}  // namespace paulitrain
