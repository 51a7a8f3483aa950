#include <memory>

#include "bindings/bindings.h"
#include "bindings/pieces.h"
#include "elements/complex_system.h"
#include "elements/counting.h"
#include "elements/inverse_iteration.h"
#include "elements/quadrature.h"
#include "elements/shifted_system.h"
#include "elements/space.h"

namespace paulitrain {
namespace {

// Python's Ends, which has the same fields as ours.
using EndsArgument = std::tuple<double, double, double, bool, double, double, double>;

Ends ends_of(const EndsArgument& ends) {
  return std::apply([](auto... fields) { return Ends{fields...}; }, ends);
}

// Checks that the last axis fits the pencil, and returns the number of vectors.
std::size_t vector_count(const Pencil& pencil, const py::array& vectors) {
  require(vectors.ndim() > 0 &&
              static_cast<std::size_t>(vectors.shape(vectors.ndim() - 1)) == pencil.dimension(),
          "vectors do not fit the pencil");
  return vectors.size() / pencil.dimension();
}

Pencil make_nodal(const Array<double>& inverse_p, const Array<double>& q, const Array<double>& w,
                  double h, const EndsArgument& ends) {
  require(q.size() > 1 && inverse_p.size() == q.size() && w.size() == q.size(), "sizes differ");
  return without_gil([&] {
    return nodal_pencil(inverse_p.data(), q.data(), w.data(), q.size(), h, ends_of(ends));
  });
}

py::array brackets_of(const Pencil& pencil, std::size_t first, std::size_t count, double of_value,
                      double of_gap, const Array<double>& guesses, int threads) {
  require(count > 0 && of_value > 0.0, "need a count and a precision");
  const std::vector<Bracket> brackets = without_gil([&] {
    return bracket_eigenvalues(pencil, first, count, {of_value, of_gap}, span_of(guesses), threads);
  });
  return py::array_t<double>({count, std::size_t{2}}, &brackets[0].low);
}

py::array counts_below(const Pencil& pencil, const Array<double>& shifts, int threads) {
  const auto counts = without_gil([&] { return count_below(pencil, span_of(shifts), threads); });
  return py::array_t<double>(counts.size(), counts.data());
}

py::array counts_before(const Pencil& pencil, const Array<double>& shifts,
                        const Array<Index>& elements, int threads) {
  require(shifts.size() == elements.size(), "need an element for each shift");
  const auto counts = without_gil(
      [&] { return count_before(pencil, span_of(shifts), span_of(elements), threads); });
  return py::array_t<double>(counts.size(), counts.data());
}

template <typename T>
py::array eigenvectors(const Pencil& pencil, const Array<double>& values, std::uint64_t seed,
                       int threads) {
  require(threads > 0, "need a thread");
  py::array_t<T> vectors({static_cast<std::size_t>(values.size()), pencil.dimension()});
  T* out = vectors.mutable_data();
  without_gil([&] { inverse_iteration(pencil, span_of(values), seed, out, threads); });
  return vectors;
}

template <typename T>
py::array applied(const Pencil& pencil, double stiffness_factor, double mass_factor,
                  const Array<T>& vectors) {
  const std::size_t size = vector_count(pencil, vectors) * pencil.dimension();
  py::array_t<T> products(shape_of(vectors));
  T* out = products.mutable_data();
  without_gil([&] {
    for (std::size_t at = 0; at < size; at += pencil.dimension()) {
      pencil.apply(stiffness_factor, mass_factor, vectors.data() + at, out + at);
    }
  });
  return products;
}

py::array solved(const Pencil& pencil, double shift, const Array<double>& load) {
  require(vector_count(pencil, load) == 1, "need one load");
  py::array_t<double> vector(load.size(), load.data());
  double* out = vector.mutable_data();
  without_gil([&] {
    ShiftedSystem system(pencil);
    require(system.factor(shift), "the shift is an eigenvalue");
    system.solve(out);
  });
  return vector;
}

// A ComplexSystem, with the array that it views.
struct OwningSystem {
  OwningSystem(const Pencil& own, const Array<double>& array)
      : pencil(own), blocks(array), system(pencil, checked_blocks()) {}

  [[nodiscard]] Blocks checked_blocks() const {
    require(blocks.ndim() == 3 && blocks.shape(1) == blocks.shape(2) &&
                static_cast<std::size_t>(blocks.shape(0)) == pencil.elements.size(),
            "need a square block for each element");
    return {blocks.data(), static_cast<std::size_t>(blocks.shape(1))};
  }

  const Pencil& pencil;
  Array<double> blocks;
  ComplexSystem system;
  bool is_factored = false;
};

bool factored(OwningSystem& self, Complex shift, bool transposed) {
  self.is_factored = without_gil([&] { return self.system.factor(shift, transposed); });
  return self.is_factored;
}

py::array solved_complex(OwningSystem& self, const Array<Complex>& loads) {
  require(self.is_factored, "factor first");
  const std::size_t size = vector_count(self.pencil, loads) * self.pencil.dimension();
  py::array_t<Complex> vectors(shape_of(loads), loads.data());
  Complex* out = vectors.mutable_data();
  without_gil([&] {
    for (std::size_t at = 0; at < size; at += self.pencil.dimension()) self.system.solve(out + at);
  });
  return vectors;
}

py::array applied_complex(const OwningSystem& self, const Array<Complex>& vectors) {
  const std::size_t size = vector_count(self.pencil, vectors) * self.pencil.dimension();
  py::array_t<Complex> products(shape_of(vectors));
  Complex* out = products.mutable_data();
  without_gil([&] {
    for (std::size_t at = 0; at < size; at += self.pencil.dimension()) {
      self.system.apply_stiffness(vectors.data() + at, out + at);
    }
  });
  return products;
}

// A Space, with the arrays that it views.
struct OwningSpace {
  std::array<PiecesArgument, 3> arrays;
  Space space;
};

OwningSpace make_space(const std::array<PiecesArgument, 3>& functions, double h,
                       const EndsArgument& ends, const Array<Index>& starts,
                       const Array<Index>& degrees, const OwningSpace* coarser, int threads) {
  const Coefficients coefficients{view_of(functions[0]), view_of(functions[1]),
                                  view_of(functions[2]), h};
  const Index size = coefficients.q.size;
  check_starts(span_of(starts), size);
  require(degrees.size() == starts.size() && span_of(starts).back() == size - 1, "not a mesh");
  Mesh mesh{{starts.data(), starts.data() + starts.size()},
            {degrees.data(), degrees.data() + degrees.size()}};
  mesh.starts.push_back(size);
  for (std::size_t e = 0; e < mesh.degrees.size(); ++e) {
    const Index most = std::min<Index>(kMaxDegree, mesh.starts[e + 1] - mesh.starts[e]);
    require(mesh.degrees[e] >= 1 && mesh.degrees[e] <= most, "a degree is out of range");
  }
  const Space* old = coarser != nullptr ? &coarser->space : nullptr;
  return {functions, without_gil([&] {
            return Space(coefficients, ends_of(ends), std::move(mesh), old, threads);
          })};
}

py::array summaries(const OwningSpace& self) {
  constexpr std::size_t kFields = sizeof(ElementSummary) / sizeof(double);
  return py::array_t<double>({self.space.size(), kFields}, &self.space.summaries()[0].mass);
}

py::array load_vector(const OwningSpace& self, const PiecesArgument& density, bool is_weighted,
                      int threads) {
  const Pieces pieces = view_of(density);
  py::array_t<double> vector(self.space.pencil().dimension());
  double* out = vector.mutable_data();
  without_gil([&] { self.space.load(pieces, is_weighted, out, threads); });
  return vector;
}

py::array blocks_of(const OwningSpace& self, const PiecesArgument& potential, int threads) {
  const Pieces pieces = view_of(potential);
  py::array_t<double> blocks({self.space.size(), kTerms, kTerms});
  auto* out = reinterpret_cast<small::Matrix*>(blocks.mutable_data());
  without_gil([&] { self.space.potential_blocks(pieces, out, threads); });
  return blocks;
}

py::array integrals(const OwningSpace& self, const Array<double>& vectors,
                    const Array<double>& values, bool smooth_flux, int threads) {
  const std::size_t count = vector_count(self.space.pencil(), vectors);
  require(count == static_cast<std::size_t>(values.size()), "need a value for each vector");
  py::array_t<double> result({std::size_t{kIntegralCount}, count, self.space.size()});
  double* out = result.mutable_data();
  without_gil(
      [&] { self.space.integrate(vectors.data(), span_of(values), smooth_flux, out, threads); });
  return result;
}

template <Quantity kQuantity>
py::array expanded(const OwningSpace& self, const Array<double>& vectors, int threads) {
  const std::size_t count = vector_count(self.space.pencil(), vectors);
  py::array_t<double> series({count, self.space.size(), kTerms});
  double* out = series.mutable_data();
  without_gil([&] { self.space.expand(kQuantity, vectors.data(), count, out, threads); });
  return series;
}

py::tuple at_gauss_points(const std::vector<PiecesArgument>& functions, const Array<Index>& edges,
                          int threads) {
  std::vector<Pieces> views;
  views.reserve(functions.size());
  for (const PiecesArgument& function : functions) views.push_back(view_of(function));
  const std::span<const Index> cuts = span_of(edges);
  require(cuts.size() > 1 && cuts.front() >= 0 &&
              std::adjacent_find(cuts.begin(), cuts.end(), std::greater_equal<>()) == cuts.end(),
          "edges must ascend");
  const std::size_t count = (cuts.size() - 1) * kPoints;
  py::array_t<double> weights(count);
  py::array_t<double> values({views.size(), count});
  double* weights_out = weights.mutable_data();
  double* values_out = values.mutable_data();
  without_gil([&] { sample_at_gauss_points(views, cuts, weights_out, values_out, threads); });
  return py::make_tuple(weights, values);
}

}  // namespace

void bind_elements(py::module_& module) {
  module.attr("symbol_at_four_nodes") = kSymbolAtFourNodes;
  py::class_<Pencil>(module, "Pencil", py::module_local())
      .def(py::init(&make_nodal))
      .def_readonly("unit", &Pencil::unit)
      .def("brackets", brackets_of)
      .def("count_below", counts_below)
      .def("count_before", counts_before)
      .def("eigenvectors", eigenvectors<double>)
      .def("complex_eigenvectors", eigenvectors<Complex>)
      .def("apply", applied<double>)
      .def("apply", applied<Complex>)
      .def("solve", solved);
  py::class_<OwningSystem>(module, "ComplexSystem", py::module_local())
      .def(py::init<const Pencil&, const Array<double>&>(), py::keep_alive<1, 2>())
      .def("factor", factored)
      .def("solve", solved_complex)
      .def("apply_stiffness", applied_complex);
  module.def("at_gauss_points", at_gauss_points);
  py::class_<OwningSpace>(module, "Space", py::module_local())
      .def(py::init(&make_space))
      .def_property_readonly(
          "pencil", [](const OwningSpace& self) -> const Pencil& { return self.space.pencil(); })
      .def("summaries", summaries)
      .def("load", load_vector)
      .def("potential_blocks", blocks_of)
      .def("integrals", integrals)
      .def("values", expanded<Quantity::value>)
      .def("derivatives", expanded<Quantity::derivative>)
      .def("fluxes", expanded<Quantity::flux>);
}

}  // namespace paulitrain
