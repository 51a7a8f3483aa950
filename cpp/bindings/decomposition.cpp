#include <algorithm>
#include <cstdint>
#include <functional>
#include <optional>

#include "bindings/bindings.h"
#include "bindings/segments.h"
#include "pauli/dense.h"
#include "pauli/entries.h"
#include "pauli/formula.h"
#include "pauli/segment.h"
#include "pauli/sparse.h"
#include "pauli/table.h"
#include "pauli/walsh.h"

namespace paulitrain {
namespace {

constexpr py::ssize_t kDiagonalFields = sizeof(Diagonal) / sizeof(u64);

template <typename T>
py::array to_table(const std::vector<T>& rows, py::ssize_t fields) {
  return py::array_t<u64>({static_cast<py::ssize_t>(rows.size()), fields},
                          reinterpret_cast<const u64*>(rows.data()));
}

py::tuple decomposition_to_python(Decomposition result) {
  const auto [hermitian, anti_hermitian] = result.symmetry;
  return py::make_tuple(to_python(std::move(result.segment)), hermitian, anti_hermitian);
}

// The last two axes of an array.
DenseMatrix view_matrix(const py::array& array) {
  const py::ssize_t rows = array.ndim() - 2;
  require(rows >= 0 && array.shape(rows) == array.shape(rows + 1), "need a square matrix");
  const py::dtype dtype = array.dtype();
  const DenseMatrix matrix{static_cast<const char*>(array.data()),
                           array.strides(rows),
                           array.strides(rows + 1),
                           exact_log2(array.shape(rows)),
                           reader_for(dtype.kind(), dtype.itemsize()),
                           dtype.kind() == 'c',
                           dtype.char_() == 'd' || dtype.char_() == 'D'};
  require(matrix.read != nullptr, "unsupported dtype");
  return matrix;
}

py::tuple dense(const py::array& array, bool denoise, int threads) {
  require(array.ndim() == 2, "need one matrix");
  const DenseMatrix matrix = view_matrix(array);
  return decomposition_to_python(
      without_gil([&] { return decompose_dense(matrix, denoise, threads); }));
}

bool table(const py::array& matrices, py::array out, int threads) {
  require(matrices.ndim() == 3 && shape_of(out) == shape_of(matrices) && holds_complex(out),
          "need a batch of matrices, and as many complex ones");
  const Batch batch{view_matrix(matrices), matrices.strides(0),
                    static_cast<std::size_t>(matrices.shape(0))};
  auto* data = static_cast<double*>(out.mutable_data());
  return without_gil([&] { return coefficient_table(batch, data, threads); });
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
    return decomposition_to_python(
        without_gil([&] { return decompose_sparse(matrix, diagonals, denoise, threads); }));
  });
}

std::pair<double, double> walsh(Array<double> plane, int threads) {
  const int bits = exact_log2(plane.size());
  double* data = plane.mutable_data();
  const Sizes sizes = without_gil([&] { return walsh_transform(data, bits, threads); });
  return {sizes.sum, sizes.largest};
}

// Products, each as a factor and a list of arrays with their powers.
using OperandArgument = std::pair<py::array_t<double>, double>;
using FormulaArgument = std::vector<std::pair<double, std::vector<OperandArgument>>>;

using Shape = std::vector<py::ssize_t>;

// It is broadcast to the shape.
Operand view_operand(const py::array_t<double>& array, double power, const Shape& shape) {
  constexpr py::ssize_t kItem = sizeof(double);
  require(array.ndim() == std::ssize(shape), "need an array with all axes");
  std::vector<StridedAxis> axes;
  for (py::ssize_t axis = array.ndim(); axis-- > 0;) {
    const py::ssize_t stride = array.shape(axis) == 1 ? 0 : array.strides(axis);
    require(array.shape(axis) == 1 || array.shape(axis) == shape[axis], "shapes differ");
    require(stride % kItem == 0, "need an aligned array");
    if (shape[axis] != 1) axes.push_back({exact_log2(shape[axis]), stride / kItem});
  }
  if (axes.empty()) axes.push_back({0, 0});
  return {array.data(), axes, power};
}

Formula view_formula(const FormulaArgument& products, const Shape& shape) {
  require(!products.empty(), "need a product");
  Formula formula;
  for (const auto& [factor, operands] : products) {
    require(!operands.empty(), "need an array");
    formula.push_back({factor, {}});
    for (const auto& [array, power] : operands) {
      formula.back().operands.push_back(view_operand(array, power, shape));
    }
  }
  return formula;
}

std::pair<double, double> write_formula(const FormulaArgument& products, Array<double> zeros) {
  const Formula formula = view_formula(products, shape_of(zeros));
  double* out = zeros.mutable_data();
  const Sizes sizes = without_gil([&] { return evaluate_over_zeros(formula, zeros.size(), out); });
  return {sizes.sum, sizes.largest};
}

// For each formula, returns its transform, the sizes of its entries, and the least in the
// transform.
std::vector<py::tuple> walsh_of(const std::vector<std::pair<FormulaArgument, Shape>>& inputs,
                                int threads) {
  std::vector<WalshJob> jobs;
  std::vector<Buffer<double>> planes;
  for (const auto& [products, shape] : inputs) {
    WalshJob& job = jobs.emplace_back();
    for (const py::ssize_t length : shape) job.bits += exact_log2(length);
    const int shorter = jobs[0].bits - job.bits;
    require(shorter == 0 || (shorter > 0 && shorter <= kMaxBitsApart && job.bits >= kCacheBits),
            "need the longest vector first, and none much shorter");
    job.fill = std::bind_front(evaluate_formula, view_formula(products, shape));
    job.out = planes.emplace_back(std::size_t{1} << job.bits).data();
  }
  std::vector<py::tuple> results;
  if (jobs.empty()) return results;
  for (const auto& [input, output] : without_gil([&] { return walsh_transforms(jobs, threads); })) {
    Buffer<double>& plane = planes[results.size()];
    const auto size = static_cast<py::ssize_t>(plane.size());
    const py::array adopted = adopt<double>(std::move(plane), {size});
    results.push_back(py::make_tuple(adopted, input.sum, input.largest, output.least));
  }
  return results;
}

double least_of(const Array<double>& array) {
  return without_gil([&] { return least_if_finite(array.data(), array.size()); });
}

bool is_finite(const py::array& array, int threads) {
  const std::size_t size = array.size() * (holds_complex(array) ? 2 : 1);
  const auto* data = static_cast<const double*>(array.data());
  return without_gil([&] { return all_finite(data, size, threads); });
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

void add_planes(Array<double> plane, double floor, const Plane& addend, double addend_floor,
                int threads) {
  require(!addend || addend->size() == plane.size(), "planes differ");
  double* data = plane.mutable_data();
  const double* added = addend ? addend->data() : nullptr;
  without_gil([&] { add_above(data, floor, added, addend_floor, plane.size(), threads); });
}

// The planes are used up.
py::tuple pack_block(int num_qubits, u64 x, bool odd, u64 varying, u64 anchor, u64 first_key,
                     Plane real, Plane imag, double floor, bool keeps_all, int threads) {
  const py::ssize_t size = std::max(real ? real->size() : 0, imag ? imag->size() : 0);
  require((!real || real->size() == size) && (!imag || imag->size() == size), "planes differ");
  const TransformedBlock source{{x, u64{odd}, varying, anchor, 0, 0},
                                {real ? real->data() : nullptr, imag ? imag->data() : nullptr},
                                first_key,
                                static_cast<std::size_t>(size),
                                floor,
                                keeps_all};
  Plane& reused = odd ? imag : real;
  double* spare = reused ? reused->mutable_data() : nullptr;
  Segment segment = without_gil([&] { return pack({source}, num_qubits, threads, spare); });
  if (!reused || segment.values.size() != 0 || segment.words.size() == 0) {
    return to_python(std::move(segment));
  }
  const Word& last = segment.words[segment.words.size() - 1];
  const py::slice kept(0, static_cast<py::ssize_t>(last.first_value) + count_ones(last.mask), 1);
  const py::tuple arrays = to_python(std::move(segment));
  return py::make_tuple(arrays[0], arrays[1], (*reused)[kept]);
}

Complex trace(u64 x, u64 z, const Array<u64>& rows, const Array<Complex>& entries) {
  require(rows.size() == entries.size(), "rows and entries differ in length");
  return without_gil([&] { return partial_trace(x, z, rows.data(), entries.data(), rows.size()); });
}

}  // namespace

void bind_decomposition(py::module_& module) {
  module.def("decompose_dense", dense);
  bind_sparse<std::int32_t>(module);
  bind_sparse<std::int64_t>(module);
  module.def("walsh", walsh, py::arg("plane").noconvert(), py::arg("threads"));
  module.def("walsh_of", walsh_of);
  module.def("write_formula", write_formula, py::arg("products"), py::arg("zeros").noconvert());
  module.def("least_if_finite", least_of);
  module.def("all_finite", is_finite);
  module.def("round_off_floor", round_off_floor);
  module.def("allowed_change", allowed_change);
  module.def("harmless_floor", lowered_floor);
  module.def("add_above", add_planes);
  module.def("pack_block", pack_block);
  module.def("coefficient_table", table);
  module.def("matrix_element", matrix_element);
  module.def("partial_trace", trace);
  module.def("count_ones", py::vectorize([](u64 bits) { return std::int64_t{count_ones(bits)}; }));
  module.def("deposit", py::vectorize([](u64 value, u64 mask) { return deposit(value, mask); }));
  module.def("extract", py::vectorize([](u64 value, u64 mask) { return extract(value, mask); }));
  module.def("top_bit", py::vectorize([](u64 bits) { return top_bit(bits); }));
}

}  // namespace paulitrain
