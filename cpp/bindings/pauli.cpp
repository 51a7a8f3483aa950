#include <algorithm>
#include <bit>
#include <cstdint>
#include <optional>

#include "bindings/bindings.h"
#include "pauli/dense.h"
#include "pauli/entries.h"
#include "pauli/segment.h"
#include "pauli/sparse.h"
#include "pauli/walsh.h"
#include "runtime/lapack.h"

namespace paulitrain {
namespace {

constexpr py::ssize_t kBlockFields = sizeof(Block) / sizeof(u64);
constexpr py::ssize_t kWordFields = sizeof(Word) / sizeof(u64);
constexpr py::ssize_t kDiagonalFields = sizeof(Diagonal) / sizeof(u64);

template <typename Item, typename T>
py::array adopt(Buffer<T> buffer, std::vector<py::ssize_t> shape) {
  auto* data = reinterpret_cast<Item*>(buffer.release());
  return py::array_t<Item>(std::move(shape), data, py::capsule(data, free_aligned));
}

template <typename T>
py::array to_table(const std::vector<T>& rows, py::ssize_t fields) {
  return py::array_t<u64>({static_cast<py::ssize_t>(rows.size()), fields},
                          reinterpret_cast<const u64*>(rows.data()));
}

py::tuple to_python(Segment segment) {
  const auto words = static_cast<py::ssize_t>(segment.words.size());
  const auto doubles = static_cast<py::ssize_t>(segment.values.size());
  return py::make_tuple(to_table(segment.blocks, kBlockFields),
                        adopt<u64>(std::move(segment.words), {words, kWordFields}),
                        segment.is_complex
                            ? adopt<Complex>(std::move(segment.values), {doubles / 2})
                            : adopt<double>(std::move(segment.values), {doubles}));
}

py::tuple to_python(Decomposition result) {
  const auto [hermitian, anti_hermitian] = result.symmetry;
  return py::make_tuple(to_python(std::move(result.segment)), hermitian, anti_hermitian);
}

// Whether a contiguous float64 or complex128 array is the latter.
bool holds_complex(const py::array& array) {
  const bool is_complex = py::isinstance<Array<Complex>>(array);
  require(is_complex || py::isinstance<Array<double>>(array),
          "need contiguous float64 or complex128");
  return is_complex;
}

SegmentView view_segment(const Array<u64>& blocks, const Array<u64>& words, const py::array& values,
                         int num_qubits) {
  require(blocks.ndim() == 2 && blocks.shape(0) > 0 && blocks.shape(1) == kBlockFields &&
              words.ndim() == 2 && words.shape(1) == kWordFields,
          "not a segment");
  return {reinterpret_cast<const Block*>(blocks.data()),
          static_cast<std::size_t>(blocks.shape(0) - 1),
          reinterpret_cast<const Word*>(words.data()),
          static_cast<const double*>(values.data()),
          holds_complex(values),
          num_qubits};
}

int exact_log2(py::ssize_t size) {
  require(std::has_single_bit(static_cast<u64>(size)), "need a power of two");
  return lowest_position(size);
}

py::tuple dense(const py::array& array, bool denoise, int threads) {
  require(array.ndim() == 2 && array.shape(0) == array.shape(1), "need a square matrix");
  const py::dtype dtype = array.dtype();
  const DenseMatrix matrix{static_cast<const char*>(array.data()),
                           array.strides(0),
                           array.strides(1),
                           exact_log2(array.shape(0)),
                           reader_for(dtype.kind(), dtype.itemsize()),
                           dtype.kind() == 'c',
                           dtype.char_() == 'd' || dtype.char_() == 'D'};
  require(matrix.read != nullptr, "unsupported dtype");
  return to_python(without_gil([&] { return decompose_dense(matrix, denoise, threads); }));
}

template <typename Index>
void bind_sparse(py::module_& module) {
  const auto view = [](const Array<Index>& rows, const Array<Index>& columns,
                       const py::array& values, int num_qubits, bool compressed, bool transposed) {
    require(columns.size() == values.size() &&
                rows.size() == (compressed ? (py::ssize_t{1} << num_qubits) + 1 : values.size()),
            "operator has sparse index arrays of the wrong length");
    return SparseMatrix<Index>{rows.data(),
                               compressed,
                               columns.data(),
                               static_cast<const double*>(values.data()),
                               holds_complex(values),
                               static_cast<std::size_t>(values.size()),
                               num_qubits,
                               transposed};
  };
  module.def("is_ordered",
             [view](const Array<Index>& rows, const Array<Index>& columns, const py::array& values,
                    int num_qubits, bool compressed, bool transposed, int threads) {
               const auto matrix = view(rows, columns, values, num_qubits, compressed, transposed);
               return without_gil([&] { return is_ordered(matrix, threads); });
             });
  module.def("find_diagonals", [view](const Array<Index>& rows, const Array<Index>& columns,
                                      const py::array& values, int num_qubits, bool compressed,
                                      bool transposed, int threads) {
    const auto matrix = view(rows, columns, values, num_qubits, compressed, transposed);
    return to_table(without_gil([&] { return find_diagonals(matrix, threads); }), kDiagonalFields);
  });
  module.def("decompose_sparse", [view](const Array<Index>& rows, const Array<Index>& columns,
                                        const py::array& values, int num_qubits, bool compressed,
                                        bool transposed, const Array<u64>& table, bool denoise,
                                        int threads) {
    const auto matrix = view(rows, columns, values, num_qubits, compressed, transposed);
    const auto* first = reinterpret_cast<const Diagonal*>(table.data());
    const std::vector<Diagonal> diagonals(first, first + table.size() / kDiagonalFields);
    return to_python(
        without_gil([&] { return decompose_sparse(matrix, diagonals, denoise, threads); }));
  });
}

std::pair<double, double> walsh(Array<double> plane, int threads) {
  const int bits = exact_log2(plane.size());
  double* data = plane.mutable_data();
  const Sizes sizes = without_gil([&] { return walsh_transform(data, bits, threads); });
  return {sizes.sum, sizes.largest};
}

double lowered_floor(const std::vector<Array<double>>& planes, double floor, double allowed,
                     int threads) {
  std::vector<const double*> views;
  for (const Array<double>& plane : planes) {
    require(plane.size() == planes[0].size(), "planes differ");
    views.push_back(plane.data());
  }
  const int bits = planes.empty() ? 0 : exact_log2(planes[0].size());
  return without_gil([&] { return harmless_floor(views, bits, floor, allowed, threads); });
}

using Plane = std::optional<Array<double>>;

py::tuple pack_block(int num_qubits, u64 x, bool odd, u64 varying, u64 anchor, u64 first_key,
                     const Plane& real, const Plane& imag, double floor, int threads) {
  const py::ssize_t size = std::max(real ? real->size() : 0, imag ? imag->size() : 0);
  require((!real || real->size() == size) && (!imag || imag->size() == size), "planes differ");
  const TransformedBlock source{{x, u64{odd}, varying, anchor, 0, 0},
                                {real ? real->data() : nullptr, imag ? imag->data() : nullptr},
                                first_key,
                                static_cast<std::size_t>(size),
                                floor};
  return to_python(without_gil([&] { return pack({source}, num_qubits, threads); }));
}

// `field` is 'c', 'x' or 'z'.
void write(const Array<u64>& blocks, const Array<u64>& words, const py::array& values,
           int num_qubits, u64 start, char field, py::array out, int threads) {
  const SegmentView segment = view_segment(blocks, words, values, num_qubits);
  const u64 stop = start + out.size();
  require(start <= stop && stop <= segment.blocks[segment.num_blocks].first_term, "past the end");
  TermArrays arrays{};
  if (field == 'c') {
    arrays.is_complex = holds_complex(out);
    arrays.coeffs = static_cast<double*>(out.mutable_data());
  } else {
    require(py::isinstance<Array<u64>>(out), "need contiguous uint64");
    (field == 'x' ? arrays.x : arrays.z) = static_cast<u64*>(out.mutable_data());
  }
  without_gil([&] { write_terms(segment, start, stop, arrays, threads); });
}

int qubits_of(const py::array& square) {
  require(square.ndim() == 2 && square.shape(0) == square.shape(1), "need a square matrix");
  return exact_log2(square.shape(0));
}

void add(const Array<u64>& blocks, const Array<u64>& words, const py::array& values, py::array out,
         int threads) {
  const SegmentView segment = view_segment(blocks, words, values, qubits_of(out));
  const bool is_complex = holds_complex(out);
  auto* data = static_cast<double*>(out.mutable_data());
  without_gil([&] { add_diagonals(segment, data, is_complex, threads); });
}

void unskew(py::array out, int threads) {
  const int num_qubits = qubits_of(out);
  const bool is_complex = holds_complex(out);
  auto* data = static_cast<double*>(out.mutable_data());
  without_gil([&] { diagonals_to_matrix(data, num_qubits, is_complex, threads); });
}

Complex trace(u64 x, u64 z, const Array<u64>& rows, const Array<Complex>& entries) {
  require(rows.size() == entries.size(), "rows and entries differ in length");
  return without_gil([&] { return partial_trace(x, z, rows.data(), entries.data(), rows.size()); });
}

}  // namespace

void bind_pauli(py::module_& module) {
  module.def("decompose_dense", dense);
  bind_sparse<std::int32_t>(module);
  bind_sparse<std::int64_t>(module);
  module.def("walsh", walsh, py::arg("plane").noconvert(), py::arg("threads"));
  module.def("round_off_floor", round_off_floor);
  module.def("allowed_change", allowed_change);
  module.def("harmless_floor", lowered_floor);
  module.def("pack_block", pack_block);
  module.def("write_terms", write);
  module.def("add_diagonals", add);
  module.def("diagonals_to_matrix", unskew);
  module.def("matrix_element", matrix_element);
  module.def("partial_trace", trace);
  module.def("count_ones", py::vectorize([](u64 bits) { return std::int64_t{count_ones(bits)}; }));
  module.def("deposit", py::vectorize([](u64 value, u64 mask) { return deposit(value, mask); }));
  module.def("extract", py::vectorize([](u64 value, u64 mask) { return extract(value, mask); }));
  module.def("top_bit", py::vectorize([](u64 bits) { return top_bit(bits); }));
}

}  // namespace paulitrain
