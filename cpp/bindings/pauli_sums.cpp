#include <algorithm>
#include <functional>
#include <variant>
#include <vector>

#include "bindings/bindings.h"
#include "bindings/segments.h"
#include "pauli/apply.h"
#include "pauli/colouring.h"
#include "pauli/csr.h"
#include "pauli/entries.h"
#include "pauli/packing.h"
#include "pauli/pair_rotation.h"
#include "pauli/product.h"
#include "pauli/symplectic.h"

namespace paulitrain {
namespace {

using Segments = std::vector<SegmentArgument>;

py::tuple pack_listed(const Array<u64>& x, const Array<u64>& z, const py::array& coeffs,
                      int num_qubits) {
  require(x.size() == coeffs.size() && z.size() == coeffs.size(), "arrays differ in length");
  const bool is_complex = holds_complex(coeffs);
  const auto* values = static_cast<const double*>(coeffs.data());
  return to_python(without_gil(
      [&] { return pack_terms(x.data(), z.data(), values, is_complex, x.size(), num_qubits); }));
}

// `field` is 'c', 'x' or 'z'.
void write(const SegmentArgument& argument, u64 start, char field, py::array out, int threads) {
  const SegmentView segment = view_any_segment(argument);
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

void add(const SegmentArgument& argument, py::array out, int threads) {
  const SegmentView segment = view_segment(argument);
  require(segment.num_qubits == qubits_of(out), "qubits differ");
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

py::tuple sparse_matrix(const Segments& segments, int num_qubits, int threads) {
  const auto views = view_segments(segments, num_qubits);
  const auto arrays = []<typename Index>(Csr<Index>&& csr) {
    const auto entries = static_cast<py::ssize_t>(csr.columns.size());
    const auto offsets = static_cast<py::ssize_t>(csr.offsets.size());
    return py::make_tuple(adopt_values(std::move(csr.values), csr.is_complex),
                          adopt<Index>(std::move(csr.columns), {entries}),
                          adopt<Index>(std::move(csr.offsets), {offsets}));
  };
  return std::visit(arrays, without_gil([&] { return to_csr(views, num_qubits, threads); }));
}

bool complex_entries(const Segments& segments, int num_qubits) {
  return has_complex_entries(view_segments(segments, num_qubits));
}

Array<double> entries_at(const SegmentArgument& argument, const Array<u64>& columns, int part,
                         int threads) {
  const SegmentView segment = view_segment(argument);
  require(segment.num_blocks == 1 && (part == 0 || part == 1), "need one part of one block");
  Array<double> out(columns.size());
  double* data = out.mutable_data();
  without_gil(
      [&] { read_entries(BlockEntries(segment, 0), part, span_of(columns), data, threads); });
  return out;
}

u64 active_bits(const SegmentArgument& argument) {
  const SegmentView segment = view_any_segment(argument);
  require(segment.num_blocks == 1, "need one block");
  return BlockEntries(segment, 0).active;
}

// Calls function(operands) without the GIL.
template <typename Function>
auto with_operands(const Segments& left, const Segments& right, int shift, int num_qubits,
                   const Function& function) {
  const auto lefts = view_segments(left, num_qubits - shift);
  const auto rights = view_segments(right, shift != 0 ? shift : num_qubits);
  return without_gil([&] { return function(Operands{lefts, rights, shift, num_qubits}); });
}

double count_listed(const Segments& left, const Segments& right, int shift, int num_qubits,
                    int threads) {
  return with_operands(left, right, shift, num_qubits,
                       [&](const Operands& operands) { return count_products(operands, threads); });
}

py::list multiply_sums(const Segments& left, const Segments& right, int shift, int num_qubits,
                       double max_bytes, int threads) {
  const auto run = [&](const Operands& operands) { return multiply(operands, max_bytes, threads); };
  py::list result;
  for (Segment& segment : with_operands(left, right, shift, num_qubits, run)) {
    result.append(to_python(std::move(segment)));
  }
  return result;
}

VectorView view_vector(const py::array& vector) {
  return {static_cast<const double*>(vector.data()), holds_complex(vector),
          exact_log2(vector.size())};
}

bool apply_sum(const Segments& segments, const py::array& vector, py::array out, int threads) {
  const VectorView in = view_vector(vector);
  require(out.size() == vector.size() && holds_complex(out) == in.is_complex, "vectors differ");
  const auto views = view_segments(segments, in.num_qubits);
  auto* data = static_cast<double*>(out.mutable_data());
  return without_gil([&] { return paulitrain::apply(views, in, data, threads); });
}

void rotate(Array<Complex> vectors, u64 x, const Array<double>& cosines, const Array<double>& sines,
            const Array<Complex>& phases) {
  const PairRotation rotation{x, span_of(cosines), span_of(sines), span_of(phases)};
  require(x >> exact_log2(phases.size()) == 0 && vectors.size() % phases.size() == 0, "not pairs");
  require(sines.size() == cosines.size() && (sines.size() == 1 || sines.size() == phases.size()),
          "arrays differ in length");
  const std::span<Complex> data{vectors.mutable_data(), static_cast<std::size_t>(vectors.size())};
  without_gil([&] { rotate_pairs(rotation, data); });
}

Complex vector_expectation(const Segments& segments, const py::array& vector, int threads) {
  const VectorView in = view_vector(vector);
  const auto views = view_segments(segments, in.num_qubits);
  return without_gil([&] { return expectation(views, in, threads); });
}

// Returns z, x and the phases.
py::tuple symplectic(const Array<u64>& x, const Array<u64>& z, int num_qubits, int threads) {
  require(x.size() == z.size() && num_qubits > 0 && num_qubits <= 64, "not strings");
  Array<bool> x_bits({x.size(), py::ssize_t{num_qubits}});
  Array<bool> z_bits({x.size(), py::ssize_t{num_qubits}});
  Array<std::uint8_t> phases(x.size());
  const Symplectic out{reinterpret_cast<std::uint8_t*>(x_bits.mutable_data()),
                       reinterpret_cast<std::uint8_t*>(z_bits.mutable_data()),
                       phases.mutable_data()};
  without_gil([&] { write_symplectic(span_of(x), span_of(z), num_qubits, out, threads); });
  return py::make_tuple(z_bits, x_bits, phases);
}

py::array colour_strings(const Array<u64>& x, const Array<u64>& z, const Array<u64>& starts,
                         bool qubitwise, int threads) {
  const Vertices vertices{span_of(x), span_of(z), span_of(starts)};
  require(x.size() == z.size() && starts.size() > 1 &&
              vertices.starts.back() == vertices.x.size() &&
              std::ranges::adjacent_find(vertices.starts, std::greater_equal<>()) ==
                  vertices.starts.end(),
          "each vertex needs strings");
  const auto colours = without_gil([&] { return colour(vertices, qubitwise, threads); });
  return Array<std::int64_t>(static_cast<py::ssize_t>(colours.size()), colours.data());
}

}  // namespace

void bind_pauli_sums(py::module_& module) {
  module.def("pack_terms", pack_listed);
  module.def("write_terms", write);
  module.def("add_diagonals", add);
  module.def("diagonals_to_matrix", unskew);
  module.def("sparse_matrix", sparse_matrix);
  module.def("has_complex_entries", complex_entries);
  module.def("entries_at", entries_at);
  module.def("active_bits", active_bits);
  module.def("count_products", count_listed);
  module.def("multiply_sums", multiply_sums);
  module.def("apply_sum", apply_sum);
  module.def("rotate_pairs", rotate);
  module.def("vector_expectation", vector_expectation);
  module.def("symplectic", symplectic);
  module.def("colour", colour_strings);
}

}  // namespace paulitrain
