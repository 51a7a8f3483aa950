// The single-threaded hot loops, as one table per instruction set.
#pragma once

#include <cstddef>

#include "pauli/layout.h"

namespace paulitrain {

constexpr int kStripRows = 8;

// Eight rows of a square tile of float64 or complex128 entries, adjacent within a row.
struct Strip {
  const char* data;
  std::ptrdiff_t row_stride;  // bytes
  std::size_t first_row;      // within the tile
  std::size_t width;          // a power of two, at least 8
  const char* next;           // a later strip to prefetch, or null
};

// Destinations of write_terms. A null one is skipped.
struct TermArrays {
  double* coeffs;
  bool is_complex;
  u64* x;
  u64* z;
};

// Memory that is needed next. A transform in the cache leaves the memory bus idle, so it can fetch
// as much as its own length for nothing.
struct Upcoming {
  const double* next;
  const double* end;
};

struct Rows {
  double* data;
  std::size_t stride;
};

// The least and the greatest of some absolute values.
struct Extremes {
  double least;
  double greatest;
};

constexpr int kCouplingLanes = 8;

// Real entries (row, row ^ x) in the rows that equal `anchor` on the fixed bits. Each is an item of
// a table over the active bits of row ^ flip. The last three members stand for the lowest bits.
struct Coupling {
  std::size_t size;  // of a chunk of rows: a power of two, at least kCouplingLanes
  u64 x;
  u64 fixed;
  u64 anchor;
  u64 active;
  u64 flip;
  double lane_factors[kCouplingLanes];
  unsigned char lane_offsets[kCouplingLanes];
  std::size_t table_step;
};

struct Kernels {
  // Butterflies on index bits first_bit ... bits - 1 of 2^bits numbers. first_bit is 0 or >= 3.
  void (*walsh)(double* data, int first_bit, int bits);

  Sizes (*sizes)(const double* data, std::size_t size);

  // The same of only the numbers that are not above `floor`.
  Sizes (*small_sizes)(const double* data, std::size_t size, double floor);

  // Sends tile entry (row, column) to [(row ^ column) * stride + column] of each part.
  // `imag` is null for real entries.
  void (*skew)(const Strip& strip, double* real, double* imag, std::size_t stride);

  // Whether two skewed tiles have a[i][j] == sign * b[i][j ^ i]. b has no gaps between its rows.
  bool (*mirrors)(const double* a, std::size_t stride, const double* b, std::size_t width,
                  double sign);

  // to = scale * from. Returns its sizes, added up in the same order as by `fold`.
  Sizes (*scale_into)(const double* from, std::size_t size, double scale, double* to);

  // even, odd = scale * (row[j] +- row[j ^ x]) over the j that lack the top bit of x.
  // `sizes` receives those of the two.
  void (*fold)(const double* row, std::size_t size, u64 x, double scale, double* even, double* odd,
               Sizes* sizes);

  // Sets one mask bit per value that has a part above `floor`. Returns the kHas flags.
  unsigned (*mark)(Planes planes, bool odd, std::size_t size, double floor, u64* masks);

  // Writes the marked values with their phases. planes[0] is value 64 * first_key of the block.
  void (*emit)(Planes planes, const Block& block, u64 first_key, const u64* masks,
               std::size_t num_masks, double floor, bool is_complex, double* out);

  // Writes terms start ... stop - 1 of a segment to the start of `out`.
  void (*write_terms)(const SegmentView& segment, u64 start, u64 stop, TermArrays out);

  // out += entries * in, over one chunk. The bits above a chunk are the caller's concern.
  void (*couple)(const Coupling& coupling, const double* table, const double* in, double* out);

  // The parts of `size` complex numbers, where size is a multiple of 8.
  void (*split_row)(const double* from, std::size_t size, double* real, double* imag);

  // The complex coefficients of one x, from the transform of its whole XOR diagonal. The planes
  // must be finite up to a length of 8. Returns whether the coefficients are finite.
  bool (*write_row)(Planes planes, u64 x, std::size_t size, bool transposed, double* out);

  // `walsh`, which meanwhile brings what is upcoming into the L2 cache.
  void (*walsh_and_prefetch)(double* data, int first_bit, int bits, Upcoming& upcoming);

  // Transforms each column of 2, 4 or 8 rows. Returns the extremes of the result.
  Extremes (*walsh_rows)(Rows from, Rows to, int bits, std::size_t width);
};

// The table for simd_level().
const Kernels& kernels();

namespace baseline {
extern const Kernels kKernels;
}
namespace avx2 {
extern const Kernels kKernels;
}
namespace avx512 {
extern const Kernels kKernels;
}

}  // namespace paulitrain
