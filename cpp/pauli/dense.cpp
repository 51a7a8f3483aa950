#include "pauli/dense.h"

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdlib>
#include <numeric>
#include <optional>
#include <stdexcept>
#include <utility>
#include <vector>

#include "pauli/kernels.h"
#include "pauli/walsh.h"
#include "runtime/parallel.h"

namespace paulitrain {
namespace {

constexpr std::size_t kPadding = 8;  // keeps scratch rows out of each other's cache sets

// Tasks for each thread in a wave. Threads idle less in long waves, which touch more memory.
constexpr std::size_t kShortWave = 8;
constexpr std::size_t kLongWave = 32;

// A task gathers the XOR diagonals of `tile` consecutive x, then turns each into two blocks.
// It writes to the place its values would have if none were dropped. After each wave of tasks
// the gaps are closed, so memory is touched only about as far as the result reaches.
class DenseDecomposer {
 public:
  DenseDecomposer(const DenseMatrix& matrix, bool transposed, bool denoise, bool complex_out,
                  int threads)
      : matrix_(matrix),
        transposed_(transposed),
        denoise_(denoise),
        complex_out_(complex_out),
        size_(std::size_t{1} << matrix.num_qubits),
        stride_(size_ + kPadding),
        masks_per_x_(2 * ((size_ + 127) / 128)),
        threads_(size_ >= 256 ? threads : 1),
        tile_(choose_tile()),
        scratch_(threads_) {}

  // Returns nothing if the guess of a real or complex output turns out wrong.
  std::optional<Decomposition> run() {
    const std::size_t width = complex_out_ ? 2 : 1;
    const std::size_t tasks = size_ / tile_;
    const std::size_t longest_wave = std::min(tasks, kLongWave * threads_);
    Buffer<double> values(slot(size_) * width);
    const Buffer<u64> masks(longest_wave * tile_ * masks_per_x_);
    SegmentIndex index(matrix_.num_qubits, size_ * masks_per_x_);
    std::vector<std::size_t> counts(longest_wave);
    std::vector<Symmetry> symmetries(longest_wave);
    for (std::size_t first = 0, count = 0; first < tasks; first += count) {
      double* const start = values.data() + index.num_values() * width;
      const auto place = [&](std::size_t task) {
        return start + (slot((first + task) * tile_) - slot(first * tile_)) * width;
      };
      const bool is_large = index.num_values() >= longest_wave * slot(tile_) / 2;
      count = std::min(is_large ? longest_wave : kShortWave * threads_, tasks - first);
      // Tasks that run together write far apart, so that two do not fault in one huge page.
      const std::size_t jump = count / std::gcd<std::size_t>(count, threads_);
      parallel_for(count, threads_, [&](std::size_t step, int worker) {
        const std::size_t task = step * jump % count + step * jump / count;
        counts[task] =
            run_task((first + task) * tile_, scratch_[worker],
                     masks.data() + task * tile_ * masks_per_x_, place(task), symmetries[task]);
      });
      if (abandoned()) return std::nullopt;
      double* end = start;
      for (std::size_t task = 0; task < count; end += counts[task++]) {
        if (end != place(task)) std::memmove(end, place(task), counts[task] * sizeof(double));
      }
      for (std::size_t i = 0; i < count * tile_; ++i) {
        add_blocks(index, first * tile_ + i, masks.data() + i * masks_per_x_);
      }
    }
    if (complex_out_ != found_imag_) return std::nullopt;
    Symmetry symmetry;
    for (const Symmetry& part : symmetries) symmetry.include(part);
    return Decomposition{index.finish(std::move(values), complex_out_), symmetry};
  }

 private:
  [[nodiscard]] bool abandoned() const { return found_imag_ && !complex_out_; }

  // All scratch should stay a sixteenth of the matrix.
  [[nodiscard]] std::size_t choose_tile() const {
    const std::size_t share = std::bit_floor(size_ / (std::size_t{16} * threads_));
    return std::min(size_, std::clamp<std::size_t>(share, kStripRows, widest_tile(matrix_)));
  }

  // The most values that the diagonals below x can have. A real symmetric matrix has no odd blocks.
  [[nodiscard]] std::size_t slot(std::size_t x) const {
    if (complex_out_ || matrix_.is_complex) return x * size_;
    return x == 0 ? 0 : (x + 1) * (size_ / 2);
  }

  [[nodiscard]] Block block(u64 x, bool odd) const {
    return {x, u64{odd}, (size_ - 1) ^ top_bit(x), 0, 0, 0};
  }

  void add_blocks(SegmentIndex& index, u64 x, const u64* masks) const {
    if (x == 0) {
      index.add(block(0, false), 0, masks, (size_ + 63) / 64);
      return;
    }
    index.add(block(x, false), 0, masks, masks_per_x_ / 2);
    index.add(block(x, true), 0, masks + masks_per_x_ / 2, masks_per_x_ / 2);
  }

  // Returns the number of doubles written.
  std::size_t run_task(u64 first_x, Buffer<double>& scratch, u64* masks, double* out,
                       Symmetry& symmetry) {
    if (abandoned()) return 0;
    const std::size_t parts = matrix_.is_complex ? 2 : 1;
    if (scratch.size() == 0) scratch = Buffer<double>(parts * (tile_ + 1) * stride_ + tile_);
    double* const work = scratch.data();
    double* const real = work + parts * stride_;
    double* const imag = matrix_.is_complex ? real + tile_ * stride_ : nullptr;
    const Diagonals diagonals{first_x, tile_, stride_, real, imag};
    const bool halved = exact_ && !complex_out_ && first_x != 0 && gather_half(matrix_, diagonals);
    if (!halved) {
      if (first_x != 0) exact_ = false;
      gather(matrix_, diagonals);
    }
    std::size_t written = 0;
    for (std::size_t i = 0; i < tile_ && !abandoned(); ++i) {
      const Planes row{real + i * stride_, imag != nullptr ? imag + i * stride_ : nullptr};
      const Inputs inputs = fold_diagonal(first_x + i, row, halved, work, symmetry);
      written += finish_diagonal(first_x + i, inputs, masks + i * masks_per_x_, out + written);
    }
    return written;
  }

  // The inputs of one diagonal's transforms, in `work`.
  struct Inputs {
    double* planes[2][2] = {};  // [part][odd]
    Sizes sizes[2][2] = {};
    Sizes all{};
    int bits = 0;
  };

  Inputs fold_diagonal(u64 x, Planes row, bool halved, double* work, Symmetry& symmetry) const {
    const double scale = 1.0 / static_cast<double>(size_);
    const std::size_t length = x == 0 ? size_ : size_ / 2;
    Inputs inputs;
    inputs.bits = lowest_position(length);
    for (int part = 0; part < (matrix_.is_complex ? 2 : 1); ++part) {
      const double* from = part == 0 ? row.real : row.imag;
      double* to = work + part * stride_;
      Sizes* sizes = inputs.sizes[part];
      if (x == 0) {
        sizes[0] = kernels_.scale_into(from, length, scale, to);
      } else if (halved) {
        sizes[part] = kernels_.scale_into(from, length, 2 * scale, to + part * length);
      } else {
        kernels_.fold(from, size_, x, scale, to, to + length, sizes);
      }
      for (int odd = 0; odd < 2; ++odd) {
        if (!std::isfinite(sizes[odd].sum)) {
          throw std::invalid_argument("operator contains NaN or infinity");
        }
        if (sizes[odd].sum > 0.0) inputs.planes[part][odd] = to + odd * length;
        inputs.all = joined(inputs.all, sizes[odd]);
        symmetry.include(x, part != 0, odd != 0, sizes[odd]);
      }
    }
    return inputs;
  }

  std::size_t finish_diagonal(u64 x, Inputs inputs, u64* masks, double* out) {
    const std::size_t length = std::size_t{1} << inputs.bits;
    double floor = 0.0;
    for (const auto& part : inputs.sizes) {
      for (const Sizes& own : part) floor += denoise_ ? round_off_floor(inputs.bits, own.sum) : 0.0;
    }
    const double whole_allowance = allowed_change(inputs.all.largest);
    double allowed = whole_allowance;
    const double* transformed[4] = {};
    std::size_t count = 0;
    for (int i = 0; i < 4; ++i) {
      double*& plane = inputs.planes[i / 2][i % 2];
      const Sizes own = inputs.sizes[i / 2][i % 2];
      // No coefficient exceeds its plane's absolute sum, so such a plane needs no transform. Three
      // of them still leave a quarter of the allowance.
      if (own.sum <= floor && own.largest <= whole_allowance / 4) {
        allowed -= own.largest;
        plane = nullptr;
        continue;
      }
      if (transposed_ && i % 2 != 0) kernels_.scale_into(plane, length, -1.0, plane);
      Upcoming upcoming{out + count * length, out + (count + 1) * length};
      kernels_.walsh_and_prefetch(plane, 0, inputs.bits, upcoming);
      transformed[count++] = plane;
    }

    const std::size_t num_masks = (length + 63) / 64;
    const std::size_t blocks = x == 0 ? 1 : 2;
    const auto planes = [&](std::size_t odd) {
      return Planes{inputs.planes[0][odd], inputs.planes[1][odd]};
    };
    const auto mark = [&] {
      unsigned flags = 0;
      for (std::size_t odd = 0; odd < blocks; ++odd) {
        flags |= kernels_.mark(planes(odd), odd != 0, length, floor, masks + odd * num_masks);
      }
      return flags;
    };
    unsigned found = mark();
    if ((found & kHasSmall) != 0) {
      const double lower = harmless_floor({transformed, count}, inputs.bits, floor, allowed, 1);
      if (std::exchange(floor, lower) != lower) found = mark();
    }
    if ((found & kHasImag) != 0 && !found_imag_) found_imag_ = true;

    std::size_t written = 0;
    for (std::size_t odd = 0; odd < blocks && !abandoned(); ++odd, masks += num_masks) {
      kernels_.emit(planes(odd), block(x, odd != 0), 0, masks, num_masks, floor, complex_out_,
                    out + written);
      written += count_marked(masks, num_masks) * (complex_out_ ? 2 : 1);
    }
    return written;
  }

  const Kernels& kernels_ = kernels();
  DenseMatrix matrix_;
  bool transposed_;
  bool denoise_;
  bool complex_out_;
  std::size_t size_;
  std::size_t stride_;
  std::size_t masks_per_x_;
  int threads_;
  std::size_t tile_;
  std::vector<Buffer<double>> scratch_;
  std::atomic<bool> found_imag_{false};
  // Whether the matrix is exactly Hermitian so far. Either way, the bits of the result are the
  // same.
  std::atomic<bool> exact_{true};
};

// A matrix that is not Hermitian nearly always shows it at the start of its first row.
bool looks_hermitian(const DenseMatrix& matrix) {
  for (std::ptrdiff_t i = 1; i < (1 << std::min(matrix.num_qubits, 3)); ++i) {
    double a[2] = {};
    double b[2] = {};
    matrix.read(matrix.data + i * matrix.row_stride, 0, 1, a);
    matrix.read(matrix.data + i * matrix.column_stride, 0, 1, b);
    const double size = std::abs(a[0]) + std::abs(a[1]);
    if (std::abs(a[0] - b[0]) + std::abs(a[1] + b[1]) > 1e-6 * size) return false;
  }
  return true;
}

}  // namespace

Decomposition decompose_dense(DenseMatrix matrix, bool denoise, int threads) {
  const bool transposed = read_along_memory(matrix);
  for (bool complex_out = !looks_hermitian(matrix);; complex_out = !complex_out) {
    auto result = DenseDecomposer(matrix, transposed, denoise, complex_out, threads).run();
    if (result) return std::move(*result);
  }
}

}  // namespace paulitrain
